"""The accelerator kernel of the spline fit: every piece, or every row, at once."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.scalar import Memory
from jaxshape._base.scans import following, indices, previous, scan_within_runs, take
from jaxshape.project import _knots, _newton, _pieces, _squares
from jaxshape.project._pieces import Pieces, Rows, block_slot, largest_block
from jaxshape.project._squares import Squares

T = TypeVar("T")
Pair = tuple[Array, Array]


def _where(chosen: Bool[Array, " n"], new: T, old: T) -> T:
    return jax.tree.map(
        lambda a, b: jnp.where(chosen.reshape(-1, *(1,) * (a.ndim - 1)), a, b), new, old
    )


def _repeated(squares: Squares, n: int) -> Squares:
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (n, *a.shape)), squares)


def tabulate(rows: Rows) -> Squares:
    """The squared error over each aligned block of rows, at its `block_slot`."""
    n = len(rows.y)

    def level(_: Array, table: Squares) -> Squares:
        # Each odd slot joins its own two halves. Each pass makes one more size of block right.
        slots = 2 * indices(n) + 1
        half = ((slots + 1) & -(slots + 1)) // 2
        start = (slots + 1) // 2 - half
        joined = jax.vmap(rows.join)(
            take(table, slots - half), take(table, slots + half), start, start + half
        )
        return jax.tree.map(lambda a, new: a.at[1::2].set(new), table, joined)

    leaves = jax.vmap(rows.observed)(indices(2 * n) // 2)
    return lax.fori_loop(0, n.bit_length() - 1, level, leaves)


class _Relaxing(NamedTuple):
    passes: Array
    changed: Array
    gathered: Squares


class _Gathered(NamedTuple):
    row: Array
    squares: Squares


class ParallelKernel:
    """A `_knots.Kernel`. Unused entries of the list of starts hold the end of the rows."""

    def __init__(
        self,
        rows: Rows,
        table: Squares,
        leading: Float[Array, ""],
        sign: Float[Array, ""],
        starts: Int[Array, " n"],
        count: Int[Array, ""],
    ) -> None:
        self.rows, self.table, self.leading, self.sign = rows, table, leading, sign
        self.n = n = len(rows.y)
        zero = jnp.zeros_like(leading)
        self.nothing = _repeated(_squares.nothing(rows.k, zero.dtype), n)
        self.memory = memory = Memory()
        self.starts = memory.buffer(jnp.where(indices(n) < count, starts, rows.count))
        self.held = memory.zeros(zero, n)
        self.jumps = memory.zeros(zero, n)
        self.coefficients = memory.zeros(jnp.zeros(rows.k + 1, zero.dtype), n)
        self.left, self.right = memory.buffer(self.nothing), memory.buffer(self.nothing)
        self.proposed = memory.zeros(jnp.int32(0), n)

    def pieces(self) -> Pieces:
        return Pieces(self.starts.arrays, self.coefficients.arrays, self._count())

    def _used(self) -> Bool[Array, " n"]:
        return self.starts.arrays < self.rows.count

    def _count(self) -> Int[Array, ""]:
        return self._used().sum(dtype=jnp.int32)

    def _bounds(self) -> tuple[Array, Array]:
        return self.starts.arrays, following(self.starts.arrays, self.rows.count)

    def _gather(self, starts: Array, ends: Array) -> Squares:
        def extend(done: _Gathered) -> _Gathered:
            size = largest_block(done.row, ends)
            blocks = take(self.table, block_slot(done.row, size))
            joined = jax.vmap(self.rows.join)(done.squares, blocks, starts, done.row)
            return _where(done.row < ends, _Gathered(done.row + size, joined), done)

        empty = _Gathered(starts, self.nothing)
        return lax.while_loop(lambda done: (done.row < ends).any(), extend, empty).squares

    def _sweep(self, send: Callable[[Squares], Squares], offset: int) -> Squares:
        """What reaches each piece, when each passes `send` of that to the piece `offset` on.

        All pieces pass at once until nothing changes. That takes no more passes than there are
        pieces, and few in any case: a piece's influence fades geometrically with the knots between.
        """
        source, count = indices(self.n) - offset, self._count()
        exists = self._used() & (source >= 0) & (source < count)

        def relax(state: _Relaxing) -> _Relaxing:
            new = _where(exists, take(send(state.gathered), source), self.nothing)
            changed = (new.weights != state.gathered.weights).any()
            return _Relaxing(
                state.passes + 1, changed | (new.rows != state.gathered.rows).any(), new
            )

        start = _Relaxing(jnp.int32(1), jnp.bool_(True), self.nothing)
        return lax.while_loop(lambda s: s.changed & (s.passes < count), relax, start).gathered

    def refit(self) -> None:
        starts, ends = self._bounds()
        own, transitions = self._gather(starts, ends), jax.vmap(self.rows.transition)(starts, ends)
        add = jax.vmap(_squares.add)

        def onward(right: Squares) -> Squares:
            return jax.vmap(functools.partial(_squares.add_later, released=True))(
                own, right, transitions
            )

        left = self._sweep(
            lambda left: jax.vmap(_squares.cross_knot)(add(own, left), transitions), 1
        )
        right = self._sweep(lambda right: jax.vmap(_squares.release)(onward(right)), -1)
        solved = jax.vmap(_squares.minimiser, (0, None))(add(onward(right), left), self.leading)
        jumps = jax.vmap(_pieces.jump)(solved, transitions, _newton.moved(solved, -1))
        self.left.arrays, self.right.arrays, self.coefficients.arrays = left, right, solved
        self.jumps.arrays = self.sign * previous(jumps, 0)

    def _keep(self, chosen: Array, starts: Array, held: Array) -> None:
        slots = jnp.where(chosen, jnp.cumsum(chosen) - 1, self.n)
        self.starts.arrays = jnp.full(self.n, self.rows.count).at[slots].set(starts, mode="drop")
        self.held.arrays = jnp.zeros(self.n, held.dtype).at[slots].set(held, mode="drop")

    def drop(self, careful: Array) -> Array:
        used, jumps = self._used(), self.jumps.arrays
        is_knot = used & (indices(self.n) > 0)
        held, stays, _ = _knots.step_all(self.held.arrays, jumps, is_knot, self.rows.k, careful)
        self._keep(used & stays, self.starts.arrays, held)
        return ~stays.all()

    def propose(self, turns: Array, turn: Array) -> tuple[Array, Array]:
        piece = self.pieces().of_rows()
        violations = self._violations(piece, turns == turn)
        worst = jnp.zeros_like(violations).at[piece].max(violations)
        rows = jnp.where((violations > 0) & (violations == take(worst, piece)), indices(self.n), 0)
        self.proposed.arrays = jnp.zeros_like(rows).at[piece].max(rows)
        hashes = jnp.where(self._used(), _knots.fingerprint(self.starts.arrays), 0)
        return _pieces.is_certain(violations).any(), hashes.sum(dtype=jnp.uint32)

    def accept(self, wanted: Array) -> None:
        def interleave(old: Array, new: Array) -> Array:
            return jnp.stack([old, new], axis=1).ravel()

        proposed, held = self.proposed.arrays, self.held.arrays
        self._keep(
            interleave(self._used(), wanted & (proposed > 0)),
            interleave(self.starts.arrays, proposed),
            interleave(held, jnp.zeros_like(held)),
        )

    def _violations(self, piece: Int[Array, " n"], on_trial: Array) -> Float[Array, " n"]:
        """Each row's multiplier, summed from both ends of its piece. The more accurate counts."""
        rows, k, row = self.rows, self.rows.k, indices(self.n)
        start, end = take(self._bounds(), piece)
        solved, x = self.coefficients.arrays, rows.x[: self.n]
        own, nodes = take(solved, piece).T, jax.vmap(rows.nodes)(start).T
        size = jnp.abs(rows.y) + _pieces.rounding_size(own, nodes, take(rows.x, end - 1))
        terms = rows.weights * jnp.stack([rows.y - _newton.evaluate(own, nodes, x), size])
        gaps = jnp.stack([jnp.ones_like(x), *(rows.x[r : r + self.n] - x for r in range(1, k))])
        descent = jax.vmap(_squares.descent, out_axes=1)
        # Each of these has shape (k, 2, n): an order, then the sum or its size, then a row.
        at_start = descent(self.left.arrays, solved)[:, piece].transpose(2, 0, 1)
        at_end = descent(self.right.arrays, _newton.moved(solved, -1))[:, piece].transpose(2, 0, 1)
        first, last = row == start, row == end - 1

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
        violations = _pieces.violation(self.sign * multiplier, size, on_trial)
        return jnp.where(rows.may_start_piece(row) & ~first, violations, 0)
