"""The negative binomial loss, bound to one data set, whose theta is estimated along with the fit.

A count over its exposure is a rate. Its loss is the exposure times that of a count whose theta is
divided by the exposure. So the exposure goes into the weights, as under any other loss, and each
row has a theta of its own.
"""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxshape._base.scans import take
from jaxshape.losses._negative_binomial import NegativeBinomial, likeliest_theta
from jaxshape.losses._objective import Objective

# The first round allows any further dispersion, so this only keeps large counts from ruling it.
_FIRST_THETA = 10


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class OverdispersedCounts(Objective):
    exposures: Float[Array, " n"]
    theta: Float[Array, ""]
    is_estimated: bool

    _arrays = (*Objective._arrays, "exposures", "theta")

    @classmethod
    def starting(cls, loss: NegativeBinomial, y: Array, weights: Array, mass: Any) -> Self:
        exposures = jnp.ones_like(y) if loss.exposure is None else loss.exposure
        exposures = jnp.where(weights > 0, exposures, 1)
        theta = jnp.asarray(_FIRST_THETA if loss.theta is None else loss.theta, y.dtype)
        plain = Objective.of(loss._holding(exposure=None, theta=theta), y, weights, mass)
        own = cls(**vars(plain), exposures=exposures, theta=theta, is_estimated=loss.theta is None)
        return own.with_theta(theta)

    def with_theta(self, theta: Array) -> Self:
        return self._holding(theta=theta, loss=self.loss._holding(theta=theta / self.exposures))

    def refined(self, y: Array, weights: Array, predictor: Array, leverage: Array) -> Self:
        if not self.is_estimated:
            return self
        counts, means = self.exposures * y, self.exposures * jnp.exp(predictor)
        return self.with_theta(likeliest_theta(counts, means, weights / self.exposures, leverage))

    def in_order(self, rows: Array) -> Self:
        return self._holding(exposures=take(self.exposures, rows)).with_theta(self.theta)
