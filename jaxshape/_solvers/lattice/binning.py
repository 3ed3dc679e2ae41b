"""From rows to the cells of a lattice, whose levels are each column's distinct values or bins."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.cumulative import running
from jaxshape._base.floats import divide
from jaxshape._base.scans import add_by_label, cumsum, indices, previous, take
from jaxshape._solvers.ties import sort_column

# Scattered data get a cell for every so many points, counting some spare ones so that a handful of
# rows keep some levels. Both were set on the development set of `accuracy_surfaces.py`.
_POINTS_PER_CELL, _SPARE_POINTS = 3, 64
# Data that fill at least one in so many cells of their own lattice are not binned.
_SPARSEST = 4


def along(values: Array, axis: int, dimensions: int) -> Array:
    """A vector, shaped to broadcast along one axis of a lattice."""
    return values.reshape(-1, *(1,) * (dimensions - 1 - axis))


def _scaled_down(value: Array, numerator: Array, denominator: Array) -> Array:
    """`floor((value + 1/2) * numerator / denominator)`, exactly, for int32 in either precision.

    `value` is below `denominator`, which is below 2**29, and `numerator` is at most 2**16.
    """
    ratio = numerator.astype(jnp.float32) / denominator.astype(jnp.float32)
    guess = ((value.astype(jnp.float32) + 0.5) * ratio).astype(jnp.int32)
    # A GPU's division is not exactly rounded, so the guess may be off by one. The products here may
    # wrap around, but their difference is small, and so is exact.
    excess = (2 * value + 1) * numerator - 2 * guess * denominator
    return guess + (excess >= 2 * denominator).astype(jnp.int32) - (excess < 0).astype(jnp.int32)


class _Ranked(NamedTuple):
    order: Int[Array, " n"]
    ordered: Float[Array, " n"]
    rank: Int[Array, " n"]  # in that order, among the distinct values

    @classmethod
    def of(cls, x: Array, used: Array, grain: Array) -> Self:
        order, ordered, _ = sort_column(x, used)
        # Evenly spaced values often lie midway between two steps, where the last bit of the
        # quotient would decide their side. So rounding turns a little past the middle.
        steps = jnp.floor(divide(ordered - ordered[0], grain * (ordered[-1] - ordered[0])) + 0.4871)
        marks = jnp.where(grain > 0, steps, ordered)
        return cls(order, ordered, cumsum(marks > previous(marks, -jnp.inf)) - 1)

    def by_row(self, values: Int[Array, " n"]) -> Int[Array, " n"]:
        return jnp.zeros_like(values).at[self.order].set(values, unique_indices=True)

    def binned(self, count: Array, most: int) -> tuple[Float[Array, " most"], Int[Array, " n"]]:
        """So many levels, and the level of each row."""
        level = _scaled_down(self.rank, count, self.rank[-1] + 1)
        ones = (self.rank > previous(self.rank, -1)).astype(self.ordered.dtype)
        sums, totals = (add_by_label(a, level, most) for a in (ones * self.ordered, ones))
        levels = take(divide(sums, totals), jnp.minimum(indices(most), count - 1))
        return levels, self.by_row(level)


def _affordable(columns: _Ranked, used: Array, counts: Array, most: int) -> Int[Array, " d"]:
    """The numbers of levels, lowered until the lattice has enough distinct points for its cells."""
    ranks = jnp.where(used, jax.vmap(_Ranked.by_row)(columns, columns.rank), len(used))
    ranks = jnp.stack(lax.sort(tuple(ranks), num_keys=len(ranks)))
    fresh = (ranks != previous(ranks, -1)).any(axis=0) & (ranks[0] < len(used))
    points = fresh.sum(dtype=jnp.int32)
    # A column of few values keeps them, and leaves more levels for the others.
    cells = jnp.minimum(counts, 1 + indices(most)[:, None]).prod(axis=1, dtype=jnp.int32)
    limit = jnp.sum(_POINTS_PER_CELL * cells <= points + _SPARE_POINTS, dtype=jnp.int32)
    on_a_lattice = (counts > columns.rank[:, -1]).all() & (cells[-1] <= _SPARSEST * points)
    return jnp.where(on_a_lattice, counts, jnp.minimum(counts, jnp.maximum(limit, 2)))


class Lattice(NamedTuple):
    """The first `counts` levels of each axis are real, and rise. The rest repeat the last."""

    levels: tuple[Float[Array, " size"], ...]
    counts: Int[Array, " d"]
    cells: Int[Array, " n"]  # each row's, in C order

    @classmethod
    def of(
        cls,
        x: Float[Array, "n d"],
        used: Bool[Array, " n"],
        sizes: tuple[int, ...],
        orders: tuple[int, ...],
        coarsening: bool = False,
    ) -> Self:
        """A column with more distinct values than its size is cut into bins of equally many.

        With `coarsening`, scattered data that are too few for those sizes get fewer bins.
        """
        # A difference of higher order across two values that almost tie would be all rounding.
        grain = 2.0 ** -(jnp.finfo(x.dtype).nmant // 2)
        grains = jnp.asarray(grain * (np.array(orders) > 1), x.dtype)
        columns, most = jax.vmap(_Ranked.of, (1, None, 0))(x, used, grains), max(sizes)
        counts = jnp.minimum(columns.rank[:, -1] + 1, np.array(sizes, np.int32))
        if coarsening:
            counts = _affordable(columns, used, counts, most)
        levels, places = jax.vmap(_Ranked.binned, (0, 0, None))(columns, counts, most)
        cells = sum(place * math.prod(sizes[j + 1 :]) for j, place in enumerate(places))
        return cls(
            tuple(levels[j, :size] for j, size in enumerate(sizes)), counts, jnp.array(cells)
        )

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(len(levels) for levels in self.levels)

    def pooled(self, y: Array, weights: Array) -> tuple[Array, Array]:
        """Each cell's weighted mean, zero if it is empty, and its total weight."""
        totals, sums = (
            add_by_label(a, self.cells, math.prod(self.sizes)).reshape(self.sizes)
            for a in (weights, weights * y)
        )
        return divide(sums, totals), totals

    def mirror(self, directions: Int[Array, " d"]) -> Callable[[Array], Array]:
        """A function that reverses each axis of negative direction. It is its own inverse."""
        sources = jnp.int32(0)
        for j, size in enumerate(self.sizes):
            place, count = indices(size), self.counts[j]
            source = jnp.where((directions[j] < 0) & (place < count), count - 1 - place, place)
            sources = sources[..., None] * size + source
        return lambda values: take(values.ravel(), sources)

    def ramp(self, slopes: Float[Array, " d"]) -> Array:
        """A linear function on the cells, which is zero at the middle of the lattice."""
        d = len(self.levels)
        terms = (
            along(slopes[j] * (levels - (levels[0] + levels[-1]) / 2), j, d)
            for j, levels in enumerate(self.levels)
        )
        return jnp.asarray(sum(terms))

    def completed(self, values: Array, known: Array, L: Array, directions: Array) -> Array:
        """A surface of order one, with each unknown cell midway between its least and its most.

        Those are the bounds that the known cells imply. Where they imply none, or a wide one, the
        range of the known values stands in, so that no L can carry a far corner away.
        """
        mirror, ramp = self.mirror(directions), self.ramp(directions * L)
        least, most = (mirror(jnp.where(known, values + ramp, end)) for end in (-np.inf, np.inf))
        loose = mirror(self.ramp(directions * jnp.maximum(L, 0)))
        floor, ceiling = (most - loose).min(), (least - loose).max()
        for j in range(values.ndim):
            least, most = running(lax.max, least, j), running(lax.min, most, j, reverse=True)
        middle = (jnp.maximum(least, floor + loose) + jnp.minimum(most, ceiling + loose)) / 2
        return jnp.where(known, values, mirror(middle) - ramp)
