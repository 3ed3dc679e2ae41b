"""Draws: a batch of fits, each of which the rows allow as the truth.

The coefficients come from Student's law around the linear model's, in pairs of opposite sign. Each
curve then gets its sharp features, and is projected on its constraint if it has one. An interval
for anything is then a pair of quantiles over the draws.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxshape._base.floats import from_limits
from jaxshape._base.scans import take
from jaxshape._solvers.constrained.constraint import Constraint
from jaxshape._solvers.constrained.projection import project
from jaxshape._solvers.ties import Points, sort_column
from jaxshape.inference._chances import normal, student
from jaxshape.inference._evidence import Evidence, with_moved_jumps
from jaxshape.inference._grid import Grid
from jaxshape.inference._model import Model
from jaxshape.inference._plan import JUMPS, Plan
from jaxshape.inference._sharpening import sharpened
from jaxshape.procedures._standard import Standard
from jaxshape.procedures._standard_loss import reported
from jaxshape.results._fit import Fit
from jaxshape.shapes._categorical import FactorCurve
from jaxshape.shapes._drawn import Drawn
from jaxshape.shapes._monotone import MonotoneCurve
from jaxshape.shapes._with_missing import CurveWithMissing
from jaxshape.shapes.additive._additive import SumCurve, each_component
from jaxshape.shapes.additive._terms import Groups

# No point of a projection counts for less than this share of the most precise.
_LEAST_VARIANCE = 1e-4
# Where a convex curve is straight, a projection bends every draw the same way. More spread than the
# model's makes up for that, and the projection takes most of it back.
_SPREAD_IF_BENT = 1.3


def draw_terms(
    plan: Plan, model: Model, bounds: Array, key: PRNGKeyArray
) -> tuple[Float[Array, " B"], Float[Array, "d B G"]]:
    """The constant of each draw, and its terms on their grids. A lone term holds the constant."""
    keys = jax.random.split(key, 1 + len(plan.terms))
    errors = student(keys[0], plan.draws, len(model.spread), model.variance.spare) @ model.spread.T
    coefficients = model.coefficients[None] + errors

    def terms_at(coefficients: Array) -> Array:
        terms = jnp.stack([model.on_grid(plan, j, coefficients) for j in range(len(plan.terms))])
        return terms + coefficients[None, ..., :1] if plan.is_lone else terms

    fitted, values = terms_at(model.coefficients), terms_at(coefficients)
    if plan.is_likelihood and plan.is_lone and plan.is_curve(0):
        # This turns Wald's interval into Wilson's, which stays sensible where there are no events.
        values = fitted[:, None] + 2 * jnp.arcsinh((values - fitted[:, None]) / 2)
    for constraint in dict.fromkeys(map(plan.constraint, plan.curves)):
        own = np.array([j for j in plan.curves if plan.constraint(j) == constraint], np.int32)
        ends = np.array([[plan.own(j).stop - plan.takes_missing] for j in own])
        heights = model.coefficients[ends + np.arange(-JUMPS, 0)]
        parts = take((model.grids, model.freedom, fitted, values), jnp.asarray(own))
        finish = functools.partial(_finished, model, constraint, bounds)
        values = values.at[own].set(lax.map(finish, _Curve(*parts, heights, keys[1 + own])))
    return coefficients[:, 0], values


class _Curve(NamedTuple):
    grid: Grid
    freedom: Float[Array, ""]
    fitted: Float[Array, " G"]
    draws: Float[Array, "B G"]
    heights: Float[Array, " J"]  # of its jumps
    key: PRNGKeyArray


def _finished(model: Model, constraint: Constraint, bounds: Array, curve: _Curve) -> Array:
    """A projection would round off a sharpening's own end, so one also comes before it."""
    grid, draws, keys = curve.grid, curve.draws, jax.random.split(curve.key, 3)
    evidence = Evidence.of(model, grid, curve.fitted)
    held = _projection(constraint, bounds, grid.x[:-1], jnp.var(draws[:, :-1], axis=0))
    if constraint.bend:
        draws = curve.fitted[None] + _SPREAD_IF_BENT * (draws - curve.fitted[None])
    draws = with_moved_jumps(grid, evidence, curve.heights, draws, keys[0])
    draws += normal(keys[1], (len(draws), 1), draws.dtype) * evidence.detail[None]
    return held(sharpened(grid, evidence, curve.freedom, held(draws), keys[2]))


def _projection(
    constraint: Constraint, bounds: Array, x: Array, variances: Array
) -> Callable[[Array], Array]:
    """A point counts by its precision, so a vague end of a curve cannot drag the rest with it."""
    if constraint == Constraint():
        return lambda draws: draws
    least = (
        from_limits(x.dtype, lambda limits: limits.tiny**0.5) + _LEAST_VARIANCE * variances.max()
    )
    points = Points.of(sort_column(x, jnp.ones(len(x), bool)), least / (least + variances))
    cells = points.row_cells()

    def one(values: Array) -> Array:
        held = project(constraint, points, points.means(values[:-1]), bounds)[0]
        return jnp.append(take(held, cells), values[-1])

    return jax.jit(jax.vmap(one))


def as_fits(plan: Plan, rows: Standard, model: Model, constant: Array, values: Array) -> Fit:
    """The draws as a batch of fits."""
    masses = jax.vmap(lambda grid: grid.sums(rows.weights))(model.grids)
    masses /= masses.sum(axis=1, keepdims=True)
    shape = plan.joined(
        [term if plan.is_factor(j) else Drawn() for j, term in enumerate(plan.terms)]
    )
    loss = reported(rows.loss, rows.y_unit.exponent)
    zero = jnp.zeros_like(rows.exponent)

    def curve(j: Any, is_factor: bool, values: Array, mean: Array) -> Any:
        x, kind = model.grids.x[j, :-1], FactorCurve if is_factor else MonotoneCurve
        own = kind(x, values[j, :-1], mean[j] * is_factor)
        return (
            CurveWithMissing(own, values[j, -1], masses[j, -1] > 0) if plan.takes_missing else own
        )

    def one(constant: Array, values: Array) -> Fit:
        means = jnp.sum(masses * values, axis=1)
        if plan.is_lone:
            curves = curve(0, plan.is_factor(0), values, means)
        else:
            columns = Groups.of(each_component(shape.components, len(means))).columns  # type: ignore[attr-defined]
            grouped = (curve(np.array(j), plan.is_factor(j[0]), values, means) for j in columns)
            curves = SumCurve(constant + means.sum(), means, tuple(grouped))
        curves = jax.tree.map(lambda a: a[None], curves)
        record = zero + jnp.nan * constant, zero + 1, rows.status, None, rows.count, curves
        return Fit(*record, rows.x_unit, rows.y_unit, shape, loss=loss, _extrapolate="linear")

    return jax.vmap(one, (0, 1))(constant, values)
