"""The accelerator kernel of the convex fit: an active set in the hat basis, in one flat loop.

For k = 2 the fit is a broken line less a parabola, so its values at the knots decide it. A step
reads each piece's regression from a table, solves the chain of those values, and finds each row's
multiplier from its own piece alone. That is linear work in a fixed number of operations.

The rules are those of `_knots`, but one step both drops knots and, wherever none is in doubt, adds
them. So no part of the curve waits for another, and a search from no knots takes about 2 log n
steps, whatever the noise.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.floats import divide
from jaxshape._base.scans import (
    cumsum,
    following,
    indices,
    positions,
    previous,
    scan_within_runs,
    select,
    take,
)
from jaxshape.project import _knots, _pieces
from jaxshape.project._chain import Terms, solve_chain
from jaxshape.project._knots import Progress, Trials
from jaxshape.project._pieces import Pieces, Rows
from jaxshape.project._ranges import RangeTable

# After this many steps knots are added only to a feasible fit, which rules out any cycle unseen.
_EAGER_STEPS = 64
# Surplus knots may peel off one at a time. A start that has not paid by this step is given up.
_WARM_STEPS = 6


class _Scatter(NamedTuple):
    """The weighted moments of a run of rows, about their means."""

    weight: Array
    origin: Array  # the first x
    centre: Array  # the mean x, from the origin
    level: Array  # the mean y
    xx: Array
    xxx: Array
    xy: Array

    def join(self, right: "_Scatter") -> "_Scatter":
        """The pairwise update of Chan, Golub and LeVeque (1979), with a third moment."""
        weight = self.weight + right.weight
        own, other = divide(self.weight, weight), divide(right.weight, weight)
        run = (right.origin - self.origin) - self.centre + right.centre
        cross = self.weight * other * run
        skew = run * (cross * run * (own - other) + 3 * (own * right.xx - other * self.xx))
        return _Scatter(
            weight,
            self.origin,
            self.centre + other * run,
            own * self.level + other * right.level,
            self.xx + right.xx + cross * run,
            self.xxx + right.xxx + skew,
            self.xy + right.xy + cross * (right.level - self.level),
        )


def _tabulate(rows: Rows) -> RangeTable:
    zeros = jnp.zeros_like(rows.y)
    return RangeTable.of(
        _Scatter(rows.weights, rows.x[: len(zeros)], zeros, rows.y, zeros, zeros, zeros)
    )


class _Line(NamedTuple):
    """The fit on given knots, with an entry for each. The first row and the last count as knots."""

    rows: Int[Array, " n"]  # the last is repeated
    x: Float[Array, " n"]
    values: Float[Array, " n"]
    # The weight of the piece that begins at the knot, and its share on the next knot's hat.
    weight: Float[Array, " n"]
    lean: Float[Array, " n"]

    @classmethod
    def fit(cls, rows: Rows, table: RangeTable, leading: Array, knots: Array, rank: Array) -> Self:
        n = len(knots)
        slots = jnp.where(knots, rank, n)
        starts = jnp.full(n, rows.count - 1).at[slots].set(indices(n), mode="drop")
        ends = following(starts, rows.count - 1)
        x = take(rows.x, starts)
        width = take(rows.x, ends) - x
        own = table.between(starts, jnp.maximum(ends - 1, starts))
        # The regression of y, less the parabola that is zero at both knots, on the next one's hat.
        lean, spread = divide(own.centre, width), divide(divide(own.xx, width), width)
        level = own.level - leading * (own.xx / own.weight - own.centre * (width - own.centre))
        slope = divide(own.xy, own.xx) - leading * (
            divide(own.xxx, own.xx) + 2 * own.centre - width
        )
        rise = jnp.where(spread > 0, slope * width, 0)
        onward = own.weight * lean**2 + spread
        terms = Terms(
            own.weight * jnp.where(spread > 0, divide(spread, onward), 1),
            level - lean * rise,
            onward,
            divide(own.weight * lean * (1 - lean) - spread, onward),
            divide(own.weight * lean * level + spread * rise, onward),
        )
        return cls(starts, x, solve_chain(terms), own.weight, lean)

    def widths(self) -> Float[Array, " n"]:
        return following(self.x, self.x[-1]) - self.x

    def slopes(self) -> Float[Array, " n"]:
        """Of the chord to the next knot."""
        return divide(following(self.values, 0) - self.values, self.widths())

    def jumps(self, leading: Array) -> Float[Array, " n"]:
        widths, slopes = self.widths(), self.slopes()
        return slopes - previous(slopes, 0) - leading * (widths + previous(widths, 0))

    def pieces(self, rows: Rows, leading: Array) -> Pieces:
        beyond = following(self.x, self.x[-1]) - take(rows.x, self.rows + 1)
        columns = self.values, self.slopes() - leading * beyond, jnp.full_like(self.x, leading)
        count = jnp.maximum(jnp.sum(self.rows < rows.count - 1, dtype=jnp.int32), 1)
        return Pieces(self.rows, jnp.stack(columns, axis=1), count)

    def multipliers(self, rows: Rows, leading: Array, piece: Array) -> tuple[Array, Array]:
        """Each row's multiplier, and a bound on the size of its terms.

        The residuals are orthogonal to every broken line on the knots. So in place of the hinge at
        a row, it is enough to sum them against the hinge less its chord, which is zero elsewhere.
        """
        x = rows.x[: len(piece)]
        low, start, weight, lean = take((self.x, self.values, self.weight, self.lean), piece)
        high, end = take((self.x, self.values), piece + 1)
        past, ahead = x - low, high - x
        early, late = divide(ahead, high - low), divide(past, high - low)
        residuals = rows.weights * (rows.y - (early * start + late * end - leading * past * ahead))
        behind = scan_within_runs(residuals * past, piece)
        beyond = scan_within_runs(residuals * ahead, piece, reverse=True)
        beyond = jnp.where(following(piece, -1) == piece, following(beyond, 0), 0)
        height = (
            abs(rows.y) + jnp.maximum(abs(start), abs(end)) + abs(leading) * (high - low) ** 2 / 4
        )
        mass = (
            weight
            * (high - low)
            * jnp.minimum(early * lean, late * (1 - lean) + jnp.finfo(x.dtype).eps)
        )
        return -(early * behind + late * beyond), height * mass


def _as_mask(rows: Rows, starts: Int[Array, " n"], count: Array) -> Bool[Array, " n"]:
    n = len(starts)
    given = jnp.zeros(n, bool).at[jnp.where(indices(n) < count, starts, n)].set(True, mode="drop")
    return given | _ends(rows)


def _ends(rows: Rows) -> Bool[Array, " n"]:
    row = indices(len(rows.y))
    return (row == 0) | (row == rows.count - 1)


def refit(rows: Rows, leading: Array, old: Pieces) -> Pieces:
    """The least squares on the same knots."""
    knots = _as_mask(rows, old.starts, old.count)
    return _Line.fit(rows, _tabulate(rows), leading, knots, cumsum(knots) - 1).pieces(rows, leading)


class _Search(NamedTuple):
    steps: Int[Array, ""]
    progress: Progress
    knots: Bool[Array, " n"]
    held: Float[Array, " n"]  # by row: each knot's jump in the last feasible fit
    values: Float[Array, " n"]  # by knot


def search(
    trials: Trials, rows: Rows, leading: Array, sign: Array, starts: Array, count: Array
) -> tuple[Pieces, Bool[Array, ""]]:
    """The best spline, found from the first `count` of `starts`; and whether it was reached."""
    table, row = _tabulate(rows), indices(len(starts))

    def advance(state: _Search) -> _Search:
        piece = cumsum(state.knots) - 1
        line = _Line.fit(rows, table, leading, state.knots, piece)
        jumps = sign * line.jumps(leading)
        held, stays, firm = _knots.step_all(
            take(state.held, line.rows),
            jumps,
            rows.may_start_piece(line.rows),
            2,
            state.progress.careful,
        )
        multipliers, sizes = line.multipliers(rows, leading, piece)
        on_trial = trials.turns == state.progress.turn()
        violations = _pieces.violation(sign * multipliers, sizes, on_trial)
        violations = jnp.where(rows.may_start_piece(row) & ~state.knots, violations, 0)
        # A piece's worst violator is the last row at which its running maximum rises.
        records = scan_within_runs(violations, piece, largest=True)
        worst = take(records, following(line.rows, rows.count - 1) - 1)
        proposed = (violations > previous(records, 0)) & (violations == take(worst, piece))

        feasible, certain = stays.all(), _pieces.is_certain(violations)
        hashes = jnp.where(state.knots, _knots.fingerprint(row), 0).sum(dtype=jnp.uint32)
        progress = state.progress.after_round(certain.any(), hashes, trials)
        progress = select(feasible, progress, state.progress)
        eager = (state.steps < _EAGER_STEPS) & ~progress.careful
        free = feasible | (eager & certain & take(firm & following(firm, True), piece))
        kept = state.knots & take(stays, piece)
        knots = kept | (proposed & free & progress.unfinished())
        afresh = (count > 1) & (state.steps == _WARM_STEPS) & progress.unfinished()
        return _Search(
            state.steps + 1,
            select(afresh, Progress.start(), progress),
            jnp.where(afresh, _ends(rows), knots),
            jnp.where(kept & ~afresh, take(held, piece), 0),
            line.values,
        )

    # Bounded: past the eager steps, each step ends a round or drops a knot and adds none.
    zeros = jnp.zeros_like(rows.y)
    start = _Search(jnp.int32(0), Progress.start(), _as_mask(rows, starts, count), zeros, zeros)
    end = lax.while_loop(lambda state: state.progress.unfinished(), advance, start)
    found = positions(end.knots)[0]
    line = _Line(found, take(rows.x, found), end.values, zeros, zeros)
    return line.pieces(rows, leading).cleared(), end.progress.converged
