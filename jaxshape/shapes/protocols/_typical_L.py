"""The scale of the data, from which the search for L starts."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxshape._base.floats import from_limits
from jaxshape._base.ordering import argsort_few, count_below
from jaxshape._base.scans import cumsum, maxima, take

_SAMPLE = 64
_GOLDEN = (math.sqrt(5) - 1) / 2


def spreads(
    x: Float[Array, " n"], y: Float[Array, " n"], used: Bool[Array, " n"]
) -> Float[Array, " 2"]:
    """The spreads of x and of y.

    They are interquartile, so outliers do not move them, and are taken on a fixed sample of the
    used rows, which spares a sort.
    """
    rank = cumsum(used)
    # Steps of the golden ratio cover the rows evenly and lock on to no period.
    fractions = jnp.array([(k * _GOLDEN) % 1 for k in range(_SAMPLE)], jnp.float32)
    rows = count_below(rank, (fractions * rank[-1]).astype(jnp.int32) + 1)

    def spread(values: Array) -> Array:
        sample = take(values, rows)
        sample = take(sample, argsort_few(sample))
        inner = sample[-1 - _SAMPLE // 4] - sample[_SAMPLE // 4]
        whole = sum(maxima(jnp.where(used, values, -jnp.inf), jnp.where(used, -values, -jnp.inf)))
        return jnp.where(inner > 0, inner, jnp.where(whole > 0, whole / 2, 1))

    return jax.vmap(spread)(jnp.stack([x, y]))


def typical_L(spreads: Float[Array, " 2"], order: int) -> Float[Array, ""]:
    """The size of derivative `order` of a curve that crosses y's spread once over x's."""
    unit = math.factorial(order) * spreads[1] / (2 * spreads[0] ** order)
    limit = from_limits(unit.dtype, lambda limits: limits.max**0.3)
    return jnp.clip(unit, 1 / limit, limit)


def vanishing_if_constant(unit: Array, y: Float[Array, " n"]) -> Array:
    """Only L = 0 leaves a constant y flat between the rows, and no grid need hold that value."""
    high, minus_low = maxima(y, -y)
    return jnp.where(high + minus_low > 0, 1, jnp.finfo(y.dtype).eps ** 2) * unit
