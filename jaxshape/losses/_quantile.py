"""The pinball loss, whose minimiser is a conditional quantile (Koenker and Bassett, 1978)."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxshape._compile.tracing import is_traced
from jaxshape.losses._loss import LinearTails, read_number


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Quantile(LinearTails):
    """The pinball loss. The fit is the curve that a share `level` of y lies below.

    A residual r costs `level * r` if it is positive, and `(level - 1) * r` otherwise.

    Args:
        level: Strictly between 0 and 1. The default gives the median, which outliers cannot move.

    >>> js.project.isotonic([1, 9, 2, 3, 4], loss=js.Quantile(0.25)).tolist()
    [1.0, 2.0, 2.0, 3.0, 4.0]
    """

    level: Any = 0.5

    name = "pinball loss"
    degree = 1
    _arrays = ("level",)
    _elbow = 0

    def __post_init__(self) -> None:
        level = read_number("level", self.level, " For several, use js.fit_quantiles.")
        object.__setattr__(self, "level", level)
        if not is_traced(level) and not self._is_valid():
            raise ValueError(f"level must lie strictly between 0 and 1, such as 0.9, not {level}.")

    def _is_valid(self) -> Any:
        return (self.level > 0) & (self.level < 1)

    def value(self, y: Array, predictor: Array) -> Array:
        return jnp.where(y > predictor, self.level, self.level - 1) * (y - predictor)
