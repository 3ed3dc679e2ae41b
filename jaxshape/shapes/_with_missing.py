"""A shape for a column with missing values, which get an effect of their own.

In standard units a missing x is `MISSING`, which no real row can be. Such rows take no part in the
curve, and their effect is the mean of their y.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxshape._base.floats import divide
from jaxshape._base.mapping import over_folds
from jaxshape._base.scans import indices
from jaxshape._base.sums import total
from jaxshape._solvers.marginal_likelihood import Noise
from jaxshape.shapes.protocols._along_L import AlongL, landscape_of
from jaxshape.shapes.protocols._beyond import Beyond, beyond
from jaxshape.shapes.protocols._designs import Adaptive, design_of
from jaxshape.shapes.protocols._landscape import Choice, Landscape, Trial
from jaxshape.shapes.protocols._shape import Rows, Shape, Solution
from jaxshape.shapes.protocols._term import Term, smooth, smoother_of

MISSING = 4.0


class CurveWithMissing(NamedTuple):
    own: PyTree
    effect: Float[Array, ""]  # the value at a missing x; if no row had one, the curve's mean
    seen: Bool[Array, ""]  # whether some row had one

    @property
    def points(self) -> Float[Array, " m"]:
        return self.own.points

    def restrained(self, leeway: Array) -> "CurveWithMissing":
        offered = hasattr(self.own, "restrained")
        return self._replace(own=self.own.restrained(leeway)) if offered else self

    def beyond(self, shape: "WithMissing", x: Float[Array, " m"]) -> Beyond:
        outside, *rises = beyond(shape.shape, self.own, x)
        rises = [jnp.where(x == MISSING, 0, rise) for rise in rises]
        return Beyond(jnp.where(x == MISSING, ~self.seen, outside), *rises)


class _Design(NamedTuple):
    own: PyTree
    x: Float[Array, " n"]  # with a real value in place of each missing one
    missing: Bool[Array, " n"]
    fitted: Bool[Array, " n"]  # the rows of the design; if all are missing, they all stand in

    def on_curve(self, weights: Float[Array, " n"]) -> Float[Array, " n"]:
        """The weights of the rows that have an x. No solver may meet an empty sample."""
        own = jnp.where(self.fitted, weights, 0)
        return jnp.where(own.any(), own, indices(len(own)) == jnp.argmax(self.fitted))


class _Smoother(NamedTuple):
    own: PyTree
    missing: Bool[Array, " n"]
    weights: Float[Array, " n"]

    def completed(self, solution: Solution, values: Array, y: Array) -> tuple[Solution, Array]:
        own = jnp.where(self.missing, self.weights, 0)
        seen, mean = own.any(), total(self.weights * values) / total(self.weights)
        effect = jnp.where(seen, divide(total(own * y), total(own)), mean)
        curve = CurveWithMissing(solution.curve, effect, seen)
        return Solution(curve, solution.status), jnp.where(self.missing, effect, values)


@dataclasses.dataclass(frozen=True)
class WithMissing(Term, AlongL, Adaptive):
    """What `missing="level"` makes of a shape of one column."""

    shape: Shape

    @property
    def order(self) -> int | None:
        return self.shape.order

    @property
    def directions(self) -> tuple[int, ...]:
        return self.shape.directions

    def prepare(self, x: Float[Array, " n"], used: Bool[Array, " n"]) -> _Design:
        missing = x == MISSING
        fitted = used & (~missing | ~jnp.any(used & ~missing))
        x = jnp.where(missing, 0, x)
        x = jnp.where(fitted, x, jnp.where(missing, x[jnp.argmax(fitted)], x))
        return _Design(self.shape.prepare(x, fitted), x, missing, fitted)

    def design(self, rows: Rows) -> _Design:
        design = self.prepare(rows.x, rows.weights > 0)
        own = dataclasses.replace(rows, x=design.x, weights=design.on_curve(rows.weights))
        return design._replace(own=design_of(self.shape, own))

    def solve(
        self, design: _Design, y: Array, weights: Array, L: Array, direction: Array
    ) -> Solution:
        return self.smooth(self.smoother(design, design.x, weights, None), None, y, L, direction)[0]

    def evaluate(self, curve: CurveWithMissing, x: Float[Array, " m"]) -> Float[Array, " m"]:
        return jnp.where(x == MISSING, curve.effect, self.shape.evaluate(curve.own, x))

    def smoother(self, design: _Design, x: Array, weights: Array, most: int | None) -> _Smoother:
        own = smoother_of(self.shape, design.own, design.x, design.on_curve(weights), most)
        return _Smoother(own, design.missing, weights)

    def smooth(
        self, smoother: _Smoother, start: Any, y: Array, L: Array, direction: Array
    ) -> tuple[Solution, Array]:
        own = None if start is None else start.own
        return smoother.completed(*smooth(self.shape, smoother.own, own, y, L, direction), y)

    def tuned(self, smoother: _Smoother, y: Array) -> tuple[Solution, Array, Choice]:
        solution, values, choice = self.shape.tuned(smoother.own, y)  # type: ignore[attr-defined]
        return *smoother.completed(solution, values, y), choice

    def informed(self, smoother: _Smoother, noise: Noise) -> _Smoother:
        return smoother._replace(own=self.shape.informed(smoother.own, noise))  # type: ignore[attr-defined]

    def freedom(self, smoother: _Smoother, curve: CurveWithMissing, L: Array) -> Array:
        return self.shape.freedom(smoother.own, curve.own, L) + curve.seen  # type: ignore[attr-defined]

    def landscape(self, trial: Trial) -> Landscape:
        """The missing rows say nothing of L."""
        design = trial.design
        train, test = (over_folds(design.on_curve, a) for a in (trial.train, trial.test))
        smoothers = None if trial.smoothers is None else trial.smoothers.own
        own = dataclasses.replace(
            trial, design=design.own, x=design.x, train=train, test=test, smoothers=smoothers
        )
        return landscape_of(self.shape, own)

    @property
    def role_of_L(self) -> str:
        return getattr(self.shape, "role_of_L", "bound")

    @property
    def direction_names(self) -> tuple[str, str]:
        return getattr(self.shape, "direction_names", ("1", "-1"))


def unwrapped(shape: Shape) -> Shape:
    """The shape that the user named."""
    return shape.shape if isinstance(shape, WithMissing) else shape
