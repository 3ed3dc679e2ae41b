"""Draws: a batch of fits, each of which the rows allow as the truth.

The coefficients come from Student's law around the linear model's, in pairs of opposite sign. Each
curve then gets its sharp features, and is projected on its constraint if it has one. An interval
for anything is then a pair of quantiles over the draws.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxshape._base.floats import divide, from_limits
from jaxshape._base.scans import indices, take
from jaxshape._solvers.constrained.constraint import Constraint
from jaxshape._solvers.constrained.projection import project
from jaxshape._solvers.ties import Points, sort_column
from jaxshape.inference._chances import normal, student
from jaxshape.inference._evidence import Evidence, with_moved_jumps
from jaxshape.inference._grid import Grid
from jaxshape.inference._model import Model
from jaxshape.inference._plan import JUMPS, GroupSizes, Plan
from jaxshape.inference._sharpening import sharpened
from jaxshape.losses._negative_binomial import NegativeBinomial
from jaxshape.procedures._standard import Standard
from jaxshape.procedures._standard_loss import reported
from jaxshape.results._fit import Fit
from jaxshape.shapes._bivariate import Bivariate
from jaxshape.shapes._by import By
from jaxshape.shapes._categorical import Categorical, FactorCurve
from jaxshape.shapes._drawn import Drawn
from jaxshape.shapes._monotone import MonotoneCurve
from jaxshape.shapes._periodic import CycleCurve, Periodic
from jaxshape.shapes._with_missing import CurveWithMissing
from jaxshape.shapes.additive._additive import SumCurve
from jaxshape.shapes.additive._terms import Groups
from jaxshape.shapes.constrained._curve import ConstrainedCurve
from jaxshape.shapes.protocols._shape import Shape

# No point of a projection counts for less than this share of the most precise.
_LEAST_VARIANCE = 1e-4
# Where a convex curve is straight, a projection bends every draw the same way. More spread than the
# model's makes up for that, and the projection takes most of it back.
_SPREAD_IF_BENT = 1.3


def draw_terms(
    plan: Plan, rows: Standard, model: Model, key: PRNGKeyArray
) -> tuple[Float[Array, " B"], Float[Array, "d B G"], dict[int, Array]]:
    """The constant of each draw, its terms on their grids, and the values of its paired terms.

    A lone term holds the constant.
    """
    keys, bounds = jax.random.split(key, 1 + len(plan.terms)), plan.bounds(rows.y_unit)
    errors = student(keys[0], plan.draws, len(model.spread), model.variance.spare) @ model.spread.T
    coefficients = model.coefficients[None] + errors

    def terms_at(coefficients: Array) -> Array:
        terms = jnp.stack([model.on_grid(plan, j, coefficients) for j in range(len(plan.terms))])
        return terms + coefficients[None, ..., :1] if plan.is_lone else terms

    fitted, values = terms_at(model.coefficients), terms_at(coefficients)
    if plan.is_likelihood and plan.is_lone and plan.is_curve(0):
        values = _as_wilson(fitted[:, None], values, rows.loss.limits)  # type: ignore[attr-defined]
    for constraint in dict.fromkeys(map(plan.constraint, plan.curves)):
        own = np.array([j for j in plan.curves if plan.constraint(j) == constraint], np.int32)
        ends = np.array([[plan.own(j).stop - plan.takes_missing] for j in own])
        heights = model.coefficients[ends + np.arange(-JUMPS, 0)]
        parts = take((model.grids, model.freedom, fitted, values), jnp.asarray(own))
        finish = functools.partial(_finished, model, constraint, bounds, plan.endogenous is None)
        values = values.at[own].set(lax.map(finish, _Curve(*parts, heights, keys[1 + own])))
    pairs = {j: model.pairs[j].values(coefficients[:, plan.own(j)]) for j in plan.pairs}
    for j in (j for j in pairs if isinstance(plan.terms[j], By)):
        pairs[j] = _each_group(plan, model, j, pairs[j], keys[1 + j])
    return coefficients[:, 0], values, pairs


def _as_wilson(fitted: Array, draws: Float[Array, "d B G"], limits: Array) -> Array:
    """This turns Wald's interval into Wilson's, which stays sensible where there are no events.

    There a level model lies one Newton step, which is one, past the loss's limit. A sloping one
    runs on, with no ground in the rows. That is taken back from a draw that leans toward them.
    """
    errors = 2 * jnp.arcsinh((draws - fitted) / 2)
    back = jnp.clip(fitted, limits[0] - 1, limits[1] + 1) - fitted
    share = jnp.clip(divide(jnp.sign(back) * errors, errors.std(axis=1, keepdims=True)), 0, 1)
    return fitted + errors + share * back


def _each_group(
    plan: Plan, model: Model, j: int, draws: Float[Array, "B G M"], key: PRNGKeyArray
) -> Float[Array, "B G M"]:
    """Few groups' curves are finished as any curve is. Those of many only keep their constraint."""
    block: Any = model.pairs[j]
    own, constraint = model.coefficients[None, plan.own(j)], plan.constraint(j)
    jumps, unbounded = GroupSizes.of(plan.terms[j]).jumps, jnp.array([-jnp.inf, jnp.inf], own.dtype)  # type: ignore[arg-type]
    if not jumps and constraint == Constraint():
        return draws

    def finish(parts: tuple[Array, ...]) -> Array:
        group, fitted, draws, coefficients, key = parts
        fitted, draws = jnp.pad(fitted, (0, 1)), jnp.pad(draws, [(0, 0), (0, 1)])
        if not jumps:
            held = _projection(constraint, unbounded, block.design.nodes, draws[:, :-1].var(axis=0))
            return held(draws)[:, :-1]
        heights = jnp.pad(coefficients[-jumps:], (0, JUMPS - jumps))
        curve = _Curve(block.grid(group), block.freedom, fitted, draws, heights, key)
        return _finished(model, constraint, unbounded, True, curve)[:, :-1]

    count = draws.shape[1]
    parts = indices(count), block.values(own)[0], draws.swapaxes(0, 1), block.split(own)[1][0]
    return lax.map(finish, (*parts, jax.random.split(key, count))).swapaxes(0, 1)


class _Curve(NamedTuple):
    grid: Grid
    freedom: Float[Array, ""]
    fitted: Float[Array, " G"]
    draws: Float[Array, "B G"]
    heights: Float[Array, " J"]  # of its jumps
    key: PRNGKeyArray


def _finished(
    model: Model, constraint: Constraint, bounds: Array, is_exogenous: bool, curve: _Curve
) -> Array:
    """A projection would round off a sharpening's own end, so one also comes before it.

    Where x is correlated with the noise, the residuals are no evidence of a sharp feature.
    """
    grid, draws, keys = curve.grid, curve.draws, jax.random.split(curve.key, 3)
    held = _projection(constraint, bounds, grid.x[:-1], jnp.var(draws[:, :-1], axis=0))
    if constraint.bend:
        draws = curve.fitted[None] + _SPREAD_IF_BENT * (draws - curve.fitted[None])
    if not is_exogenous:
        return held(draws)
    evidence, is_free = Evidence.of(model, grid, curve.fitted), constraint == Constraint()
    draws = with_moved_jumps(grid, evidence, curve.fitted, curve.heights, draws, keys[0])
    draws += normal(keys[1], (len(draws), 1), draws.dtype) * evidence.detail[None]
    return held(sharpened(grid, evidence, curve.freedom, held(draws), keys[2], is_free=is_free))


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


def as_fits(
    plan: Plan,
    rows: Standard,
    model: Model,
    constant: Array,
    values: Array,
    pairs: dict[int, Array],
) -> Fit:
    """The draws as a batch of fits."""
    masses = jax.vmap(lambda grid: grid.sums(rows.weights))(model.grids)[: len(values)]
    masses /= masses.sum(axis=1, keepdims=True)
    terms = [*map(_as_drawn, plan.terms)]
    shape, zero = plan.joined(terms), jnp.zeros_like(rows.exponent)
    loss = reported(rows.loss, rows.y_unit.exponent)
    if isinstance(loss, NegativeBinomial):
        # It is not drawn, so it must not seem to have an interval.
        loss = loss._holding(theta=jnp.nan * loss.theta)

    def curve(term: Shape, x: Array, values: Array, mean: Array, missing: Array) -> Any:
        own: Any = MonotoneCurve(x[:-1], values[:-1], 0 * mean)
        if isinstance(term, Categorical):
            own = FactorCurve(own.x, own.values, mean)
        if isinstance(term, Periodic):
            own = CycleCurve(
                ConstrainedCurve(own.x, own.values, jnp.array([-jnp.inf, jnp.inf], x.dtype))
            )
        return CurveWithMissing(own, values[-1], missing > 0) if plan.takes_missing else own

    def one(constant: Array, values: Array, pairs: dict[int, Array]) -> Fit:
        means = jnp.sum(masses * values, axis=1)
        paired: dict[int, Any] = {}
        for j, own in pairs.items():
            paired[j], mean = model.pairs[j].curve(own)
            means = means.at[j].set(mean)

        def of_group(columns: tuple[int, ...]) -> Any:
            if columns[0] in paired:
                return jax.tree.map(lambda *own: jnp.stack(own), *map(paired.get, columns))
            parts = (a[np.array(columns)] for a in (model.grids.x, values, means, masses[:, -1]))
            return jax.vmap(functools.partial(curve, terms[columns[0]]))(*parts)

        grouped = tuple(map(of_group, Groups.of(terms).columns))
        whole = jax.tree.map(lambda a: a[None], SumCurve(constant + means.sum(), means, grouped))
        curves = grouped[0] if plan.is_lone else whole
        record = zero + jnp.nan * constant, zero + 1, rows.status, None, rows.count, curves
        return Fit(*record, rows.x_unit, rows.y_unit, shape, loss=loss, _extrapolate="linear")

    return jax.vmap(one, (0, 1, 0))(constant, values, pairs)


def _as_drawn(term: Shape) -> Shape:
    if isinstance(term, By):
        return dataclasses.replace(term, shape=_as_drawn(term.shape))
    return term if isinstance(term, Categorical | Periodic | Bivariate) else Drawn()
