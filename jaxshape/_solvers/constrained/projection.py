"""The exact weighted least squares at the points, under any consistent mix of constraints.

Without a bend, the bounded solution is the unbounded one, clipped. A convex fit that must also be
monotone is half of the convex fit to the points and their mirror image, which is symmetric, and so
is least at the mirror.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxshape._base.floats import divide, held_within
from jaxshape._base.scans import indices, take
from jaxshape._io.status import Status, flag, worst
from jaxshape._solvers.constrained.bounds import within_bounds
from jaxshape._solvers.constrained.constraint import Constraint
from jaxshape._solvers.isotonic.projection import pool
from jaxshape._solvers.isotonic.unimodal import unimodal_values
from jaxshape._solvers.spline.projection import Spline, SplineProblem
from jaxshape._solvers.ties import Points, sort_column


def project(
    constraint: Constraint, points: Points, y: Float[Array, " m"], bounds: Float[Array, " 2"]
) -> tuple[Float[Array, " m"], Int[Array, ""]]:
    """The value at each point, given its mean `y`, and a status. The padding repeats the last."""
    values, status = y, jnp.int32(Status.OK)
    if constraint.bend:
        values, status = _bent(constraint, points, y, bounds)
    elif constraint.trend:
        values = constraint.trend * pool(constraint.trend * y, points.weights, None, None).level
    elif constraint.peak:
        values = unimodal_values(y, points.weights, points.count, bounds)
    return take(
        held_within(values, *bounds), jnp.minimum(indices(len(y)), points.count - 1)
    ), status


class _Bent(NamedTuple):
    values: Float[Array, " m"]
    spline: Spline
    status: Int[Array, ""]


def _bent(constraint: Constraint, points: Points, y: Array, bounds: Array) -> tuple[Array, Array]:
    m, real, copies = len(y), points.weights > 0, 2 if constraint.trend else 1
    if constraint.trend:
        mirror = points.x[0 if constraint.trend == constraint.bend else -1]
        # The points themselves are scaled without rounding, so the fit is convex in their own x.
        x = jnp.concatenate([points.x, mirror + (mirror - points.x)]) / 4
        axis = sort_column(x, jnp.tile(real, 2))

    def posed(y: Array, weights: Array) -> tuple[SplineProblem, Array]:
        """The convex problem, and each point's place in it."""
        weights /= lax.stop_gradient(copies * weights.max())
        if not constraint.trend:
            return SplineProblem.of(points.x, y, weights, points.count, 2), indices(m)
        both = Points.of(axis, jnp.tile(weights, 2))
        problem = SplineProblem.of(both.x, both.means(jnp.tile(y, 2)), both.weights, both.count, 2)
        return problem, both.row_cells()[:m]

    def solved(y: Array, weights: Array, start: Spline | None) -> _Bent:
        problem, places = posed(y, weights)
        values, spline, status = problem.solve(
            jnp.zeros((), y.dtype), jnp.int32(constraint.bend), start
        )
        return _Bent(take(values, places), lax.stop_gradient(spline), status)

    if not (constraint.lower or constraint.upper):
        fit = solved(y, points.weights, None)
        return fit.values, fit.status
    shares = points.weights / points.weights.sum()

    def refit(pins: Array, targets: Array, last: _Bent) -> tuple[Array, _Bent]:
        fit = solved(y + divide(pins, shares + pins) * (targets - y), shares + pins, last.spline)
        return fit.values, fit

    start = _Bent(y, posed(y, shares)[0].blank(), jnp.int32(Status.OK))
    fit, found = within_bounds(refit, start, real, bounds)
    return fit.values, worst(fit.status, flag(~found, Status.NOT_CONVERGED))
