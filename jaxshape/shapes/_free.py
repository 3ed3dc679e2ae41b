"""What `Auto()` stands for as one term of a sum."""

import dataclasses
from typing import Any

from jaxshape.shapes._monotone import Monotone


@dataclasses.dataclass(frozen=True, repr=False)
class Free(Monotone):
    """A broken line of any shape. The penalised procedure fits its sum, under every loss."""

    def __repr__(self) -> str:
        return "Auto()"


def as_term(shape: Any) -> Any:
    """The same shape, unless it leaves its form to the data."""
    return Free() if getattr(shape, "_is_any_curve", False) else shape
