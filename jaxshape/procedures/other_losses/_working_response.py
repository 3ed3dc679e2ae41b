"""The least-squares problem that stands in for a loss near a given fit.

Its responses are the fit plus one Newton step at each row. Its weights are *expected* curvatures,
which do not depend on a row's own noise, so that each response's variance is inverse to its weight.
Estimators that judge the noise, as REML does, rely on that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jaxshape._base.floats import divide, from_limits
from jaxshape._base.sums import row_total, total
from jaxshape.losses._huber import Huber
from jaxshape.losses._loss import Likelihood
from jaxshape.losses._objective import Objective
from jaxshape.losses._order_statistics import quantiles, typical_size
from jaxshape.losses._quantile import Quantile
from jaxshape.shapes.additive._ridge_start import FREEDOM, ridge_start

# With m rows in the smaller tail, a quantile is smoothed over this share of them, times m**-0.2.
_WINDOW = 1.5
# The ramp is at least this share of what it would be under normal noise.
_LEAST_RAMP = 0.7
# It holds at least so many rows for each coefficient of the fit, if they can be had.
_ROWS_FOR_A_COEFFICIENT = 6
# The local scale of the noise is fitted to sizes that are held within these shares of the typical.
_SIZES = 0.05, 8


class Working(NamedTuple):
    responses: Float[Array, " n"]
    weights: Float[Array, " n"]
    curvature: Float[Array, ""]  # the loss's, in the mean


def working_problem(
    objective: Objective, y: Array, weights: Array, predictor: Array, scale: Array, leverage: Array
) -> Working:
    """`scale` is from `noise_scale`. `leverage` is the last fit's coefficients over its rows."""
    loss, shares = objective.loss, weights / total(weights)
    if isinstance(loss, Quantile):
        y = objective.within_reach(y)
        return _of_quantile(loss.level, y, shares, predictor, scale, leverage)
    slope, curvature = loss.derivatives(y, predictor)
    if isinstance(loss, Huber):
        curvature = jnp.full_like(curvature, jnp.maximum(total(shares * curvature), 0.1))
    else:
        expected = loss.derivatives(loss.inverse_link(predictor), predictor)[1]
        curvature = expected if isinstance(loss, Likelihood) else jnp.maximum(curvature, expected)
        least = jnp.finfo(y.dtype).eps * total(shares * curvature)
        curvature = jnp.maximum(curvature, least + from_limits(y.dtype, lambda of: of.tiny**0.5))
    return Working(predictor - slope / curvature, shares * curvature, total(shares * curvature))


def _of_quantile(
    level: Array, y: Array, shares: Array, predictor: Array, scale: Array, leverage: Array
) -> Working:
    """The pinball loss's slope is a step, which is smoothed to a ramp across nearby residuals.

    The responses are centred on the plain quantile of the scaled residuals. So the smoothing adds
    no bias where the noise has one form and only its scale varies. A fit leans toward its own rows,
    so that quantile is of the residuals that they would have had if left out.
    """
    rows, residual = jnp.sum(shares > 0, dtype=y.dtype), y - predictor
    scaled, tail = residual / scale, jnp.minimum(level, 1 - level)
    window = tail * jnp.minimum(_WINDOW * (rows * tail) ** -0.2, 0.9)
    width = jnp.clip(_ROWS_FOR_A_COEFFICIENT * leverage, 2 * window, 1 - 2 * (tail - window))
    first = jnp.clip(level - width / 2, tail - window, 1 - (tail - window) - width)
    levels = jnp.stack([first, level, first + width])
    (low, centre, high), normal = quantiles(scaled, shares, levels), ndtri(levels) / 0.6745
    # Tied residuals must not close the ramp, nor those of a fit that has come to follow its noise.
    below, _, above = centre + _LEAST_RAMP * (normal - normal[1])
    low, high = jnp.minimum(low, below), jnp.maximum(high, above)
    ramp = jnp.clip(scaled, low, high)
    inside = jnp.maximum(total(shares * (ramp == scaled)), window)
    mean = total(shares * ramp)
    centre += leverage / jnp.maximum(1 - leverage, 0.5) * (centre - mean) / inside
    responses = predictor + scale * (centre + (ramp - mean) / inside)
    density = inside / (high - low) * total(shares / scale)
    return Working(responses, shares * (scale.min() / scale) ** 2, density)


def noise_scale(
    objective: Objective, x: Float[Array, "n *d"], y: Array, weights: Array, predictor: Array
) -> Float[Array, " n"]:
    """The typical residual near each row, which only a quantile needs.

    It is a rough fit to the logarithms of the residuals' sizes, shrunk as James and Stein would.
    """
    if not isinstance(objective.loss, Quantile):
        return jnp.ones_like(y)
    shares, rows = weights / total(weights), jnp.sum(weights > 0, dtype=y.dtype)
    residual = objective.within_reach(y) - predictor
    residual -= quantiles(residual, shares, 0.5)
    typical, columns = typical_size(residual, shares), x.reshape(len(shares), -1).T
    sizes = jnp.log(jnp.clip(jnp.abs(residual) / typical, *_SIZES))
    sizes -= total(shares * sizes)
    trend = row_total(ridge_start(columns, sizes, shares))
    chance = FREEDOM * len(columns) / rows * total(shares * sizes**2)
    kept = jnp.maximum(1 - divide(chance, total(shares * trend**2)), 0)
    return typical * jnp.exp(kept * jnp.clip(trend, sizes.min(), sizes.max()))
