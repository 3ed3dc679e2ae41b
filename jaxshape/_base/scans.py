"""Running sums, and sums over runs of neighbours."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped, UInt8, UInt32

from jaxshape._base.cumulative import running
from jaxshape._base.floats import Sum
from jaxshape._compile.dispatch import by_platform
from jaxshape._compile.promotion import with_standard_promotion
from jaxshape._compile.scalar import Memory, at, stored

T = TypeVar("T")

# The longest stretch that float32 adds up term by term.
TILE = 256
# How many terms an accelerator adds up directly, in a running sum.
_SCAN_TILE = 16
# A scan of up to so many terms is one dense sum, which takes fewer kernels.
_SHORT_SCAN = 128
_WORD = 32
# For each place in a word, the bits up to and including it.
_UP_TO = (np.uint32(2) << np.arange(_WORD, dtype=np.uint32))[None] - np.uint32(1)


def indices(n: int) -> Int[Array, " n"]:
    """`0, ..., n - 1` as int32, in either precision."""
    return jnp.arange(n, dtype=jnp.int32)


def shifted(values: Array, by: int, fill: float | Array = 0, axis: int = -1) -> Array:
    """Along an axis, the value `by` places earlier (later, if that is negative), or else `fill`."""
    by = max(min(by, values.shape[axis]), -values.shape[axis])
    widths = [(0, 0, 0)] * values.ndim
    widths[axis] = by, -by, 0
    cast = jnp.asarray if isinstance(fill, jax.Array) else np.asarray
    return lax.pad(values, cast(fill, values.dtype), widths)


def previous(values: Shaped[Array, " n"], first: float | Array) -> Shaped[Array, " n"]:
    """Each element's left neighbour, and `first` for the first."""
    return shifted(values, 1, first)


def following(values: Shaped[Array, " n"], last: float | Array) -> Shaped[Array, " n"]:
    """Each element's right neighbour, and `last` for the last."""
    return shifted(values, -1, last)


def take(arrays: T, rows: Int[Array, "..."]) -> T:
    """The given rows of each array of a pytree. Rows out of range are clipped."""
    return jax.tree.map(lambda a: a.at[rows].get(mode="clip", wrap_negative_indices=False), arrays)


@custom_vmap
def _gather(array: Array, rows: Array) -> Array:
    return array.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


@_gather.def_vmap
@with_standard_promotion
def _gather_from_all(
    size: int, is_batched: list[bool], array: Array, rows: Array
) -> tuple[Array, bool]:
    if is_batched[0] and size * array.shape[1] > np.iinfo(np.int32).max:
        return jax.vmap(take, (0, 0 if is_batched[1] else None))(array, rows), True
    if is_batched[0]:
        rows = rows if is_batched[1] else lax.broadcast(rows, (size,))
        rows += array.shape[1] * lax.broadcasted_iota(rows.dtype, rows.shape, 0)
        array = array.reshape(-1, *array.shape[2:])
    return _gather(array, rows), True


@jax.jit
def _clipped_gather(array: Array, rows: Array) -> Array:
    return _gather(array, lax.clamp(np.int32(0), rows.astype(jnp.int32), np.int32(len(array) - 1)))


def gather(arrays: T, rows: Int[Array, "..."]) -> T:
    """`take`, for an accelerator's inner loops. It is not differentiated.

    Under `vmap` the batch's arrays count as one, with one index. Otherwise each index is a pair,
    and XLA then often stores what it gathers, in place of fusing that with its use.
    """
    return jax.tree.map(lambda a: _clipped_gather(a, rows), arrays)


def select(chosen: Bool[Array, "..."], new: T, old: T) -> T:
    """`where`, for pytrees of arrays whose leading axes are those of `chosen`."""

    def one(a: Array, b: Array) -> Array:
        return lax.select(lax.broadcast_in_dim(chosen, a.shape, range(chosen.ndim)), a, b)

    return jax.tree.map(one, new, old)


def packed(arrays: PyTree) -> Float[Array, "n fields"]:
    """Arrays of n rows as one, so that an accelerator fetches a whole record in one read."""
    return jnp.concatenate([a.reshape(len(a), -1) for a in jax.tree.leaves(arrays)], axis=1)


def unpacked(records: Float[Array, "*rows fields"], like: T) -> T:
    """The inverse of `packed`, for any shape of rows."""
    (leaves, structure), rows = jax.tree.flatten(like), records.shape[:-1]
    columns = lax.split(records, [math.prod(a.shape[1:]) for a in leaves], axis=len(rows))
    parts = (part.reshape(rows + a.shape[1:]) for part, a in zip(columns, leaves, strict=True))
    return jax.tree.unflatten(structure, parts)


def _serial_cumsum(values: Array) -> Array:
    # A loop's state passes through memory at each step, so take several terms a step. The sums
    # within each such tile are independent of the others, and are all made first.
    n, width = len(values), 8
    tiles = jnp.pad(values, (0, -n % width)).reshape(-1, width)
    within = sum(jnp.where(np.arange(width) >= k, tiles[:, k, None], 0) for k in range(width))
    within = stored(within)
    memory = Memory()
    totals = memory.buffer(jnp.zeros_like(tiles))

    def add(tile: Array, total: Sum) -> Sum:
        own = at(within, tile)
        totals[tile] = total.value + own
        return total.plus(Sum.of(own[-1]))

    memory.for_loop(0, len(tiles), add, Sum.of(jnp.zeros((), values.dtype)))
    return totals.arrays.ravel()[:n]


def _before_each(combine: Callable[..., Array], values: Int[Array, " m"], empty: int) -> Array:
    """For an accelerator: the sum, maximum or minimum of `empty` and the earlier values."""
    if len(values) > _SHORT_SCAN:
        return lax.optimization_barrier(running(combine, previous(values, empty)))
    place = indices(len(values))
    earlier = jnp.where(place[None] < place[:, None], values[None], empty)
    return lax.optimization_barrier(lax.reduce(earlier, np.int32(empty), combine, (1,)))


def _count_by_words(flags: Bool[Array, " n"]) -> Int[Array, " n"]:
    words = as_words(jnp.pad(flags, (0, -len(flags) % _WORD)).reshape(-1, _WORD))
    whole, own = (lax.population_count(a).astype(jnp.int32) for a in (words, words & _UP_TO))
    return (_before_each(lax.add, whole[:, 0], 0)[:, None] + own).ravel()[: len(flags)]


def _count_in_turn(flags: Bool[Array, " n"]) -> Int[Array, " n"]:
    return _serial_cumsum(flags.astype(jnp.int32))


_cumsum = by_platform(_serial_cumsum, functools.partial(running, lax.add))
_count = by_platform(_count_in_turn, _count_by_words)


def cumsum(values: Shaped[Array, " n"]) -> Shaped[Array, " n"]:
    """Inclusive running sums (counts, of booleans). Not differentiated."""
    return _count(values) if values.dtype == bool else _cumsum(values)


def positions(chosen: Bool[Array, " n"]) -> tuple[Int[Array, " n"], Int[Array, ""]]:
    """The indices of the true elements, the last one repeated to the end, and their number."""
    n = len(chosen)
    ranks = cumsum(chosen)
    last = jnp.max(jnp.where(chosen, indices(n), 0))
    slots = jnp.where(chosen, ranks - 1, n)
    # The other elements land in a spare slot: dropping them would cost a mispredicted branch each.
    found = jnp.full(n + 1, last).at[slots].set(indices(n), wrap_negative_indices=False)
    return found[:n], ranks[-1]


def steps_to_next(flags: Bool[Array, " n"], most: int) -> UInt8[Array, " n"]:
    """From each row to the next flagged one, or to the end, but at `most`. For `native` programs.

    Wide steps find these, so that a loop can pass over the rows that need nothing.
    """
    n, marks = len(flags), stored(flags.astype(jnp.uint8))
    marks, steps = (
        stored(jnp.pad(marks, (0, most), constant_values=1)),
        jnp.full(n, most, jnp.uint8),
    )
    for k in range(most - 1, 0, -1):
        steps = jnp.where(marks[k : k + n] > 0, k, steps)
    return stored(steps)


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
    """For each element, the first and the last index of its run. A run begins at each start.

    The starts are kept as the bits of words, so only one element in `_WORD` needs a scan.
    """
    n = len(starts)
    tiles = jnp.pad(starts, (0, -n % _WORD)).reshape(-1, _WORD)
    words, origins = as_words(tiles), _WORD * indices(len(tiles))[:, None]
    earlier = _before_each(lax.max, jnp.where(words != 0, origins + highest_bit(words), 0)[:, 0], 0)
    later = _before_each(lax.min, jnp.where(words != 0, origins + lowest_bit(words), n)[::-1, 0], n)
    behind, ahead = words & _UP_TO, words & ~_UP_TO
    first = jnp.where(behind != 0, origins + highest_bit(behind), earlier[:, None])
    end = jnp.where(ahead != 0, origins + lowest_bit(ahead), later[::-1, None])
    return first.ravel()[:n], end.ravel()[:n] - 1


def as_words(flags: Bool[Array, "tiles width"]) -> UInt32[Array, "tiles 1"]:
    """Each row of up to 32 flags as the bits of one word."""
    bits = np.uint32(1) << np.arange(flags.shape[1], dtype=np.uint32)[None]
    return jnp.sum(jnp.where(flags, bits, np.uint32(0)), axis=1, keepdims=True, dtype=jnp.uint32)


def highest_bit(words: UInt32[Array, "..."]) -> Int[Array, "..."]:
    return 31 - lax.clz(words).astype(jnp.int32)


def lowest_bit(words: UInt32[Array, "..."]) -> Int[Array, "..."]:
    return highest_bit(words & -words)


def scan_within_runs(
    terms: Float[Array, "*fields n"],
    labels: Int[Array, " n"],
    *,
    reverse: bool = False,
    largest: bool = False,
) -> Float[Array, "*fields n"]:
    """Inclusive running sums that begin afresh in each run. Labels rise from run to run.

    With `largest` they are running maxima, of terms that are not negative.

    This is for accelerators. Tiles are summed directly, and their totals in the same way, so the
    work is linear and the number of steps is fixed. Nothing is subtracted.
    """
    n = len(labels)
    width = n if n <= _SHORT_SCAN else _SCAN_TILE
    tiles = jnp.pad(terms, [(0, 0)] * (terms.ndim - 1) + [(0, -n % width)])
    tiles = tiles.reshape(*terms.shape[:-1], -1, width)
    own = jnp.pad(labels, (0, -n % width), constant_values=np.iinfo(labels.dtype).max)
    own = own.reshape(-1, width)
    reaches = np.tri(width, dtype=bool)
    # Each kind of scan tests its labels in its own way, or XLA would store one mask for them all.
    alike = jnp.greater_equal if reverse else jnp.equal if largest else jnp.less_equal
    same = alike(own[:, :, None], own[:, None, :])
    counted = same & (reaches.T if reverse else reaches)[None]
    reduce, combine = (jnp.max, jnp.maximum) if largest else (jnp.sum, jnp.add)
    sums = reduce(jnp.where(_like(counted, terms.ndim + 2), tiles[..., None, :], 0), axis=-1)
    if n > width:
        edge, step = (0, -1) if reverse else (-1, 1)
        outer = lax.optimization_barrier(own[:, edge])
        totals = scan_within_runs(sums[..., edge], outer, reverse=reverse, largest=largest)
        carried, continues = shifted(totals, step), own == shifted(outer, step)[:, None]
        sums = combine(sums, jnp.where(_like(continues, sums.ndim), carried[..., None], 0))
    return sums.reshape(*terms.shape[:-1], -1)[..., :n]


def _like(mask: Array, rank: int) -> Array:
    return lax.expand_dims(mask, range(rank - mask.ndim))


def any_of(flags: Bool[Array, " n"]) -> Bool[Array, ""]:
    """`flags.any()`. On a CPU, LLVM takes ten times as long to optimise that as it does a count."""
    return jnp.sum(flags, dtype=jnp.int32) > 0


def maxima(*arrays: Array) -> tuple[Array, ...]:
    """The largest along axis 0 of each of several arrays of one shape, which hold no NaN.

    XLA compiles this to one kernel, where each `max` would make three.
    """

    def lowest(dtype: np.dtype) -> np.ndarray:
        if jnp.issubdtype(dtype, jnp.floating):
            return np.array(-np.inf, dtype)
        return np.array(False if dtype == np.bool_ else np.iinfo(dtype).min, dtype)

    def larger(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        # `jnp.where` would be a call. XLA crashes on a reduction that holds one and is never read.
        return tuple(lax.select(b > a, b, a) for a, b in zip(left, right, strict=True))

    return lax.reduce(
        lax.stop_gradient(arrays), tuple(lowest(a.dtype) for a in arrays), larger, (0,)
    )
