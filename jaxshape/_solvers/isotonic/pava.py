"""The CPU kernel of `pool`: a vectorised screen, then adjacent violators on a stack."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree, UInt8

from jaxshape._base.floats import Sum
from jaxshape._base.scans import indices, steps_to_next
from jaxshape._compile.scalar import Buffer, Memory, at, stored, window

T = TypeVar("T")
Elementwise = Callable[[Array], Array]

# The most rows that one step pools, and the longest window of the screen.
_REACH = 16
# A run's sums are those of up to so many shorter runs, which are made in the same way.
_FAN = 4
# Rows in one wide step.
_WIDTH = 8
# Rows screened at a time. Their scratch arrays stay in cache, and need no fresh pages.
_TILE = 512
# From this many rows, a short stack is tried first.
_LONG = 1 << 18


class _Top(NamedTuple):
    """The block being built, and the number of finished ones beneath it."""

    depth: Array
    block: PyTree


def push(
    memory: Memory,
    stack: Buffer[T],
    depth: Array,
    block: T,
    join: Callable[[T, T], T],
    rises: Callable[[T, T], Array],
) -> Array:
    """Put a block of any kind on a stack of `depth` blocks, and return the new depth.

    It absorbs those that it does not rise above. `join(left, right)` merges two neighbours, and
    `rises(left, right)` says whether they may stay apart.
    """
    top = memory.while_loop(
        lambda top: (top.depth > 0) & ~rises(stack.peek(top.depth - 1), top.block),
        lambda top: _Top(top.depth - 1, join(stack.peek(top.depth - 1), top.block)),
        _Top(depth, block),
    )
    stack[top.depth] = top.block
    return top.depth + 1


class Block(NamedTuple):
    """Sums over neighbouring rows. The methods take the x of all the rows, if it has a part."""

    first: Array
    weight: Sum
    y: Sum
    x: Sum | None  # measured from the block's first row

    def mean(self, total: Sum) -> Array:
        # Without weight this is NaN, which no comparison lets stand as a block of its own.
        return total.value / self.weight.value

    def step_to(self, right: "Block", x: Array | None) -> tuple[Array, Array | None]:
        """How far the means of y and of x rise to the next block."""
        rise = right.mean(right.y) - self.mean(self.y)
        if self.x is None or right.x is None:
            return rise, None
        return rise, self._distance(right, x) - self.mean(self.x) + right.mean(right.x)

    def joined(self, right: "Block", x: Array | None) -> "Block":
        spread = None
        if self.x is not None and right.x is not None:
            shift = Sum.of(right.weight.value * self._distance(right, x))
            spread = self.x.plus(right.x).plus(shift)
        return Block(self.first, self.weight.plus(right.weight), self.y.plus(right.y), spread)

    def _distance(self, right: "Block", x: Array | None) -> Array:
        assert x is not None
        return at(x, right.first) - at(x, self.first)


class _Progress(NamedTuple):
    row: Array
    depth: Array


def _may_be_knot(z: Array, weights: Array | None, margin: Array) -> Bool[Array, " n"]:
    """False for the rows that surely share a block with the row before.

    At a knot, the mean of every window that ends there is below that of every window that starts
    there. In noisy data a few short windows rule out most rows, with no branch to mispredict.
    """
    n = len(z)
    # A window that leaves the array has a NaN mean, and so rules out nothing.
    terms = jnp.pad(z if weights is None else weights * z, _REACH, constant_values=jnp.nan)
    totals = {1: stored((terms, None if weights is None else jnp.pad(weights, _REACH)))}
    while (k := max(totals)) < _REACH:
        totals[2 * k] = stored(jax.tree.map(lambda a, k=k: a[:-k] + a[k:], totals[k]))
    means = {
        k: total / k if mass is None else stored(total / mass)
        for k, (total, mass) in totals.items()
    }
    before, after = jnp.full(n, -jnp.inf, z.dtype), jnp.full(n, jnp.inf, z.dtype)
    for k, mean in means.items():
        left, right = mean[_REACH - k :][:n], mean[_REACH:][:n]
        before = jnp.where(left > before, left, before)
        after = jnp.where(right < after, right, after)
    possible = ~(before > after + margin)
    return possible if weights is None else possible & (weights > 0)


def _sure_runs(
    y: Float[Array, " n"], weights: Array | None, x: Array | None, L: Array | None
) -> UInt8[Array, " n"]:
    """How many rows, from each one on, are known to lie in one block. At most `_REACH`."""
    z, margin = y, jnp.zeros((), y.dtype)
    if x is not None and L is not None:
        # Forming this sum loses digits, so only a clear violation counts.
        z, size = y + L * x, jnp.abs(y) + jnp.abs(L * x)
        while len(size) > 1:
            parts = jnp.split(jnp.pad(size, (0, -len(size) % _WIDTH)), _WIDTH)
            size = stored(functools.reduce(jnp.maximum, parts))
        margin = 16 * jnp.finfo(y.dtype).eps * size[0]
    return steps_to_next(_may_be_knot(z, weights, margin), _REACH)


class _Sums(NamedTuple):
    """Those of a `Block`, for a stretch from each row. None stands for unit weights, or no x."""

    weight: Array | None
    y: Array
    x: Array | None


def _widened(sums: _Sums, x: Array | None, lengths: Array, step: int) -> _Sums:
    """From sums over the first `step` rows of each run, those over `_FAN` times as many."""
    n = len(sums.y) - (_FAN - 1) * step

    def total(part: Callable[[slice], Array]) -> Array:
        later = range(step, _FAN * step, step)
        parts = (jnp.where(k < lengths[:n], part(slice(k, k + n)), 0) for k in later)
        return functools.reduce(jnp.add, parts, part(slice(n)))

    def spread(rows: slice) -> Array:
        assert x is not None
        weight = jnp.minimum(lengths[rows], step) if sums.weight is None else sums.weight[rows]
        return weight * (x[rows] - x[:n]) + (0 if sums.x is None else sums.x[rows])

    weight, y = jax.tree.map(lambda a: total(a.__getitem__), (sums.weight, sums.y))
    return stored(_Sums(weight, y, None if x is None else total(spread)))


def _run_sums(y: Array, weights: Array | None, x: Array | None, runs: UInt8[Array, " n"]) -> _Sums:
    """The sums over the run from each row. Wide steps make even the unused ones cheap."""
    rows = weights, y if weights is None else weights * y, x, runs.astype(y.dtype)
    weights, terms, x, lengths = stored(jax.tree.map(lambda a: jnp.pad(a, (0, _REACH)), rows))
    sums, step = _Sums(weights, terms, None), 1
    while step < _REACH:
        sums, step = _widened(sums, x, lengths, step), _FAN * step
    return sums._replace(weight=lengths) if weights is None else sums


def pool_on_stack(
    y: Array, weights: Array | None, x: Array | None, L: Array | None
) -> tuple[Array, Array, Array | None]:
    """Linear time, whatever the data."""
    return _with_blocks(functools.partial(_spread_over_rows, x=x, n=len(y)), y, weights, x, L)


def levels_between(
    before: Elementwise, after: Elementwise, y: Array, weights: Array | None
) -> Array:
    """`after` of the isotonic regression of `before(y)`, with no array but the result."""

    def spread(blocks: Block, count: Array) -> Array:
        return _fill_rows(blocks, count, len(y), lambda block, _: after(block.mean(block.y)))

    return _with_blocks(spread, y, weights, None, None, before)


def _with_blocks(
    use: Callable[[Block, Array], T],
    y: Array,
    weights: Array | None,
    x: Array | None,
    L: Array | None,
    before: Elementwise | None = None,
) -> T:
    def in_full() -> T:
        return use(*blocks_at(y, weights, x, L, before))

    if len(y) < _LONG:
        return in_full()
    # Noisy data leave few blocks, and clearing fresh pages for n of them costs more than pooling.
    blocks, end = _fill_stack(y, weights, x, L, len(y) // 16, before)
    return lax.cond(end.row >= len(y), lambda: use(blocks, end.depth), in_full)


def blocks_at(
    y: Array,
    weights: Array | None,
    x: Array | None,
    L: Array | None,
    before: Elementwise | None = None,
) -> tuple[Block, Array]:
    """The same solution as a list of blocks, and their number."""
    blocks, end = _fill_stack(y, weights, x, L, len(y) + min(len(y), _TILE), before)
    return blocks, end.depth


def pool_row_by_row(
    y: Array, weights: Array, x: Array, L: Array
) -> tuple[Array, Array, Array | None]:
    """The same with no screen. It compiles in half the time, and runs for three times as long."""
    memory, join = Memory(), functools.partial(Block.joined, x=x)
    rows = Block(indices(len(y)), *map(Sum.of, (weights, weights * y, jnp.zeros_like(y))))
    stack = memory.buffer(rows)

    def rises(left: Block, right: Block) -> Array:
        rise, run = left.step_to(right, x)
        assert run is not None
        return rise + L * run > 0

    def add(done: _Progress) -> _Progress:
        depth = push(memory, stack, done.depth, at(rows, done.row), join, rises)
        return _Progress(done.row + 1, depth)

    def has_more(done: _Progress) -> Array:
        # The weightless rows are the last, and take the values of the last block.
        return (done.row < len(y)) & (at(weights, done.row) > 0)

    depth = memory.while_loop(has_more, add, _Progress(jnp.int32(1), jnp.int32(1))).depth
    return _spread_over_rows(stack.arrays, depth, x, len(y))


def _fill_stack(
    y: Array,
    weights: Array | None,
    x: Array | None,
    L: Array | None,
    room: int,
    before: Elementwise | None,
) -> tuple[Block, _Progress]:
    """Pool the rows, stopping short if the stack's `room` might not hold the next tile's blocks."""
    n = len(y)
    tile = min(n, _TILE)
    nothing = Sum.of(jnp.zeros(room, y.dtype))
    empty = Block(jnp.zeros(room, jnp.int32), nothing, nothing, None if x is None else nothing)
    memory, join = Memory(), functools.partial(Block.joined, x=x)
    stack = memory.buffer(empty)

    def rises(left: Block, right: Block) -> Array:
        if weights is None and L is None:
            # A mispredicted branch would wait for a division. Products of counts are safe.
            return right.y.value * left.weight.value > left.y.value * right.weight.value
        rise, run = left.step_to(right, x)
        return (rise if run is None or L is None else rise + L * run) > 0

    def pool_tile(progress: _Progress) -> _Progress:
        start = jnp.minimum(progress.row, n - tile)
        rows = window((y, weights, x), start, tile)
        if before is not None:
            rows = stored(before(rows[0])), *rows[1:]
        runs = _sure_runs(*rows, L)
        sums = _run_sums(*rows, runs)

        def add_run(progress: _Progress) -> _Progress:
            length, own = at((runs, sums), progress.row - start)
            block = Block(progress.row, *jax.tree.map(Sum.of, own))
            depth = push(memory, stack, progress.depth, block, join, rises)
            return _Progress(progress.row + length, depth)

        return memory.while_loop(lambda done: done.row < start + tile, add_run, progress)

    origin = _Progress(jnp.int32(0), jnp.int32(0))
    end = memory.while_loop(
        lambda done: (done.row < n) & (done.depth + tile <= room), pool_tile, origin
    )
    return stack.arrays, end


def _spread_over_rows(
    blocks: Block, count: Array, x: Array | None, n: int
) -> tuple[Array, Array, Array | None]:
    memory = Memory()
    starts = memory.buffer(jnp.zeros(n, bool))

    def values(block: Block, own: Callable[[Array], Array]) -> tuple[Array, Array | None]:
        if x is None or block.x is None:
            return block.mean(block.y), None
        return block.mean(block.y), block.mean(block.x) - (own(x) - at(x, block.first))

    memory.each(0, count, lambda i: starts.write(at(blocks.first, i), jnp.ones(1, bool)))
    return starts.arrays, *_fill_rows(blocks, count, n, values)


def _fill_rows(blocks: Block, count: Array, n: int, values: Callable[[Block, Elementwise], T]) -> T:
    """Arrays of n rows. `values(block, own)` gives some of a block's: those that `own` picks."""
    memory = Memory()
    rows = memory.zeros(jax.eval_shape(lambda: values(at(blocks, 0), lambda a: a[0])), n)

    def fill(width: int, todo: _Progress) -> _Progress:
        # Go right to left: what is written before a block's start, the next step overwrites.
        block, start = at(blocks, todo.depth - 1), todo.row - width
        new = values(block, lambda a: window(a, start, width))
        rows.write(start, jax.tree.map(lambda a: jnp.broadcast_to(a, (width,)), new))
        return _Progress(jnp.maximum(start, block.first), todo.depth - (start <= block.first))

    def in_steps_of(width: int, todo: _Progress) -> _Progress:
        return memory.while_loop(
            lambda todo: todo.row >= width, functools.partial(fill, width), todo
        )

    in_steps_of(1, in_steps_of(min(_WIDTH, n), _Progress(jnp.int32(n), count)))
    return rows.arrays
