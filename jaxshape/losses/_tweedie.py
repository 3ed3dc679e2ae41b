"""The Tweedie loss of a total cost, which is a Poisson number of gamma amounts."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxshape._compile.tracing import is_traced
from jaxshape.losses._log_linked import LogLinked
from jaxshape.losses._loss import read_number


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tweedie(LogLinked):
    """Half the Tweedie deviance, for totals that are often exactly zero, such as claims or rain.

    The variance is a dispersion times the mean to the `power`. The dispersion is estimated and
    printed. The fit is the mean, and the shape holds for its logarithm.

    Args:
        power: Strictly between 1, which is `Poisson`'s, and 2, which is `Gamma`'s.
        exposure: As in `Poisson`. The fit is then the mean for each unit of it, such as a pure
            premium, and the variance of y over its exposure is inverse to the exposure.

    >>> loss = js.Tweedie(1.5, exposure=[1, 3, 1, 1])
    >>> js.fit([0, 0, 1, 1], [0, 8, 0, 30], js.Linear(), loss=loss)([0, 1]).round(3).tolist()
    [2.0, 15.0]
    """

    power: Any = 1.5
    exposure: Any = None

    name = "Tweedie loss"
    _counts = False
    _arrays = ("power", "exposure")

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "power", read_number("power", self.power))
        if not is_traced(self.power) and not self._is_valid():
            raise ValueError(
                f"power must lie strictly between 1 and 2, such as 1.5, not {self.power}. For 1 "
                "use js.Poisson(), and for 2 js.Gamma()."
            )

    def _is_valid(self) -> Any:
        return (self.power > 1) & (self.power < 2)

    def value(self, y: Array, predictor: Array) -> Array:
        rising, falling = 2 - self.power, 1 - self.power
        own = jnp.log(jnp.where(y > 0, y, 1))
        terms = (jnp.expm1(power * (predictor - own)) / power for power in (rising, falling))
        positive = jnp.exp(rising * own) * jnp.subtract(*terms)
        return jnp.where(y > 0, positive, jnp.exp(rising * predictor) / rising)

    def derivatives(self, y: Array, predictor: Array) -> tuple[Array, Array]:
        rising, falling = 2 - self.power, 1 - self.power
        up, down = jnp.exp(rising * predictor), y * jnp.exp(falling * predictor)
        return up - down, rising * up - falling * down
