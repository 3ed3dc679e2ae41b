"""The adaptive spline of `Constrained` with no constraint, on a line or on a circle."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxshape._base.scans import cumsum, indices, previous
from jaxshape._compile.padding import padded_size
from jaxshape._solvers.constrained.constraint import Constraint
from jaxshape._solvers.constrained.penalised_spline import Layout
from jaxshape._solvers.ties import Points, sort_column
from jaxshape.shapes.constrained._fitting import Column, Design
from jaxshape.shapes.constrained._shape import Constrained


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class FreeSpline(Constrained):
    cyclic: bool

    def __init__(self, *, cyclic: bool) -> None:
        vars(self).update(words=(), lower=None, upper=None, exact=False, cyclic=cyclic)

    @property
    def constraint(self) -> Constraint:
        return Constraint(cyclic=self.cyclic)


def with_spare_row(values: Array) -> Array:
    """Room for the point that closes a circle. Eager and traced calls get the same length."""
    return jnp.pad(values, (0, padded_size(len(values)) + 1 - len(values)))


def around(phase: Float[Array, " n"], used: Bool[Array, " n"]) -> Design:
    """The design of phases in [0, 1]. Those that differ only by rounding are one point."""
    near = jnp.finfo(phase.dtype).eps ** 0.55
    phase = with_spare_row(jnp.where(phase > 1 - near, 0, phase))
    axis = sort_column(phase, with_spare_row(used))
    axis = axis._replace(level=cumsum(axis.x - near > previous(axis.x, jnp.inf)))
    return Design(axis, phase, jnp.array([-jnp.inf, jnp.inf], phase.dtype))


def closed(points: Points) -> Points:
    """With one more, of no weight, which is the first point a period later."""
    x = jnp.where(indices(len(points.x)) < points.count, points.x, points.x[0] + 1)
    return points._replace(x=x, count=points.count + 1)


def closed_column(design: Design, weights: Float[Array, " n"]) -> Column:
    weights = with_spare_row(weights)
    points = closed(Points.of(design.axis, weights))
    shares = weights / weights.sum()
    return Column(points, Layout.of(points), design.x, points.row_cells(), shares, design.bounds)
