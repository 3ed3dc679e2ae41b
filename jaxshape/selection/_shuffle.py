"""A random order for rows, with no sort, that rows of weight zero do not disturb."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxshape._base.scans import cumsum

_ROUNDS = 4


class _Walk(NamedTuple):
    place: Array
    begun: Array


def _mixed(word: Array) -> Array:
    """A bijection of 32-bit words, each of whose upper bits depends on every input bit."""
    word = word * jnp.uint32(0x85EBCA6B)
    word = (word ^ (word >> 15)) * jnp.uint32(0xC2B2AE35)
    return (word ^ (word >> 13)) * jnp.uint32(0x9E3779B1)


def _salts(key: PRNGKeyArray, stream: int | Array) -> Array:
    """A word for each half round. Hashing the key compiles far faster than `jax.random.bits`."""
    salts = jnp.arange(1, 2 * _ROUNDS + 1, dtype=jnp.uint32) + 2 * _ROUNDS * stream
    for word in jax.random.key_data(key):
        salts = _mixed(salts) ^ word
        salts ^= salts >> 16
    salts = _mixed(salts)
    return (salts ^ (salts >> 16)).reshape(_ROUNDS, 2)


def _shifted(value: Array, other: Array, salt: Array, size: Array) -> Array:
    """`value` moved round a circle of `size` places, by a hash of the other coordinate."""
    moved = value + (((_mixed(other ^ salt) >> 16) * size) >> 16)
    # Unsigned, the difference wraps to a huge number unless `moved` has passed the end.
    return jnp.minimum(moved, moved - size)


def shuffle(
    key: PRNGKeyArray, chosen: Bool[Array, " n"], stream: int | Array = 0
) -> tuple[Int[Array, " n"], Int[Array, ""]]:
    """A distinct random place in `0, ..., count - 1` for each chosen row, and that count.

    A row's place depends only on the key, the count and how many chosen rows precede it. It comes
    from a Feistel network, which permutes a near-square grid of at least `count` cells; a row that
    lands past the count is sent through again. Its cycle leads back, so that ends.
    Each `stream` gives an independent order from the same key.
    """
    ranks = cumsum(chosen)
    count = ranks[-1]
    size = jnp.maximum(count, 1).astype(jnp.uint32)
    # A power of two for the width, as integer division does not vectorise.
    bits = jnp.maximum((32 - lax.clz(size)) >> 1, 2)
    width = 1 << bits
    height = jnp.maximum((size + width - 1) >> bits, 4)
    salts = _salts(key, stream)

    def permuted(place: Array) -> Array:
        row, column = place >> bits, place & (width - 1)
        for k in range(_ROUNDS):
            row = _shifted(row, column, salts[k, 0], height)
            column = _shifted(column, row, salts[k, 1], width)
        return row << bits | column

    def walk(state: _Walk) -> _Walk:
        moves = ~state.begun | (state.place >= size)
        return _Walk(jnp.where(moves, permuted(state.place), state.place), jnp.array(True))

    start = _Walk(jnp.where(chosen, ranks - 1, 0).astype(jnp.uint32), jnp.array(False))
    end = lax.while_loop(lambda state: ~state.begun | (state.place.max() >= size), walk, start)
    return end.place.astype(jnp.int32), count
