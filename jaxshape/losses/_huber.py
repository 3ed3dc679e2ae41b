"""Huber's (1964) loss, which is quadratic near zero and linear beyond a threshold."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxshape._base.ordering import argsort
from jaxshape._base.scans import following, take
from jaxshape._compile.tracing import is_traced
from jaxshape.losses._loss import LinearTails, read_number
from jaxshape.losses._order_statistics import typical_size

# This many standard deviations keep 95% of the efficiency of least squares under normal noise.
_DEVIATIONS = 1.345
# The median distance between two independent standard normal variables.
_MEDIAN_DISTANCE = 0.6745 * math.sqrt(2)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Huber(LinearTails):
    """Half the squared error for small residuals, and a linear loss for large ones.

    It resists outliers, and loses little to least squares when there are none.

    Args:
        threshold: The residual at which the loss turns linear, in the units of y. By default it
            is 1.345 robust standard deviations of the noise. `fit.loss.threshold` reports it.

    >>> js.project.isotonic([100, 0, 0], loss=js.Huber(1.0)).round(6).tolist()
    [0.5, 0.5, 0.5]
    """

    threshold: Any = None

    name = "Huber loss"
    degree = 2
    _arrays = ("threshold",)

    def __post_init__(self) -> None:
        if self.threshold is not None:
            object.__setattr__(self, "threshold", read_number("threshold", self.threshold))
            if not is_traced(self.threshold) and not self._is_valid():
                raise ValueError(f"threshold must be positive and finite, not {self.threshold}.")

    def _is_valid(self) -> Any:
        return self.threshold is None or (self.threshold > 0) & (self.threshold < math.inf)

    @property
    def _elbow(self) -> Any:
        if self.threshold is None:
            raise ValueError("This Huber loss has no threshold yet. Give one, or use fit.loss.")
        return self.threshold

    def value(self, y: Array, predictor: Array) -> Array:
        near = jnp.minimum(jnp.abs(y - predictor), self._elbow)
        return near * (jnp.abs(y - predictor) - near / 2)

    def derivatives(self, y: Array, predictor: Array) -> tuple[Array, Array]:
        inside = jnp.abs(predictor - y) <= self._elbow
        return jnp.clip(predictor - y, -self._elbow, self._elbow), inside.astype(predictor.dtype)


def threshold_along(x: Float[Array, " n"], y: Float[Array, " n"], weights: Array) -> Array:
    """The default threshold, from differences between neighbours in x, in which a trend cancels."""
    y, weights = take((y, weights), argsort(jnp.where(weights > 0, x, jnp.inf)))
    differences, both = following(y, 0) - y, jnp.minimum(following(weights, 0), weights)
    return _DEVIATIONS / _MEDIAN_DISTANCE * typical_size(differences, both)
