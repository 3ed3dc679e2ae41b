"""From a table and the shape that was asked for, to a shape for each column.

Text, boolean and unordered category columns are factors, unless a shape was named for them.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxshape._compile.tracing import is_traced
from jaxshape._io.checks import describe_fault
from jaxshape._io.reading import Use, Wanted
from jaxshape._io.warning import warn
from jaxshape.inputs._columns import Columns
from jaxshape.inputs._data import Data, check_is_shape, check_shape, read_data
from jaxshape.inputs._stray import check_terms
from jaxshape.losses._loss import Loss
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes._monotone import Monotone
from jaxshape.shapes._with_missing import WithMissing
from jaxshape.shapes.additive._additive import Additive, each_component, terms_of
from jaxshape.shapes.protocols._self_tuning import SelfTuning
from jaxshape.shapes.protocols._shape import Shape
from jaxshape.shapes.protocols._vector_L import VectorL

# A factor of at least so many levels, and with a level for this share of its rows, names the rows.
_IDENTIFIERS = 10, 0.95


def read_problem(
    x: Any,
    y: Any,
    weights: Any,
    shape: Shape | None,
    missing: str,
    *,
    default: bool = False,
    loss: Loss | None = None,
    clusters: Any = None,
) -> tuple[Data, Shape]:
    """The rows, and the shape to fit to them. `default` says that L is left to us.

    The loss says whether y may be two outcomes, and may name a column of x as its exposure.
    """
    if shape is not None:
        check_is_shape(shape)
    data = read_data(x, y, weights, missing, wanted=_wanted(shape), loss=loss, clusters=clusters)
    components = getattr(shape, "components", None)
    named = isinstance(components, Mapping)
    if not isinstance(components, Sequence):
        meant = components if isinstance(components, Mapping) else ()
        check_terms(data.x, data.y, data.columns, set(map(str, meant)))
    # At a given L a boolean column is the numbers 0 and 1, to which a bound on the slope applies.
    shape = _for_columns(shape, data.columns, booleans=default or named)
    check_shape(shape, data)
    factors = [isinstance(term, Categorical) for term in terms_of(shape, data.x.shape[1])]
    kinds = tuple(
        "number" if kind == "boolean" and not factors[j % len(factors)] else kind
        for j, kind in enumerate(data.columns.kinds)
    )
    data = data._replace(columns=data.columns._replace(kinds=kinds))
    if any(factors):
        data = _with_checked_factors(data, terms_of(shape, data.x.shape[1]))
    return data, _with_missing(shape, data.x.shape[1]) if missing == "level" else shape


def _stated(shape: Shape | None, column: int, name: str | None) -> Shape | None:
    """The shape that was named for one column, and not merely for all those of a sum."""
    if not isinstance(shape, Additive):
        return shape
    components = shape.components
    if isinstance(components, Sequence):
        return components[column] if column < len(components) else None
    if isinstance(components, Mapping):
        own = (s for key, s in components.items() if str(key) == name)
        return next(own, None) if name is not None else components.get(column)
    return components if isinstance(components, Categorical) else None


def _wanted(shape: Shape | None) -> Wanted:
    shared = isinstance(getattr(shape, "components", None), Shape)

    def wanted(column: int, name: str | None) -> Use:
        stated = _stated(shape, column, name)
        if isinstance(stated, Categorical):
            return "labels" if stated.levels is None else "codes"
        return "numbers" if stated is not None else "curve" if shared else None

    return wanted


def _for_columns(shape: Shape | None, columns: Columns, *, booleans: bool) -> Shape:
    names, factors = columns.names, {"factor": Categorical(), "boolean": Categorical(2)}
    if not booleans:
        del factors["boolean"]
    if shape is None and len(names) == 1:
        return factors.get(columns.kinds[0], Monotone())
    shape = shape or Additive()
    if not isinstance(shape, Additive) or isinstance(shape.components, Sequence):
        return shape
    usual = shape.components
    if isinstance(usual, Mapping):
        _check_names(usual, names)
        usual = None
    elif not set(columns.kinds) & set(factors):
        return shape
    each = (
        _stated(shape, j, name) or factors.get(kind) or usual or Monotone()
        for j, (name, kind) in enumerate(zip(names, columns.kinds, strict=True))
    )
    return dataclasses.replace(shape, components=tuple(each))


def _check_names(components: Mapping[Any, Shape], names: tuple[str | None, ...]) -> None:
    for key in components:
        if None in names and key not in range(len(names)):
            raise ValueError(
                f"components names {key!r}, but x has no column names. Fit to a frame, or give "
                f"positions from 0 to {len(names) - 1}."
            )
        if None not in names and str(key) not in names:
            raise ValueError(
                f"components names {key!r}, which is not among the columns {list(names)}."
            )


def _with_checked_factors(data: Data, terms: Sequence[Shape]) -> Data:
    """Raise on a code that is out of range, or under a trace make it bad input."""
    limits = np.array([getattr(term, "levels", None) or 0 for term in terms])
    coded = np.array([isinstance(term, Categorical) for term in terms]) & (limits > 0)
    used, arrays = data.used(), jnp if is_traced(data.x, data.weights) else np
    x = arrays.asarray(data.x, float)
    with np.errstate(invalid="ignore"):
        outside = (x < 0) | (x >= limits[None].astype(x.dtype)) | (x % 1 > 0)
    bad = outside & coded[None] & ~np.array([[kind == "boolean" for kind in data.columns.kinds]])
    if used is None or arrays is jnp:
        return data._replace(x=arrays.where(bad, np.inf, x)) if coded.any() else data
    for j, term in enumerate(terms):
        label = data.columns.label(j)
        if (bad[:, j] & used).any():
            fault = describe_fault(
                label, bad[:, j] & used, f"not among the codes 0 to {limits[j] - 1}"
            )
            raise ValueError(f"{fault}. Raise levels=, or leave it out.")
        if isinstance(term, Categorical):
            _warn_of_identifiers(label, x[used, j])
    return data


def _warn_of_identifiers(label: str, codes: np.ndarray) -> None:
    codes = codes[~np.isnan(codes)]
    levels = len(np.unique(codes))
    if levels >= max(_IDENTIFIERS[0], _IDENTIFIERS[1] * len(codes)):
        warn(
            f"{label} has {levels:,} levels in {len(codes):,} rows, so it looks like an "
            "identifier, which says nothing about new rows. Leave that column out."
        )


def _with_missing(shape: Shape, columns: int) -> Shape:
    each = each_component(shape.components, columns) if isinstance(shape, Additive) else [shape]
    for term in each:
        if not term.univariate or term.order is None or isinstance(term, SelfTuning | VectorL):
            raise ValueError(
                f"missing='level' needs a shape of one column that has an order, or an Additive "
                f"of those, and {type(term).__name__} is not one. Use missing='drop'."
            )
    wrapped = tuple(map(WithMissing, each))
    return (
        dataclasses.replace(shape, components=wrapped)
        if isinstance(shape, Additive)
        else wrapped[0]
    )
