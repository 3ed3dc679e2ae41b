"""The gamma loss of a positive mean, on the scale of its logarithm."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from jaxshape.losses._log_linked import LogLinked


@dataclasses.dataclass(frozen=True)
class Gamma(LogLinked):
    """Half the gamma deviance, for positive amounts whose spread is in proportion to their mean.

    The fit is the mean, and the shape holds for its logarithm. The dispersion, which is the squared
    coefficient of variation, is estimated and printed. For a y that is the mean of several claims,
    give their number as `weights`. For amounts that may be zero, use `Tweedie`.

    >>> js.fit([0, 0, 1, 1], [1, 3, 10, 30], js.Linear(), loss=js.Gamma())([0, 1]).round(3).tolist()
    [2.0, 20.0]
    """

    name = "gamma loss"
    _counts = False
    _takes_ends = False

    def value(self, y: Array, predictor: Array) -> Array:
        excess = jnp.log(y) - predictor
        return jnp.expm1(excess) - excess

    def derivatives(self, y: Array, predictor: Array) -> tuple[Array, Array]:
        ratio = y * jnp.exp(-predictor)
        return 1 - ratio, ratio
