"""The `loss` argument: which shapes take it, and what it makes of the rows and of bounds."""

import dataclasses
import math

import jax
import numpy as np

from jaxshape.inputs._data import Data
from jaxshape.losses._checking import as_rates, check_domain, check_is_loss
from jaxshape.losses._loss import Loss
from jaxshape.losses._squared import Squared
from jaxshape.shapes._by import By
from jaxshape.shapes._with_missing import WithMissing
from jaxshape.shapes.additive._additive import Additive, terms_of
from jaxshape.shapes.constrained._shape import Constrained
from jaxshape.shapes.protocols._self_tuning import SelfTuning
from jaxshape.shapes.protocols._shape import Shape, fits_as
from jaxshape.shapes.protocols._vector_L import VectorL


def with_loss(
    data: Data, shape: Shape, loss: Loss, missing: str, *, checks_y: bool = True
) -> tuple[Data, Shape]:
    """The rows under this loss, and the shape on the scale of its predictor.

    Without `checks_y`, a y that the loss refuses is left for the fit's status to report.
    """
    check_is_loss(loss)
    if type(loss) is Squared:
        return data, shape
    _check_takes(shape, loss, data.x.shape[1])
    if checks_y:
        check_domain(loss, data.y, data.weights)
    if isinstance(getattr(loss, "exposure", None), str):
        loss = dataclasses.replace(loss, exposure=data.exposure)
    loss, y, weights = as_rates(loss, data.y, data.weights, drop=missing == "drop")
    return data._replace(y=y, weights=weights, loss=loss), _linked(shape, loss)


def _check_takes(shape: Shape, loss: Loss, columns: int) -> None:
    name, lone = type(loss).__name__, shape.univariate and not isinstance(shape, VectorL)
    if not (lone or fits_as(shape, Additive) or isinstance(shape, SelfTuning)):
        raise ValueError(
            f"{type(shape).__name__} takes only squared error, not {name}. Leave out loss=, or use "
            "a shape of one column, Additive or Auto. In an Additive, a surface takes any loss."
        )
    for term in (own.shape if isinstance(own, By) else own for own in terms_of(shape, columns)):
        if isinstance(term, Constrained) and term.exact and term.constraint.peak:
            raise ValueError(
                f"{term!r} takes only squared error, not {name}: unimodal curves are not a convex "
                "set, so no solver could certify the best. Leave out smooth=False."
            )


def _linked(shape: Shape, loss: Loss) -> Shape:
    """A bound is stated on the scale of y. One that the link keeps anyway is dropped."""
    if isinstance(shape, WithMissing):
        return dataclasses.replace(shape, shape=_linked(shape.shape, loss))
    if not isinstance(shape, Constrained) or (shape.lower, shape.upper) == (None, None):
        return shape
    with jax.ensure_compile_time_eval():
        lower, upper = loss.link(np.clip(shape.bounds, *loss.domain)).tolist()
    if lower == math.inf or upper == -math.inf:
        raise ValueError(
            f"The bounds of {shape!r} leave no value that {type(loss).__name__} can predict. They "
            f"are on the scale of y, from {loss.domain[0]:g} to {loss.domain[1]:g}."
        )
    result = object.__new__(type(shape))
    ends = (None if math.isinf(end) else float(end) for end in (lower, upper))
    vars(result).update(vars(shape), **dict(zip(("lower", "upper"), ends, strict=True)))
    return result
