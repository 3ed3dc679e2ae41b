"""From the rows of one column to a constrained curve, in stages that an eager call shares."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxshape._base.floats import largest_size
from jaxshape._base.scans import select, take
from jaxshape._base.sums import total
from jaxshape._compile.staging import stage
from jaxshape._io.status import Status, flag, worst
from jaxshape._solvers.constrained import adaptation
from jaxshape._solvers.constrained.adaptation import Candidate, Sample
from jaxshape._solvers.constrained.constraint import Constraint
from jaxshape._solvers.constrained.penalised_spline import (
    Layout,
    PenalisedSpline,
    Quadratics,
    reduced,
)
from jaxshape._solvers.constrained.projection import project
from jaxshape._solvers.marginal_likelihood import Noise
from jaxshape._solvers.ties import Axis, Points
from jaxshape.shapes._univariate import widened
from jaxshape.shapes.constrained._curve import ConstrainedCurve, Tuning
from jaxshape.shapes.protocols._shape import Solution


class Design(NamedTuple):
    axis: Axis
    x: Float[Array, " n"]
    bounds: Float[Array, " 2"]


class Column(NamedTuple):
    points: Points
    layout: Layout
    x: Float[Array, " n"]
    cells: Int[Array, " n"]
    shares: Float[Array, " n"]
    bounds: Float[Array, " 2"]
    noise: Noise | None = None  # of the mean of all the rows
    # If each row is itself a mean of others: their mean square about those, and their number.
    pooled: tuple[Float[Array, ""], Float[Array, ""]] | None = None

    def informed(self, noise: Noise) -> Self:
        return self._replace(noise=noise.of_mean(total(self.points.weights)))

    @stage
    def sample(self, y: Float[Array, " n"]) -> Sample:
        means = self.points.means(y)
        within = total(self.shares * (y - take(means, self.cells)) ** 2)
        rows, noise = (
            jnp.sum(self.shares > 0, dtype=y.dtype),
            Noise().of_mean(jnp.ones_like(within)),
        )
        if self.pooled is not None:
            within, rows = within + self.pooled[0], self.pooled[1]
        return Sample(self.layout, means, within, rows, self.noise or noise, jnp.zeros_like(within))

    def near_bounds(self, y: Float[Array, " n"]) -> Float[Array, " 2"]:
        """A bound that all of y breaks makes the fit constant, however far off it is."""
        far = 2 * jnp.maximum(largest_size(y), 1)
        return jnp.stack([jnp.minimum(self.bounds[0], far), jnp.maximum(self.bounds[1], -far)])


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Capacity:
    rows: int | None


@stage
def column_of(design: Design, weights: Array, capacity: Capacity) -> Column:
    points = Points.of(design.axis, weights, capacity.rows)
    shares = weights / total(weights)
    return Column(points, Layout.of(points), design.x, points.row_cells(), shares, design.bounds)


def with_values(solution: Solution, column: Column) -> tuple[Solution, Float[Array, " n"]]:
    return solution, solution.curve.at(column.x, column.cells)


@stage
def projected(constraint: Constraint, column: Column, y: Array) -> Solution:
    points = column.points
    values, status = project(constraint, points, points.means(y), column.near_bounds(y))
    x, values = widened((points.x, values))
    return Solution(ConstrainedCurve(x, values, column.bounds), status)


class Smoothing(NamedTuple):
    """One y to smooth. A projection that has no bend is cheap, so it is at hand to stand in."""

    constraint: Constraint
    column: Column
    y: Float[Array, " n"]
    projection: ConstrainedCurve | None

    @classmethod
    def of(cls, constraint: Constraint, column: Column, y: Array) -> Self:
        cheap = (constraint.trend or constraint.peak) and not constraint.bend
        return cls(constraint, column, y, projected(constraint, column, y).curve if cheap else None)

    def adapted(self) -> tuple[Tuning, Candidate]:
        constraint, column, y, projection = lax.stop_gradient(self)
        sample, exact = column.sample(y), jnp.array(False)
        best = adaptation.adapt(constraint, sample)
        if projection is not None:
            exact, best = adaptation.against_projection(
                sample, best, projection.steps[: len(sample.y)]
            )
        return Tuning(best.prior, exact, jnp.int32(1), best.freedom), best

    def solve(self, tuning: Tuning, L: Array) -> Solution:
        curve, status = _spline(self.constraint, self.column, self.y, tuning, L)
        if self.projection is not None:
            flat = Quadratics(curve.spline.knots, *[jnp.zeros_like(curve.spline.knots)] * 2)
            curve = select(
                tuning.exact, self.projection._replace(spline=flat, tuning=tuning), curve
            )
        return Solution(curve, status)


@stage
def _spline(constraint: Constraint, column: Column, y: Array, tuning: Tuning, L: Array) -> Solution:
    layout, points, jumps = column.layout, column.points, tuning.prior.jumps
    rows = reduced(layout, points.means(y), jumps)[0]
    problem = PenalisedSpline.of(layout, rows, tuning.prior, adaptation.penalty_of(L))
    fit = problem.solve(constraint, column.near_bounds(y))
    x, steps = widened((points.x, fit.steps(jumps, len(points.x))))
    status = worst(flag(~fit.converged, Status.NOT_CONVERGED), flag(L < 0, Status.BAD_L))
    return Solution(ConstrainedCurve(x, steps, column.bounds, fit.spline, tuning), status)
