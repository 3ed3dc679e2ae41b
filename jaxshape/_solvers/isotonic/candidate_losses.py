"""A loss of the isotonic fit at each of many L, for less than a fit at each.

A knot at one L is a knot at every larger one, so as L falls each step pools only the blocks that
the last one left.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxshape._base.floats import Sum
from jaxshape._base.mapping import map_in_batches
from jaxshape._base.ordering import counting_sort
from jaxshape._base.scans import indices, previous, take
from jaxshape._compile.dispatch import by_platform
from jaxshape._compile.scalar import Memory, at, stored, window
from jaxshape._solvers.isotonic import critical_values
from jaxshape._solvers.isotonic.pava import Block, blocks_at
from jaxshape._solvers.sparse_table import TiledTable

Loss = Callable[[Array, Array, Array, Any], Array]

# About this many losses are added plainly, before they join a compensated sum.
_RUN = 32
# A block seldom lasts for many candidates, so it is written to so many of them at a time.
_STRIP = 16
# Most knots outlast a candidate, so they are first tried so many at a time.
_STRIDE = 8
# An accelerator scores so many candidates at once.
_ABREAST = 16


def sweep_with(loss: Loss) -> Callable[..., Float[Array, "J columns"]]:
    """A function `(y, weights, x, count, Ls, cells, rows)` that pools at each of the falling `Ls`.

    `cells` is a matrix of points among the first `count`, and `rows` a pytree of such matrices.
    `loss(before, after, L, rows)` is elementwise: `after` is the fit at a row's cell, and `before`
    at the point before, if there is one. The function returns that loss's column sums at each L.
    It is not differentiated.
    """
    return by_platform(
        *(functools.partial(kernel, loss) for kernel in (_sweep, _sweep_by_critical_values))
    )


def _sweep_by_critical_values(
    loss: Loss, y: Array, weights: Array, x: Array, count: Array, Ls: Array, cells: Array, rows: Any
) -> Array:
    """The accelerator kernel. The knots at an L are the gaps with critical values below it."""
    steps = (a - previous(a, a[0]) for a in (y, x))
    table = TiledTable.of(critical_values.Block.of_points(weights, *steps))
    critical = critical_values.critical_values(table, count).values

    def score(L: Array) -> Array:
        values = critical_values.fit_at(table, critical, y, x, L)
        return loss(take(values, cells - 1), take(values, cells), L, rows).sum(axis=0)

    return map_in_batches(score, Ls, _ABREAST)


class _Line(NamedTuple):
    """A block's fit is `level + L (centre - x)`, with x measured from the block's first point."""

    level: Array
    centre: Array
    since: Array  # the first candidate at which the block exists
    earlier: Array  # the line that began at the same point before that

    @classmethod
    def of(cls, block: Block, since: Array, earlier: Array) -> "_Line":
        assert block.x is not None
        return cls(block.mean(block.y), block.mean(block.x), since, earlier)


class _History(NamedTuple):
    """Every block of every candidate's fit. There are under 2 n: the first fit's, and mergers."""

    lines: _Line
    latest: Int[Array, " n"]  # the last line that begins at each point
    life: Int[Array, " n"]  # at how many candidates the point begins a block


class _Knot(NamedTuple):
    """The point that begins a block, and the step up to it from the means of the one before."""

    first: Array
    rise: Array
    run: Array

    @classmethod
    def between(cls, left: Block, right: Block, x: Array) -> "_Knot":
        rise, run = left.step_to(right, x)
        assert run is not None
        return cls(right.first, rise, run)


class _Pass(NamedTuple):
    """The knots from `ahead` on have yet to pass at this L. The others close up behind them."""

    ahead: Array
    merged: Array


def _history(y: Array, weights: Array, x: Array, Ls: Array) -> _History:
    # The largest L makes most of the mergers, and needs no record of them.
    stack, count = blocks_at(y, weights, x, Ls[0])
    n, memory, first = len(y), Memory(), at(stack, 0)
    blocks = memory.zeros(first, n)  # each at its first point
    knots = memory.zeros(_Knot.between(first, first, x), n + _STRIDE)
    # A first block's line has the number of its first point. A merger's has n more than that of the
    # point whose knot it removes.
    lines = memory.zeros(_Line.of(first, jnp.int32(0), jnp.int32(0)), 2 * n)
    latest, life = memory.buffer(indices(n)), memory.zeros(jnp.int32(0), n)

    def record(i: Array) -> None:
        before, block = at(stack, i - 1), at(stack, i)
        blocks[block.first], lines[block.first] = block, _Line.of(block, 0 * i, 0 * i)
        knots[i], life[block.first] = _Knot.between(before, block, x), jnp.int32(len(Ls))

    def lower_to(j: Array, depth: Array) -> Array:
        L = at(Ls, j)

        def pass_on(done: _Pass) -> _Pass:
            def holds(i: Array) -> Array:
                # The first block has none to join, so the pass ends even if L or y is NaN.
                knot, leads = knots.peek(i), i == done.merged
                return (i < depth) & (leads | (knot.rise + L * knot.run > 0))

            def keep(i: Array) -> Array:
                knots[i - done.merged] = knots.peek(i)
                return i + 1

            def all_hold(i: Array) -> Array:
                knot = window(knots.arrays, i, _STRIDE)
                steps = stored(knot.rise + L * knot.run)
                return functools.reduce(
                    jnp.logical_and, [step > 0 for step in steps], i + _STRIDE <= depth
                )

            def keep_all(i: Array) -> Array:
                knots.write(i - done.merged, stored(window(knots.arrays, i, _STRIDE)))
                return i + _STRIDE

            ahead = memory.while_loop(all_hold, keep_all, done.ahead)
            return _Pass(memory.while_loop(holds, keep, ahead), done.merged)

        def merge(done: _Pass) -> _Pass:
            kept = done.ahead - done.merged
            places = kept - 2, kept - 1, done.ahead, done.ahead + 1
            before, left, right, after = (blocks.peek(knots.peek(i).first) for i in places)
            block = left.joined(right, x)
            line = _Line.of(block, j, latest.peek(block.first))
            around = _Knot.between(before, block, x), _Knot.between(block, after, x)
            # Every read is made before any write.
            block, line, around, gone = stored((block, line, around, right.first))
            blocks[block.first], lines[n + gone] = block, line
            latest[block.first], life[gone] = n + gone, j
            # The new block goes back among those yet to pass.
            knots[done.ahead], knots[done.ahead + 1] = around
            return pass_on(_Pass(done.ahead, done.merged + 1))

        start = pass_on(_Pass(0 * depth, 0 * depth))
        return depth - memory.while_loop(lambda done: done.ahead < depth, merge, start).merged

    memory.each(0, count, record)
    memory.for_loop(1, len(Ls), lower_to, count)
    return _History(lines.arrays, latest.arrays, life.arrays)


def _sweep(
    loss: Loss, y: Array, weights: Array, x: Array, count: Array, Ls: Array, cells: Array, rows: Any
) -> Array:
    """Walk along x with the fit of every candidate abreast, so that a row is scored by wide steps.

    Each row's loss is computed afresh: sums of powers would lose small errors beside an outlier.
    """
    history, size, columns = _history(y, weights, x, Ls), cells.size, cells.shape[1]
    order = counting_sort(indices(size), cells.ravel(), len(y))
    queue = stored((order % columns, jax.tree.map(lambda a: take(a.ravel(), order), (cells, rows))))

    memory, zeros = Memory(), jnp.zeros((columns, len(Ls)), y.dtype)
    # Of each candidate's block at the point reached: the fit at its first point, and x there.
    heights, firsts = memory.buffer(jnp.zeros_like(Ls)), memory.buffer(jnp.zeros_like(Ls))
    fits = memory.buffer(jnp.zeros((2, len(Ls)), y.dtype))  # at an even point, and an odd one
    recent, strip = memory.buffer(zeros), min(_STRIP, len(Ls))

    def reach(point: Array) -> Array:
        def begin(state: tuple[Array, Array]) -> tuple[Array, Array]:
            until, line = state[0], at(history.lines, state[1])

            # What a strip writes before `since`, the earlier lines overwrite.
            def write(end: Array) -> Array:
                start = jnp.maximum(end - strip, 0)
                own = start + indices(strip) < until
                old, first = window((heights.arrays, firsts.arrays), start, strip)
                fresh = line.level + window(Ls, start, strip) * line.centre
                heights.write(start, jnp.where(own, fresh, old))
                firsts.write(start, jnp.where(own, at(x, point), first))
                return start

            memory.while_loop(lambda end: end > line.since, write, until)
            return line.since, line.earlier

        memory.while_loop(lambda s: s[0] > 0, begin, at((history.life, history.latest), point))
        fits[point & 1] = heights.arrays - Ls * (at(x, point) - firsts.arrays)
        return point + 1

    def score(i: Array, point: Array) -> Array:
        column, (cell, row) = at(queue, i)
        point = memory.while_loop(lambda point: point <= cell, reach, point)
        before, after = fits.peek(jnp.maximum(cell - 1, 0) & 1), fits.peek(cell & 1)
        recent[column] = recent.peek(column) + loss(before, after, Ls, row)
        return point

    def score_run(k: Array, state: tuple[Array, Sum]) -> tuple[Array, Sum]:
        recent.arrays = zeros
        point = memory.for_loop(k * length, jnp.minimum((k + 1) * length, size), score, state[0])
        return point, state[1].plus(Sum.of(recent.arrays))

    length = _RUN * columns
    _, totals = memory.for_loop(0, -(-size // length), score_run, (jnp.int32(0), Sum.of(zeros)))
    return totals.value.T
