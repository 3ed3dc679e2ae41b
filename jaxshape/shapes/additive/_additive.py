"""A sum of univariate shapes, one for each column."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.mapping import over_folds
from jaxshape._compile.staging import minor_stage
from jaxshape._io.checks import check_count
from jaxshape._solvers.ties import Axis
from jaxshape.losses._squared import Squared
from jaxshape.shapes._monotone import Monotone
from jaxshape.shapes._with_missing import WithMissing, unwrapped
from jaxshape.shapes.additive._backfit import Problem, Stop
from jaxshape.shapes.additive._backfit_derivative import solution
from jaxshape.shapes.additive._direction_search import best_directions
from jaxshape.shapes.additive._term_search import TermByTerm
from jaxshape.shapes.additive._terms import Grouped, Groups, Terms
from jaxshape.shapes.constrained._shape import Constrained
from jaxshape.shapes.protocols._beyond import Beyond, beyond
from jaxshape.shapes.protocols._designs import Adaptive, design_of
from jaxshape.shapes.protocols._landscape import Trial
from jaxshape.shapes.protocols._self_tuning import SelfTuning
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
        values = groups.map(lambda term, *own: term.evaluate(*own), self.curves, groups.split(x.T))
        return groups.join(values) - self.means[:, None]

    def beyond(self, shape: "Additive", x: Float[Array, "m d"]) -> Beyond:
        groups = Groups.of(each_component(shape.components, x.shape[1]))
        return groups.join(groups.map(beyond, self.curves, groups.split(x.T)))

    def restrained(self, leeway: Array) -> "SumCurve":
        """With each term restrained in its gaps, if its curve offers that."""
        curves = (
            over_folds(lambda term: term.restrained(leeway), own)
            if hasattr(own, "restrained")
            else own
            for own in self.curves
        )
        return self._replace(curves=tuple(curves))


@dataclasses.dataclass(frozen=True, repr=False)
class ByName(Mapping[Any, Shape]):
    """A dict of shapes that can be hashed, and so be static under `jit`."""

    pairs: tuple[tuple[Any, Shape], ...]

    def __getitem__(self, name: Any) -> Shape:
        return dict(self.pairs)[name]

    def __iter__(self) -> Iterator[Any]:
        return (name for name, _ in self.pairs)

    def __len__(self) -> int:
        return len(self.pairs)

    def __repr__(self) -> str:
        return repr(dict(self.pairs))


Components = Shape | Sequence[Shape] | Mapping[Any, Shape] | None


@dataclasses.dataclass(frozen=True)
class Additive(VectorL, Adaptive):
    """An intercept plus a function of each column, each with its own shape, direction and L.

    It is the default for x of several columns. `fit.L` and `fit.direction` have an entry for each
    column; `fit.components(x)` and `fit.intercept` give the terms of the sum.

    Args:
        components: One univariate shape for all the columns that are not factors, a sequence with
            one for each column, or a dict of some columns' names (or positions) and their shapes.
            The default is `Categorical()` for a factor, and `Monotone()` for any other column.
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
        if len(each) != columns:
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


def each_component(components: Components, count: int) -> tuple[Shape, ...]:
    """The shapes that were listed, or else `count` of the one that was given or of the default."""
    if isinstance(components, Sequence):
        return tuple(components)
    if isinstance(components, Mapping):
        # `fit` has replaced names by a list. Without a table, only positions can be matched.
        return tuple(components.get(j, Monotone()) for j in range(count))
    return (components or Monotone(),) * count


def terms_of(shape: Shape, columns: int) -> tuple[Shape, ...]:
    """The shapes that the user named for the terms of a sum. Any other shape is its only term."""
    terms = each_component(shape.components, columns) if isinstance(shape, Additive) else [shape]
    return tuple(map(unwrapped, terms))


def takes_missing(shape: Shape) -> bool:
    """Whether a missing x has an effect of its own. That is so for all the terms or for none."""
    first = each_component(shape.components, 1)[0] if isinstance(shape, Additive) else shape
    return isinstance(first, WithMissing)


def read_components(name: str, value: Any) -> Shape | tuple[Shape, ...] | ByName | None:
    """None, a univariate shape, or a tuple or mapping of them; or else an error."""
    if isinstance(value, Mapping):
        named = ((key, shape) for key, shape in value.items() if shape is not None)
        return ByName(tuple((key, _checked(f"{name}[{key!r}]", shape)) for key, shape in named))
    if isinstance(value, list | tuple):
        return tuple(_checked(f"{name}[{j}]", shape) for j, shape in enumerate(value))
    return None if value is None else _checked(name, value)


def _checked(label: str, shape: Any) -> Shape:
    if not isinstance(shape, Shape):
        shown = f"the class: write {shape.__name__}()" if isinstance(shape, type) else repr(shape)
        raise TypeError(f"{label} must be a shape, such as js.Monotone(), not {shown}.")
    if not shape.univariate:
        raise ValueError(
            f"{label} must be a shape of one column, such as js.Monotone() or js.Convex(), "
            f"not {type(shape).__name__}."
        )
    if isinstance(shape, Constrained) and (shape.lower, shape.upper) != (None, None):
        raise ValueError(
            f"{label} has a bound, which means nothing for one term of a sum: any constant can "
            "move between it and the intercept. Leave out lower= and upper=."
        )
    # Without bounds, these two need no more than x.
    learns = isinstance(shape, Adaptive) and not isinstance(shape, Constrained | WithMissing)
    if learns or isinstance(shape, SelfTuning | VectorL):
        raise ValueError(
            f"{label} must have one L, and a design that depends on x alone. "
            f"{type(shape).__name__} does not."
        )
    return shape
