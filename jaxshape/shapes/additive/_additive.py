"""A sum of univariate shapes, one for each column."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.mapping import over_folds
from jaxshape._compile.staging import minor_stage
from jaxshape._io.checks import check_count
from jaxshape._solvers.ties import Axis
from jaxshape.losses._squared import Squared
from jaxshape.shapes._by import By
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes._paired import partners
from jaxshape.shapes._periodic import Periodic
from jaxshape.shapes._with_missing import WithMissing, unwrapped
from jaxshape.shapes.additive._backfit import Problem, Stop
from jaxshape.shapes.additive._backfit_derivative import solution
from jaxshape.shapes.additive._components import Components, each_component, read_components
from jaxshape.shapes.additive._direction_search import best_directions
from jaxshape.shapes.additive._term_search import TermByTerm
from jaxshape.shapes.additive._terms import Grouped, Groups, Terms
from jaxshape.shapes.protocols._beyond import Beyond, beyond
from jaxshape.shapes.protocols._designs import Adaptive, design_of
from jaxshape.shapes.protocols._landscape import Trial
from jaxshape.shapes.protocols._shape import Rows, Shape, Solution
from jaxshape.shapes.protocols._vector_L import Descent, Entry, VectorL, entries_of


class SumCurve(NamedTuple):
    """An intercept, and a curve for each term."""

    intercept: Float[Array, ""]
    means: Float[Array, " d"]  # of each curve over the rows that it was fitted to
    curves: Grouped

    def components(self, shape: "Additive", x: Float[Array, "m d"]) -> Float[Array, "d m"]:
        """The centred terms, at new points."""
        groups = Groups.of(each_component(shape.components, x.shape[1]))
        values = groups.map(lambda term, *own: term.evaluate(*own), self.curves, groups.inputs(x))
        return groups.join(values) - self.means[:, None]

    def beyond(self, shape: "Additive", x: Float[Array, "m d"]) -> Beyond:
        groups = Groups.of(each_component(shape.components, x.shape[1]))
        return groups.join(groups.map(beyond, self.curves, groups.inputs(x)))

    def restrained(self, leeway: Array) -> "SumCurve":
        """With each term restrained in its gaps, if its curve offers that."""
        curves = (
            over_folds(lambda term: term.restrained(leeway), own)
            if hasattr(own, "restrained")
            else own
            for own in self.curves
        )
        return self._replace(curves=tuple(curves))


@dataclasses.dataclass(frozen=True)
class Additive(VectorL, Adaptive):
    """An intercept plus a function of each column, each with its own shape, direction and L.

    It is the default for x of several columns. `fit.L` and `fit.direction` have an entry for each
    term; `fit.components(x)` and `fit.intercept` give the terms of the sum.

    Args:
        components: One univariate shape for all the columns that are not factors, a sequence with
            one for each column, or a dict of some columns' names (or positions) and their shapes.
            The default is `Categorical()` for a factor, and `Monotone()` for any other column.
            A term may also be `Auto()` or `By`. In a dict, a list of shapes makes a column enter
            once for each, as a trend and a season. A pair of columns as a key makes a surface:
            `Auto()` for a smooth one, `CoordinateMonotone` or `MultiConvex`.
        max_sweeps: The limit on backfitting sweeps, past which the status is `NOT_CONVERGED`.

    >>> x = [[0, 0], [0, 1], [1, 0], [1, 1]]
    >>> fit = js.fit(x, [1, 5, 3, 7], js.Additive(js.Monotone("increasing")), L=0)
    >>> print(fit.intercept.round(3), fit.components([1, 0]).round(3))
    4.0 [ 1. -2.]
    """

    components: Components = None
    max_sweeps: int = dataclasses.field(default=10_000, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "components", read_components("components", self.components))
        check_count("max_sweeps", self.max_sweeps, 1)

    @property
    def univariate(self) -> bool:
        return False

    def entries(self, columns: int) -> list[Entry]:
        each = each_component(self.components, columns)
        if len(each) + len(partners(each)) != columns:
            raise ValueError(
                f"components has {len(each)} shape(s) but x has {columns} column(s). Give one "
                "for each column, or a single shape, not in a list, for them all."
            )
        return [entries_of(shape, 1)[0]._replace(column=j) for j, shape in enumerate(each)]

    def prepare(self, x: Float[Array, "n d"], used: Bool[Array, " n"]) -> Terms:
        weights, none = used.astype(x.dtype), jnp.int32(0)
        return self.design(Rows(x, jnp.zeros_like(weights), weights, none, none))

    def design(self, rows: Rows) -> Terms:
        return Terms.of(each_component(self.components, rows.x.shape[1]), rows)

    def solve(
        self, design: Terms, y: Array, weights: Array, L: Array, direction: Array
    ) -> Solution:
        return self._solve(Problem.of(design, y, weights, Squared()), L, direction)

    def evaluate(self, curve: SumCurve, x: Float[Array, "m d"]) -> Float[Array, " m"]:
        return curve.intercept + curve.components(self, x).sum(axis=0)

    def descent(self, trial: Trial) -> Descent:
        return TermByTerm(over_folds(lambda _: trial.design, trial.train), trial, self.max_sweeps)

    def fit_known(self, design: Terms, rows: Rows, Ls: Array) -> tuple[Solution, Int[Array, "J d"]]:
        problem = Problem.of(design, rows.y, rows.weights, rows.loss)

        # Where the terms are not unique they depend on the start, so no L starts from another's.
        def at(L: Array) -> tuple[Solution, Array]:
            direction = best_directions(problem, L)
            return self._solve(problem, L, direction), direction

        return lax.map(at, Ls)

    def _solve(self, problem: Problem, L: Array, direction: Array) -> Solution:
        fit = solution(
            problem,
            L,
            direction,
            lax.stop_gradient(problem.cold()),
            Stop.exact(L.dtype, self.max_sweeps),
        )
        means = jnp.average(fit.values, axis=1, weights=problem.weights)
        return Solution(SumCurve(problem.mean + means.sum(), means, fit.curves), fit.status)


@minor_stage
def as_terms(shape: Shape, rows: Rows, axis: Axis | None = None) -> Terms:
    """The terms of a sum. A shape of one column is a sum of itself alone, and may have its axis."""
    if isinstance(shape, Additive):
        return shape.design(rows)
    x, design = jax.tree.map(lambda a: a[None], (rows.x, axis or design_of(shape, rows)))
    return Terms(Groups.of([shape]), (x,), (design,))


def terms_of(shape: Shape, columns: int) -> tuple[Shape, ...]:
    """The shapes that the user named for the terms of a sum. Any other shape is its only term."""
    terms = each_component(shape.components, columns) if isinstance(shape, Additive) else [shape]
    return tuple(map(unwrapped, terms))


def takes_missing(shape: Shape) -> bool:
    """Whether a missing x has an effect of its own. That is so for all the terms or for none."""
    first = each_component(shape.components, 1)[0] if isinstance(shape, Additive) else shape
    return isinstance(first, WithMissing)


def has_pairs(shape: Shape) -> bool:
    return bool(partners(terms_of(shape, 1)))


def period_of(term: Shape) -> float | str | None:
    """That of a term whose column is a phase."""
    own = unwrapped(term.shape if isinstance(term, By) else term)
    return own.period if isinstance(own, Periodic) else None


def shapes_by_column(shape: Shape, columns: int) -> list[Shape]:
    """`terms_of`, and then for each paired term's second column a shape that reads it alike."""
    terms = terms_of(shape, columns)
    paired = (terms[j] for j in partners(terms))
    return [*terms, *(Categorical(own.levels) if isinstance(own, By) else own for own in paired)]
