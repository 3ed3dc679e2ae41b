"""The CPU kernel of the spline fit: one scalar program, whose refits never touch the rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxshape._compile.scalar import Memory, at, stored, window
from jaxshape._solvers.spline import active_set, givens, newton_basis
from jaxshape._solvers.spline.givens import Squares
from jaxshape._solvers.spline.pieces import (
    Pieces,
    Rows,
    block_slot,
    is_certain,
    jump_at_knot,
    largest_block,
    rounding_size,
    violation_of,
)

# How far one walk's rounding may outgrow the other's before the other takes its turn.
_LEAD = 8


def tabulate(rows: Rows) -> Squares:
    """The squared error over each aligned block of rows, at its `block_slot`."""
    memory = Memory()
    table = memory.zeros(givens.nothing(rows.k, rows.y.dtype), 2 * len(rows.y))

    def leaf(row: Array) -> None:
        table[2 * row] = rows.observed(row)

    def level(half: Array) -> Array:
        def join(block: Array) -> None:
            start = 2 * half * block
            left, right = (table.peek(block_slot(row, half)) for row in (start, start + half))
            table[block_slot(start, 2 * half)] = stored(rows.join(left, right, start, start + half))

        memory.each(0, rows.count // (2 * half), join)
        return 2 * half

    memory.each(0, rows.count, leaf)
    memory.while_loop(lambda half: 2 * half <= rows.count, level, jnp.int32(1))
    return table.arrays


class _Knot(NamedTuple):
    start: Array
    held: Array  # the jump in the last feasible fit


class _Solved(NamedTuple):
    coefficients: Array
    jump: Array


class _Gathered(NamedTuple):
    row: Array
    squares: Squares


class _Backward(NamedTuple):
    right: Squares
    coefficients: Array


class _Walk(NamedTuple):
    """Residual sums against each Newton polynomial from `row` on, and the worst violator so far."""

    row: Array
    sums: tuple[Array, ...]
    sizes: tuple[Array, ...]
    worst: Array
    worst_row: Array


class _Found(NamedTuple):
    additions: Array
    certain: Array
    fingerprint: Array


class SerialKernel:
    """A `active_set.Kernel`. The list of knots ends in an entry for the end of the rows."""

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
        n, zero = len(rows.y), jnp.zeros_like(leading)
        self.nothing = givens.nothing(rows.k, zero.dtype)
        self.memory = memory = Memory()
        self.count = memory.buffer(count[None])
        self.knots = memory.buffer(_Knot(jnp.pad(starts, (0, 1)), jnp.zeros(n + 1, zero.dtype)))
        self.knots[count] = _Knot(rows.count, zero)
        # By first row: the last piece that began there. Most pieces outlive many refits.
        self.known = memory.zeros(_Gathered(jnp.int32(0), self.nothing), n)
        self.left = memory.zeros(self.nothing, n)
        self.right = memory.zeros(self.nothing, n + 1)
        self.solved = memory.zeros(_Solved(jnp.zeros(rows.k + 1, zero.dtype), zero), n + 1)
        self.reaches = memory.buffer(jnp.full(n + 2 * rows.k, 2, zero.dtype))  # knot j at k + j
        self.proposed = memory.zeros(jnp.int32(0), n)
        self.additions = memory.zeros(jnp.int32(0), 1)

    def pieces(self) -> Pieces:
        starts, solved = self.knots.arrays.start, self.solved.arrays
        return Pieces(starts[:-1], solved.coefficients[:-1], self.count.arrays[0])

    def bounds(self, piece: Array) -> tuple[Array, Array]:
        """A piece's first row, and that of the next."""
        start, end = window(self.knots.arrays.start, piece, 2)
        return start, end

    def _gather(self, start: Array, end: Array) -> Squares:
        def extend(done: _Gathered) -> _Gathered:
            size = largest_block(done.row, end)
            block = at(self.table, block_slot(done.row, size))
            return _Gathered(done.row + size, self.rows.join(done.squares, block, start, done.row))

        known, size = self.known[start], largest_block(start, end)
        usable = (known.row > 0) & (known.row <= end)
        first = at(self.table, block_slot(start, size))
        done = _Gathered(
            jnp.where(usable, known.row, start + size),
            Squares(*(jnp.where(usable, a, b) for a, b in zip(known.squares, first, strict=True))),
        )
        done = self.memory.while_loop(lambda done: done.row < end, extend, done)
        self.known[start] = done
        return done.squares

    def refit(self) -> None:
        count = self.count[0]

        def forward(piece: Array, left: Squares) -> Squares:
            start, end = self.bounds(piece)
            self.left[piece] = left
            through = givens.add(self._gather(start, end), left)
            return givens.cross_knot(through, self.rows.transition(start, end))

        def backward(step: Array, after: _Backward) -> _Backward:
            piece = count - 1 - step
            start, end = self.bounds(piece)
            transition = self.rows.transition(start, end)
            self.right[piece + 1] = after.right
            onward = givens.add_later(self.known.peek(start).squares, after.right, transition, True)
            own = givens.minimiser(givens.add(onward, self.left.peek(piece)), self.leading)
            jump = self.sign * jump_at_knot(own, transition, after.coefficients)
            self.solved[piece] = _Solved(own, jump)
            return _Backward(givens.release(onward), own)

        self.memory.for_loop(0, count, forward, self.nothing)
        end = _Backward(self.nothing, jnp.zeros(self.rows.k + 1, self.leading.dtype))
        self.memory.for_loop(0, count, backward, end)

    def drop(self, careful: Array) -> Array:
        count, never, k = self.count[0], jnp.full_like(self.leading, 2), self.rows.k

        def measure(knot: Array, least: Array) -> Array:
            reach = active_set.reach(self.knots.peek(knot).held, self.solved.peek(knot - 1).jump)
            self.reaches[k + knot] = reach
            return jnp.minimum(least, reach)

        least = self.memory.for_loop(1, count, measure, never)
        self.reaches.write(k + count, jnp.full(k, never))

        def keep(knot: Array, kept: Array) -> Array:
            nearby = window(self.reaches.arrays, knot, 2 * k + 1)
            start, held = self.knots[knot]
            jump = self.solved.peek(knot - 1).jump
            held, stays = active_set.step(held, jump, list(nearby), least, careful)
            self.knots[kept] = _Knot(start, held)
            return kept + stays

        kept = self.memory.for_loop(1, count, keep, jnp.int32(1))
        self.knots[kept] = _Knot(self.rows.count, never)
        self.count[0] = kept
        return kept < count

    def propose(self, turns: Array, turn: Array) -> tuple[Array, Array]:
        def examine(piece: Array, found: _Found) -> _Found:
            violation, row = self._worst_violator(piece, turns, turn)
            self.proposed[piece] = row
            return _Found(
                found.additions + (row > 0),
                found.certain | is_certain(violation),
                found.fingerprint + active_set.fingerprint(self.bounds(piece)[0]),
            )

        none = _Found(jnp.int32(0), jnp.bool_(False), jnp.uint32(0))
        found = self.memory.for_loop(0, self.count[0], examine, none)
        self.additions[0] = found.additions
        return found.certain, found.fingerprint

    def accept(self, wanted: Array) -> None:
        count, zero = self.count[0], jnp.zeros_like(self.leading)
        total = count + jnp.where(wanted, self.additions[0], 0)

        def spread(step: Array, free: Array) -> Array:
            piece = count - 1 - step
            knot, row = self.knots[piece], self.proposed.peek(piece)
            self.knots[free] = _Knot(row, zero)
            free -= row > 0
            self.knots[free] = knot
            return free - 1

        self.knots[total] = _Knot(self.rows.count, zero)
        self.memory.for_loop(0, jnp.where(wanted, count, 0), spread, total - 1)
        self.count[0] = total

    def _worst_violator(self, piece: Array, turns: Array, turn: Array) -> tuple[Array, Array]:
        """The largest violation in a piece and its row, or zeros.

        Multipliers are summed from both ends, and the walk with the less rounding goes on.
        """
        rows, k = self.rows, self.rows.k
        start, end = self.bounds(piece)
        own, nodes = self.solved.peek(piece).coefficients, rows.nodes(start)
        floor = rounding_size(own, nodes, at(rows.x, end - 1))
        stop = jnp.minimum(end, rows.count - k + 1)

        def terms(row: Array) -> tuple[Array, Array, list[Array]]:
            y, weight = at((rows.y, rows.weights), row)
            x = [at(rows.x, row + r) for r in range(k)]
            residual = self.sign * weight * (y - newton_basis.evaluate(own, nodes, x[0]))
            return residual, weight * (jnp.abs(y) + floor), [z - x[0] for z in x[1:]]

        def arrive(walk: _Walk, row: Array, sums: list[Array], sizes: list[Array]) -> _Walk:
            own_turn = at(turns, row)
            value = violation_of(sums[-1], sizes[-1], own_turn == turn)
            allowed = (start < row) & (row < stop) & (own_turn != active_set.BARRED)
            value = jnp.where(allowed, value, 0)
            worst_row = jnp.where(value > walk.worst, row, walk.worst_row)
            return _Walk(row, tuple(sums), tuple(sizes), jnp.maximum(value, walk.worst), worst_row)

        def rightward(walk: _Walk) -> _Walk:
            residual, size, gaps = terms(walk.row)
            sums, sizes = [walk.sums[0] - residual], [walk.sizes[0] + size]
            for r, gap in enumerate(gaps, 1):
                sums.append(walk.sums[r] - gap * sums[-1])
                sizes.append(walk.sizes[r] + gap * sizes[-1])
            return arrive(walk, walk.row + 1, sums, sizes)

        def leftward(walk: _Walk) -> _Walk:
            residual, size, gaps = terms(walk.row - 1)
            sums, sizes = [walk.sums[0] + residual], [walk.sizes[0] + size]
            for r, gap in enumerate(gaps, 1):
                sums.append(walk.sums[r] + gap * walk.sums[r - 1])
                sizes.append(walk.sizes[r] + gap * walk.sizes[r - 1])
            return arrive(walk, walk.row - 1, sums, sizes)

        def begin(row: Array, beyond: Squares, coefficients: Array, sign: Array) -> _Walk:
            sums, sizes = givens.descent(beyond, coefficients)
            return _Walk(row, tuple(sign * sums), tuple(sizes), jnp.zeros_like(floor), jnp.int32(0))

        def take_turns(walks: tuple[_Walk, _Walk]) -> tuple[_Walk, _Walk]:
            def behind(walk: _Walk, other: _Walk) -> Array:
                return ~(walk.sizes[-1] > _LEAD * other.sizes[-1])

            loop, (left, right) = self.memory.while_loop, walks
            left = loop(lambda walk: (walk.row < right.row) & behind(walk, right), rightward, left)
            right = loop(lambda walk: (left.row < walk.row) & behind(walk, left), leftward, right)
            return left, right

        following = self.solved.peek(piece + 1).coefficients
        left = begin(start, self.left.peek(piece), own, -self.sign)
        right = begin(end, self.right.peek(piece + 1), following, self.sign)
        left, right = self.memory.while_loop(
            lambda walks: (start + 1 < stop) & (walks[0].row < walks[1].row),
            take_turns,
            (left, right),
        )
        row = jnp.where(left.worst > right.worst, left.worst_row, right.worst_row)
        return jnp.maximum(left.worst, right.worst), row
