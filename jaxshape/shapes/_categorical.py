"""A factor: an effect for each level, shrunk by a ridge that the marginal likelihood chooses.

The levels are the distinct values of the column, so a fit is one sort and some passes over the
rows, however many levels there are.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.floats import divide, from_limits
from jaxshape._base.ordering import count_below
from jaxshape._base.scans import take
from jaxshape._base.sums import total
from jaxshape._compile.staging import minor_stage
from jaxshape._io.checks import check_count
from jaxshape._io.status import Status, flag
from jaxshape._solvers.marginal_likelihood import Noise, levels_path
from jaxshape._solvers.ties import Axis, Points, sort_column
from jaxshape.shapes._univariate import widened
from jaxshape.shapes.protocols._beyond import Beyond
from jaxshape.shapes.protocols._landscape import Choice
from jaxshape.shapes.protocols._penalised import CANDIDATES, Penalised, likeliest
from jaxshape.shapes.protocols._shape import Solution

# The candidates for L. The least stands for zero.
_RIDGES = 2.0 ** np.arange(-17, 15)
# A few effects say little of their variance, so its prior rises as a power of it (Chung and others,
# 2013). The power falls from few levels to many. So few are not shrunk, as in a linear model,
# and many that the rows cannot tell from noise are shrunk away.
_FEW_LEVELS, _MANY_LEVELS, _POWER_IF_FEW, _POWER_IF_MANY = 5, 10, 2, -0.25
# On the scale of log odds or log rates, effects have at most this standard deviation (Gelman and
# others, 2008). That keeps a level finite if it has no events.
_WIDEST_EFFECTS = 2.5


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
        return Beyond(~seen, jnp.zeros_like(x), jnp.zeros_like(x))


class _Levels(NamedTuple):
    points: Points
    x: Float[Array, " n"]
    weights: Float[Array, " n"]
    cells: Int[Array, " n"]
    noise: Noise

    @property
    def typical(self) -> Float[Array, ""]:
        """The weight of an average level."""
        return total(self.weights) / self.points.count

    def kept(self, L: Array) -> Float[Array, " m"]:
        """The share of each level's effect that the ridge leaves."""
        return divide(
            self.points.weights, self.points.weights + jnp.where(L < 0, 0, L) * self.typical
        )


@dataclasses.dataclass(frozen=True)
class Categorical(Penalised):
    """A factor: one effect for each level, shrunk toward zero.

    It is the default for a frame's text, boolean and unordered category columns. Naming it makes
    any column a factor. A level that the fit has not seen gets zero effect, with a warning.

    An average level's effect is divided by `1 + L`, and a rarer one's by more. By default L comes
    from the marginal likelihood, which shrinks many thin levels as random effects, and leaves a
    few as they are.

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
        return _Levels(
            points, x, weights, points.row_cells(), Noise().of_mean(jnp.ones((), x.dtype))
        )

    def smooth(
        self, smoother: _Levels, start: object, y: Array, L: Array, direction: Array
    ) -> tuple[Solution, Array]:
        points, means = smoother.points, smoother.points.means(y)
        kept = smoother.kept(L)
        # The constant is not penalised, so a level counts toward it as far as its effect is kept.
        centre = divide(total(kept * means), total(kept))
        values = centre + kept * (means - centre)
        values = jnp.where(points.weights > 0, values, take(values, points.count - 1))
        curve = FactorCurve(points.x, values, total(points.weights * means) / total(points.weights))
        fitted = curve.at(smoother.x, smoother.cells, self.levels == 2)[0]
        return Solution(widened(curve), flag(L < 0, Status.BAD_L)), fitted

    def informed(self, smoother: _Levels, noise: Noise) -> _Levels:
        return smoother._replace(noise=noise)

    def freedom(self, smoother: _Levels, curve: FactorCurve, L: Array) -> Array:
        kept = smoother.kept(L)
        return 1 + total(kept) - divide(total(kept**2), total(kept))

    def tuned(self, smoother: _Levels, y: Array) -> tuple[Solution, Array, Choice]:
        Ls, deviances = _evidence(*lax.stop_gradient((smoother, y)))
        least = smoother.noise.least / (_WIDEST_EFFECTS**2 * smoother.typical)
        L = lax.stop_gradient(jnp.maximum(Ls[jnp.argmin(deviances)], least))
        solution, values = self.smooth(smoother, None, y, L, jnp.int32(1))
        shares, freedom = (
            smoother.weights / total(smoother.weights),
            self.freedom(smoother, solution.curve, L),
        )
        evidence = (jnp.repeat(a, CANDIDATES // len(Ls)) for a in (Ls, deviances))
        return solution, values, likeliest(L, *evidence, shares, y - values, freedom)


@minor_stage
def _evidence(levels: _Levels, y: Array) -> tuple[Float[Array, " J"], Float[Array, " J"]]:
    """The candidates, and minus twice the logarithm of the posterior at each."""
    points, mass = levels.points, total(levels.weights)
    y -= total(levels.weights * y) / mass
    means, Ls, noise = points.means(y), jnp.asarray(_RIDGES, y.dtype), levels.noise.of_mean(mass)
    errors = (y - take(means, levels.cells)) ** 2, y**2
    # Noise is taken to be at least what rounding leaves.
    least = from_limits(y.dtype, lambda limits: limits.eps**2)
    within, variance = (total(levels.weights * a) / mass + least for a in errors)
    between, determinants = levels_path(points.weights / mass, means, Ls / points.count)
    rows = jnp.sum(levels.weights > 0, dtype=y.dtype)
    deviances = noise.deviance(within + between, noise.spare(rows, 1), variance) + determinants
    few = jnp.clip(
        (_MANY_LEVELS - points.count.astype(y.dtype)) / (_MANY_LEVELS - _FEW_LEVELS), 0, 1
    )
    # With a level for each row, only a likelihood can tell effects from noise.
    few *= (rows > points.count) | (noise.least > 0)
    power = _POWER_IF_MANY + few * (_POWER_IF_FEW - _POWER_IF_MANY)
    # An average level's mean has 1 + 1 / L times the variance that noise alone would give it.
    return Ls.at[0].set(0), deviances - 2 * power * jnp.log1p(1 / Ls)
