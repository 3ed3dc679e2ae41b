"""The trials, weights and exposures of a fit's rows, which a plot of those rows needs again."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxshape._compile.padding import padded_size
from jaxshape._compile.sharding import shardable
from jaxshape._compile.tracing import Numbers, is_traced, working_dtype
from jaxshape._io.reading import read_numbers
from jaxshape.inputs._data import Data

# The odd multiplier of Fibonacci hashing, which spreads a word's bits upward.
_MIXER = np.uint32(0x9E3779B1)


class Amounts(NamedTuple):
    """As they were given, with zeros after them."""

    weights: Float[Array, "*batch n"] | None
    exposure: Float[Array, "*batch n"] | None  # or one number for every row, old or new
    checksum: UInt32[Array, "*batch"]  # of x and y, by which to know the rows again

    @classmethod
    def of(cls, data: Data, batch: tuple[int, ...] = ()) -> Self | None:
        if data.weights is None and data.exposure is None:
            return None
        exposure = None if data.exposure is None else read_numbers("exposure", data.exposure)

        with np.errstate(over="ignore"):
            amounts = jax.tree.map(lambda a: a.astype(working_dtype()), (data.weights, exposure))
        rows = *amounts, data.x, data.y
        if is_traced(rows):
            found = _kept_under_trace(*lax.stop_gradient(rows))
            return cls(*jax.tree.map(lambda a: lax.broadcast(a, batch), found))
        found = _kept(*jax.tree.map(np.asarray, rows))
        return cls(
            *jax.device_put(jax.tree.map(lambda a: np.broadcast_to(a, batch + a.shape), found))
        )


def _kept(weights: Any, exposure: Any, x: Numbers, y: Numbers) -> tuple[Any, Any, Numbers]:
    """Eager and traced fits are padded alike, so that they are of one type."""
    arrays: Any = jnp if is_traced(x) else np

    def padded(values: Numbers) -> Numbers:
        return arrays.pad(values, (0, padded_size(len(y)) - len(y))) if values.ndim else values

    return jax.tree.map(padded, weights), jax.tree.map(padded, exposure), checksum(x, y)


_kept_under_trace = jax.jit(shardable(_kept))


def checksum(x: Numbers, y: Numbers) -> Numbers:
    """A hash of the rows in their order. It reads them as float32, so either precision agrees."""
    arrays: Any = jnp if is_traced(x, y) else np
    with np.errstate(over="ignore"):
        cells = arrays.concatenate([arrays.ravel(a).astype(np.float32) for a in (x, y)])
    words = arrays.where(arrays.isnan(cells), np.float32(0), cells).view(np.uint32)
    words = words + _MIXER * arrays.arange(len(words), dtype=np.uint32)
    for _ in range(2):
        words = _MIXER * (words ^ (words >> np.uint32(15)))
    return words.sum(dtype=np.uint32)
