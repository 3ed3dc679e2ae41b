"""What the shapes of one covariate share: a sorted axis, and a direction with a name."""

import abc
from typing import ClassVar

import jax
from jaxtyping import Array, Bool, Float, PyTree

from jaxshape._base.mapping import over_folds
from jaxshape._base.scans import indices, take
from jaxshape._compile.padding import padded_size
from jaxshape._io.checks import check_option
from jaxshape._io.status import worst
from jaxshape._solvers.ties import Axis, Points, sort_column
from jaxshape.shapes.protocols._along_L import AlongL, Solver, along, totals_by_row
from jaxshape.shapes.protocols._designs import Adaptive
from jaxshape.shapes.protocols._landscape import Blocks, Landscape, Trial
from jaxshape.shapes.protocols._shape import Shape, Solution, fits_as
from jaxshape.shapes.protocols._term import Term, smooth_plainly, trial_smoothers

# A working response changes from round to round, so it would not pay to place L more finely.
_SCORING_RESOLUTION = 0.15


class Univariate(AlongL):
    """A subclass has a field `direction`, which is `"auto"` or one of its `direction_names`."""

    direction: str
    direction_names: ClassVar[tuple[str, str]]

    def __post_init__(self) -> None:
        check_option("direction", self.direction, ("auto", *self.direction_names))

    @property
    def directions(self) -> tuple[int, ...]:
        return named_directions(self.direction, self.direction_names)

    def prepare(self, x: Float[Array, " n"], used: Bool[Array, " n"]) -> Axis:
        return sort_column(x, used)


class OnPoints(Univariate, Term):
    """A shape that is fitted to pooled points, which `Auto` finds once for all of its members.

    Its fast ways do not call `solve`. So a subclass that changes the problem gets the plain ways.
    """

    @property
    def _is_unchanged(self) -> bool:
        return fits_as(self, next(cls for cls in type(self).__mro__ if "_solver_on" in vars(cls)))

    def solver(self, design: Axis, y: Array, weights: Array) -> Solver:
        if not self._is_unchanged:
            return super().solver(design, y, weights)
        points = Points.of(design, weights)
        return self._solver_on(points, points.means(y))

    def landscape(self, trial: Trial) -> Landscape:
        plain = super().landscape(trial)
        if not self._is_unchanged:
            return plain
        return (self._landscape if trial.scoring is None else self._scored_landscape)(trial, plain)

    def smoother(self, design: Axis, x: Array, weights: Array, most: int | None) -> PyTree:
        return (
            self._smoother(design, x, weights, most) if self._is_unchanged else (design, x, weights)
        )

    def smooth(
        self, smoother: PyTree, start: PyTree | None, y: Array, L: Array, direction: Array
    ) -> tuple[Solution, Array]:
        if not self._is_unchanged:
            return smooth_plainly(self, smoother, y, L, direction)
        return self._smooth(smoother, start, y, L, direction)

    def at_own_rows(self, curve: PyTree, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """`evaluate` with no search, at the sorted rows that `curve` was fitted to."""
        design = sorted_design(self, x)
        if design is None or not self._is_unchanged:
            return self.evaluate(curve, x)
        return self._evaluate_in(curve, x, design.level)

    def _scored_landscape(self, trial: Trial, plain: Landscape) -> Landscape:
        """That of a trial with a `scoring`, which needs every candidate's value at every row."""

        def totals(Ls: Array, direction: Array, blocks: Blocks | None) -> tuple[Array, Array]:
            def fold(points: Points, means: Array, cells: Array, test: Array) -> PyTree:
                def score(curve: PyTree) -> Array:
                    values = self._evaluate_in(curve, trial.x, cells)
                    return totals_by_row(trial, values, test, blocks)

                return along(self._solver_on(points, means), score, Ls, direction)

            losses, statuses = over_folds(fold, *pooled, trial.test)
            return losses.sum(axis=0), worst(statuses)

        def pool(smoother: tuple[Points, ...]) -> tuple[Points, Array, Array]:
            return smoother[0], smoother[0].means(trial.y), smoother[0].row_cells()

        pooled = over_folds(pool, trial_smoothers(self, trial))
        return plain._replace(totals=totals, resolution=_SCORING_RESOLUTION)

    @abc.abstractmethod
    def _landscape(self, trial: Trial, plain: Landscape) -> Landscape:
        """The `plain` landscape, with faster ways to its losses."""

    @abc.abstractmethod
    def _smoother(self, design: Axis, x: Array, weights: Array, most: int | None) -> PyTree:
        """A tuple, whose first part is the `Points`."""

    @abc.abstractmethod
    def _smooth(
        self, smoother: PyTree, start: PyTree | None, y: Array, L: Array, direction: Array
    ) -> tuple[Solution, Array]:
        """`smooth`, on what `_smoother` gave."""

    @abc.abstractmethod
    def _solver_on(
        self, points: Points, means: Array, margin: Array | None = None, *, few: bool = False
    ) -> Solver:
        """`solver`, given y's mean at each point. A spline takes `SplineProblem.with_margin`.

        `few` says that the fits are too few to repay a kernel that takes longer to compile.
        """

    @abc.abstractmethod
    def _evaluate_in(self, curve: PyTree, x: Array, cell: Array) -> Array:
        """`evaluate` with no search, given the first point at or after each x, or else the last."""


def sorted_design(shape: Shape, x: Array) -> Axis | None:
    """The design of rows that are in the order of an `Axis`, if that is all that it holds."""
    if type(shape).prepare is Univariate.prepare and not isinstance(shape, Adaptive):
        return Axis.of(indices(len(x)), x)
    return None


def named_directions(direction: str, names: tuple[str, str]) -> tuple[int, ...]:
    """+1 for the first of the names, -1 for the second, and both for any other word."""
    return {names[0]: (1,), names[1]: (-1,)}.get(direction, (1, -1))


def widened(points: PyTree) -> PyTree:
    """Arrays of points, their last repeated, at the size that they have after an eager call.

    Eager and traced fits are then one type, and can be stacked or carried through a loop.
    """
    return jax.tree.map(lambda a: take(a, indices(padded_size(len(a)))) if a.ndim else a, points)
