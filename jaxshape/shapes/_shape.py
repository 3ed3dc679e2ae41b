"""The protocol that every shape follows."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxshape._base.floats import from_limits
from jaxshape._base.padding import padded_size
from jaxshape._base.status import Status, worst
from jaxshape._base.units import Unit, Wide
from jaxshape.shapes._landscape import (
    Blocks,
    Choice,
    Landscape,
    Trial,
    block_sums,
    in_blocks,
    over_directions,
    over_folds,
)
from jaxshape.shapes._spread import typical_L

T = TypeVar("T")


class Solution(NamedTuple):
    """What `Shape.solve` returns: any pytree of arrays for `Shape.evaluate`, and a `Status`.

    >>> js.Solution(jnp.zeros(3)).status
    <Status.OK: 0>
    """

    curve: PyTree
    status: ArrayLike = Status.OK


class Shape(abc.ABC):
    """A class of functions `g - h_L`, with g in a cone. Subclass it as a frozen dataclass.

    Write `solve` and `evaluate` in JAX. Splits, the choice of L, batching and simulation follow.
    A shape is static under `jit`, so its fields must be hashable.

    >>> isinstance(js.Monotone(), js.Shape)
    True
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        jax.tree_util.register_static(cls)

    @property
    def univariate(self) -> bool:
        """Whether x has shape (n,). Otherwise it has shape (n, d)."""
        return True

    @property
    def directions(self) -> tuple[int, ...]:
        """The directions to choose from: +1 for the cone, -1 for its mirror image."""
        return (1,)

    @property
    def order(self) -> int | None:
        """The degree of h_L, if shifting and scaling x and y leave the cone as it is.

        The shape then sees x and y within [-1, 1], and L in those units. With None it sees them
        as they were given.
        """
        return None

    def prepare(self, x: Float[Array, "n *d"], used: Bool[Array, " n"]) -> PyTree:
        """The design that `solve` receives: work on x alone, such as sorting, that is done once."""
        return x

    @abc.abstractmethod
    def solve(
        self, design: PyTree, y: Array, weights: Array, L: Array, direction: Array
    ) -> Solution:
        """Fit one L. Every row is finite, and one of weight zero must count for nothing."""

    @abc.abstractmethod
    def evaluate(self, curve: PyTree, x: Float[Array, "m *d"]) -> Float[Array, " m"]:
        """The fitted function, `g - h_L`, at new points."""

    # The rest is how the estimators drive a shape. Built-in shapes override these where they have
    # a vector L or a faster way; they are not part of the public protocol.

    # Whether the shape splits the rows and chooses for itself, in `_combine`.
    _own_choice = False

    def _combine(
        self, x: Array, y: Array, weights: Array, units: tuple[Unit, Unit], key: Array
    ) -> tuple[Solution, Choice]:
        raise NotImplementedError

    def _check(self, rows: int, columns: int) -> None:
        """Raise if the shape cannot fit data of this size."""
        return

    def _padded_size(self, rows: int) -> int:
        """The size to which an eager call is padded, so that similar sizes share compiled code."""
        return padded_size(rows)

    def _L_shape(self, columns: int) -> tuple[int, ...]:
        return ()

    def _describe(self, direction: ArrayLike) -> str:
        return str(direction)

    def _units(self, x: Wide, y: Wide, used: Array) -> tuple[Unit, Unit, Int[Array, "*L"]]:
        """The units of x and of y, and the power of two that takes L to the user's units."""
        if self.order is None:
            return Unit.identity(x), Unit.identity(y), jnp.int32(0)
        # One L serves all columns, so they must be scaled alike.
        x_unit, y_unit = Unit.of(x, used).alike(), Unit.of(y, used)
        return x_unit, y_unit, y_unit.exponent - self.order * x_unit.exponent.max()

    def _losses(self, curve: PyTree, x: Array, y: Array, weights: Array) -> Float[Array, " m"]:
        """Each row's weighted loss."""
        return weights * (y - self.evaluate(curve, x)) ** 2

    def _design(self, x: Array, y: Array, weights: Array) -> PyTree:
        """`prepare`, for a shape that learns its design from y too."""
        return self.prepare(x, weights > 0)

    def _trained(self, design: PyTree, y: Array, train: Array, used: Array) -> PyTree:
        """Such a design, learnt again from the training rows."""
        return design

    def _smoother(self, design: PyTree, x: Array, weights: Array, most: int | None) -> PyTree:
        """The work that many fits to changing y share. At most `most` rows have weight."""
        return design, x, weights

    def _smooth(
        self, smoother: PyTree, start: PyTree | None, y: Array, L: Array, direction: Array
    ) -> tuple[Solution, Float[Array, " n"]]:
        """One of those fits, and its values at all the rows. `start` is as in `_solve_from`."""
        design, x, weights = smoother
        problem = design, y, weights, L, direction
        solution = self.solve(*problem) if start is None else self._solve_from(start, *problem)
        return solution, self.evaluate(solution.curve, x)

    def _components(self, curve: PyTree, x: Array) -> Float[Array, "terms m"]:
        """The centred terms of a sum, at new points."""
        raise self._lacks("components", "Additive, MultiIndex or Auto")

    def _intercept(self, curve: PyTree) -> Float[Array, ""]:
        raise self._lacks("intercept", "Additive, MultiIndex or Auto")

    def _index(self, curves: PyTree) -> Float[Array, "m d"]:
        """The unit directions of the mean of these curves."""
        raise self._lacks("index", "MultiIndex")

    def _mixture(self, curve: PyTree) -> PyTree:
        raise self._lacks("mixture", "Auto")

    def _details(self, curve: PyTree) -> list[tuple[str, str]]:
        """Further lines for the summary of one fit."""
        return []

    def _gap(self, curve: PyTree) -> Float[Array, ""]:
        """A bound on the curve's training mean squared error, less the least in its class."""
        raise self._lacks("gap", "MultiConvex")

    def _lacks(self, part: str, others: str) -> AttributeError:
        return AttributeError(
            f"A fit of {type(self).__name__} has no {part}. For that, fit with shape {others}."
        )

    def _solve_from(
        self, start: PyTree, design: PyTree, y: Array, weights: Array, L: Array, direction: Array
    ) -> Solution:
        """`solve`, given the curve of a nearby L to start from, or that pytree of zeros."""
        return self.solve(design, y, weights, L, direction)

    def _along(
        self,
        summarise: Callable[[PyTree], T],
        design: PyTree,
        y: Array,
        weights: Array,
        Ls: Array,
        direction: Array,
    ) -> tuple[T, Int[Array, " J"]]:
        """A summary of the curve at each L, and each status."""

        def step(start: PyTree, L: Array) -> tuple[PyTree, tuple[T, Array]]:
            curve, status = self._solve_from(start, design, y, weights, L, direction)
            return lax.stop_gradient(curve), (summarise(curve), jnp.asarray(status, jnp.int32))

        form = jax.eval_shape(lambda: self.solve(design, y, weights, Ls[0], direction).curve)
        return lax.scan(step, jax.tree.map(jnp.zeros_like, form), Ls)[1]

    def _fit_known(
        self, design: PyTree, x: Array, y: Array, weights: Array, Ls: Array
    ) -> tuple[Solution, Int[Array, "J *direction"]]:
        """The solution at each L, in the direction of least training loss."""

        def summarise(curve: PyTree) -> tuple[PyTree, Array]:
            return curve, jnp.sum(self._losses(curve, x, y, weights))

        (curves, losses), statuses = over_directions(
            lambda direction: self._along(summarise, design, y, weights, Ls, direction),
            self.directions,
        )
        best = jnp.argmax(as_good_as_best(losses), axis=0)
        curve = jax.tree.map(lambda a: a[best, jnp.arange(len(Ls))], curves)
        return Solution(curve, statuses.max(axis=0)), jnp.array(self.directions, jnp.int32)[best]

    def _landscape(self, trial: Trial) -> Landscape:
        def totals(Ls: Array, direction: Array, blocks: Blocks | None) -> tuple[Array, Array]:
            def fold(train: Array, test: Array) -> tuple[Array, Array]:
                (x, y), weights = in_blocks((trial.x, trial.y), test, blocks)

                def score(curve: PyTree) -> Array:
                    rows = x.reshape(-1, *x.shape[2:]), y.ravel(), weights.ravel()
                    return block_sums(self._losses(curve, *rows).reshape(y.shape))

                return self._along(score, trial.design, trial.y, train, Ls, direction)

            losses, statuses = over_folds(fold, trial.train, trial.test)
            return losses.sum(axis=0), worst(statuses)

        used = (trial.train + trial.test).any(axis=0)
        columns = trial.x.reshape(len(used), -1).T
        units = over_folds(lambda x: typical_L(x, trial.y, used, self.order or 1), columns)
        return Landscape(
            self.directions,
            units.min(),
            trial.exponent,
            trial.test.sum(axis=0),
            trial.test_rows,
            totals,
        )

    def _search(self, trial: Trial, choose: Callable[[Landscape], Choice]) -> Choice:
        """Choose L and the direction. A shape with a vector L calls `choose` for each entry."""
        return choose(self._landscape(trial))


def as_good_as_best(losses: Float[Array, "options *rest"]) -> Bool[Array, "options *rest"]:
    """Which options have the least loss, to rounding. Rounding must not decide a direction."""
    least = losses.min(axis=0)
    share = from_limits(losses.dtype, lambda limits: 32 * limits.eps)
    return losses <= least + share * jnp.abs(least)
