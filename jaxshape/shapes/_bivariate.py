"""A surface in two columns, as one term of a sum. It sees each column as a share of its range."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxshape._base.mapping import over_columns
from jaxshape._solvers.beams import Warp, beams
from jaxshape._solvers.ties import Points, sort_column
from jaxshape.shapes._multi_convex import MultiConvex
from jaxshape.shapes._paired import Paired
from jaxshape.shapes.protocols._beyond import Beyond
from jaxshape.shapes.protocols._shape import Shape

# A smooth surface is a sum of products of so many curves along each column.
MODES = 14


class Plane(NamedTuple):
    """The two columns of a surface."""

    x: Float[Array, "n 2"]
    warps: Warp  # with an axis of the two

    def units(self) -> Float[Array, "2 n"]:
        return jax.vmap(Warp.unit)(self.warps, self.x.T)

    def modes(self) -> Float[Array, "2 n K"]:
        return modes_at(self.warps, self.units())


def modes_at(warps: Warp, units: Float[Array, "2 n"]) -> Float[Array, "2 n K"]:
    return jax.vmap(lambda warp, unit: beams(warp.place(unit), MODES))(warps, units)


def heights(coefficients: Float[Array, "K K"], modes: Float[Array, "2 n K"]) -> Float[Array, " n"]:
    return jnp.sum(jnp.matmul(modes[0], coefficients, precision="highest") * modes[1], axis=1)


class SurfaceCurve(NamedTuple):
    warps: Warp
    surface: PyTree  # the coefficients of the modes' products, or else the cone's own curve

    def beyond(self, shape: "Bivariate", x: Float[Array, "m 2"]) -> Beyond:
        return shape.past(self, x, self.warps.low, self.warps.high)


@dataclasses.dataclass(frozen=True, repr=False)
class Bivariate(Paired):
    """A smooth surface, or one in a `cone`. One L, in the units of y, holds along both columns."""

    cone: Shape | None = None

    def __repr__(self) -> str:
        return "Auto()" if self.cone is None else repr(self.cone)

    @property
    def order(self) -> int:
        return 0

    @property
    def role_of_L(self) -> str:
        return "none" if self.cone is None else "bound"

    @property
    def derivatives(self) -> int:
        return 2 if self.cone is None else 1

    def prepare(self, x: Float[Array, "n 2"], used: Bool[Array, " n"]) -> Plane:
        def warp(column: Array) -> Warp:
            return Warp.of(Points.of(sort_column(column, used), used.astype(x.dtype)))

        return Plane(x, over_columns(warp, x.T))

    def evaluate(self, curve: SurfaceCurve, x: Float[Array, "m 2"]) -> Float[Array, " m"]:
        plane, cone = Plane(x, curve.warps), self.cone
        if cone is None:
            return heights(curve.surface, plane.modes())
        if isinstance(cone, MultiConvex):
            # The hull of its points is the whole square, so it need not be searched.
            cone = dataclasses.replace(cone, extrapolation="planes")
        return cone.evaluate(curve.surface, plane.units().T)
