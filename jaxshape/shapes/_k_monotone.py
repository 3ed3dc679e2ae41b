"""Convex minus a parabola, and its kin of any order: functions with a bounded derivative."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxshape._base.scans import either, indices, map_in_batches, take
from jaxshape._base.status import worst
from jaxshape.project._points import Axis, Points
from jaxshape.project._spline import Spline, SplineProblem, check_order
from jaxshape.shapes._landscape import Blocks, Landscape, Trial, block_sums, in_blocks, over_folds
from jaxshape.shapes._shape import Solution
from jaxshape.shapes._univariate import Univariate

T = TypeVar("T")

# How many values of L an accelerator solves at once.
_ABREAST = 16


def _follow(
    summarise: Callable[[Spline], T], problem: SplineProblem, Ls: Array, direction: Array
) -> tuple[T, Int[Array, " J"]]:
    """A summary of the fit at each L, and each status."""

    def solve(start: Spline | None, L: Array) -> tuple[Spline, tuple[T, Array]]:
        _, spline, status = problem.solve(L, direction, start)
        return lax.stop_gradient(spline), (summarise(spline), status)

    def in_turn() -> tuple[T, Array]:
        # Going down sheds knots, which takes refits alone. Finding them takes passes over the rows.
        falling = jnp.argsort(-lax.stop_gradient(Ls))
        results = lax.scan(solve, problem.blank(), Ls[falling])[1]
        return take(results, jnp.zeros_like(falling, jnp.int32).at[falling].set(indices(len(Ls))))

    def side_by_side() -> tuple[T, Array]:
        return map_in_batches(lambda L: solve(None, L)[1], Ls, _ABREAST)

    return either(in_turn, side_by_side)


class _SplineShape(Univariate):
    k: int

    @property
    def order(self) -> int:
        return self.k

    def solve(self, design: Axis, y: Array, weights: Array, L: Array, direction: Array) -> Solution:
        return self._solve_from(None, design, y, weights, L, direction)

    def evaluate(self, curve: Spline, x: Float[Array, " m"]) -> Float[Array, " m"]:
        return curve(x)

    def _problem(self, points: Points, y: Array) -> SplineProblem:
        return SplineProblem.of(points.x, points.means(y), points.weights, points.count, self.k)

    def _stored(self, spline: Spline) -> Spline:
        return jax.tree.map(lambda a: self._widened(a) if a.ndim else a, spline)

    def _solve_from(
        self,
        start: Spline | None,
        design: Axis,
        y: Array,
        weights: Array,
        L: Array,
        direction: Array,
    ) -> Solution:
        fit = self._problem(Points.of(design, weights), y).solve(L, direction, start)
        return Solution(self._stored(fit.spline), fit.status)

    def _along(
        self,
        summarise: Callable[[Spline], T],
        design: Axis,
        y: Array,
        weights: Array,
        Ls: Array,
        direction: Array,
    ) -> tuple[T, Array]:
        problem = self._problem(Points.of(design, weights), y)
        return _follow(lambda spline: summarise(self._stored(spline)), problem, Ls, direction)

    def _landscape(self, trial: Trial) -> Landscape:
        def prepare(train: Array) -> tuple[SplineProblem, Array]:
            points = Points.of(trial.design, train, trial.train_rows)
            return self._problem(points, trial.y), points.row_cells()

        problems, cells = over_folds(prepare, trial.train)

        def totals(Ls: Array, direction: Array, blocks: Blocks | None) -> tuple[Array, Array]:
            def fold(problem: SplineProblem, cell: Array, test: Array) -> tuple[Array, Array]:
                (cell, x, y), weights = in_blocks((cell, trial.x, trial.y), test, blocks)

                def score(spline: Spline) -> Array:
                    return block_sums(weights * (y - spline(x, cell)) ** 2)

                return _follow(score, problem, Ls, direction)

            losses, statuses = over_folds(fold, problems, cells, trial.test)
            return losses.sum(axis=0), worst(statuses)

        return super()._landscape(trial)._replace(totals=totals)


@dataclasses.dataclass(frozen=True)
class Convex(_SplineShape):
    """A convex function minus `L x**2 / 2`: a curve whose second derivative is at least -L.

    Args:
        direction: `"convex"` (with any kink upward), `"concave"` (second derivative at most L),
            or `"auto"`.

    >>> fit = js.fit([0, 1, 2, 3], [3, 0, 3, 3], js.Convex("convex"), L=0)
    >>> fit([0, 1, 2.5]).round(6).tolist()
    [3.0, 0.5, 2.75]
    """

    direction: str = "auto"

    k = 2
    _names = ("convex", "concave")


@dataclasses.dataclass(frozen=True)
class KMonotone(_SplineShape):
    """A k-monotone function minus `L x**k / k!`: a curve whose k-th derivative is at least -L.

    Args:
        k: From 1 to 5. Order 1 is `Monotone` with steps, and order 2 is `Convex`.
        direction: `"positive"`, `"negative"` (k-th derivative at most L), or `"auto"`.

    >>> x = np.arange(6.0)
    >>> float(js.fit(x, -(x**3), js.KMonotone(3, "positive"), L=6)(2.5).round(6))
    -15.625
    """

    k: int
    direction: str = "auto"

    _names = ("positive", "negative")

    def __post_init__(self) -> None:
        check_order(self.k)
        object.__setattr__(self, "k", int(self.k))
        super().__post_init__()
