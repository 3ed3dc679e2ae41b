"""A loss in standard units, with what it leaves to the data filled in; and back."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.floats import times_two_to
from jaxshape._base.mapping import over_columns
from jaxshape._base.scans import take
from jaxshape._base.sums import row_total
from jaxshape._compile.tracing import Numbers
from jaxshape.losses._huber import Huber, threshold_along
from jaxshape.losses._loss import LinearTails, Loss
from jaxshape.losses._negative_binomial import NegativeBinomial
from jaxshape.losses._objective import Objective
from jaxshape.losses._order_statistics import REMOTE, centre_and_spread, typical_size
from jaxshape.losses._overdispersed_counts import OverdispersedCounts
from jaxshape.selection._row_order import at_random
from jaxshape.shapes.additive._ridge_start import FREEDOM, ridge_start

_REWEIGHTINGS = 6


def sets_the_unit(loss: Loss, y: Numbers, weights: Array) -> Bool[Array, " n"]:
    """The rows whose y should lie within [-1, 1]. An outlier must not shrink all the others."""
    if not isinstance(loss, LinearTails):
        return weights > 0
    centre, spread = centre_and_spread(jnp.where(jnp.isfinite(y), y, 0), weights)
    return (weights > 0) & ~(jnp.abs(y - centre) > REMOTE * spread)


def accepts(loss: Loss, y: Numbers, used: Array) -> Bool[Array, ""]:
    return loss._is_valid() & ~jnp.any(used & loss._refuses(y))


def objective_of(
    loss: Loss,
    x: Float[Array, "n *d"],
    y: Array,
    weights: Array,
    exponent: Int[Array, ""],
    mass: Any,
) -> Objective:
    """For standard rows, whose y is the user's over two to the `exponent`."""
    valid = loss._is_valid()
    # A void fit is solved with harmless parameters, so that its loops end at once.
    loss = jax.tree.map(lambda a: jnp.where(valid, a, 0.5).astype(y.dtype), loss)
    if isinstance(loss, Huber):
        given = loss.threshold
        threshold = _threshold(x, y, weights) if given is None else times_two_to(given, -exponent)
        loss = loss._holding(threshold=threshold)
    if isinstance(loss, NegativeBinomial):
        return OverdispersedCounts.starting(loss, y, weights, mass)
    return Objective.of(loss, y, weights, mass)


def reported(loss: Loss, exponent: Int[Array, ""]) -> Loss:
    """The rows' loss, as a user would state it."""
    if isinstance(loss, OverdispersedCounts):
        return loss.loss._holding(theta=loss.theta)
    loss = loss.loss if isinstance(loss, Objective) else loss
    if isinstance(loss, Huber):
        return loss._holding(threshold=times_two_to(loss.threshold, exponent))
    return loss


def _threshold(x: Array, y: Array, weights: Array) -> Float[Array, ""]:
    """Differences along one column remove only its own trend, so a rough fit removes the others."""
    x, y, weights = take((x, y, weights), at_random(None, x, y, weights))
    if x.size == len(y):
        return threshold_along(x.ravel(), y, weights)
    residual, inflation = rough_residual(x, y, weights)
    return inflation * over_columns(lambda own: threshold_along(own, residual, weights), x.T).min()


def rough_residual(x: Array, y: Array, weights: Array) -> tuple[Float[Array, " n"], Array]:
    """What a rough, robust fit leaves of y; and by what factor its freedom has shrunk that."""
    (centre, spread), columns = centre_and_spread(y, weights), x.reshape(len(y), -1).T
    near = jnp.clip(y - centre, -REMOTE * spread, REMOTE * spread)

    def refit(_: Array, residual: Array) -> Array:
        own = weights / jnp.maximum(jnp.abs(residual) / typical_size(residual, weights), 1)
        centred = near - jnp.average(near, weights=own)
        return centred - row_total(ridge_start(columns, centred, own))

    spare = 1 - FREEDOM * len(columns) / jnp.sum(weights > 0, dtype=y.dtype)
    return lax.fori_loop(0, _REWEIGHTINGS, refit, near), jnp.maximum(spare, 0.25) ** -0.5
