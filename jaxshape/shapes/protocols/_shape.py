"""The protocol that every shape follows."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxshape._io.status import Status
from jaxshape.losses._loss import Loss
from jaxshape.losses._scoring import Scoring
from jaxshape.losses._squared import Squared

_SQUARED = Squared()


class Solution(NamedTuple):
    """What `Shape.solve` returns: any pytree of arrays for `Shape.evaluate`, and a `Status`.

    >>> js.Solution(jnp.zeros(3)).status
    <Status.OK: 0>
    """

    curve: PyTree
    status: ArrayLike = Status.OK


class Shape(abc.ABC):
    """A class of functions to fit. Subclass it as a frozen dataclass.

    Its functions are `g - h_L`, where g lies in a cone, such as that of the monotone functions, and
    `h_L` is a known function that grows with L, such as `L x`.

    Write `solve` and `evaluate` in JAX. Splits, the choice of L, batching and simulation follow.
    A shape is static under `jit`, so its fields must be hashable. `jaxshape.extend` has further
    interfaces that it may implement.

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


def fits_as(shape: Shape, *kinds: type) -> bool:
    """Whether a shape is of one of these kinds, or a subclass that still solves the same problem.

    Only then may code that knows the problem stand in for the shape's own methods.
    """
    members = "order", "prepare", "solve", "evaluate"
    return any(
        isinstance(shape, kind)
        and all(getattr(type(shape), m) is getattr(kind, m) for m in members)
        for kind in kinds
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """A data set in standard units, which differ from the user's by a shift and a power of two.

    Attributes:
        x: Finite in every row.
        y: Likewise.
        weights: Zero for a row that must count for nothing.
        x_exponent: For each column, a step of one here is two to this power in the user's units.
        y_exponent: The same for y.
        loss: `loss.value(y, predictions)` is each row's loss.
        columns: None, except for an `Additive` whose x has been padded: how many columns are real.
        y_origin: The y, in the user's units, that is zero here.
        scoring: None, unless y is a working response of local scoring. As in `Trial`.

    >>> rows = js.extend.Rows(jnp.zeros(3), jnp.ones(3), jnp.ones(3), 0, 0)
    >>> rows.loss.value(rows.y, 3.0).tolist()
    [4.0, 4.0, 4.0]
    """

    x: Float[Array, "n *d"]
    y: Float[Array, " n"]
    weights: Float[Array, " n"]
    x_exponent: Int[Array, "*d"]
    y_exponent: Int[Array, ""]
    loss: Loss = _SQUARED
    columns: Int[Array, ""] | None = None
    y_origin: ArrayLike = 0.0
    scoring: Scoring | None = None
