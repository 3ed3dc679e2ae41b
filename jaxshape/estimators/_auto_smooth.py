"""`Auto`'s smooth fits of one column: posterior means inside the cones of orders 1 and 2.

They are weighed against one another by their evidence, which varies far less than a held-out error
does. So they need no halves, and are fitted once, to all the rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxshape._base.floats import divide, from_limits
from jaxshape._base.scans import cumsum, indices, take
from jaxshape._base.staging import minor_stage, stage
from jaxshape._solvers.constrained.penalised_spline import Layout, unit_range
from jaxshape._solvers.posterior.design import Design, evened
from jaxshape._solvers.posterior.gauss_newton import Modes, modes
from jaxshape._solvers.posterior.priors import Prior, priors
from jaxshape._solvers.ties import Axis
from jaxshape.estimators._auto_climb import Column
from jaxshape.estimators._auto_samples import Samples

# The orders that have smooth fits.
SMOOTH_ORDERS = 1, 2
# No prior is right, so a fit's weight is its evidence to the power of one over this.
_TEMPERATURE = 1.3
# The logarithm of a constant's odds against a line. The line also pays for its slope, as in BIC.
_CONSTANT_ODDS = -2.5
# No row is taken to have more than this share in its own fitted value.
_MOST_LEVERAGE = 0.9
# Weights below this are too small to divide by.
_NEGLIGIBLE = 1e-12
# The projections get half the weight where they lead by this deviance, or by the second if they are
# staircases, which no smooth fit can follow. Their odds grow by a factor of e with each further
# lead of the third. All were set on the tuning curves of `benchmarks/curves.py`.
_EVEN_LEAD, _EVEN_LEAD_OF_STEPS, _SCALE = 18, 6, 3
# Projections of higher orders are worth trying if one of order 1 has this lead, if the errors have
# a pattern of so many standard deviations, or if the smooth fits use so many coefficients that
# their knots may be too few.
_PROMISING_LEAD, _LEAST_PATTERN, _MOST_FREEDOM = 4, 2, 18


class Smooth(NamedTuple):
    """For each order and direction, the mean of the smooth fits that belong there."""

    weights: Float[Array, "orders 2"]  # summing to one
    L: Float[Array, "orders 2"]
    fits: Float[Array, "orders 2 n"]
    # Each row's leave-one-out error, by the leverage of the whole mean.
    errors: Float[Array, "orders 2 n"]
    optimism: Float[Array, " n"]  # the mean's leave-one-out error, less its residual
    freedom: Float[Array, ""]

    def mean(self, values: Float[Array, "orders 2 n"]) -> Float[Array, " n"]:
        return jnp.sum(self.weights[..., None] * values, axis=(0, 1))

    def share_against(self, loss: Array, steps: Array, samples: Samples) -> Float[Array, ""]:
        """The weight of the mean beside a fit with this held-out loss and share of staircases."""
        even = _EVEN_LEAD + steps * (_EVEN_LEAD_OF_STEPS - _EVEN_LEAD)
        return jax.nn.sigmoid((even - self._lead_of(loss, samples)) / _SCALE)

    def may_lose(self, loss: Array, axis: Axis, samples: Samples) -> Bool[Array, ""]:
        """Whether a projection of a higher order might win, if one of order 1 has this loss."""
        errors = lax.stop_gradient(self.mean(self.errors) * jnp.sqrt(samples.weights))
        patterned = _pattern_in(take(errors, axis.order), samples.count) > _LEAST_PATTERN
        promising = self._lead_of(loss, samples) > _PROMISING_LEAD
        return patterned | promising | (self.freedom > _MOST_FREEDOM)

    def _lead_of(self, loss: Array, samples: Samples) -> Float[Array, ""]:
        own = samples.mean_loss(self.mean(self.errors))
        # In standard units, fits that are exact to three quarters of the digits are equally good.
        tiny = from_limits(loss.dtype, lambda limits: limits.eps**1.5)
        return lax.stop_gradient(
            samples.count.astype(loss.dtype) * jnp.log((own + tiny) / (loss + tiny))
        )


def _pattern_in(errors: Float[Array, " n"], count: Array) -> Float[Array, ""]:
    """How much more sums of neighbours vary than those of noise do, at the worst of many widths."""
    n, rows = len(errors), count.astype(errors.dtype)
    widths = 2 ** np.arange(1, max(n.bit_length() - 4, 2), dtype=np.int32)
    totals = cumsum(errors)
    sums = take(totals, indices(n)[None] + widths[:, None]) - totals[None]
    sizes = widths.astype(errors.dtype)
    excess = divide(jnp.sum(sums**2, axis=1), sizes * jnp.sum(errors**2)) - 1
    return jnp.max(excess * jnp.sqrt(3 * rows / (4 * sizes)))


@jax.tree_util.register_static
class _Orders(tuple[int, ...]):
    def priors(self) -> list[Prior]:
        return [prior for prior in priors() if _order_of(prior) in self]


def _order_of(prior: Prior) -> int:
    """A peak on a line has no order of its own among the members, so it counts by its bend."""
    return prior.order or 2


def smooth_fits(
    orders: tuple[int, ...], column: Column, targets: Array, samples: Samples
) -> Smooth:
    """With other columns, a row's target is what their held-out predictions leave of its y."""
    design, x, target = _design(column, targets, samples)
    found = _modes(_Orders(orders), design, samples.count)
    return _averaged(_Orders(orders), design, found, column, x, target, samples)


@minor_stage
def _design(column: Column, targets: Array, samples: Samples) -> tuple[Design, Array, Array]:
    points = jax.tree.map(lambda a: a[-1], column.points)
    x = lax.stop_gradient(jnp.clip(unit_range(points.x, column.x), 0, 1))
    target = samples.held_out(targets)
    return Design.of(evened(Layout.of(points).knots), x, target, samples.weights), x, target


@stage
def _modes(orders: _Orders, design: Design, rows: Array) -> Modes:
    return modes(design, orders.priors(), rows.astype(design.target.dtype))


@minor_stage
def _averaged(
    orders: _Orders,
    design: Design,
    found: Modes,
    column: Column,
    x: Array,
    target: Array,
    samples: Samples,
) -> Smooth:
    rows, own = samples.count.astype(x.dtype), orders.priors()
    weights, slopes, freedom = _posterior(design, found, own, rows)
    order = np.array([orders[0]] * 2 + [_order_of(prior) for prior in own])
    tilts = design.best_tilts(slopes) * (np.arange(len(order)) > 0).astype(x.dtype)

    # Each fit counts for the direction in which it needs the smaller L.
    bends = jnp.pad(jnp.diff(slopes) / jnp.diff(design.knots)[None], [(0, 0), (0, 1)], "edge")
    slopes += tilts[:, None]
    derivatives = lax.stop_gradient(jnp.where(order[:, None] == 1, slopes, bends))
    Ls = jnp.stack([-derivatives.min(axis=1), derivatives.max(axis=1)])
    sides = (1 + jnp.sign(Ls[::-1] - Ls)) / 2
    shares = jnp.where(np.equal.outer(orders, order)[:, None], (sides * weights[None])[None], 0)
    totals = shares.sum(axis=2)
    shares = divide(shares, totals[..., None] * (totals[..., None] > _NEGLIGIBLE))

    span = lax.stop_gradient(column.points.x[-1, -1] - column.points.x[-1, 0])
    L = divide(jnp.sum(shares * Ls[None], axis=2), jnp.stack([span**k for k in orders])[:, None])
    means = jnp.sum(shares[..., None] * slopes[None, None], axis=2)
    fits = design.values(means.reshape(totals.size, -1), x).reshape(*totals.shape, -1)
    mean = jnp.sum(totals[..., None] * fits, axis=(0, 1))
    # By Tweedie's formula, doubt about which fit is right adds to a row's leverage.
    doubt = jnp.sum(weights[:, None] * (design.values(slopes, x) - mean[None]) ** 2, axis=0)
    doubt *= rows / (samples.mean_loss(target - mean) + design.rest / rows)
    leverage = samples.weights * (1 + (1 - weights[0]) * design.standard(x) ** 2 + freedom + doubt)
    kept = lax.stop_gradient(1 - jnp.minimum(leverage, _MOST_LEVERAGE))
    residuals = target[None, None] - fits
    optimism = (target - mean) * (1 / kept - 1)
    return Smooth(totals, L, fits, residuals / kept[None, None], optimism, freedom)


def _posterior(
    design: Design, found: Modes, own: list[Prior], rows: Array
) -> tuple[Float[Array, " fits"], Float[Array, "fits K+1"], Float[Array, ""]]:
    """The weights and untilted slopes of a constant, a line and each prior; and their freedom."""
    about_line = design.rest + jnp.sum(design.target**2)
    constant = (jnp.log(rows) - (rows - 1) * jnp.log1p(design.y_parts[1] ** 2 / about_line)) / 2
    logs = found.evidence / _TEMPERATURE
    odds = np.array([prior.log_odds for prior in own], rows.dtype)
    straight = jnp.stack([constant / _TEMPERATURE + _CONSTANT_ODDS, jnp.zeros_like(constant)])
    weights = jax.nn.softmax(jnp.concatenate([straight, jax.nn.logsumexp(logs, axis=1) + odds]))
    amplitudes = jax.nn.softmax(logs, axis=1)
    slopes = jnp.pad(jnp.sum(amplitudes[..., None] * found.slopes, axis=1), [(2, 0), (0, 0)])
    return weights, slopes, jnp.sum(weights[2:, None] * amplitudes * found.freedom)
