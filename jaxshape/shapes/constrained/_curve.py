"""A fitted `Constrained` curve, and the slopes with which it keeps its shape beyond the data."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.floats import divide, held_within
from jaxshape._base.ordering import count_below
from jaxshape._base.scans import take
from jaxshape._solvers.constrained.constraint import Constraint
from jaxshape._solvers.constrained.penalised_spline import (
    Prior,
    Quadratics,
    unit_range,
)
from jaxshape.shapes.protocols._beyond import outer_chords


class Tuning(NamedTuple):
    """What a smooth fit has learnt from y, besides its coefficients."""

    prior: Prior
    exact: Bool[Array, ""]  # whether the exact projection stands in for the spline
    refits: Int[Array, ""]
    freedom: Float[Array, ""] | None = None  # the effective number of coefficients


class ConstrainedCurve(NamedTuple):
    """A broken line through the points plus a spline, clipped to the bounds."""

    points: Float[Array, " m"]
    steps: Float[Array, " m"]  # the broken line: the jumps, or else the whole exact projection
    bounds: Float[Array, " 2"]
    spline: Quadratics | None = None
    tuning: Tuning | None = None

    def at(self, x: Float[Array, " k"], cell: Int[Array, " k"] | None = None) -> Array:
        """`cell` spares a search: the first point at or after each x, or else the last."""
        x = held_within(x, self.points[0], self.points[-1])
        cell = count_below(self.points, x) if cell is None else cell
        (left, before), (right, after) = take(self[:2], cell - 1), take(self[:2], cell)
        values = after + (before - after) * divide(right - x, right - left)
        if self.spline is not None:
            values += self.spline(unit_range(self.points, x))
        return held_within(values, *self.bounds)

    def end_slopes(self, shape: Any) -> Float[Array, " 2"]:
        """Slopes with which the curve keeps its shape beyond the data."""
        constraint = shape.constraint
        slopes = self._steepest_chords(constraint) if constraint.bend else outer_chords(shape, self)
        if self.spline is not None and self.tuning is not None:
            tangents = divide(
                self.spline.slopes[np.array([0, -1])], self.points[-1] - self.points[0]
            )
            slopes = jnp.where(self.tuning.exact, slopes, tangents)
        if constraint.peak:
            # Past an end that is not the top, the curve may only fall.
            values, outward = self.at(self.points), np.array([-1, 1], np.int32)
            below = values[np.array([0, -1])] < values.max()
            slopes = jnp.where(below & (outward * slopes > 0), 0, slopes)
        return jnp.where(constraint.trend * slopes < 0, 0, slopes)

    def _steepest_chords(self, constraint: Constraint) -> Float[Array, " 2"]:
        """A bent broken line's end slopes, less what rounding may have added in a tiny gap."""
        runs, rises = (a - a[np.array([[0], [-1]])] for a in self[:2])
        rounding = 4 * jnp.finfo(runs.dtype).eps * jnp.abs(self.steps).max()
        # Going inward from either end, a convex curve's first chord falls most steeply.
        falls = divide(-constraint.bend * rises - rounding, jnp.abs(runs))
        steepest = jnp.where(runs == 0, -jnp.inf, falls).max(axis=1)
        outward = constraint.bend * np.array([-1, 1], np.int32)
        return jnp.where(runs.any(axis=1), outward * steepest, 0)

    def summary_lines(self) -> list[tuple[str, str]]:
        if self.tuning is None or not self.tuning.exact:
            return []
        return [("note", "the exact projection, a broken line, suits these rows far better")]
