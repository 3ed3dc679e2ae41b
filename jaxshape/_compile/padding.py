"""Eager calls are padded to a few sizes, so that a new n seldom means a new compilation."""

import math

import jax
import numpy as np

from jaxshape._compile.tracing import is_traced

# Most fits take little longer on this many rows than on fewer, so small tables share one size.
_SMALLEST = 128
_SMALLEST_IF_TIGHT = 32
# Above this, arithmetic costs more than compiling does, so sizes lie closer together.
_COARSE_UNTIL = 1 << 13


def padded_size(n: int, *, tight: bool = False) -> int:
    """The next power of two; for large n, the next of four steps between two such powers.

    `tight` allows smaller sizes, for work whose cost is felt even there.
    """
    least = _SMALLEST_IF_TIGHT if tight else _SMALLEST
    power = max(1 << (n - 1).bit_length(), least)
    step = power if power <= _COARSE_UNTIL else power // 8
    return -(-n // step) * step or least


def pad_rows(values: np.ndarray, size: int) -> np.ndarray:
    """`values`, followed by rows of zeros."""
    padded = np.zeros((size, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    return padded


def trimmed(result: jax.Array, form: tuple[int, ...]) -> jax.Array:
    """The real entries of a padded last axis, in shape `form`."""
    count, shape = math.prod(form), (*result.shape[:-1], *form)
    if is_traced(result) or len(result.sharding.device_set) > 1:
        return result[..., :count].reshape(shape)
    # On the host, trimming to a new length compiles nothing.
    return jax.device_put(np.asarray(result)[..., :count].reshape(shape))
