"""The CPU kernel of the isotonic path: merges one at a time, largest L first, in n log n."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxshape._base.scalar import Memory, stored, window
from jaxshape._base.scans import indices
from jaxshape.project._merges import Kinks, Link, critical_value, merge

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

    def promote(self, entry: _Entry) -> None:
        """Raise an item's key, to at most the top one."""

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


def merge_by_priority(links: Link, count: Array) -> Kinks:
    """Every merge, from a queue of gaps. A merge can only raise its neighbours' critical values."""
    n = len(links.rise)
    position = indices(n + 1)
    memory = Memory()
    # One row a link, so that a merge touches few cache lines. A spare row lies beyond both ends.
    table = memory.buffer(jnp.pad(jnp.stack(links, axis=1), [(0, 1), (0, 0)]))
    neighbours = memory.buffer(_Neighbours(position - 1, position + 1))
    kinks = memory.buffer(Kinks(*jnp.zeros((3, n), links.rise.dtype)))

    def key(index: Array, link: Link) -> Array:
        is_gap = (index > 0) & (index < count)
        return jnp.where(is_gap, critical_value(link.rise, link.run), -jnp.inf)

    queue = _Queue(memory, key(indices(n), links))

    def step(done: Array) -> None:
        L, right = queue.top()
        left, after = neighbours[right]
        before = neighbours[left].before
        left_link, right_link, next_link = (Link(*table[i]) for i in (left, right, after))
        result = merge(left_link, right_link, next_link.coupling, L)
        next_link = next_link.plus(result.to_next)
        table[left], table[after] = jnp.stack(result.joined), jnp.stack(next_link)
        table[before] = table[before] + jnp.stack(result.to_previous)
        neighbours[left] = _Neighbours(before, after)
        neighbours[after] = _Neighbours(left, neighbours[after].after)
        kinks[done] = result.kink
        # Rounding must not let a later merge come at a larger L.
        queue.promote(_Entry(jnp.minimum(key(left, result.joined), L), left))
        queue.promote(_Entry(jnp.minimum(key(after, next_link), L), after))
        queue.remove(right)

    memory.each(0, count - 1, step)
    return kinks.arrays
