"""The random numbers of inference. They are made in float32, so both precisions draw the same."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxshape._base.ordering import count_below
from jaxshape._base.scans import cumsum


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    return jax.random.uniform(key, shape, jnp.float32).astype(dtype)


def normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    return jax.random.normal(key, shape, jnp.float32).astype(dtype)


def student(key: PRNGKeyArray, count: int, size: int, spare: Array) -> Float[Array, "count size"]:
    """Draws of the multivariate t law, in pairs of opposite sign.

    Their scales are evenly spaced quantiles, by the approximation of Wilson and Hilferty (1931).
    """
    half, ninth = count // 2, 2 / (9 * jnp.maximum(spare, 1.5))
    scores = ndtri(jnp.asarray((np.arange(half) + 0.5) / half, spare.dtype))
    scales = jnp.maximum(1 - ninth + scores * jnp.sqrt(ninth), 0.05) ** -1.5
    draws = scales[:, None] * normal(key, (half, size), spare.dtype)
    return jnp.vstack([draws, -draws])


def chosen(logs: Float[Array, " k"], chances: Float[Array, " B"]) -> Int[Array, " B"]:
    """A place for each uniform number, with chances in proportion to `exp(logs)`."""
    upto = cumsum(jnp.exp(logs - logs.max()))
    return jnp.minimum(count_below(upto, (1 - chances) * upto[-1]), len(logs) - 1)
