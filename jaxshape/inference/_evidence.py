"""What the residuals say of changes to one curve: where its jumps may lie, and what it missed."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxshape._base.floats import divide
from jaxshape._base.scans import add_by_label, following, take
from jaxshape.inference._chances import chosen, uniform
from jaxshape.inference._grid import Grid
from jaxshape.inference._model import Model

# Detail is sought within these shares of the range, and needs so many standard deviations.
_REACHES, _CLEAR = np.array([0.005, 0.02, 0.08, 1]), 3.5
# The likelihood of a jump's place is raised to this power, as one wild row can mislead it.
_TEMPER = 0.1
# A skew is held within this size. A change counts for at most so much on a link's scale.
_MOST_SKEW, _LARGEST_CHANGE = 0.998, 30


class Evidence(NamedTuple):
    """The model's curve and its residuals, on that curve's grid."""

    values: Float[Array, " G"]
    precision: Float[Array, " G"]  # of each point's mean residual
    pull: Float[Array, " G"]  # that mean, times its precision
    detail: Float[Array, " G"]  # the standard deviation of what lies between the spline's knots
    skew: Float[Array, " G"] | None  # as in `Expansion`, at whose predictor the values then are

    @classmethod
    def of(cls, model: Model, grid: Grid, values: Float[Array, " G"]) -> Self:
        weights, variance, skew = model.roots**2, model.variance, None
        mass, pull = grid.sums(weights), grid.sums(model.roots * model.residual)
        if model.expansion is not None:
            own, skew = (grid.sums(weights * a) for a in model.expansion)
            values, pull, skew = values - divide(own - pull, mass), own, divide(skew, mass)
        if variance.clustered is not None:
            # Neighbouring residuals may then agree by chance.
            return cls(values, mass / variance.overall, pull / variance.overall, 0 * mass, skew)
        noise = divide(grid.sums(weights * variance.modelled), mass)
        return cls(values, divide(mass, noise), divide(pull, noise), _detail(model, grid), skew)

    def gain(
        self, curves: Float[Array, "k G"], changes: Float[Array, "k G"]
    ) -> tuple[Array, Array]:
        """The log likelihood ratio of each change to its curve; and its energy, in variances."""
        precision, offsets = self.precision[None], curves - self.values[None]
        costs = self._divergence(offsets + changes) - self._divergence(offsets)
        gains = changes * self.pull[None] - precision * costs
        return jnp.sum(gains, axis=1), jnp.sum(changes**2 * precision, axis=1)

    def _divergence(self, offsets: Float[Array, "k G"]) -> Float[Array, "k G"]:
        """Half of each square; or, since a jump is no small change, the binomial's of that skew.

        That is exact for trials, and tends to the Poisson's as the skew tends to one.
        """
        if self.skew is None:
            return offsets**2 / 2
        p = (1 - jnp.minimum(jnp.abs(self.skew), _MOST_SKEW))[None] / 2
        own = jnp.minimum(jnp.where(self.skew[None] < 0, -offsets, offsets), _LARGEST_CHANGE)
        return (jnp.log1p(p * jnp.expm1(own)) - p * own) / (p * (1 - p))


def with_moved_jumps(
    grid: Grid,
    evidence: Evidence,
    fitted: Array,
    heights: Array,
    draws: Float[Array, "B G"],
    key: PRNGKeyArray,
) -> Float[Array, "B G"]:
    """Each jump that the pilot found moves to a gap that is drawn from its posterior."""
    is_gap = (following(grid.x, 0) > grid.x) & following(grid.is_real, False)
    chances = uniform(key, (len(heights), len(draws)), draws.dtype)

    def steps(before: Array) -> Array:
        return ((grid.x[None] > before[:, None]) & grid.is_real[None]).astype(draws.dtype)

    def move(slot: Array, draws: Array) -> Array:
        jump, height, own = take((grid.jumps, heights, chances), slot)
        moves = height * (steps(grid.x) - steps(jump[None]))
        logs = jnp.where(is_gap, _TEMPER * evidence.gain(fitted[None], moves)[0], -jnp.inf)
        return draws + take(moves, chosen(logs, own))

    count = jnp.sum(jnp.isfinite(grid.jumps), dtype=jnp.int32)
    return lax.fori_loop(np.int32(0), count, move, draws)


def _neighbours(model: Model, grid: Grid) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """At each distinct x in order: the mean residual times its weight's root, and that root."""
    sums = (model.roots * a for a in (model.residual, model.roots))
    pull, mass = (add_by_label(a, grid.points, len(a)) for a in sums)
    return divide(pull, jnp.sqrt(mass)), jnp.sqrt(mass)


def autocorrelation(model: Model, grid: Grid) -> Float[Array, " 2"]:
    """That of the residuals at neighbouring x, and its size in standard errors."""
    residual = _neighbours(model, grid)[0]
    products = residual * following(residual, 0)
    sizes = jnp.stack([jnp.sum(residual**2), jnp.sqrt(jnp.sum(products**2))])
    return divide(jnp.full(2, products.sum()), sizes)


def _detail(model: Model, grid: Grid) -> Float[Array, " G"]:
    """Where neighbouring residuals clearly agree, their covariance is a variance of the curve's."""
    residual, roots = _neighbours(model, grid)
    cell = jnp.zeros_like(grid.cell).at[grid.points].max(grid.cell, mode="drop")
    products, masses = residual * following(residual, 0), roots * following(roots, 0)
    terms = products, products**2, masses
    sums, squares, masses = (add_by_label(a, cell, len(grid.x)) for a in terms)
    distance = jnp.abs(grid.place[None] - grid.place[:, None])

    def variance(reach: Array) -> Array:
        near = (distance <= reach).astype(reach.dtype)
        own = near @ sums
        return jnp.where(own > _CLEAR * jnp.sqrt(near @ squares), divide(own, near @ masses), 0)

    return (
        jnp.sqrt(lax.map(variance, jnp.asarray(_REACHES, roots.dtype)).max(axis=0)) * grid.is_real
    )
