"""A straight line, for a term of a sum."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxshape._base.floats import divide, held_within
from jaxshape._base.sums import total
from jaxshape.shapes.protocols._landscape import Choice
from jaxshape.shapes.protocols._penalised import Penalised, no_choice
from jaxshape.shapes.protocols._shape import Solution


class LineCurve(NamedTuple):
    points: Float[Array, " 2"]  # the ends of the data
    start: Float[Array, ""]  # the value at the first
    slope: Float[Array, ""]


class _Column(NamedTuple):
    x: Float[Array, " n"]
    shares: Float[Array, " n"]
    ends: Float[Array, " 2"]


@dataclasses.dataclass(frozen=True)
class Linear(Penalised):
    """A straight line, by least squares. It has nothing to choose, and L has no effect on it.

    Like every shape it levels off beyond the data, unless `extrapolate="linear"`.

    >>> fit = js.fit([0, 1, 2], [1, 2, 6], js.Linear())
    >>> fit([1, 4], extrapolate="linear").round(6).tolist()
    [3.0, 10.5]
    """

    role_of_L = "none"

    def solve(
        self, design: Array, y: Array, weights: Array, L: Array, direction: Array
    ) -> Solution:
        return self.smooth(self.smoother(design, design, weights, None), None, y, L, direction)[0]

    def evaluate(self, curve: LineCurve, x: Float[Array, " m"]) -> Float[Array, " m"]:
        return curve.start + curve.slope * (held_within(x, *curve.points) - curve.points[0])

    def smoother(self, design: Array, x: Array, weights: Array, most: int | None) -> _Column:
        minus_low, high = jnp.where(weights[None] > 0, jnp.stack([-x, x]), -jnp.inf).max(axis=1)
        return _Column(x, weights / total(weights), jnp.stack([-minus_low, high]))

    def smooth(
        self, smoother: _Column, start: object, y: Array, L: Array, direction: Array
    ) -> tuple[Solution, Array]:
        x, shares, ends = smoother
        # Measured from its least value, a constant column is exactly zero.
        centre, level = total(shares * (x - ends[0])), total(shares * y)
        run = x - ends[0] - centre
        slope = divide(total(shares * run * (y - level)), total(shares * run**2))
        curve = LineCurve(ends, level - slope * centre, slope)
        return Solution(curve), self.evaluate(curve, x)

    def tuned(self, smoother: _Column, y: Array) -> tuple[Solution, Array, Choice]:
        solution, values = self.smooth(smoother, None, y, y[0], y[0])
        return solution, values, no_choice(total(smoother.shares * (y - values) ** 2))
