"""The Poisson loss of a rate, on the scale of its logarithm."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxshape.losses._log_linked import LogLinked


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Poisson(LogLinked):
    """Half the Poisson deviance. The fit is a rate, and the shape holds for its logarithm.

    y holds counts, or any numbers that are not negative. Where the best rate is zero, the
    prediction is half an event over the whole exposure.

    Args:
        exposure: For each row, or for all, the time, area or population in which y was counted.
            The fit is then the rate for each unit of exposure. A string names a column of x,
            which is then no term.

    >>> loss = js.Poisson(exposure=[10, 30, 10])
    >>> js.fit([1, 2, 3], [5, 3, 8], js.Monotone("increasing"), L=0, loss=loss)([1, 3]).round(3)
    Array([0.2, 0.8], dtype=float64)
    """

    exposure: Any = None

    name = "Poisson loss"
    _arrays = ("exposure",)

    def value(self, y: Array, predictor: Array) -> Array:
        # In terms of the logarithm of the ratio, large counts cancel nothing.
        excess = predictor - jnp.log(jnp.where(y > 0, y, 1))
        return jnp.where(y > 0, y * (jnp.expm1(excess) - excess), jnp.exp(predictor))

    def derivatives(self, y: Array, predictor: Array) -> tuple[Array, Array]:
        rate = jnp.exp(predictor)
        return rate - y, rate
