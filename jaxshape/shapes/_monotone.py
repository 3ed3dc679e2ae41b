"""Monotone minus a line: every Lipschitz function, and jumps in one direction."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxshape._base.floats import divide, held_within
from jaxshape._base.mapping import over_folds
from jaxshape._base.ordering import count_below
from jaxshape._base.scans import take
from jaxshape._compile.compiler_options import SHORT
from jaxshape._compile.dispatch import either, for_accelerator
from jaxshape._io.checks import check_option
from jaxshape._io.status import Status
from jaxshape._solvers.gaps import restrained
from jaxshape._solvers.isotonic.candidate_losses import sweep_with
from jaxshape._solvers.isotonic.path import kinks_in_turn, loss_along
from jaxshape._solvers.isotonic.path_by_ranges import WholePaths
from jaxshape._solvers.isotonic.path_start import Start, path_start
from jaxshape._solvers.isotonic.projection import pool
from jaxshape._solvers.isotonic.stencil import Stencil
from jaxshape._solvers.ties import Axis, Points, pooled
from jaxshape.losses._loss import Loss
from jaxshape.losses._squared import Squared
from jaxshape.shapes._univariate import OnPoints, widened
from jaxshape.shapes.protocols._along_L import Solver
from jaxshape.shapes.protocols._landscape import (
    Blocks,
    Landscape,
    Pieces,
    TotalsWithFits,
    Trial,
    block_sums,
    in_blocks,
    totals_of_fits,
)
from jaxshape.shapes.protocols._shape import Solution
from jaxshape.shapes.protocols._term import trial_smoothers

# Each fit takes linear time from cold, so on an accelerator none need wait for another.
_ABREAST = 1024


class MonotoneCurve(NamedTuple):
    x: Float[Array, " m"]
    values: Float[Array, " m"]
    fall: Float[Array, ""]  # minus the slope between steps: L, signed by the direction
    leeway: Float[Array, ""] | None = None  # with it, steps are restrained in the gaps

    @property
    def points(self) -> Float[Array, " m"]:
        return self.x

    def restrained(self, leeway: Array) -> "MonotoneCurve":
        return self._replace(leeway=leeway)


class _Scored(NamedTuple):
    """Held-out rows, each with all that its loss depends on besides the fit."""

    stencil: Stencil
    y: Array
    weights: Array
    loss: Loss


def _losses(before: Array, after: Array, L: Array, rows: _Scored) -> Array:
    return rows.weights * rows.loss.value(rows.y, rows.stencil.between(before, after, L))


_sweep = sweep_with(_losses)


def _solve_on(
    x: Array, weights: Array, means: Array, L: Array, direction: Array, once: bool = False
) -> Solution:
    values = direction * pool(direction * means, weights, x, L, once).values(L)
    return Solution(widened(MonotoneCurve(x, values, direction * L)))


@dataclasses.dataclass(frozen=True)
class Monotone(OnPoints):
    """A monotone function minus `L x`: a curve whose slope is at least -L, or at most L.

    The fit need not be monotone: with `"increasing"` it may fall, as steeply as L. For one that
    never falls, use `Constrained`, or pass `L=0` too.

    Args:
        direction: `"increasing"` (slope at least -L, and any jump up), `"decreasing"`, or `"auto"`.
        interpolation: `"linear"` joins the fitted points. `"step"` is the paper's estimator: the
            monotone part is a left-continuous step function.

    >>> fit = js.fit([1, 2, 3, 4], [1, 3, 2, 4], js.Monotone("increasing"), L=0)
    >>> fit([1, 2, 3.5]).tolist()
    [1.0, 2.5, 3.25]
    """

    direction: str = "auto"
    interpolation: str = "linear"

    direction_names = ("increasing", "decreasing")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_option("interpolation", self.interpolation, ("linear", "step"))

    @property
    def order(self) -> int:
        return 1

    def solve(self, design: Axis, y: Array, weights: Array, L: Array, direction: Array) -> Solution:
        return _solve_on(*pooled(design, weights, y), L, direction, once=True)

    def evaluate(self, curve: MonotoneCurve, x: Float[Array, " m"]) -> Float[Array, " m"]:
        return self._evaluate_in(curve, x, count_below(curve.x, jnp.minimum(x, curve.x[-1])))

    def _evaluate_in(self, curve: MonotoneCurve, x: Array, cell: Array) -> Array:
        stencil = self._stencil(curve.x, cell, x)
        value = stencil.read(curve.values, curve.fall)
        if curve.leeway is None or stencil.reach is None:
            return value
        ends = take(curve.values, cell - 1), take(curve.values, cell)
        width = take(curve.x, cell) - take(curve.x, cell - 1)

        def steps(place: float) -> Array:
            return ends[1] + curve.fall * (1 - place) * width

        return restrained(value, 1 - divide(stencil.reach, width), steps, ends, curve.leeway)

    def _stencil(self, knots: Array, cell: Array, x: Array) -> Stencil:
        inside = held_within(x, knots[0], knots[-1])
        after = take(knots, cell)
        if self.interpolation == "step":
            return Stencil(cell, None, after - inside)
        return Stencil(cell, divide(after - inside, after - take(knots, cell - 1)), None)

    def _smoother(
        self, design: Axis, x: Array, weights: Array, most: int | None
    ) -> tuple[Points, Stencil]:
        points = Points.of(design, weights, most)
        return points, self._stencil(points.x, points.row_cells(), x)

    def _smooth(
        self, smoother: tuple[Points, Stencil], start: object, y: Array, L: Array, direction: Array
    ) -> tuple[Solution, Array]:
        points, stencil = smoother
        solution = _solve_on(
            points.x, points.weights, points.means(y), L, direction, once=start is None
        )
        return solution, stencil.read(solution.curve.values, solution.curve.fall)

    def _solver_on(
        self, points: Points, means: Array, margin: Array | None = None, *, few: bool = False
    ) -> Solver:
        def step(_: None, L: Array, direction: Array) -> tuple[Solution, None]:
            return _solve_on(points.x, points.weights, means, L, direction, once=few), None

        return Solver(step, abreast=_ABREAST)

    def _landscape(self, trial: Trial, plain: Landscape) -> Landscape:
        folds, stencils = trial_smoothers(self, trial)
        means = over_folds(lambda points: points.means(trial.y), folds)

        def in_order(points: Points, test: Array) -> tuple[Stencil, Array, Array]:
            stencil = self._stencil(points.x, points.cell, trial.design.x)
            return stencil, *take((trial.y, test), points.order)

        by_x = over_folds(in_order, folds, trial.test)
        starts = over_folds(path_start, folds, means, *by_x)
        whole = functools.partial(WholePaths.of, signs=sorted(self.directions, reverse=True))
        paths = for_accelerator(lambda: over_folds(whole, starts))

        def at_points(L: Array, direction: Array) -> Float[Array, "folds m"]:
            """Each fold's fit to `direction * y`."""

            def pooling(points: Points, means: Array) -> Array:
                return pool(direction * means, points.weights, points.x, L, once=True).values(L)

            return either(
                lambda: over_folds(pooling, folds, means),
                lambda: over_folds(lambda path: path.fit(L, direction), paths),
            )

        def with_fits(Ls: Array, direction: Array) -> tuple[Array, Array, Array]:
            def fits_at(L: Array) -> Float[Array, "folds n"]:
                values = direction * at_points(L, direction)
                return over_folds(lambda own, fit: own.read(fit, direction * L), stencils, values)

            fits = over_folds(fits_at, Ls)
            return totals_of_fits(trial, fits), jnp.int32(Status.OK), fits[:, 0]

        def totals(Ls: Array, direction: Array, blocks: Blocks | None) -> tuple[Array, Array]:
            def fold(
                points: Points, values: Array, stencil: Stencil, y: Array, test: Array
            ) -> Array:
                (stencil, y), weights = in_blocks((stencil, y), test, blocks)
                # Mirroring y serves the other direction only because the loss is symmetric.
                rows, cell = _Scored(stencil, direction * y, weights, trial.loss), stencil.cell
                if len(Ls) == 1:
                    around = take(values, cell - 1), take(values, cell)
                    return block_sums(_losses(*around, Ls[0], rows))[None]
                falling = jnp.argsort(-Ls)
                data = values, points.weights, points.x, points.count
                losses = _sweep(*data, Ls[falling], cell, rows)
                return jnp.zeros_like(losses).at[falling].set(losses)

            values = at_points(Ls[0], direction) if len(Ls) == 1 else direction * means
            # Blocks number the rows as they were given. Otherwise the path's order serves too.
            given = stencils, jnp.broadcast_to(trial.y, trial.test.shape), trial.test
            losses = over_folds(fold, folds, values, *(by_x if blocks is None else given))
            return losses.sum(axis=0), jnp.int32(Status.OK)

        def pieces(direction: Array, ceiling: Array | None = None) -> Pieces:
            def from_the_top(start: Start) -> PyTree:
                return loss_along(start, kinks_in_turn(start, direction), direction)

            def from_the_ceiling(*own: PyTree) -> PyTree:
                start = functools.partial(path_start, ceiling=ceiling)(*own)
                return loss_along(start, kinks_in_turn(start))

            def in_turn() -> PyTree:
                # One fit makes most of the merges, for far less than they cost one at a time.
                if ceiling is None or len(trial.y) <= SHORT:
                    return over_folds(from_the_top, starts)
                stencil, y, test = by_x
                own = folds, direction * means, stencil, direction * y, test
                return over_folds(from_the_ceiling, *own)

            def at_once(path: WholePaths) -> PyTree:
                return loss_along(path.start, path.kinks(direction), direction)

            return Pieces(*either(in_turn, lambda: over_folds(at_once, paths))).summed()

        exact = pieces if isinstance(trial.loss, Squared) else None
        return plain._replace(totals=TotalsWithFits(totals, with_fits), pieces=exact, abreast=True)
