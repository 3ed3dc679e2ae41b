"""Sums that stay on the calling thread.

XLA's CPU back end hands a sum of 4,096 terms or more to a pool of threads. The program then goes
on from whichever thread finishes, with a cold cache, and that can cost a small fit a quarter of its
time.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxshape._base.floats import Sum
from jaxshape._compile.dispatch import cpu_kernel, either
from jaxshape._compile.scalar import Memory, stored, window

# Below these sizes XLA keeps to one thread, and above them the threads pay.
_AWKWARD = range(1 << 12, 1 << 17)
_LANES = 256
_FEW_ROWS = 32
# So few terms are cheaper without a loop.
_FEW_TERMS = 64


def _in_tiles(terms: Float[Array, " n"]) -> Float[Array, " lanes"]:
    def add(tile: Array, done: Sum) -> Sum:
        return done.plus(Sum.of(window(terms, tile * _LANES, _LANES)))

    tiles, rest = divmod(len(terms), _LANES)
    start = jnp.pad(terms[tiles * _LANES :], (0, _LANES - rest))
    return Memory().for_loop(0, tiles, add, Sum.of(start)).value


_by_lane = cpu_kernel(_in_tiles)


@jax.custom_jvp
def total(terms: Float[Array, "..."]) -> Float[Array, ""]:
    """The sum of all the terms."""
    # XLA sums a lone column ten times as fast when it is a vector.
    terms = terms.ravel()
    if len(terms) not in _AWKWARD:
        return terms.sum()
    return either(lambda: _by_lane(terms).sum(), terms.sum)


total.defjvp(lambda at, along: (total(*at), along[0].sum()))


def largest_size_in_tiles(values: Float[Array, " n"]) -> Float[Array, ""]:
    """`largest_size`, for a `native` program."""
    n = len(values)
    width = min(1 << (n.bit_length() - 1), _LANES if n > _FEW_TERMS else 8)

    def widen(tile: Array | int, most: Array) -> Array:
        # The last tile is moved back to fit.
        sizes = jnp.abs(window(values, tile * width, width))
        return jnp.where(sizes <= most, most, jnp.where(jnp.isnan(sizes), jnp.inf, sizes))

    tiles, lanes = -(-n // width), jnp.zeros(width, values.dtype)
    if n > _FEW_TERMS:
        lanes = Memory().for_loop(0, tiles, widen, lanes)
    else:
        lanes = stored(functools.reduce(lambda most, k: widen(k, most), range(tiles), lanes))
    while len(lanes) > 1:
        parts = jnp.split(lanes, min(len(lanes), 8))
        lanes = stored(functools.reduce(lambda a, b: jnp.where(a > b, a, b), parts))
    return lanes[0]


def totals(*terms: Float[Array, " n"]) -> Float[Array, " sums"]:
    """The sum of each of several arrays."""
    return jnp.stack([total(own) for own in terms])


def row_total(rows: Float[Array, "d *n"]) -> Float[Array, "*n"]:
    """The sum along the first axis."""
    if rows.size in _AWKWARD and len(rows) <= _FEW_ROWS:
        return functools.reduce(jnp.add, rows)
    return rows.sum(axis=0)
