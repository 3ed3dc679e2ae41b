"""What the shapes of one covariate share: a sorted axis, and a direction with a name."""

from typing import ClassVar

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PyTree

from jaxshape._base.checks import check_option
from jaxshape._base.scans import indices, take
from jaxshape.project._points import Axis
from jaxshape.shapes._shape import Shape


class Univariate(Shape):
    direction: str
    # What the shape calls directions +1 and -1.
    _names: ClassVar[tuple[str, str]]

    def __post_init__(self) -> None:
        check_option("direction", self.direction, ("auto", *self._names))

    @property
    def directions(self) -> tuple[int, ...]:
        return {self._names[0]: (1,), self._names[1]: (-1,)}.get(self.direction, (1, -1))

    def prepare(self, x: Float[Array, " n"], used: Bool[Array, " n"]) -> Axis:
        return Axis.of(x, used)

    def _describe(self, direction: ArrayLike) -> str:
        return ", ".join(self._names[int(sign < 0)] for sign in np.ravel(direction))

    def _widened(self, points: PyTree) -> PyTree:
        """Arrays of points, their last repeated, at the size that they have after an eager call.

        Eager and traced fits are then one type, and can be stacked or carried through a loop.
        """
        return jax.tree.map(lambda a: take(a, indices(self._padded_size(len(a)))), points)
