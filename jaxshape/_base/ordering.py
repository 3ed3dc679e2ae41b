"""Sorting and searching, several times faster on a CPU than XLA's comparison sort."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxshape._base.floats import integer_like
from jaxshape._base.scans import cumsum, indices, previous, steps_to_next, take
from jaxshape._base.sums import largest_size_in_tiles
from jaxshape._compile.compiler_options import SHORT
from jaxshape._compile.dispatch import by_platform, either
from jaxshape._compile.scalar import Memory, at, stored

# From this many, a table repays the time that it takes to compile.
_MANY_QUERIES = 1 << 13
# Below this many, an accelerator's unrolled search does not.
_FEW_QUERIES = 1 << 11
# For so many values, two digits of each one's place in their range nearly always decide the order.
_BY_PLACE = range(1 << 11, 1 << 19)
# The most rows in order that insertion passes in one step.
_STRIDE = 16
# An accelerator compares so many keys in one sort: enough for one column, y and weights.
_KEYS_AT_ONCE = 3


def _ordered_bits(values: Array) -> Array:
    """Unsigned integers that are ordered as the floats are."""
    width = jnp.finfo(values.dtype).bits
    signed = lax.bitcast_convert_type(values, integer_like(values.dtype))
    flipped = signed ^ ((signed >> (width - 1)) | jnp.iinfo(signed.dtype).min)
    return lax.bitcast_convert_type(flipped, jnp.dtype(f"uint{width}"))


def counting_sort(
    items: Int[Array, " n"], keys: Int[Array, " n"], buckets: int
) -> Int[Array, " n"]:
    """The items in stable order of their keys, which lie below `buckets`. For `native` programs."""
    memory = Memory()
    cursor, result = memory.buffer(jnp.zeros(buckets, jnp.int32)), memory.buffer(items)

    def count(i: Array) -> None:
        cursor[at(keys, i)] = cursor.peek(at(keys, i)) + 1

    def open_bucket(key: Array, taken: Array) -> Array:
        size = cursor[key]
        cursor[key] = taken - 1
        return taken + size

    def move(i: Array) -> None:
        count(i)
        result[cursor.peek(at(keys, i))] = at(items, i)

    memory.each(0, len(keys), count)
    memory.for_loop(0, buckets, open_bucket, jnp.int32(0))
    memory.each(0, len(keys), move)
    return result.arrays


def _sort_by_digits(keys: Array, lowest: Array, places: int, bits: int) -> Array:
    """A stable radix sort on the digits from place `lowest` up."""
    width = jnp.iinfo(keys.dtype).bits

    def sort_by_digit(place: Array, order: Array) -> Array:
        # Digits are aligned to the top; the lowest overlaps its neighbour, which does no harm.
        shifted = keys >> jnp.maximum(width - (places - place) * bits, 0).astype(keys.dtype)
        digits = take((shifted & ((1 << bits) - 1)).astype(jnp.uint16), order)
        return counting_sort(order, digits, 1 << bits)

    return Memory().for_loop(lowest, places, sort_by_digit, indices(len(keys)))


class _Insertion(NamedTuple):
    row: Array
    budget: Array


def _is_later(keys: Array, row: Array, other: Array) -> Array:
    """Whether a row has the greater value in the first of the keys that tells it from the other."""

    def pair(k: Array) -> tuple[Array, Array]:
        own, others = (lax.dynamic_slice(keys, (k, i), (1, 1))[0, 0] for i in (row, other))
        return own, others

    def is_tied(k: Array) -> Array:
        return (k < len(keys) - 1) & lax.eq(*pair(k))

    return lax.gt(*pair(lax.while_loop(is_tied, lambda k: k + 1, jnp.int32(0))))


def _finish_by_insertion(
    keys: Array, order: Array, for_ties: Array | None = None
) -> tuple[Array, Array]:
    """Sort what is nearly sorted, in a bounded number of swaps; and whether those sufficed.

    Given more keys `for_ties`, it only orders the rows that are tied in the first.
    """
    n = len(keys)
    memory = Memory()
    keys = stored(take(keys, order))
    rows = memory.buffer((keys, order))
    # A row that need not move is followed by others, up to the next that is below its neighbour.
    suspect = lax.lt if for_ties is None else lax.eq
    steps = None if n <= SHORT else steps_to_next(suspect(keys, previous(keys, 0)), _STRIDE)

    def out_of_order(state: _Insertion) -> Array:
        (left, before), (own, row) = rows.peek(state.row - 1), rows.peek(state.row)
        later = for_ties is None or _is_later(for_ties, before, row)
        return (state.row > 0) & suspect(own, left) & later

    def swap(state: _Insertion) -> _Insertion:
        rows[state.row - 1], rows[state.row] = rows[state.row], rows[state.row - 1]
        return _Insertion(state.row - 1, state.budget - 1)

    def insert(state: _Insertion) -> _Insertion:
        row, budget = memory.while_loop(out_of_order, swap, state)
        step = 1 if steps is None else jnp.where(row == state.row, at(steps, row), 1)
        return _Insertion(state.row + step, budget)

    # A swap of tied rows costs several times as much, so another sort repays itself sooner.
    swaps = min(4 * n, 2**30) if for_ties is None else n // 2 + 1
    start = _Insertion(jnp.int32(1), jnp.int32(swaps))
    end = memory.while_loop(lambda state: (state.row < n) & (state.budget > 0), insert, start)
    return rows.arrays[1], end.row >= n


class _Attempt(NamedTuple):
    order: Array
    finished: Array
    number: Array


def _places_in_range(values: Array) -> Array:
    """Unsigned keys that never fall as the values rise, and spread even values evenly."""
    size = largest_size_in_tiles(stored(jnp.where(jnp.abs(values) < jnp.inf, values, 0)))
    place = (values * (1 / size) + 1) * 2.0**29
    # Processors convert floats to 32-bit integers in wide steps, and to longer ones one by one.
    place = jnp.where(place > 0, jnp.minimum(place, 2**30 - 1), 0).astype(jnp.int32)
    return place.astype(jnp.uint64) << 34


def _radix_argsort(values: Array) -> Array:
    n, keys = len(values), _ordered_bits(values)
    bits = 8 if n < 2048 else 11
    places = -(-jnp.finfo(values.dtype).bits // bits)
    if values.dtype == jnp.float32:
        return _sort_by_digits(keys, jnp.int32(0), places, bits)
    # Each attempt sorts by some upper digits, and finishes by insertion unless too much is left.
    # The first may use the values' places, the next uses half of their bits, and the last all.
    by_place = n in _BY_PLACE
    lowest = jnp.array([places - 2, places // 2, 0], jnp.int32)

    def attempt(last: _Attempt) -> _Attempt:
        rough = jnp.where(last.number == 0, _places_in_range(values), keys) if by_place else keys
        order = _sort_by_digits(rough, at(lowest, last.number), places, bits)
        return _Attempt(*_finish_by_insertion(keys, order), last.number + 1)

    start = _Attempt(indices(n), jnp.array(False), jnp.int32(not by_place))
    return lax.while_loop(lambda last: ~last.finished, attempt, start).order


def _comparison_argsort(values: Array) -> Array:
    # Integers compile in two thirds of the time. A TPU cannot read the bits of a float64.
    keys = _ordered_bits(values) if values.dtype == jnp.float32 else values
    return lax.sort_key_val(keys, indices(len(values)), is_stable=True)[1]


_argsort = by_platform(_radix_argsort, _comparison_argsort)


def argsort(values: Float[Array, " n"]) -> Int[Array, " n"]:
    """The stable sorting permutation."""
    return _argsort(values)


def _lexsort_in_turn(keys: Array) -> Array:
    # Each attempt sorts by twice as many leading keys as the last, and leaves ties to insertion.
    def attempt(last: _Attempt) -> _Attempt:
        def sort_by_key(done: Array, order: Array) -> Array:
            values = stored(take(at(keys, last.number - 1 - done), order))
            return take(order, _radix_argsort(values))

        order = lax.fori_loop(np.int32(0), last.number, sort_by_key, last.order)
        order, finished = _finish_by_insertion(keys[0], order, keys[1:])
        return _Attempt(order, finished, jnp.minimum(2 * last.number, len(keys)))

    start = _Attempt(indices(keys.shape[1]), jnp.array(False), jnp.int32(1))
    return lax.while_loop(lambda last: ~last.finished, attempt, start).order


def _lexsort_in_groups(keys: Array) -> Array:
    def sorted_by(group: Array, order: Array) -> Array:
        return lax.sort((*group, order), num_keys=len(group), is_stable=True)[-1]

    def sort_by_group(order: Array, group: Array) -> tuple[Array, None]:
        return sorted_by(take(group.T, order).T, order), None

    keys, n = _ordered_bits(keys) if keys.dtype == jnp.float32 else keys, keys.shape[1]
    if len(keys) <= _KEYS_AT_ONCE:
        return sorted_by(keys, indices(n))
    groups = jnp.pad(keys, [(0, -len(keys) % _KEYS_AT_ONCE), (0, 0)]).reshape(-1, _KEYS_AT_ONCE, n)
    return lax.scan(sort_by_group, indices(n), groups, reverse=True)[0]


_lexsort = by_platform(_lexsort_in_turn, _lexsort_in_groups)


def lexsort(keys: Float[Array, "k n"]) -> Int[Array, " n"]:
    """The stable permutation that sorts by the first of two or more keys, and its ties by the next.

    NaN counts as infinite. With few ties in the first key, a CPU sorts only once.
    """
    # The bits of the two zeros differ.
    return _lexsort(jnp.where(keys == 0, 0, jnp.where(jnp.isnan(keys), jnp.inf, keys)))


def _order_by_counting(values: Array) -> Array:
    row = indices(len(values))
    own, other = values[:, None], values[None]
    precedes = (other < own) | ((other == own) & (row[None] < row[:, None]))
    ranks = precedes.sum(axis=1, dtype=jnp.int32)
    return jnp.where(ranks[None] == row[:, None], row[None], 0).max(axis=1)


def argsort_few(values: Float[Array, " n"]) -> Int[Array, " n"]:
    """`argsort` for up to some hundreds of values. NaN counts as infinite.

    An accelerator compares every pair, which compiles in a tenth of the time of its sort.
    """
    values = lax.stop_gradient(jnp.where(jnp.isnan(values), jnp.inf, values))
    return either(
        lambda: lax.sort_key_val(values, indices(len(values)))[1],
        lambda: _order_by_counting(values),
    )


def count_below(ordered: Float[Array, " n"], queries: Float[Array, "*q"]) -> Int[Array, "*q"]:
    """How many of the sorted values are less than each query: `searchsorted`, without branches."""
    ordered, queries = lax.stop_gradient((ordered, jnp.asarray(queries)))
    if queries.size < _FEW_QUERIES:
        return _bisect(ordered, queries)
    return either(lambda: _bisect(ordered, queries), lambda: _search_widely(ordered, queries))


def _search_widely(ordered: Array, queries: Array) -> Array:
    """For an accelerator: seven probes a step, as they hit its cache and each step costs a pass."""
    count = jnp.zeros_like(queries, jnp.int32)
    for bits in range(len(ordered).bit_length(), 0, -3):
        stride = 1 << max(bits - 3, 0)
        probes = (take(ordered, count + (k - 1)) for k in range(stride, 1 << bits, stride))
        count += stride * sum((probe < queries).astype(jnp.int32) for probe in probes)
    return jnp.minimum(count, len(ordered))


def _bisect(ordered: Array, queries: Array) -> Array:
    n = len(ordered)
    start = jnp.zeros_like(queries, jnp.int32)
    levels: Array | np.int32 = np.int32(n.bit_length())
    if queries.size >= max(n // 2, _MANY_QUERIES):
        start, levels = _head_start(ordered, queries)

    def refine(level: Array, count: Array) -> Array:
        trial = jnp.minimum(count + (1 << (levels - 1 - level)), n)
        return jnp.where(take(ordered, trial - 1) < queries, trial, count)

    return lax.fori_loop(np.int32(0), levels, refine, start)


def _head_start(ordered: Array, queries: Array) -> tuple[Array, Array]:
    """A lower bound on each count, from a table of equal cells; and the bisections that remain."""
    n, low, high = len(ordered), ordered[0], ordered[-1]

    def cell(values: Array) -> Array:
        # All that matters is that this never falls as the value rises, whatever overflows.
        place = (values.astype(ordered.dtype) - low) * (n / (high - low))
        return jnp.where(place > 0, jnp.minimum(place, n - 1), 0).astype(jnp.int32)

    # Padding repeats the largest value, and must not count as a crowded cell.
    sizes = jnp.zeros(n, jnp.int32).at[cell(ordered)].add((ordered < high).astype(jnp.int32))
    start = jnp.where(queries > high, n, take(cumsum(sizes) - sizes, cell(queries)))
    return start, 32 - lax.clz(sizes.max())
