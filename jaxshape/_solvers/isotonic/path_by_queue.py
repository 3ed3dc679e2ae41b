"""The CPU kernel of the isotonic path: merges one at a time, largest L first, in n log n."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxshape._base.scans import indices
from jaxshape._compile.scalar import Memory, at, stored, window
from jaxshape._solvers.isotonic.path_merges import Kinks, Link, critical_value, merge

# Children of a node. Their keys fill one cache line.
_FAN = 8


class _Entry(NamedTuple):
    key: Array
    item: Array


def _best(entries: _Entry) -> _Entry:
    """The entry with the largest key, by a knockout."""
    field = [_Entry(entries.key[k], entries.item[k]) for k in range(_FAN)]
    while len(field) > 1:
        field = [
            _Entry(*(jnp.where(b.key > a.key, new, old) for old, new in zip(a, b, strict=True)))
            for a, b in zip(field[::2], field[1::2], strict=True)
        ]
    return field[0]


class _Queue:
    """A tournament tree over fixed items: each node holds the best entry beneath it."""

    def __init__(self, memory: Memory, keys: Array) -> None:
        self._memory = memory
        self._inner = max(-(-(len(keys) - 1) // (_FAN - 1)), 1)
        size = _FAN * self._inner + 1
        padding = self._inner, size - self._inner - len(keys)
        leaves = _Entry(
            jnp.pad(keys, padding, constant_values=-jnp.inf), indices(size) - self._inner
        )
        self._nodes = memory.buffer(leaves)
        memory.each(0, self._inner, lambda i: self._replay(self._inner - 1 - i))

    def _replay(self, node: Array) -> None:
        children = window(self._nodes.arrays, _FAN * node + 1, _FAN)
        self._nodes[node] = stored(_best(children))

    def top(self) -> _Entry:
        return self._nodes[0]

    def best_key(self) -> Array:
        """For a loop's condition, which writes nothing."""
        return self._nodes.peek(0).key

    def promote(self, entry: _Entry) -> None:
        """Raise an item's key. One that is no higher changes nothing."""

        def climb(node: Array) -> Array:
            self._nodes[node] = entry
            return _parent(node)

        self._memory.while_loop(
            lambda node: self._nodes.peek(node).key < entry.key, climb, entry.item + self._inner
        )

    def remove(self, item: Array) -> None:
        def climb(node: Array) -> Array:
            self._replay(_parent(node))
            return _parent(node)

        leaf = item + self._inner
        self._nodes[leaf] = _Entry(jnp.array(-jnp.inf), item)
        self._memory.while_loop(lambda node: node > 0, climb, leaf)


def _parent(node: Array) -> Array:
    return jax.lax.div(node - 1, jnp.int32(_FAN))


class _Neighbours(NamedTuple):
    before: Array
    after: Array


class _Blocks:
    """The blocks as a linked list, and the kinks so far. A gap has its right block's number."""

    def __init__(self, links: Link, count: Array) -> None:
        n, self._count = len(links.rise), count
        position = indices(n + 1)
        self.memory = memory = Memory()
        # One row a link, so that a merge touches few cache lines. A spare lies beyond both ends.
        self.table = memory.buffer(jnp.pad(jnp.stack(links, axis=1), [(0, 1), (0, 0)]))
        self._neighbours = memory.buffer(_Neighbours(position - 1, position + 1))
        self.kinks = memory.buffer(Kinks(*jnp.zeros((3, n), links.rise.dtype)))

    def key(self, index: Array, link: Link) -> Array:
        is_gap = (index > 0) & (index < self._count)
        return jnp.where(is_gap, critical_value(link.rise, link.run), -jnp.inf)

    def _close(self, right: Array, L: Array) -> tuple[Kinks, list[tuple[Array, Link]]]:
        """Merge across a gap that closes at L. Gives the kink, and the gaps on either side."""
        table, neighbours = self.table, self._neighbours
        left, after = neighbours[right]
        before = neighbours[left].before
        left_link, right_link, next_link = (Link(*table[i]) for i in (left, right, after))
        result = merge(left_link, right_link, next_link.coupling, L)
        next_link = next_link.plus(result.to_next)
        table[left], table[after] = jnp.stack(result.joined), jnp.stack(next_link)
        table[before] = table[before] + jnp.stack(result.to_previous)
        neighbours[left] = _Neighbours(before, after)
        neighbours[after] = _Neighbours(left, neighbours[after].after)
        return result.kink, [(left, result.joined), (after, next_link)]

    def merge_top(
        self, queue: _Queue, done: Array, waits: Callable[[Array], Any] = lambda _: False
    ) -> Array:
        """Make merge number `done`. A gap that `waits` stays out of the queue."""
        L, right = queue.top()
        # These two do not wait for each other, so a processor overlaps them.
        queue.remove(right)
        self.kinks[done], beside = self._close(right, L)
        # A merge can only raise its neighbours' critical values, and only rounding above its own.
        for gap, link in beside:
            key = jnp.where(waits(gap), -jnp.inf, jnp.minimum(self.key(gap, link), L))
            queue.promote(_Entry(key, gap))
        return done + 1

    def merge_the_rest(self, queue: _Queue, done: Array) -> Kinks:
        step = functools.partial(self.merge_top, queue)
        self.memory.while_loop(lambda done: done < self._count - 1, step, done)
        return self.kinks.arrays


def merge_by_priority(links: Link, count: Array) -> Kinks:
    """Every merge, by falling L."""
    blocks = _Blocks(links, count)
    keys = blocks.key(indices(len(links.rise)), links)
    return blocks.merge_the_rest(_Queue(blocks.memory, keys), jnp.int32(0))


def merge_by_segments(links: Link, count: Array, cuts: Bool[Array, " n"], floor: Array) -> Kinks:
    """Every merge: those above `floor` segment by segment, which stays in cache; then the rest.

    Segments are parted by `cuts`. These gaps must outlast `floor`, and have no coupling, so that
    until then nothing on one side of a cut depends on the other.
    """
    blocks = _Blocks(links, count)
    memory, queue = blocks.memory, _Queue(blocks.memory, jnp.full_like(links.rise, -jnp.inf))

    def enter(gap: Array, wanted: Array, most: Array | float) -> None:
        key = jnp.minimum(blocks.key(gap, Link(*blocks.table[gap])), most)
        queue.promote(_Entry(jnp.where(wanted, key, -jnp.inf), gap))

    def visit(gap: Array, done: Array) -> Array:
        enter(gap, ~at(cuts, gap), jnp.inf)
        ends = at(cuts, gap + 1) | (gap + 1 == count)
        return memory.while_loop(
            lambda _: ends & (queue.best_key() > floor),
            lambda done: blocks.merge_top(queue, done, lambda gap: at(cuts, gap)),
            done,
        )

    done = memory.for_loop(1, count, visit, jnp.int32(0))
    memory.each(1, count, lambda gap: enter(gap, at(cuts, gap), floor))
    return blocks.merge_the_rest(queue, done)
