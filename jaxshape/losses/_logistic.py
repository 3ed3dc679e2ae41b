"""The log loss of a probability, on the scale of the log odds."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxshape._base.floats import from_limits, held_within
from jaxshape.losses._loss import Likelihood


@dataclasses.dataclass(frozen=True)
class Logistic(Likelihood):
    """The log loss. The fit is a probability, and the shape holds for its log odds.

    y holds 0 and 1, booleans, or proportions whose numbers of trials are the `weights`. No
    prediction is exactly 0 or 1: where the best log odds are infinite, it stays `1 / (2 n)` away
    from both, for n trials.

    >>> fit = js.fit(range(5), [0, 1, 0, 1, 1], js.Monotone("increasing"), L=0, loss=js.Logistic())
    >>> fit([0, 1, 4]).round(3).tolist()
    [0.1, 0.5, 0.9]
    """

    name = "log loss"
    domain = 0, 1

    def value(self, y: Array, predictor: Array) -> Array:
        return (
            jnp.log1p(jnp.exp(-jnp.abs(predictor)))
            + jnp.where(predictor > 0, 1 - y, -y) * predictor
        )

    def link(self, y: Array) -> Array:
        return jnp.log(y) - jnp.log1p(-y)

    def inverse_link(self, predictor: Array) -> Array:
        chance = jax.nn.sigmoid(predictor)
        ends = (lambda of: of.tiny), (lambda of: 1 - of.eps)
        return held_within(chance, *(from_limits(chance.dtype, end) for end in ends))

    def derivatives(self, y: Array, predictor: Array) -> tuple[Array, Array]:
        # The smaller of the two probabilities keeps its digits where the other rounds to one.
        smaller = jax.nn.sigmoid(-jnp.abs(predictor))
        return jnp.where(predictor > 0, 1 - y - smaller, smaller - y), smaller * (1 - smaller)

    def _dispersions(self, y: Array, weights: Array, one: Array) -> tuple[Array, Array]:
        # Weights that were scaled down are not trials, but no row holds less than a whole outcome.
        outcomes = weights * jnp.stack([y, 1 - y])
        least = jnp.minimum(one, jnp.where(outcomes > 0, outcomes, jnp.inf).min())
        # At worst, all the trials of a row agree.
        return least, jnp.maximum(weights.sum() / jnp.sum(weights > 0, dtype=y.dtype), least)
