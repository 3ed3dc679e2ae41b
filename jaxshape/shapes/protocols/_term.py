"""Being a term of a sum, which backfitting fits to one y after another."""

import abc

from jaxtyping import Array, Float, PyTree

from jaxshape._base.mapping import over_folds
from jaxshape.shapes.protocols._landscape import Trial
from jaxshape.shapes.protocols._shape import Shape, Solution


class Term(Shape):
    """A univariate shape that is quick to refit when only y changes.

    Any univariate shape can be a component of `Additive` or `MultiIndex`. Without this interface,
    each refit is a `solve` and an `evaluate`.

    >>> isinstance(js.Monotone(), js.extend.Term)
    True
    """

    @abc.abstractmethod
    def smoother(self, design: PyTree, x: Array, weights: Array, most: int | None) -> PyTree:
        """The work that the refits share. At most `most` rows have weight, if that is given."""

    @abc.abstractmethod
    def smooth(
        self, smoother: PyTree, start: PyTree | None, y: Array, L: Array, direction: Array
    ) -> tuple[Solution, Float[Array, " n"]]:
        """One refit, and its values at all the rows, weightless ones too.

        `start` is the curve of an earlier refit, or that pytree filled with zeros, or None.
        """


def smoother_of(shape: Shape, design: PyTree, x: Array, weights: Array, most: int | None) -> PyTree:
    if isinstance(shape, Term):
        return shape.smoother(design, x, weights, most)
    return design, x, weights


def smooth(
    shape: Shape, smoother: PyTree, start: PyTree | None, y: Array, L: Array, direction: Array
) -> tuple[Solution, Float[Array, " n"]]:
    if isinstance(shape, Term):
        return shape.smooth(smoother, start, y, L, direction)
    return smooth_plainly(shape, smoother, y, L, direction)


def smooth_plainly(
    shape: Shape, smoother: PyTree, y: Array, L: Array, direction: Array
) -> tuple[Solution, Float[Array, " n"]]:
    """A `solve` and an `evaluate`. The smoother is the design, x and the weights."""
    design, x, weights = smoother
    solution = shape.solve(design, y, weights, L, direction)
    return solution, shape.evaluate(solution.curve, x)


def trial_smoothers(shape: Term, trial: Trial) -> PyTree:
    """Each fold's smoother. The search of a sum has made them already."""
    if trial.smoothers is not None:
        return trial.smoothers
    return over_folds(
        lambda train: shape.smoother(trial.design, trial.x, train, trial.train_rows), trial.train
    )
