"""Sorting and searching, several times faster on a CPU than XLA's comparison sort."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxshape._base.dispatch import by_platform
from jaxshape._base.floats import integer_like
from jaxshape._base.scalar import Memory, at
from jaxshape._base.scans import indices, take


def _ordered_bits(values: Array) -> Array:
    """Unsigned integers that are ordered as the floats are."""
    width = jnp.finfo(values.dtype).bits
    signed = lax.bitcast_convert_type(values, integer_like(values.dtype))
    flipped = signed ^ ((signed >> (width - 1)) | jnp.iinfo(signed.dtype).min)
    return lax.bitcast_convert_type(flipped, jnp.dtype(f"uint{width}"))


def _radix_argsort(values: Array) -> Array:
    n = len(values)
    keys = _ordered_bits(values)
    bits = 8 if n < 2048 else 11
    memory = Memory()
    cursor = memory.buffer(jnp.zeros(1 << bits, jnp.int32))
    target = memory.buffer(indices(n))

    def sort_by_digit(place: Array, order: Array) -> Array:
        shifted = keys >> (place * bits).astype(keys.dtype)
        digits = take((shifted & ((1 << bits) - 1)).astype(jnp.uint16), order)

        def count(i: Array) -> None:
            cursor[at(digits, i)] = cursor.peek(at(digits, i)) + 1

        def open_bucket(digit: Array, taken: Array) -> Array:
            size = cursor[digit]
            cursor[digit] = taken - 1
            return taken + size

        def move(i: Array) -> None:
            count(i)
            target[cursor.peek(at(digits, i))] = at(order, i)

        cursor.arrays = jnp.zeros_like(cursor.arrays)
        memory.each(0, n, count)
        memory.for_loop(0, 1 << bits, open_bucket, jnp.int32(0))
        memory.each(0, n, move)
        return target.arrays

    places = -(-jnp.finfo(values.dtype).bits // bits)
    return memory.for_loop(0, places, sort_by_digit, indices(n))


def _comparison_argsort(values: Array) -> Array:
    return lax.sort_key_val(values, indices(len(values)), is_stable=True)[1]


_argsort = by_platform(_radix_argsort, _comparison_argsort)


def argsort(values: Float[Array, " n"]) -> Int[Array, " n"]:
    """The stable sorting permutation."""
    return _argsort(values)


def count_below(ordered: Float[Array, " n"], queries: Float[Array, "*q"]) -> Int[Array, "*q"]:
    """How many of the sorted values are less than each query: `searchsorted`, without branches."""
    n, levels = len(ordered), len(ordered).bit_length()
    ordered, queries = lax.stop_gradient((ordered, queries))

    def refine(level: Array, count: Array) -> Array:
        trial = jnp.minimum(count + (jnp.int32(1 << (levels - 1)) >> level), n)
        return jnp.where(take(ordered, trial - 1) < queries, trial, count)

    start = jnp.zeros_like(queries, jnp.int32)
    return lax.fori_loop(jnp.int32(0), jnp.int32(levels), refine, start)
