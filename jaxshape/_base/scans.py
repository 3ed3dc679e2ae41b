"""Running sums, and sums over runs of neighbours."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped

from jaxshape._base.dispatch import by_platform
from jaxshape._base.floats import Sum
from jaxshape._base.scalar import Memory, at, stored

T = TypeVar("T")

# The longest stretch that float32 adds up term by term.
TILE = 256


def indices(n: int) -> Int[Array, " n"]:
    """`0, ..., n - 1` as int32, in either precision."""
    return jnp.arange(n, dtype=jnp.int32)


def previous(values: Shaped[Array, " n"], first: float | Array) -> Shaped[Array, " n"]:
    """Each element's left neighbour, and `first` for the first."""
    return lax.pad(values, jnp.asarray(first, values.dtype), [(1, -1, 0)])


def following(values: Shaped[Array, " n"], last: float | Array) -> Shaped[Array, " n"]:
    """Each element's right neighbour, and `last` for the last."""
    return lax.pad(values, jnp.asarray(last, values.dtype), [(-1, 1, 0)])


def take(arrays: T, rows: Int[Array, "..."]) -> T:
    """The given rows of each array of a pytree. Rows out of range are clipped."""
    return jax.tree.map(lambda a: a.at[rows].get(mode="clip", wrap_negative_indices=False), arrays)


def _serial_cumsum(values: Array) -> Array:
    # A loop's state passes through memory at each step, so take several terms a step.
    n, width = len(values), 8
    padded = jnp.pad(values, (0, -n % width))
    memory = Memory()
    totals = memory.buffer(jnp.zeros_like(padded))

    def add(step: Array, total: Sum) -> Sum:
        partial = list(itertools.accumulate(at(padded, step * width + k) for k in range(width)))
        for k, value in enumerate(stored(partial)):
            totals[step * width + k] = total.value + value
        return total.plus(Sum.of(partial[-1]))

    memory.for_loop(0, len(padded) // width, add, Sum.of(jnp.zeros((), values.dtype)))
    return totals.arrays[:n]


_cumsum = by_platform(_serial_cumsum, lax.cumsum)


def cumsum(values: Shaped[Array, " n"]) -> Shaped[Array, " n"]:
    """Inclusive running sums (counts, of booleans). Not differentiated."""
    return _cumsum(values.astype(jnp.int32) if values.dtype == bool else values)


def positions(chosen: Bool[Array, " n"]) -> tuple[Int[Array, " n"], Int[Array, ""]]:
    """The indices of the true elements, the last one repeated to the end, and their number."""
    n = len(chosen)
    ranks = cumsum(chosen)
    last = jnp.max(jnp.where(chosen, indices(n), 0))
    slots = jnp.where(chosen, ranks - 1, n)
    # The other elements land in a spare slot: dropping them would cost a mispredicted branch each.
    found = jnp.full(n + 1, last).at[slots].set(indices(n), wrap_negative_indices=False)
    return found[:n], ranks[-1]


def add_by_label(values: Float[Array, " n"], labels: Int[Array, " n"], count: int) -> Array:
    """Sums by label, term by term. Labels past the last are dropped."""
    return jnp.zeros(count, values.dtype).at[labels].add(values, wrap_negative_indices=False)


class Runs(NamedTuple):
    """Rows grouped into runs of neighbours, numbered from zero.

    In float32 long runs are cut into tiles, which are summed first. Spreading passes through the
    tiles too, so that its transpose, in reverse mode, is as accurate a sum.
    """

    labels: Int[Array, " n"]

    def sums(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        """Each run's sum, and then zeros."""
        if not self._needs_tiles(values):
            return add_by_label(values, self.labels, len(values))
        tile, owner = self._tiles()
        return add_by_label(add_by_label(values, tile, len(owner)), owner, len(values))

    def spread(self, by_run: Float[Array, " n"]) -> Float[Array, " n"]:
        """For each row, its run's entry."""
        if not self._needs_tiles(by_run):
            return take(by_run, self.labels)
        tile, owner = self._tiles()
        return take(take(by_run, owner), tile)

    @staticmethod
    def _needs_tiles(values: Array) -> bool:
        return values.dtype == jnp.float32 and len(values) > TILE

    def _tiles(self) -> tuple[Array, Array]:
        n = len(self.labels)
        tile = self.labels + indices(n) // TILE
        owner = jnp.zeros(n + n // TILE, jnp.int32)
        return tile, owner.at[tile].set(self.labels, wrap_negative_indices=False)


def run_bounds(starts: Bool[Array, " n"]) -> tuple[Int[Array, " n"], Int[Array, " n"]]:
    """For each element, the first and the last index of its run. A run begins at each start."""
    n = len(starts)
    first = lax.cummax(jnp.where(starts, indices(n), 0))
    last = lax.cummin(jnp.where(following(starts, True), indices(n), n - 1), reverse=True)
    return first, last


class _Doubling(NamedTuple):
    reach: Array
    partial: PyTree


def run_scan(
    combine: Callable[[T, T], T], items: T, starts: Bool[Array, " n"], *, reverse: bool = False
) -> T:
    """Inclusive scan of an associative `combine(left, right)`, begun afresh in each run.

    It takes log2 of the longest run's length in wide steps, and combines pairwise, so rounding
    errors grow with that logarithm. This is the building block of the accelerator kernels.
    """
    position = indices(len(starts))
    first, last = run_bounds(starts)
    room = last - position if reverse else position - first

    def double(state: _Doubling) -> _Doubling:
        if reverse:
            joined = combine(state.partial, take(state.partial, position + state.reach))
        else:
            joined = combine(take(state.partial, position - state.reach), state.partial)
        inside = state.reach <= room
        partial = jax.tree.map(lambda new, old: jnp.where(inside, new, old), joined, state.partial)
        return _Doubling(2 * state.reach, partial)

    longest = jnp.max(room)
    start = _Doubling(jnp.int32(1), items)
    return lax.while_loop(lambda state: state.reach <= longest, double, start).partial


def maxima(*arrays: Array) -> tuple[Array, ...]:
    """The largest along axis 0 of each of several arrays of one shape, which hold no NaN.

    XLA compiles this to one kernel, where each `max` would make three.
    """

    def lowest(dtype: np.dtype) -> np.ndarray:
        if jnp.issubdtype(dtype, jnp.floating):
            return np.array(-np.inf, dtype)
        return np.array(False if dtype == np.bool_ else np.iinfo(dtype).min, dtype)

    def larger(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(jnp.where(b > a, b, a) for a, b in zip(left, right, strict=True))

    return lax.reduce(
        lax.stop_gradient(arrays), tuple(lowest(a.dtype) for a in arrays), larger, (0,)
    )
