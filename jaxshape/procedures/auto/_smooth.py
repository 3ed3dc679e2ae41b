"""`Auto`'s smooth fits of one column: posterior means inside the cones of orders 1 and 2.

They are weighed against one another by their evidence, which varies far less than a held-out error
does. So they need no halves, and are fitted once, to all the rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxshape._base.floats import divide, from_limits
from jaxshape._base.scans import take
from jaxshape._compile.staging import minor_stage, stage
from jaxshape._solvers.constrained.penalised_spline import Layout, unit_range
from jaxshape._solvers.posterior.design import Design, evened, product
from jaxshape._solvers.posterior.gauss_newton import modes
from jaxshape._solvers.posterior.kinks import Kinked, kinked_modes, kinked_priors
from jaxshape._solvers.posterior.laplace import Modes
from jaxshape._solvers.posterior.priors import Prior, priors
from jaxshape._solvers.ties import Axis
from jaxshape.procedures.auto._climb import Column
from jaxshape.procedures.auto._samples import Samples
from jaxshape.selection._residual_pattern import pattern_in

# The orders that have smooth fits.
SMOOTH_ORDERS = 1, 2
# No prior is right, so a fit's weight is its evidence to the power of one over this.
_TEMPERATURE = 1.3
# The logarithm of a constant's odds against a line.
_CONSTANT_ODDS = -2.5
# No row is taken to have more than this share in its own fitted value.
_MOST_LEVERAGE = 0.9
# Weights below this are too small to divide by.
_NEGLIGIBLE = 1e-12
# The rest were set on the tuning curves of `benchmarks/curves.py`. The projections get half the
# weight where they lead by the first deviance. Their odds grow by a factor of e with each further
# lead of the second.
_EVEN_LEAD, _SCALE = 14, 3
# Staircases, which no smooth fit can follow, need only this lead.
_EVEN_LEAD_OF_STEPS = 6
# A lead in absolute errors is less sure than one in squares, so it counts for this much less.
_HANDICAP_OF_SIZES = 8
# Projections of higher orders are worth trying if one of order 1 has this lead, if the errors have
# a pattern of so many standard deviations, or if the fixed knots may cost this deviance. Where
# they cost less, trying gained nothing measurable on the tuning curves.
_PROMISING_LEAD, _LEAST_PATTERN, _MOST_COARSENESS = 4, 2, 20


class SmoothFamilies(NamedTuple):
    """For each order and direction, the mean of the smooth fits that belong there."""

    weights: Float[Array, "orders 2"]  # summing to one
    L: Float[Array, "orders 2"]
    errors: Float[Array, "orders 2 n"]


class Smooth(NamedTuple):
    """The mean of all the smooth fits."""

    fit: Float[Array, " n"]
    errors: Float[Array, " n"]  # as if each row had been left out, by an estimate of its leverage
    optimism: Float[Array, " n"]  # those, less the residuals
    coarseness: Float[Array, ""]  # about the deviance that knots in better places would save
    families: SmoothFamilies

    def share_against(self, errors: Array, steps: Array, samples: Samples) -> Float[Array, ""]:
        """Its weight beside a fit with these held-out errors, and this share of staircases."""
        even = _EVEN_LEAD + steps * (_EVEN_LEAD_OF_STEPS - _EVEN_LEAD)
        return jax.nn.sigmoid((even - self._lead_of(errors, samples)) / _SCALE)

    def may_lose(
        self, rivals: Float[Array, "... n"], axis: Axis, samples: Samples
    ) -> Bool[Array, ""]:
        """Whether a projection of a higher order might win, given the errors at order 1."""
        errors = self.errors * jnp.sqrt(samples.weights)
        patterned = pattern_in(take(errors, axis.order), samples.count) > _LEAST_PATTERN
        promising = self._lead_of(rivals, samples).max() > _PROMISING_LEAD
        return patterned | promising | (self.coarseness > _MOST_COARSENESS)

    def _lead_of(self, errors: Float[Array, "... n"], samples: Samples) -> Float[Array, "..."]:
        """The deviance by which these held-out errors are smaller."""
        # In standard units, fits that are exact to three quarters of the digits are equally good.
        tiny = from_limits(errors.dtype, lambda limits: limits.eps**0.75)

        def by_power(power: int) -> Array:
            own, other = (
                jnp.average((jnp.abs(a) + tiny) ** power, -1, samples.weights)
                for a in (self.errors, errors)
            )
            return 2 / power * samples.count.astype(own.dtype) * jnp.log(own / other)

        # With little noise, the squares are mostly those beside a jump, which every fit misses.
        return jnp.maximum(by_power(2), by_power(1) - _HANDICAP_OF_SIZES)


@jax.tree_util.register_static
class _Orders(tuple[int, ...]):
    def smooth(self) -> list[Prior]:
        return [prior for prior in priors() if _order_of(prior) in self]

    def priors(self) -> list[Prior | Kinked]:
        return [*self.smooth(), *(kinked_priors() if 2 in self else [])]


def _order_of(prior: Prior | Kinked) -> int:
    """A peak on a line has no order of its own among the members, so it counts by its bend."""
    return prior.order or 2


def smooth_fits(
    orders: tuple[int, ...], column: Column, targets: Array, samples: Samples
) -> Smooth:
    """With other columns, a row's target is what their held-out predictions leave of its y."""
    design, x, target = _design(column, targets, samples)
    found = [_modes(_Orders(orders), design, samples.count)]
    found += _kinked_modes(design, samples.count) if 2 in orders else []
    return _averaged(_Orders(orders), design, found, column, x, target, samples)


@minor_stage
def _design(column: Column, targets: Array, samples: Samples) -> tuple[Design, Array, Array]:
    points = jax.tree.map(lambda a: a[-1], column.points)
    x = jnp.clip(unit_range(points.x, column.x), 0, 1)
    target = samples.held_out(targets)
    return Design.of(evened(Layout.of(points).knots), x, target, samples.weights), x, target


@stage
def _modes(orders: _Orders, design: Design, rows: Array) -> Modes:
    return modes(design, orders.smooth(), rows.astype(design.target.dtype)).averaged(_TEMPERATURE)


@stage
def _kinked_modes(design: Design, rows: Array) -> list[Modes]:
    found = kinked_modes(design, kinked_priors(), rows.astype(design.target.dtype))
    return [own.averaged(_TEMPERATURE) for own in found]


@minor_stage
def _averaged(
    orders: _Orders,
    design: Design,
    found: list[Modes],
    column: Column,
    x: Array,
    target: Array,
    samples: Samples,
) -> Smooth:
    rows = samples.count.astype(x.dtype)
    logs, curved, freedoms = _posterior(design, found, orders.priors(), rows)
    weights = jax.nn.softmax(logs)
    freedom = jnp.sum(weights[2:] * freedoms)
    tilted = np.array([False, True, *(prior.tilted for prior in orders.priors())], x.dtype)
    slopes = curved + (tilted * design.best_tilts(curved))[:, None]
    fits = design.values(slopes, x)
    mean = jnp.sum(weights[:, None] * fits, axis=0)
    precision = rows / (samples.mean_loss(target - mean) + design.rest / rows)

    of_tilt = jnp.sum(tilted * weights) * design.standard(x) ** 2
    leverage = samples.weights * (1 + of_tilt + freedom)
    inflation = 1 / (1 - jnp.minimum(leverage, _MOST_LEVERAGE))
    errors = inflation[None] * (target[None] - fits)

    shares, Ls = _by_family(orders, design.knots, weights, curved, slopes)
    span = column.points.x[-1, -1] - column.points.x[-1, 0]
    totals = shares.sum(axis=2)
    totals = jnp.where(totals > _NEGLIGIBLE, totals, 0)
    shares = divide(shares, totals[..., None])
    L = divide(jnp.sum(shares * Ls[None], axis=2), jnp.stack([span**k for k in orders])[:, None])
    families = SmoothFamilies(totals, L, product(shares, errors))
    # That measure suits curves that round a kink off, so the priors of a few kinks stay out of it.
    rounded = jax.nn.softmax(logs[: 2 + len(orders.smooth())])
    blunt = jnp.sum(rounded[:, None] * curved[: len(rounded)], axis=0)
    coarseness = precision * design.coarseness(blunt)
    own, optimism = inflation * (target - mean), (inflation - 1) * (target - mean)
    return Smooth(mean, own, optimism, coarseness, families)


def _by_family(
    orders: _Orders, knots: Array, weights: Array, curved: Array, slopes: Float[Array, "fits K+1"]
) -> tuple[Float[Array, "orders 2 fits"], Float[Array, "2 fits"]]:
    """The fits' weights, each in the direction where its L is smaller; and its L in both."""
    order = np.array([orders[0]] * 2 + [_order_of(prior) for prior in orders.priors()])
    # Without the tilt, a line's bend is exactly zero, and so it counts for both directions.
    bends = jnp.pad(jnp.diff(curved) / jnp.diff(knots)[None], [(0, 0), (0, 1)], "edge")
    derivatives = jnp.where(order[:, None] == 1, slopes, bends)
    Ls = jnp.stack([-derivatives.min(axis=1), derivatives.max(axis=1)])
    shares = weights[None] * (1 + jnp.sign(Ls[::-1] - Ls)) / 2
    return jnp.where(np.equal.outer(orders, order)[:, None], shares[None], 0), Ls


def _posterior(
    design: Design, found: list[Modes], own: list[Prior | Kinked], rows: Array
) -> tuple[Float[Array, " fits"], Float[Array, "fits K+1"], Float[Array, " priors"]]:
    """The log weights and untilted slopes of a constant, a line and each prior; and its freedom."""
    slopes, evidence, freedom = map(jnp.concatenate, zip(*found, strict=True))
    evidence = jnp.concatenate([jnp.pad(design.constant_evidence(rows)[None], (0, 1)), evidence])
    odds = np.array([_CONSTANT_ODDS, 0, *(prior.log_odds for prior in own)], rows.dtype)
    return evidence / _TEMPERATURE + odds, jnp.pad(slopes, [(2, 0), (0, 0)]), freedom
