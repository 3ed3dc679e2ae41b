"""The last step of a penalised fit: each stand-in's values are projected on its term's cone.

A `Monotone` term takes the least L whose class holds the values. A higher derivative of them is
huge wherever two of the spline's pieces meet, so there L rises from zero until the projection is
nearer to the values than a share of their noise. So it does for a surface. An L that was given is
used as it is.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxshape._base.floats import divide, from_limits, largest_size
from jaxshape._base.mapping import over_directions
from jaxshape._base.ordering import count_below
from jaxshape._base.scans import add_by_label, select
from jaxshape._base.sums import total
from jaxshape._compile.staging import stage
from jaxshape._io.status import Status, worst
from jaxshape._solvers.beams import Warp
from jaxshape.procedures.penalised._pooled_curves import Pooled, PooledCurves
from jaxshape.procedures.penalised._smooth_or_steps import SmoothOrSteps
from jaxshape.procedures.penalised._smooth_surface import Smoothed, SmoothSurface
from jaxshape.procedures.penalised._terms import Sum
from jaxshape.shapes._bivariate import Bivariate, Plane, SurfaceCurve, heights, modes_at
from jaxshape.shapes._by import By, GroupCurves, Grouping
from jaxshape.shapes._monotone import Monotone
from jaxshape.shapes._multi_convex import MultiConvex
from jaxshape.shapes._with_missing import CurveWithMissing, WithMissing, unwrapped
from jaxshape.shapes.additive._additive import period_of
from jaxshape.shapes.additive._terms import Terms
from jaxshape.shapes.constrained._shape import Constrained
from jaxshape.shapes.protocols._penalised import Penalised
from jaxshape.shapes.protocols._shape import Rows, Shape
from jaxshape.shapes.protocols._term import smooth, smoother_of
from jaxshape.shapes.protocols._vector_L import L_shape, fit_known

# Each try doubles the number of turns that L allows. So many resolve nine decades of x.
_MOST_TRIES = 32
# The projection of a curve may miss the values by this share of one coefficient's variance, and
# that of a surface by this share of the variance of all its coefficients.
_NEAR_ENOUGH, _NEAR_ENOUGH_IN_ALL = 0.25, 0.1
# A surface is projected at so many places along each column. A convex one takes cubic time.
_SIDE, _CONVEX_SIDE = 32, 16
# A node or place that has no row counts for this share of the mean.
_IF_EMPTY = 0.01
# An error of the solver counts for nothing below this share of the miss that is allowed.
_NEGLIGIBLE = 0.01


def with_stand_ins(terms: Terms, *, clustered: bool, credit: float = 0) -> Terms:
    """Rows that have a season are a series, and so may depend on their neighbours too."""
    independent = not clustered and not any(map(period_of, terms.groups.shapes))
    return terms.with_shapes(
        functools.partial(_stand_in_for, independent=independent, credit=credit)
    )


def _stand_in_for(shape: Shape, *, independent: bool, credit: float) -> Shape:
    """A term that has a penalty stands for itself."""
    if isinstance(shape, WithMissing):
        return WithMissing(_stand_in_for(shape.shape, independent=independent, credit=credit))
    if isinstance(shape, By):
        return PooledCurves(shape)
    if isinstance(shape, Bivariate):
        return SmoothSurface()
    if isinstance(shape, Penalised):
        return shape
    return SmoothOrSteps(shape.directions if shape.order == 1 else (1, -1), independent, credit)


class _Projection(NamedTuple):
    curve: PyTree
    status: Int[Array, ""]
    L: Float[Array, ""]
    direction: Int[Array, ""]
    values: Float[Array, " n"]


def on_the_cones(
    terms: Terms, state: Sum, weights: Array, working: Array, known: Array | None
) -> Sum:
    """Each stand-in gives way to its own term. The `working` weights say which rows are precise."""
    if all(isinstance(unwrapped(shape), Penalised) for shape in terms.groups.shapes):
        return state
    return _projected(terms, state, weights, working, known)


@stage
def _projected(terms: Terms, state: Sum, weights: Array, working: Array, known: Any) -> Sum:
    def project(shape: Shape, design: PyTree, x: Array, curve: Any, own: Any) -> PyTree:
        values, L, direction, candidates, known = own
        if isinstance(unwrapped(shape), Penalised):
            return curve, jnp.int32(Status.OK), L, direction, values, candidates
        if isinstance(shape, By):
            found = _groups(shape, design, curve, known)
        elif isinstance(shape, Bivariate):
            found = _surface(shape, design, curve, working, known)
        else:
            own = curve.own if isinstance(curve, CurveWithMissing) else curve
            smoother = smoother_of(shape, design, x, weights, None)
            found = on_its_cone(
                shape, smoother, (own.x, own.values, own.noise), values, working, known
            )
        return *found, candidates + found.L

    groups, fit, choice = terms.groups, state.fit, state.choice
    own = groups.split((fit.values, choice.L, choice.direction, choice.candidates, known))
    curves, statuses, *chosen = zip(
        *groups.map(project, terms.designs, terms.x, fit.curves, own), strict=True
    )
    L, direction, values, candidates = map(groups.join, chosen)
    return state._replace(
        fit=fit._replace(curves=curves, values=values, status=worst(fit.status, *statuses)),
        choice=choice._replace(L=L, direction=direction, candidates=candidates),
    )


def on_its_cone(
    shape: Shape, smoother: PyTree, denoised: Any, y: Array, weights: Array, known: Array | None
) -> _Projection:
    """`denoised` is some sorted points, the values there, and their mean's variance."""
    x, values, noise = denoised

    def at(L: Array, direction: Array) -> _Projection:
        (curve, status), fitted = smooth(shape, smoother, None, y, L, direction)
        return _Projection(curve, jnp.asarray(status, jnp.int32), L, direction, fitted)

    def in_best_direction(L: Array) -> _Projection:
        each = over_directions(functools.partial(at, L), shape.directions)
        misfits = jax.vmap(total)(weights[None] * (each.values - y[None]) ** 2)
        # Rounding must not choose between two that both hold the values.
        best = jnp.argmax(misfits <= misfits.min() + total(weights) * _rounding(y) ** 2)
        return jax.tree.map(lambda a: a[best], each)

    order = shape.order or 1
    if order == 1 and isinstance(unwrapped(shape), Monotone):
        L, direction = _least_bound(x, values, shape.directions)
        return at(L, direction) if known is None else in_best_direction(_unless(known, L))
    unit = divide(math.factorial(order) * jnp.ptp(values), (x[-1] - x[0]) ** order)
    return _first_near(in_best_direction, unit, order, y, weights, _NEAR_ENOUGH * noise, known)


def _unless(known: Array | None, L: Array) -> Array:
    return L if known is None else jnp.where(jnp.isnan(known), L, known)


def _rounding(values: Array) -> Array:
    return from_limits(values.dtype, lambda limits: 64 * limits.eps) * largest_size(values)


def _least_bound(
    x: Array, values: Array, directions: tuple[int, ...]
) -> tuple[Array, Int[Array, ""]]:
    """The least L in any of these directions, less what rounding may have added in a tiny gap."""
    signs, runs, rises = jnp.array(directions, jnp.int32), jnp.diff(x), jnp.diff(values)
    rounding = _rounding(values) / 8
    falls = divide(-signs[:, None].astype(runs.dtype) * rises[None] - rounding, runs[None])
    Ls = jnp.max(jnp.where(runs[None] > 0, falls, -jnp.inf), axis=1, initial=-jnp.inf)
    Ls = jnp.where(runs.any(), Ls, 0)
    return Ls.min(), signs[jnp.argmin(Ls)]


def _first_near(
    at: Callable[[Array], _Projection],
    unit: Array,
    order: int,
    y: Array,
    weights: Array,
    allowed: Array,
    known: Array | None,
) -> _Projection:
    """The projection at the first L that misses y by no more than is `allowed`, in mean square."""
    largest = from_limits(y.dtype, lambda limits: limits.max**0.5)
    tries = _MOST_TRIES if known is None else jnp.where(jnp.isnan(known), _MOST_TRIES, 1)

    @jax.jit
    def attempt(number: Array) -> tuple[Array, _Projection]:
        L = jnp.minimum(unit * jnp.exp2(order * (number.astype(y.dtype) - 1)), largest)
        found = at(_unless(known, jnp.where(number > 0, L, 0)))
        return total(weights * (found.values - y) ** 2) / total(weights), found

    def too_far(state: tuple[Array, PyTree]) -> Bool[Array, ""]:
        number, (misfit, _) = state
        return (number == 0) | ((misfit > allowed + _rounding(y) ** 2) & (number < tries))

    def advance(state: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        (number, best), new = state, attempt(state[0])
        return number + 1, select((number == 0) | (new[0] < best[0]), new, best)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, jnp.int32(0)))
    return lax.while_loop(too_far, advance, (jnp.int32(0), blank))[1][1]


def _with_floor(shares: Array) -> Array:
    return jnp.where(shares.any(), shares + _IF_EMPTY * shares.mean(), 1)


def _groups(term: By, design: Grouping, pooled: Pooled, known: Array | None) -> _Projection:
    """Each group has a direction of its own. The term has the greatest L, and that one's."""
    shape, nodes, values = term.shape, design.nodes, pooled.values
    status, L, direction = jnp.int32(Status.OK), jnp.zeros_like(pooled.noise), jnp.int32(1)
    is_imposed = isinstance(shape, Constrained) and not shape.exact
    if is_imposed or not isinstance(shape, Penalised):
        shape = Constrained(*shape.words, smooth=False) if is_imposed else shape  # type: ignore[attr-defined]
        axis = shape.prepare(nodes, jnp.ones(len(nodes), bool))

        def project(own: tuple[Array, Array]) -> tuple[Any, ...]:
            y, weights = own[0], _with_floor(own[1])
            smoother, denoised = (
                smoother_of(shape, axis, nodes, weights, None),
                (nodes, y, pooled.noise),
            )
            if is_imposed:
                solution, y = smooth(shape, smoother, None, y, L, direction)
                return solution.status, L, direction, y
            return on_its_cone(shape, smoother, denoised, y, weights, known)[1:]

        shares = jnp.vstack([pooled.shares, pooled.shares.sum(axis=0)])
        statuses, Ls, directions, values = lax.map(project, (values, shares))
        status, L, direction = worst(statuses), Ls.max(), directions[jnp.argmax(Ls)]
    curve = GroupCurves(nodes, values, pooled.shares)
    return _Projection(curve, status, L, direction, term.evaluate(curve, design.x))


def _surface(
    term: Bivariate, design: Plane, smoothed: Smoothed, working: Array, known: Array | None
) -> _Projection:
    zero = jnp.zeros_like(smoothed.noise)
    found = _Projection(smoothed.coefficients, jnp.int32(Status.OK), zero, jnp.int32(1), zero)
    if (cone := term.cone) is not None:
        side = _CONVEX_SIDE if isinstance(cone, MultiConvex) else _SIDE
        sides = jax.vmap(Warp.unit_at, (0, None))(
            design.warps, jnp.linspace(0, 1, side, dtype=zero.dtype)
        )
        cells = jax.vmap(count_below)((sides[:, 1:] + sides[:, :-1]) / 2, design.units())
        weights = _with_floor(add_by_label(working, side * cells[0] + cells[1], side**2))
        x = jnp.stack([jnp.repeat(sides[0], side), jnp.tile(sides[1], side)])
        y = heights(smoothed.coefficients, modes_at(design.warps, x))
        rows = Rows(x.T, y, weights / weights.max(), jnp.zeros(2, jnp.int32), jnp.int32(0))
        lattice = cone.prepare(rows.x, weights > 0)

        def at(L: Array) -> _Projection:
            Ls = jnp.full((1, *L_shape(cone, 2)), L)
            (curve, status), signs = jax.tree.map(
                lambda a: a[0], fit_known(cone, lattice, rows, Ls)
            )
            if isinstance(cone, MultiConvex):
                # Its planes are convex however the solver ended, and its gap bounds their error.
                is_close = (status == Status.NOT_CONVERGED) & (curve.gap < _NEGLIGIBLE * allowed)
                status = jnp.where(is_close, Status.OK, status)
            fitted = term.evaluate(SurfaceCurve(design.warps, curve), corners)
            return _Projection(curve, jnp.asarray(status, jnp.int32), L, signs.ravel()[0], fitted)

        corners = jax.vmap(Warp.x_at)(design.warps, x).T
        allowed = _NEAR_ENOUGH_IN_ALL * smoothed.freedom * smoothed.noise
        found = _first_near(at, jnp.ptp(y) / 4, 1, y, weights, allowed, known)
    curve = SurfaceCurve(design.warps, found.curve)
    return found._replace(curve=curve, values=term.evaluate(curve, design.x))
