"""The summary of any run of neighbouring items, from a few stored ones: a disjoint sparse table.

Summaries are pytrees of floats with an associative `join`, so nothing is ever subtracted. A
`RangeTable` takes n log n work and memory, and a query takes one join. A `TiledTable` keeps the
higher levels for whole tiles only, so it is nearly linear in n, and a query takes three joins.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxshape._base.scans import gather, indices, packed, select, take, unpacked

_TILE_LEVELS = 3


def _tabulate(items: Any, levels: int) -> tuple[Array, tuple[Any, Any]]:
    """Level k has, for each item, the run between it and the middle of its block of 2**(k + 1).

    Also each item's run since the start of its block of `2**levels`, and until the end of that.
    """
    position = indices(len(jax.tree.leaves(items)[0]))

    def double(state: tuple[Any, Any], half: Array) -> tuple[tuple[Any, Any], Array]:
        (since, until), late, start = state, position & half > 0, position & -(2 * half)
        longer = (
            select(late, take(until, start).join(since), since),
            select(late, until, until.join(take(until, start + half))),
        )
        return longer, packed(select(late, since, until))

    return lax.scan(double, (items, items), 1 << indices(levels))[::-1]


def _read(runs: Array, level: Array, item: Array, like: Any) -> Any:
    _, n, fields = runs.shape
    return unpacked(gather(runs.reshape(-1, fields), n * level + item), like)


def _level_between(first: Array, last: Array) -> Array:
    return 31 - lax.clz((first ^ last) | 1)


class RangeTable(NamedTuple):
    runs: Float[Array, "levels n fields"]
    items: Any

    @classmethod
    def of(cls, items: Any) -> Self:
        n = len(jax.tree.leaves(items)[0])
        return cls(_tabulate(items, max((n - 1).bit_length(), 1))[0], items)

    def between(self, first: Int[Array, "..."], last: Int[Array, "..."]) -> Any:
        """The run from each `first` item to each `last`, inclusive."""
        level = _level_between(first, last)
        left, right = (_read(self.runs, level, end, self.items) for end in (first, last))
        return select(first < last, left.join(right), left)


class TiledTable(NamedTuple):
    # The levels within a tile; then each item's run since its tile's start, and until its end.
    runs: Float[Array, "levels n fields"]
    tiles: RangeTable

    @classmethod
    def of(cls, items: Any) -> Self:
        runs, (since, until) = _tabulate(items, _TILE_LEVELS)
        runs = jnp.concatenate([runs, packed(since)[None], packed(until)[None]])
        return cls(runs, RangeTable.of(jax.tree.map(lambda a: a[:: 1 << _TILE_LEVELS], until)))

    def between(self, first: Int[Array, "..."], last: Int[Array, "..."]) -> Any:
        """The run from each `first` item to each `last`, inclusive."""
        level, like = _level_between(first, last), self.tiles.items
        apart = level >= _TILE_LEVELS
        left = _read(self.runs, jnp.where(apart, _TILE_LEVELS + 1, level), first, like)
        right = _read(self.runs, jnp.where(apart, _TILE_LEVELS, level), last, like)
        low, high = (first >> _TILE_LEVELS) + 1, (last >> _TILE_LEVELS) - 1
        left = select(low <= high, left.join(self.tiles.between(low, high)), left)
        return select(first < last, left.join(right), left)
