"""A random order for rows, with no sort, that rows of weight zero do not disturb."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxshape._base.scans import cumsum
from jaxshape._compile.dispatch import by_platform
from jaxshape._compile.scalar import Memory, stored

_ROUNDS = 4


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


class _Network(NamedTuple):
    """A Feistel network, which permutes a near-square grid of at least `size` cells."""

    size: Array
    bits: Array  # The width is a power of two, as integer division does not vectorise.
    height: Array
    salts: Array

    def __call__(self, place: Array, each: Callable[[Array], Array] = lambda a: a) -> Array:
        width = 1 << self.bits
        row, column = place >> self.bits, place & (width - 1)
        for k in range(_ROUNDS):
            row = each(_shifted(row, column, self.salts[k, 0], self.height))
            column = each(_shifted(column, row, self.salts[k, 1], width))
        return row << self.bits | column


def _walk_together(network: _Network, places: Array) -> Array:
    return lax.while_loop(
        lambda places: places.max() >= network.size,
        lambda places: jnp.where(places >= network.size, network(places), places),
        network(places),
    )


def _walk_stragglers(network: _Network, places: Array) -> Array:
    memory = Memory()
    # All the rounds together are too long a chain of products for a processor to overlap.
    moved = memory.buffer(network(places, stored))

    def skip(i: Array) -> Array:
        return memory.while_loop(
            lambda i: (i < len(places)) & (moved.peek(i) < network.size), lambda i: i + 1, i
        )

    def walk(i: Array) -> Array:
        moved[i] = network(moved.peek(i))
        return skip(i)

    memory.while_loop(lambda i: i < len(places), walk, skip(jnp.int32(0)))
    return moved.arrays


_walk = by_platform(_walk_stragglers, _walk_together)


def shuffle(
    key: PRNGKeyArray, chosen: Bool[Array, " n"], stream: int | Array = 0
) -> tuple[Int[Array, " n"], Int[Array, ""]]:
    """A distinct random place in `0, ..., count - 1` for each chosen row, and that count.

    A row's place depends only on the key, the count and how many chosen rows precede it. A row
    that the network sends past the count is sent through again. Its cycle leads back, so that ends.
    Each `stream` gives an independent order from the same key.
    """
    ranks = cumsum(chosen)
    count = ranks[-1]
    size = jnp.maximum(count, 1).astype(jnp.uint32)
    bits = jnp.maximum((32 - lax.clz(size)) >> 1, 2)
    height = jnp.maximum((size + (1 << bits) - 1) >> bits, 4)
    start = jnp.where(chosen, ranks - 1, 0).astype(jnp.uint32)
    return _walk(_Network(size, bits, height, _salts(key, stream)), start).astype(jnp.int32), count
