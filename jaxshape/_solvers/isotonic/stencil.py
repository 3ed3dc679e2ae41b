"""Reading an isotonic fit between its points."""

from typing import NamedTuple

from jaxtyping import Array, Float, Int

from jaxshape._base.scans import take


class Stencil(NamedTuple):
    """How to read a fit at new points. Linear interpolation has `blend`, and steps `reach`."""

    cell: Int[Array, "..."]  # the fit's first point at or after each
    blend: Float[Array, "..."] | None  # the share of the point before that one
    reach: Float[Array, "..."] | None  # the distance to it

    def read(self, values: Float[Array, " m"], fall: Array) -> Array:
        return self.between(take(values, self.cell - 1), take(values, self.cell), fall)

    def between(self, before: Array, after: Array, fall: Array) -> Array:
        if self.reach is not None:
            return after + fall * self.reach
        assert self.blend is not None
        return after + self.blend * (before - after)
