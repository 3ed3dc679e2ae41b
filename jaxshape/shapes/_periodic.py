"""A curve that repeats. It sees the *phase* of x: the share of a period that has passed."""

import dataclasses
import math
import numbers
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxshape._compile.staging import stage
from jaxshape._solvers.marginal_likelihood import Noise
from jaxshape.shapes.constrained._curve import ConstrainedCurve
from jaxshape.shapes.constrained._fitting import Column, Design
from jaxshape.shapes.constrained._spline import FreeSpline, around, closed_column, with_spare_row
from jaxshape.shapes.protocols._beyond import Beyond
from jaxshape.shapes.protocols._landscape import Choice
from jaxshape.shapes.protocols._penalised import Penalised
from jaxshape.shapes.protocols._shape import Solution

# In seconds. A leap year's 28 and 29 February share one day.
CALENDAR = {"year": 365 * 86400, "week": 7 * 86400, "day": 86400}
_SPLINE = FreeSpline(cyclic=True)


class CycleCurve(NamedTuple):
    cycle: ConstrainedCurve  # from the first phase that was fitted, to one period later

    def beyond(self, shape: "Periodic", x: Float[Array, " m"]) -> Beyond:
        return Beyond(jnp.zeros(len(x), bool), jnp.zeros_like(x), jnp.zeros_like(x))


def from_first(phase: Array, first: Array) -> Array:
    """Phases in [0, 1], moved to the period that starts at `first`."""
    return jnp.where(phase < first, phase + 1, phase)


@dataclasses.dataclass(frozen=True)
class Periodic(Penalised):
    """A curve that repeats, such as a season. Its ends meet, in value and in slope.

    It is as smooth as the data support, and keeps a clear jump sharp. L is a bandwidth, as a share
    of the period. To fit a trend beside it, give the column a list of two shapes in `Additive`.

    Args:
        period: A number, in the units of x. For dates it is `"year"`, `"week"` or `"day"`, which
            follow the calendar and the clock of the column's time zone.

    >>> hours = np.arange(240)
    >>> fit = js.fit(hours, np.cos(2 * np.pi * hours / 24), js.Periodic(24))
    >>> fit([0, 12, 2400]).round(2).tolist()
    [1.0, -1.0, 1.0]
    """

    period: float | str

    typical_L = _SPLINE.typical_L

    def __post_init__(self) -> None:
        period = self.period
        is_number = isinstance(period, numbers.Real) and not isinstance(period, bool)
        if is_number and 0 < period < math.inf:  # type: ignore[operator]
            object.__setattr__(self, "period", float(period))
        elif not isinstance(period, str) or period not in CALENDAR:
            raise (ValueError if is_number or isinstance(period, str) else TypeError)(
                "period must be a positive Python number, or for dates 'year', 'week' or 'day', "
                f"not {period!r}."
            )

    def prepare(self, x: Float[Array, " n"], used: Bool[Array, " n"]) -> Design:
        return around(_SPLINE.prepare(x, used).x, used)

    def solve(
        self, design: Design, y: Array, weights: Array, L: Array, direction: Array
    ) -> Solution:
        return self.smooth(self.smoother(design, y, weights, None), None, y, L, direction)[0]

    def evaluate(self, curve: CycleCurve, x: Float[Array, " m"]) -> Float[Array, " m"]:
        return curve.cycle.at(from_first(x, curve.cycle.points[0]))

    def smoother(self, design: Design, x: Array, weights: Array, most: int | None) -> Column:
        return _column(design, weights)

    def smooth(
        self, smoother: Column, start: CycleCurve | None, y: Array, L: Array, direction: Array
    ) -> tuple[Solution, Array]:
        own = None if start is None else start.cycle
        solution = _SPLINE.smooth(smoother, own, with_spare_row(y), L, direction)[0]
        return self._with_values(solution, smoother, len(y))

    def informed(self, smoother: Column, noise: Noise) -> Column:
        return smoother.informed(noise)

    def freedom(self, smoother: Column, curve: CycleCurve, L: Array) -> Array:
        return _SPLINE.freedom(smoother, curve.cycle, L)

    def tuned(self, smoother: Column, y: Array) -> tuple[Solution, Array, Choice]:
        solution, _, choice = _SPLINE.tuned(smoother, with_spare_row(y))
        return *self._with_values(solution, smoother, len(y)), choice

    def _with_values(self, solution: Solution, column: Column, rows: int) -> tuple[Solution, Array]:
        """A weightless row may lie in the gap that closes the circle."""
        curve = CycleCurve(solution.curve)
        return Solution(curve, solution.status), self.evaluate(curve, column.x[:rows])


_column = stage(closed_column)
