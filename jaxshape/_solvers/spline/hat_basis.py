"""The least squares of a convex fit on given knots, for an accelerator, in the hat basis.

For k = 2 the fit is a broken line less a parabola, so its values at the knots decide it. Each
piece's regression is read from a table, the chain of those values is solved by cyclic reduction,
and each row's multiplier comes from its own piece alone. That is linear work in a fixed number of
steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxshape._base.floats import divide, from_limits
from jaxshape._base.scans import following, gather, indices, previous, scan_within_runs, take
from jaxshape._solvers.sparse_table import RangeTable
from jaxshape._solvers.spline.active_set_parallel import Knots
from jaxshape._solvers.spline.cyclic_reduction import Terms, reduced, restored, solve_chain
from jaxshape._solvers.spline.pieces import Rows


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


class _Pairs(NamedTuple):
    """For each pair of rows, the regression of the last piece that begins in it.

    If both rows begin one, the first piece is a single row, and needs nothing stored.
    """

    corners: Array  # a bit for each of the two rows
    weight: Array
    lean: Array
    spread: Array
    level: Array
    rise: Array


class BrokenLine:
    """A `LeastSquares`. The knots and the last row are its *corners*.

    Its solution has, for each row, the value at the first corner from there on. Every array is by
    row or by pair of rows, so no list of pieces need be made or read.
    """

    def __init__(self, rows: Rows, leading: Float[Array, ""]) -> None:
        self.rows, self.leading, zeros = rows, leading, jnp.zeros_like(rows.y)
        self.x = rows.x[: len(zeros)]
        self.table = RangeTable.of(_Scatter(rows.weights, self.x, zeros, rows.y, *[zeros] * 3))

    def _next_corner(self, knots: Knots) -> Int[Array, " n"]:
        return jnp.minimum(knots.end, self.rows.count - 1)

    def blank(self) -> Float[Array, " n"]:
        return jnp.zeros_like(self.x)

    def is_unfinished(self, solution: Array) -> bool:
        return False

    def solve(self, knots: Knots, last: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        pairs = self._pairs(knots)
        fourths = solve_chain(reduced(self._terms_by_row(pairs)))
        # The terms are formed again, which moves fewer bytes than keeping them would.
        fourths, pairs = lax.optimization_barrier((fourths, pairs))
        values = restored(self._terms_by_row(pairs), fourths)

        before, after = previous(knots.first, 0), self._next_corner(knots)
        widths = self.x - gather(self.x, before), gather(self.x, after) - self.x
        rises = values - gather(values, before), following(values, 0) - values
        earlier, later = map(divide, rises, widths)
        jumps = later - earlier - self.leading * sum(widths)
        return values, jumps, self._multipliers(knots, values, pairs)

    def coefficients(self, starts: Array, solution: Array) -> Float[Array, "n 3"]:
        stops = jnp.minimum(following(starts, self.rows.count), self.rows.count - 1)
        (low, start), (high, end) = (take((self.x, solution), a) for a in (starts, stops))
        slopes = divide(end - start, high - low) - self.leading * (high - take(self.x, starts + 1))
        return jnp.stack([start, slopes, jnp.full_like(high, self.leading)], axis=1)

    def _pairs(self, knots: Knots) -> _Pairs:
        first, end = (jnp.pad(a, (0, len(a) % 2), mode="edge").reshape(-1, 2) for a in knots)
        row, last = indices(first.size).reshape(-1, 2), self.rows.count - 1
        is_corner = (first == row) | (row == last)
        start, stop = jnp.where(is_corner[:, 1], row[:, 1], row[:, 0]), jnp.minimum(end[:, 1], last)
        corners = is_corner[:, 0].astype(jnp.int8) + 2 * is_corner[:, 1].astype(jnp.int8)
        own = self.table.between(start, jnp.maximum(stop - 1, start))
        width = gather(self.x, stop) - gather(self.x, start)
        return lax.optimization_barrier(_Pairs(corners, *self._regression(own, width)))

    def _terms_by_row(self, pairs: _Pairs) -> Terms:
        rows, n = self.rows, len(self.x)
        corners, *several = (jnp.repeat(a, 2)[:n] for a in pairs)
        place = (indices(n) & 1).astype(jnp.int8)
        alone = (corners == 3) & (place == 0)
        singles: tuple[Array | int, ...] = rows.weights, 0, 0, rows.y, 0
        own = (jnp.where(alone, a, b) for a, b in zip(singles, several, strict=True))
        return self._terms(*own).only_where((corners >> place) & 1 == 1)

    def _regression(self, own: _Scatter, width: Array) -> tuple[Array, ...]:
        """That of each piece's y, less the parabola that is zero at both ends, on the second's hat.

        The hat's mean is `lean`, and its sum of squares about the mean is `spread`.
        """
        lean, spread = divide(own.centre, width), divide(divide(own.xx, width), width)
        level = own.level - self.leading * (own.xx / own.weight - own.centre * (width - own.centre))
        tilt = divide(own.xxx, own.xx) + 2 * own.centre - width
        rise = jnp.where(spread > 0, (divide(own.xy, own.xx) - self.leading * tilt) * width, 0)
        return own.weight, lean, spread, level, rise

    @staticmethod
    def _terms(weight: Array, lean: Array, spread: Array, level: Array, rise: Array) -> Terms:
        """Each piece's squared error, as a function of the values at its two ends."""
        onward = weight * lean**2 + spread
        return Terms(
            weight * jnp.where(spread > 0, divide(spread, onward), 1),
            level - lean * rise,
            onward,
            divide(weight * lean * (1 - lean) - spread, onward),
            divide(weight * lean * level + spread * rise, onward),
        )

    def _multipliers(self, knots: Knots, values: Array, pairs: _Pairs) -> tuple[Array, Array]:
        """Each row's multiplier, and a bound on the size of its terms.

        The residuals are orthogonal to every broken line on the knots. So in place of the hinge at
        a row, it is enough to sum them against the hinge less its chord, which is zero elsewhere.
        """
        rows, first = self.rows, knots.first
        low, start = gather((self.x, values), first)
        high, end = gather(self.x, self._next_corner(knots)), gather(values, first + 1)
        past, ahead, width = self.x - low, high - self.x, high - low
        early, late = divide(ahead, width), divide(past, width)
        fit = early * start + late * end - self.leading * past * ahead
        residuals = rows.weights * (rows.y - fit)
        terms = lax.optimization_barrier((residuals * past, residuals * ahead))
        behind = scan_within_runs(terms[0], first)
        beyond = scan_within_runs(terms[1], first, reverse=True)
        beyond = jnp.where(following(first, -1) == first, following(beyond, 0), 0)
        weight, lean = gather((pairs.weight, pairs.lean), first >> 1)
        height = abs(rows.y) + jnp.maximum(abs(start), abs(end)) + abs(self.leading) * width**2 / 4
        eps = from_limits(width.dtype, lambda limits: limits.eps)
        reach = weight * jnp.minimum(early * lean, late * (1 - lean + eps))
        return -(early * behind + late * beyond), height * width * reach
