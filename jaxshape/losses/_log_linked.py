"""What the likelihoods of counts and costs share: a logarithm as the link, and an exposure."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxshape._io.reading import read_numbers
from jaxshape._io.settings import frozen
from jaxshape.losses._loss import Likelihood


class LogLinked(Likelihood):
    """The fit is a positive mean, and the shape holds for its logarithm.

    A y with an exposure is fitted as a rate, with the exposure in its weight.
    """

    domain = 0, math.inf
    exposure: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.exposure, str | None):
            object.__setattr__(self, "exposure", frozen(read_numbers("exposure", self.exposure)))

    def link(self, y: Array) -> Array:
        return jnp.log(y)

    def inverse_link(self, predictor: Array) -> Array:
        return jnp.exp(predictor)

    def _dispersions(self, y: Array, weights: Array, one: Array) -> tuple[Array, Array]:
        # Numbers that are not whole were not counted, so nothing is known of their variance.
        counts = weights * y / one
        whole = jnp.abs(counts - jnp.round(counts)) <= 1e-5 * counts
        return jnp.where(whole.all() & self._counts, one, 0), jnp.full_like(one, jnp.inf)
