"""Isotonic regression of a short, unweighted sequence on a CPU, with no branch to mispredict.

Of the windows that begin at a block's first row, the block itself has the least mean. From any of
its other rows, the window to the block's end has a mean that is no higher. So the fit is the
running maximum of each row's least mean. That takes n² / 2 steps, but they are wide ones.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxshape._compile.scalar import stored

# Up to this many rows it is faster than the stack of `pava`.
SHORT = 64
# So many rows share a pass over the windows. The running maximum takes so many terms in a pass.
_STRIP, _FAN = 8, 4


def _larger(a: Array, b: Array) -> Array:
    # Nothing here is NaN, and `maximum` would take three times the instructions to pass one on.
    return jnp.where(b > a, b, a)


def by_max_min(y: Float[Array, " n"]) -> Float[Array, " n"]:
    """For a `native` program. y is finite, and far from overflow."""
    n = len(y)
    padded = stored(jnp.pad(y, (0, 2 * _STRIP), constant_values=jnp.inf))

    def least_means(first: int) -> Float[Array, " strip"]:
        # Means are measured from their first row, so a row that is a block keeps its exact value.
        own = padded[first : first + _STRIP]
        total = fall = jnp.zeros_like(own)
        for later in range(1, n - first):
            total += own - padded[first + later : first + later + _STRIP]
            fall = _larger(fall, total * (1 / (later + 1)))
        return stored(own - fall)

    # A join or a padding that shares a pass with arithmetic is done one element at a time.
    fit, reach = stored(jnp.concatenate([least_means(row) for row in range(0, n, _STRIP)])), 1
    while reach < n:
        earlier = stored(jnp.concatenate([np.full((_FAN - 1) * reach, -np.inf, y.dtype), fit]))
        fit = stored(
            functools.reduce(_larger, (earlier[k * reach :][: len(fit)] for k in range(_FAN)))
        )
        reach *= _FAN
    return fit[:n]
