"""The least squares of a spline of any order on given knots, for an accelerator.

What the rows on either side say of a piece is a *message*, which is passed along from piece to
piece. The pieces are cut into tiles, and all the tiles are swept at once, until the messages that
enter them stop changing. A piece's influence fades geometrically with the knots between, so that
seldom takes more than three sweeps. `solve` makes three, and leaves others to its caller's loop.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.scans import (
    following,
    indices,
    previous,
    scan_within_runs,
    select,
    shifted,
    take,
)
from jaxshape._solvers.sparse_table import RangeTable
from jaxshape._solvers.spline import givens, newton_basis
from jaxshape._solvers.spline.active_set_parallel import Knots
from jaxshape._solvers.spline.givens import Squares
from jaxshape._solvers.spline.pieces import Rows, jump_at_knot, rounding_size

Pair = tuple[Array, Array]
Messages = tuple[Squares, Squares]  # from the left, and from the right

_TILE, _SWEEPS = 16, 3


class _Run(NamedTuple):
    """The squared error over a run of rows, in Newton's basis on the nodes that begin it."""

    squares: Squares
    nodes: Float[Array, "n k"]

    def join(self, right: "_Run") -> "_Run":
        transitions = jax.vmap(newton_basis.transition)(self.nodes, right.nodes)
        return _Run(
            jax.vmap(givens.add_later)(self.squares, right.squares, transitions), self.nodes
        )


class _Sweeping(NamedTuple):
    sweeps: Int[Array, ""]  # so far on these knots, or zero once the messages have settled
    entering: Messages  # each tile


class _Solution(NamedTuple):
    coefficients: Float[Array, "n k+1"]
    sweeping: _Sweeping


def _onward(own: Squares, right: Squares, transition: Array) -> Squares:
    return givens.add_later(own, right, transition, released=True)


def _messages(
    own: Squares, transitions: Array, count: Array, fresh: _Sweeping, last: _Sweeping
) -> tuple[_Sweeping, Messages]:
    """What each piece receives, given its own squared error and its transition to the next."""
    n, nothing = len(transitions), fresh.entering[0]
    tiles = len(nothing.weights)
    rising = indices(tiles * _TILE).reshape(tiles, _TILE).T
    inputs = [(places, *take((own, transitions), places)) for places in (rising, rising[::-1])]

    def arriving(sent: Messages, rightward: Array, leftward: Array) -> Messages:
        """Those that reach these pieces. None comes from beyond either end."""
        exist = (rightward > 0) & (rightward < count), leftward < count - 1
        return select(exist[0], sent[0], nothing), select(exist[1], sent[1], nothing)

    def pass_on(sent: Messages, pieces: list[Any]) -> tuple[Messages, Messages]:
        (first, early, forth), (second, late, back) = pieces
        left, right = arriving(sent, first, second)
        rightward = jax.vmap(givens.cross_knot)(jax.vmap(givens.add)(early, left), forth)
        leftward = jax.vmap(givens.release)(jax.vmap(_onward)(late, right, back))
        return (rightward, leftward), (left, right)

    def sweep(
        state: tuple[Messages, Messages], _: None
    ) -> tuple[tuple[Messages, Messages], Messages]:
        (rightward, leftward), received = lax.scan(pass_on, state[0], inputs)
        sent = _shifted(rightward, 1), _shifted(leftward, -1)
        return (arriving(sent, rising[0], rising[-1]), state[0]), received

    sweeps, entering = select(last.sweeps > 0, last, fresh)
    (entering, before), received = lax.scan(sweep, (entering, entering), None, min(_SWEEPS, tiles))
    changes = jax.tree.leaves(jax.tree.map(lambda a, b: (a != b).any(), entering, before))
    # Each sweep makes one more tile exact, from each end.
    going = jnp.stack(changes).any() & ((sweeps + _SWEEPS) * _TILE < count)
    left, right = jax.tree.map(lambda a: a[-1], received)
    by_piece = left, jax.tree.map(lambda a: a[::-1], right)
    messages = jax.tree.map(lambda a: a.swapaxes(0, 1).reshape(-1, *a.shape[2:])[:n], by_piece)
    return _Sweeping(jnp.where(going, sweeps + _SWEEPS, 0), entering), messages


def _shifted(squares: Squares, by: int) -> Squares:
    return jax.tree.map(lambda a: shifted(a, by, axis=0), squares)


class AnyOrder:
    """A `LeastSquares`."""

    def __init__(self, rows: Rows, leading: Float[Array, ""]) -> None:
        self.rows, self.leading, row = rows, leading, indices(len(rows.y))
        self.table = RangeTable.of(_Run(jax.vmap(rows.observed)(row), jax.vmap(rows.nodes)(row)))

    def blank(self) -> _Solution:
        n, k, dtype = len(self.rows.y), self.rows.k, self.leading.dtype
        tiles, empty = -(-n // _TILE), givens.nothing(k, dtype)
        nothing = jax.tree.map(lambda a: jnp.broadcast_to(a, (tiles, *a.shape)), empty)
        return _Solution(jnp.zeros((n, k + 1), dtype), _Sweeping(jnp.int32(0), (nothing, nothing)))

    def coefficients(self, starts: Array, solution: _Solution) -> Float[Array, "n k+1"]:
        return solution.coefficients

    def is_unfinished(self, solution: _Solution) -> Bool[Array, ""]:
        return solution.sweeping.sweeps > 0

    def solve(self, knots: Knots, last: _Solution) -> tuple[_Solution, Array, Pair]:
        rows, (piece, starts) = self.rows, knots.listed(self.rows)
        ends, count = following(starts, rows.count), jnp.sum(starts < rows.count, dtype=jnp.int32)
        own = self.table.between(jnp.minimum(starts, ends - 1), ends - 1).squares
        transitions = jax.vmap(rows.transition)(starts, ends)
        fresh = self.blank().sweeping
        sweeping, (left, right) = _messages(own, transitions, count, fresh, last.sweeping)
        whole = jax.vmap(givens.add)(jax.vmap(_onward)(own, right, transitions), left)
        solved = jax.vmap(givens.minimiser, (0, None))(whole, self.leading)
        jumps = jax.vmap(jump_at_knot)(solved, transitions, shifted(solved, -1, axis=0))
        multipliers = self._multipliers(knots, piece, solved, left, right)
        return _Solution(solved, sweeping), take(previous(jumps, 0), piece), multipliers

    def _multipliers(
        self, knots: Knots, piece: Array, solved: Array, left: Squares, right: Squares
    ) -> Pair:
        """Each row's multiplier and its size, summed from the end of its piece that rounds less."""
        rows, k, n = self.rows, self.rows.k, len(piece)
        row, (start, end) = indices(n), knots
        x = rows.x[:n]
        own, nodes = take(solved, piece).T, jax.vmap(rows.nodes)(start).T
        size = jnp.abs(rows.y) + rounding_size(own, nodes, take(rows.x, end - 1))
        terms = rows.weights * jnp.stack([rows.y - newton_basis.evaluate(own, nodes, x), size])
        gaps = jnp.stack([jnp.ones_like(x), *(rows.x[r : r + n] - x for r in range(1, k))])
        descent = jax.vmap(givens.descent, out_axes=1)
        # Each of these has shape (k, 2, n): an order, then the sum or its size, then a row.
        at_start = descent(left, solved)[:, piece].transpose(2, 0, 1)
        at_end = descent(right, shifted(solved, -1, axis=0))[:, piece].transpose(2, 0, 1)
        last = row == end - 1

        def running(terms: Array, reverse: bool) -> Array:
            return scan_within_runs(terms, jnp.where(row < end, start, row), reverse=reverse)

        # From the left, sums fall by their terms while sizes grow.
        flip = jnp.array([[-1], [1]], x.dtype)

        def integrate(state: Pair, order: tuple[Array, ...]) -> tuple[Pair, Pair]:
            (past, future), (gap, opening, closing) = state, order
            past = flip * opening + running(flip * gap * past, False)
            future = closing + running(gap * future, True)
            beyond = jnp.where(last, closing, jnp.roll(future, -1, axis=1))
            return (past, beyond), (jnp.roll(past, 1, axis=1), future)

        walks: tuple[Pair, Pair] = lax.scan(integrate, (terms, terms), (gaps, at_start, at_end))
        past, future = walks[1]
        multiplier, size = jnp.where(past[-1, 1] <= future[-1, 1], past[-1], future[-1])
        return multiplier, size
