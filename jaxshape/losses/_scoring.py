"""The real loss of a fit that was made by least squares to a working response.

Local scoring fits each candidate to the working response, but the candidates compete by the loss
that the user asked for. A working residual is all that this needs: the working response less that
residual is the predictor, whatever lines and other terms were taken out before the fit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxshape._base.floats import divide, times_two_to
from jaxshape.losses._objective import Objective


class Scoring(NamedTuple):
    """To second order, a mean loss is `base + rate * mean squared working residual`.

    Scores are put on the scale of that square, so that a search can judge them as it would squared
    errors. With a `rate` of zero they are the squares themselves.
    """

    objective: Objective
    y: Float[Array, " n"]  # in the objective's units, as are the next four
    responses: Float[Array, " n"]
    weights: Float[Array, " n"]  # the user's, and not the working ones
    base: Float[Array, ""]
    rate: Float[Array, ""]
    exponent: Int[Array, ""]  # one of those units is two to this power in the residuals' units

    def scores(self, residuals: Float[Array, "... n"]) -> Float[Array, "... n"]:
        predictor = self.responses - times_two_to(residuals, -self.exponent)
        losses = self.objective.value(jnp.broadcast_to(self.y, predictor.shape), predictor)
        scores = (losses - self.base) / jnp.where(self.rate > 0, self.rate, 1)
        return jnp.where(self.rate > 0, times_two_to(scores, 2 * self.exponent), residuals**2)

    def weights_among(self, working: Float[Array, "... n"]) -> Float[Array, "... n"]:
        """The weights that score the rows which have a positive working weight."""
        return jnp.where(working > 0, self.weights, 0)

    def mean(self, residuals: Float[Array, "... n"], working: Array) -> Float[Array, "..."]:
        """The mean score of those rows."""
        weights = self.weights_among(working)
        terms = jnp.where(weights > 0, weights * self.scores(residuals), 0)
        return divide(terms.sum(axis=-1), weights.sum())
