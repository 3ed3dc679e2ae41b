"""A factor: an effect for each level, shrunk by a ridge that leave-one-out error chooses.

The levels are the distinct values of the column, so a fit is one sort and some passes over the
rows, however many levels there are.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.floats import divide
from jaxshape._base.ordering import count_below
from jaxshape._base.scans import take
from jaxshape._base.sums import total
from jaxshape._io.checks import check_count
from jaxshape._io.status import Status, flag
from jaxshape._solvers.ties import Axis, Points, sort_column
from jaxshape.shapes._univariate import widened
from jaxshape.shapes.protocols._beyond import Beyond
from jaxshape.shapes.protocols._landscape import Choice, as_good_as_best
from jaxshape.shapes.protocols._penalised import CANDIDATES, Penalised
from jaxshape.shapes.protocols._shape import Solution

# From the strongest down, so that of equal scores the strongest wins.
_RIDGES = np.append(2.0 ** np.arange(14, -17, -1), 0)


class FactorCurve(NamedTuple):
    x: Float[Array, " m"]  # the levels, in order; the last is repeated
    values: Float[Array, " m"]
    mean: Float[Array, ""]  # over the rows, which is the value at any other level

    def at(self, x: Array, cell: Array, two_levels: bool) -> tuple[Array, Bool[Array, " m"]]:
        """The values, given the first level at or after each x; and which x were fitted."""
        (level, value), (last, before) = take(self[:2], cell), take(self[:2], cell - 1)
        # No code lies between 0 and 1, so such a value can stand for a mix of the two.
        seen = (x == level) | (two_levels & (last < x) & (x < level))
        mixed = value + (before - value) * divide(level - x, level - last) if two_levels else value
        return jnp.where(seen, mixed, self.mean), seen

    def beyond(self, shape: "Categorical", x: Float[Array, " m"]) -> Beyond:
        seen = self.at(x, count_below(self.x, x), shape.levels == 2)[1]
        return Beyond(~seen, jnp.zeros_like(x))


class _Levels(NamedTuple):
    points: Points
    x: Float[Array, " n"]
    weights: Float[Array, " n"]
    cells: Int[Array, " n"]

    @property
    def typical(self) -> Float[Array, ""]:
        """The weight of an average level."""
        return total(self.weights) / self.points.count


@dataclasses.dataclass(frozen=True)
class Categorical(Penalised):
    """A factor: one effect for each level, shrunk toward zero.

    It is the default for a frame's text, boolean and unordered category columns. Naming it makes
    any column a factor. A level that the fit has not seen gets zero effect, with a warning.

    An average level's effect is divided by `1 + L`, and a rarer one's by more. By default L has
    the least leave-one-out error.

    Args:
        levels: The number of levels, for a column of the integer codes `0, ..., levels - 1`, as
            under `jit`. Any other code is then bad input.

    >>> fit = js.fit(["a", "a", "b", "b"], [1, 3, 6, 8], js.Categorical(), L=0)
    >>> fit(["b", "a"]).tolist()
    [7.0, 2.0]
    """

    levels: int | None = None

    typical_L = 1 / 64

    def __post_init__(self) -> None:
        if self.levels is not None:
            check_count("levels", self.levels, 1)
            object.__setattr__(self, "levels", int(self.levels))

    def prepare(self, x: Float[Array, " n"], used: Bool[Array, " n"]) -> tuple[Axis, Array]:
        return sort_column(x, used), x

    def solve(
        self, design: tuple[Axis, Array], y: Array, weights: Array, L: Array, direction: Array
    ) -> Solution:
        return self.smooth(self.smoother(design, design[1], weights, None), None, y, L, direction)[
            0
        ]

    def evaluate(self, curve: FactorCurve, x: Float[Array, " m"]) -> Float[Array, " m"]:
        return curve.at(x, count_below(curve.x, x), self.levels == 2)[0]

    def smoother(
        self, design: tuple[Axis, Array], x: Array, weights: Array, most: int | None
    ) -> _Levels:
        points = Points.of(design[0], weights, most)
        return _Levels(points, x, weights, points.row_cells())

    def smooth(
        self, smoother: _Levels, start: object, y: Array, L: Array, direction: Array
    ) -> tuple[Solution, Array]:
        points, means = smoother.points, smoother.points.means(y)
        kept = divide(points.weights, points.weights + jnp.where(L < 0, 0, L) * smoother.typical)
        # The constant is not penalised, so a level counts toward it as far as its effect is kept.
        centre = divide(total(kept * means), total(kept))
        values = centre + kept * (means - centre)
        values = jnp.where(points.weights > 0, values, take(values, points.count - 1))
        curve = FactorCurve(points.x, values, total(points.weights * means) / total(points.weights))
        fitted = curve.at(smoother.x, smoother.cells, self.levels == 2)[0]
        return Solution(widened(curve), flag(L < 0, Status.BAD_L)), fitted

    def tuned(self, smoother: _Levels, y: Array) -> tuple[Solution, Array, Choice]:
        Ls = jnp.asarray(_RIDGES, y.dtype)
        losses = _leave_one_out(*lax.stop_gradient((smoother, y)), Ls)
        best = jnp.argmax(as_good_as_best(losses))
        rising = (jnp.repeat(a[::-1], CANDIDATES // len(Ls)) for a in (Ls, losses))
        choice = Choice(Ls[best], jnp.int32(1), losses[best], *rising, jnp.int32(Status.OK))  # type: ignore[call-arg]
        return *self.smooth(smoother, None, y, choice.L, choice.direction), choice


def _leave_one_out(levels: _Levels, y: Array, Ls: Float[Array, " J"]) -> Float[Array, " J"]:
    """The mean squared error of predicting each row from the other rows of its level."""
    points, weights = levels.points, levels.weights
    shares = weights / total(weights)
    y -= total(shares * y)
    mass, mean = take((points.weights, points.means(y)), levels.cells)
    others = jnp.maximum(mass - weights, 0)
    pull = jnp.where(others > 0, mass * mean - weights * y, 0)
    return lax.map(
        lambda ridge: total(shares * (y - divide(pull, others + ridge)) ** 2), Ls * levels.typical
    )
