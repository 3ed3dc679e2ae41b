"""Convex minus a parabola, and its kin of any order: functions with a bounded derivative."""

import dataclasses
import functools

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxshape._base.floats import divide
from jaxshape._base.mapping import over_folds
from jaxshape._base.scans import cumsum, previous, take
from jaxshape._base.sums import total
from jaxshape._compile.dispatch import cpu_kernel, either
from jaxshape._io.status import worst
from jaxshape._solvers.spline.active_set import Trials
from jaxshape._solvers.spline.projection import Spline, SplineProblem, check_order
from jaxshape._solvers.spline.sweep import HeldOut, sweep
from jaxshape._solvers.ties import Axis, Points
from jaxshape.losses._loss import Loss, weighted_losses
from jaxshape.shapes._univariate import OnPoints, widened
from jaxshape.shapes.protocols._along_L import Solver, along
from jaxshape.shapes.protocols._landscape import (
    Blocks,
    Landscape,
    TotalsWithFits,
    Trial,
    block_sums,
    in_blocks,
    totals_of_fits,
)
from jaxshape.shapes.protocols._shape import Shape, Solution, fits_as
from jaxshape.shapes.protocols._term import trial_smoothers

_ABREAST = 16
# The places for a knot in a sketch. A curve of order 2 has kinks, whose places matter more.
_FEWEST_PLACES, _FEWEST_FOR_KINKS, _PLACES_IN_A_RADIAN = 48, 256, 4


def _solver_of(problem: SplineProblem, *, stored: bool) -> Solver:
    def step(start: Spline, L: Array, direction: Array) -> tuple[Solution, Spline]:
        _, spline, status = problem.solve(L, direction, start)
        return Solution(widened(spline) if stored else spline, status), spline

    # Going down sheds knots, which takes refits alone. Finding them takes passes over the rows.
    return Solver(step, problem.blank(), falling=True, abreast=_ABREAST)


def _losses(fit: Array, rows: tuple[Array, Array], loss: Loss) -> Array:
    y, weights = rows
    return weights * loss.value(y, fit)


_sweep = cpu_kernel(functools.partial(sweep, _losses))


def _swept(
    trial: Trial, Ls: Array, direction: Array, problem: SplineProblem, points: Points, test: Array
) -> tuple[Float[Array, "J 1"], Int[Array, " J"]]:
    """One fold's total loss at each L, and each status."""
    sizes = jnp.zeros(len(points.x) + 2, jnp.int32).at[points.cell + 1].add(1)
    rows = HeldOut(trial.design.x, take((trial.y, test), points.order), cumsum(sizes))
    falling = jnp.argsort(-Ls)
    losses, converged = _sweep(problem, take(Ls, falling), direction, rows, trial.loss)
    places = jnp.zeros_like(falling).at[falling].set(jnp.arange(len(Ls)))
    return take((losses.sum(axis=1, keepdims=True), problem.status(converged)), places)


class _SplineShape(OnPoints):
    k: int

    @property
    def order(self) -> int:
        return self.k

    def solve(self, design: Axis, y: Array, weights: Array, L: Array, direction: Array) -> Solution:
        points = Points.of(design, weights)
        fit = self._problem(points, points.means(y)).solve(L, direction)
        return Solution(widened(fit.spline), fit.status)

    def evaluate(self, curve: Spline, x: Float[Array, " m"]) -> Float[Array, " m"]:
        return curve(x)

    def _smoother(
        self, design: Axis, x: Array, weights: Array, most: int | None
    ) -> tuple[Points, Array, Array]:
        points = Points.of(design, weights, most)
        return points, x, points.row_cells()

    def _smooth(
        self,
        smoother: tuple[Points, Array, Array],
        start: Spline | None,
        y: Array,
        L: Array,
        direction: Array,
    ) -> tuple[Solution, Array]:
        points, x, cells = smoother
        fit = self._problem(points, points.means(y)).solve(L, direction, start)
        return Solution(widened(fit.spline), fit.status), fit.spline(x, cells)

    def _solver_on(
        self, points: Points, means: Array, margin: Array | None = None, *, few: bool = False
    ) -> Solver:
        problem = self._problem(points, means)
        return _solver_of(problem if margin is None else problem.with_margin(margin), stored=True)

    def _evaluate_in(self, curve: Spline, x: Array, cell: Array) -> Array:
        return curve(x, cell)

    def _landscape(self, trial: Trial, plain: Landscape) -> Landscape:
        folds, _, cells = trial_smoothers(self, trial)
        problems = over_folds(lambda points: self._problem(points, points.means(trial.y)), folds)

        def totals(Ls: Array, direction: Array, blocks: Blocks | None) -> tuple[Array, Array]:
            def by_row(problem: SplineProblem, cell: Array, test: Array) -> tuple[Array, Array]:
                (cell, x, y), weights = in_blocks((cell, trial.x, trial.y), test, blocks)

                def score(spline: Spline) -> Array:
                    return block_sums(_losses(spline(x, cell), (y, weights), trial.loss))

                return along(_solver_of(problem, stored=False), score, Ls, direction)

            def in_general() -> tuple[Array, Array]:
                return over_folds(by_row, problems, cells, trial.test)

            def in_one_sweep() -> tuple[Array, Array]:
                swept = functools.partial(_swept, trial, Ls, jnp.asarray(direction))
                return over_folds(swept, problems, folds, trial.test)

            simple = self.k <= 2 and blocks is None
            losses, statuses = either(in_one_sweep, in_general) if simple else in_general()
            return losses.sum(axis=0), worst(statuses)

        def with_fits(Ls: Array, direction: Array) -> tuple[Array, Array, Array]:
            def fold(problem: SplineProblem, cell: Array) -> tuple[Array, Array]:
                solver = _solver_of(problem, stored=False)
                return along(solver, lambda spline: spline(trial.x, cell), Ls, direction)

            fits, statuses = over_folds(fold, problems, cells)
            return totals_of_fits(trial, fits.swapaxes(0, 1)), worst(statuses), fits[0]

        benchmark = benchmark_of(self, trial.design, trial, trial.y, jnp.zeros_like(trial.y))
        return plain._replace(
            totals=TotalsWithFits(totals, with_fits), benchmark=benchmark, abreast=self.k == 2
        )

    def _problem(self, points: Points, means: Array) -> SplineProblem:
        return SplineProblem.of(points.x, means, points.weights, points.count, self.k)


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
    direction_names = ("convex", "concave")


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

    direction_names = ("positive", "negative")

    def __post_init__(self) -> None:
        check_order(self.k)
        object.__setattr__(self, "k", int(self.k))
        super().__post_init__()


def benchmark_of(
    shape: Shape, axis: Axis, trial: Trial, guess: Float[Array, " n"], offset: Float[Array, " n"]
) -> Float[Array, ""] | None:
    """The held-out loss of predicting each row by its `offset`, plus its neighbour's `guess`.

    That is about twice the noise, so a sound fit beats it. From order 3 on, a quick wave needs so
    large an L that the loss can be level over the whole of a search's first range.
    """
    if not isinstance(shape, KMonotone) or shape.k < 3:
        return None
    y, guess, offset, test = take((trial.y, guess, offset, trial.test.sum(axis=0)), axis.order)
    losses = weighted_losses(trial.loss, y, offset + previous(guess, guess[0]), test)
    return divide(total(losses), total(test))


@dataclasses.dataclass(frozen=True)
class _NewtonStep(KMonotone):
    def _problem(self, points: Points, means: Array) -> SplineProblem:
        return super()._problem(points, means)._replace(trials=Trials.of_newton_step(len(means)))


@dataclasses.dataclass(frozen=True)
class _Sketch(_NewtonStep):
    wave: Array | float = 0  # in radians for each unit of x
    wanted: Array | bool = True

    def _problem(self, points: Points, means: Array) -> SplineProblem:
        radians = self.wave * (points.x[-1] - points.x[0])
        fewest = _FEWEST_FOR_KINKS if self.k == 2 else _FEWEST_PLACES
        places = jnp.maximum(_PLACES_IN_A_RADIAN * radians, fewest)
        spacing = jnp.where(self.wanted, points.count.astype(places.dtype) / places, 1)
        return super()._problem(points, means).on_grid(spacing)


def for_newton_steps(shape: Shape) -> Shape:
    """A stand-in that trusts its start. Any shape but an unchanged spline stands for itself."""
    is_plain = isinstance(shape, _SplineShape) and fits_as(shape, _SplineShape)
    return _NewtonStep(shape.order or 1, "auto") if is_plain else shape


def sketch_of(shape: Shape, L: Array, spread: Array, wanted: Array | bool) -> Shape:
    """A stand-in at one L, whose knots keep to a grid, if `wanted`, and are found in fewer steps.

    The grid is fine enough for the quickest wave that L allows, if its height is y's `spread`.
    Any shape but an unchanged spline of order 2 or more stands for itself.
    """
    if not isinstance(shape, _SplineShape) or not fits_as(shape, _SplineShape) or shape.k < 2:
        return shape
    return _Sketch(shape.k, "auto", divide(jnp.abs(L), spread) ** (1 / shape.k), wanted)
