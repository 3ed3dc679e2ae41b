"""The random deal of the rows that an interval rests on, whatever order they came in."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxshape._base.floats import divide
from jaxshape._base.scans import indices, maxima
from jaxshape.inputs._data import Sample
from jaxshape.inputs._keys import as_threefry
from jaxshape.procedures._standard import Standard
from jaxshape.selection._shuffle import shuffle
from jaxshape.shapes.protocols._shape import Shape

# The range of y is cut into so many bins. It is irrational, so that no round y lies on an edge.
_BINS = math.e**2


def random_places(
    sample: Sample, shape: Shape, key: PRNGKeyArray
) -> tuple[Int[Array, " n"], Int[Array, ""]]:
    """A distinct place below `count` for each row of positive weight, n for the rest; and `count`.

    Rows that are tied in x are ranked by y. Under one key, the least y at some x would then take
    the same place in every data set, and the coverage would depend on the key. So a digest of y,
    which no change of units alters, is folded into the key.
    """
    rows = Standard.of(sample, shape).by_rank()
    n, (high, minus_low) = len(rows.y), maxima(rows.y, -rows.y)
    bins = (_BINS * divide(rows.y + minus_low, high + minus_low)).astype(jnp.uint32)
    digest = jnp.sum(jnp.where(rows.used, bins * (indices(n).astype(jnp.uint32) + 1) ** 2, 0))
    key = jax.random.fold_in(as_threefry(key), digest.astype(jnp.uint32))
    places, count = shuffle(key, rows.used)
    places = jnp.where(rows.used, places, n)
    return jnp.zeros_like(places).at[rows.order].set(places, unique_indices=True), count
