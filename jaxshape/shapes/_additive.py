"""A sum of univariate shapes, one for each column."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.checks import check_count
from jaxshape._base.units import Unit, Wide
from jaxshape.shapes._additive_search import best_directions, choose_by_terms
from jaxshape.shapes._backfit import Problem, Stop
from jaxshape.shapes._backfit_tangent import solution
from jaxshape.shapes._landscape import Choice, Landscape, Trial, over_folds
from jaxshape.shapes._monotone import Monotone
from jaxshape.shapes._shape import Shape, Solution
from jaxshape.shapes._terms import Grouped, Groups, Terms


class SumCurve(NamedTuple):
    intercept: Float[Array, ""]
    means: Float[Array, " d"]  # of each curve over the rows that it was fitted to
    curves: Grouped


@dataclasses.dataclass(frozen=True)
class Additive(Shape):
    """An intercept plus a function of each column, each with its own shape, direction and L.

    It is the default for x of several columns. `fit.L` and `fit.direction` have an entry for each
    column; `fit.components(x)` and `fit.intercept` give the terms of the sum.

    Args:
        components: One univariate shape for all columns, or a sequence with one for each. The
            default is `Monotone()`.
        max_sweeps: The limit on backfitting sweeps, past which the status is `NOT_CONVERGED`.

    >>> x = [[0, 0], [0, 1], [1, 0], [1, 1]]
    >>> fit = js.fit(x, [1, 5, 3, 7], js.Additive(js.Monotone("increasing")), L=0)
    >>> print(fit.intercept.round(3), fit.components([1, 0]).round(3))
    4.0 [ 1. -2.]
    """

    components: Shape | Sequence[Shape] | None = None
    max_sweeps: int = dataclasses.field(default=10_000, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "components", read_components("components", self.components))
        check_count("max_sweeps", self.max_sweeps, 1)

    @property
    def univariate(self) -> bool:
        return False

    def prepare(self, x: Float[Array, "n d"], used: Bool[Array, " n"]) -> Terms:
        return Terms.of(self._each(x.shape[1]), x, used)

    def solve(
        self, design: Terms, y: Array, weights: Array, L: Array, direction: Array
    ) -> Solution:
        return self._solve(Problem.of(design, y, weights), L, direction)

    def evaluate(self, curve: SumCurve, x: Float[Array, "m d"]) -> Float[Array, " m"]:
        return curve.intercept + self._components(curve, x).sum(axis=0)

    def _each(self, columns: int) -> tuple[Shape, ...]:
        if isinstance(self.components, Sequence):
            return tuple(self.components)
        return (self.components or Monotone(),) * columns

    def _solve(self, problem: Problem, L: Array, direction: Array) -> Solution:
        fit = solution(problem, L, direction, Stop.exact(L.dtype, self.max_sweeps))
        means = jnp.average(fit.values, axis=1, weights=problem.weights)
        return Solution(SumCurve(problem.mean + means.sum(), means, fit.curves), fit.status)

    def _components(self, curve: SumCurve, x: Float[Array, "m d"]) -> Float[Array, "d m"]:
        groups = Groups.of(self._each(x.shape[1]))
        values = groups.map(
            lambda shape, *own: shape.evaluate(*own), curve.curves, groups.split(x.T)
        )
        return groups.join(values) - curve.means[:, None]

    def _intercept(self, curve: SumCurve) -> Float[Array, ""]:
        return curve.intercept

    def _check(self, rows: int, columns: int) -> None:
        each = self._each(columns)
        if len(each) != columns:
            raise ValueError(
                f"components has {len(each)} shape(s) but x has {columns} column(s). Give one "
                "for each column, or a single shape, not in a list, for them all."
            )
        for shape in dict.fromkeys(each):
            shape._check(rows, 1)

    def _L_shape(self, columns: int) -> tuple[int, ...]:
        return (columns,)

    def _describe(self, direction: ArrayLike) -> str:
        folds = np.atleast_2d(np.asarray(direction))
        each = self._each(folds.shape[1])
        return "; ".join(
            ", ".join(shape._describe(sign) for shape, sign in zip(each, signs, strict=True))
            for signs in folds
        )

    def _units(self, x: Wide, y: Wide, used: Array) -> tuple[Unit, Unit, Int[Array, " d"]]:
        orders = [shape.order for shape in self._each(x.rounded.shape[1])]
        # A component without an order sees its column, and y, as they were given.
        scaled = np.array([order is not None for order in orders])
        x_unit = Unit(*(jnp.where(scaled, part, 0) for part in Unit.of(x, used)))
        y_unit = Unit.of(y, used) if scaled.all() else Unit.identity(y)
        powers = np.array([order or 0 for order in orders], np.int32)
        return x_unit, y_unit, y_unit.exponent - powers * x_unit.exponent

    def _fit_known(
        self, design: Terms, x: Array, y: Array, weights: Array, Ls: Array
    ) -> tuple[Solution, Int[Array, "J d"]]:
        problem = Problem.of(design, y, weights)

        # Where the terms are not unique they depend on the start, so no L starts from another's.
        def at(L: Array) -> tuple[Solution, Array]:
            direction = best_directions(problem, L)
            return self._solve(problem, L, direction), direction

        return lax.map(at, Ls)

    def _search(self, trial: Trial, choose: Callable[[Landscape], Choice]) -> Choice:
        terms = over_folds(lambda _: trial.design, trial.train)
        return choose_by_terms(terms, trial, choose, self.max_sweeps)


def read_components(name: str, value: Any) -> Shape | tuple[Shape, ...] | None:
    """None, a univariate shape, or a tuple of them; or else an error."""
    if value is None:
        return None
    many = isinstance(value, list | tuple)
    for j, shape in enumerate(value if many else [value]):
        label = f"{name}[{j}]" if many else name
        if not isinstance(shape, Shape):
            shown = (
                f"the class: write {shape.__name__}()" if isinstance(shape, type) else repr(shape)
            )
            raise TypeError(f"{label} must be a shape, such as js.Monotone(), not {shown}.")
        if not shape.univariate:
            raise ValueError(
                f"{label} must be a shape of one column, such as js.Monotone() or js.Convex(), "
                f"not {type(shape).__name__}."
            )
    return tuple(value) if many else value
