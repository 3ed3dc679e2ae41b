"""What a shape must be, to be fitted to one column among others."""

from typing import Any

from jaxshape.shapes._with_missing import WithMissing
from jaxshape.shapes.constrained._shape import Constrained
from jaxshape.shapes.protocols._designs import Adaptive
from jaxshape.shapes.protocols._self_tuning import SelfTuning
from jaxshape.shapes.protocols._shape import Shape
from jaxshape.shapes.protocols._vector_L import VectorL


def check_one_column(label: str, shape: Any) -> None:
    if not isinstance(shape, Shape):
        shown = f"the class: write {shape.__name__}()" if isinstance(shape, type) else repr(shape)
        raise TypeError(f"{label} must be a shape, such as js.Monotone(), not {shown}.")
    if not shape.univariate:
        raise ValueError(
            f"{label} must be a shape of one column, such as js.Monotone() or js.Convex(), "
            f"not {type(shape).__name__}. A surface in a sum needs a pair of columns as its key."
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
