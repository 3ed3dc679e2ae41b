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
from jaxshape.inputs._layout import is_column, laid_out
from jaxshape.inputs._stray import check_terms
from jaxshape.losses._loss import Loss
from jaxshape.shapes._bivariate import Bivariate
from jaxshape.shapes._by import By
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes._free import as_term
from jaxshape.shapes._monotone import Monotone
from jaxshape.shapes._with_missing import WithMissing
from jaxshape.shapes.additive._additive import Additive, shapes_by_column
from jaxshape.shapes.additive._components import each_component, named_terms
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
    # `Auto` alone deals single rows into halves. As a term it holds none out.
    is_term = isinstance(shape, By) or (clusters is not None and as_term(shape) is not shape)
    shape = Additive(shape) if is_term else shape
    data = read_data(x, y, weights, missing, wanted=_wanted(shape), loss=loss, clusters=clusters)
    components = shape.components if isinstance(shape, Additive) else None
    if not isinstance(components, Sequence):
        meant = (key for named in named_terms(components) for key in _keys(*named))
        check_terms(data.x, data.y, data.columns, set(map(str, meant)))
    factors = {"factor": Categorical(), "boolean": Categorical(2)}
    # At a given L a boolean column is the numbers 0 and 1, to which a bound on the slope applies.
    if not (default or isinstance(components, Mapping)):
        del factors["boolean"]
    data, shape = laid_out(data, _or_default(shape, data.columns, factors), factors)
    check_shape(shape, data)
    each = shapes_by_column(shape, data.x.shape[1])
    coded = [isinstance(term, Categorical) or as_term(term) is not term for term in each]
    kinds = tuple(
        "number" if kind == "boolean" and not coded[j % len(coded)] else kind
        for j, kind in enumerate(data.columns.kinds)
    )
    data = data._replace(columns=data.columns._replace(kinds=kinds))
    if any(isinstance(term, Categorical) for term in each):
        data = _with_checked_factors(data, each)
    return data, _with_missing(shape, data.x.shape[1]) if missing == "level" else shape


def _keys(key: Any, shape: Shape) -> tuple[Any, ...]:
    """The columns that a term of a dict has as its x."""
    return key if isinstance(shape, Bivariate) and isinstance(key, tuple) else (key,)


def _wanted(shape: Shape | None) -> Wanted:
    """Only a shape that was named for one column, and not for all of a sum, rules out a factor."""
    is_sum = isinstance(shape, Additive) or as_term(shape) is not shape
    components = shape.components if isinstance(shape, Additive) else shape
    by_position, terms = isinstance(components, Sequence), named_terms(components)

    def wanted(column: int, name: str | None) -> Use:
        name = None if by_position else name
        for key, own in terms:
            is_own = key is None or any(is_column(k, column, name) for k in _keys(key, own))
            is_factor = is_own and isinstance(own, Categorical)
            if is_factor or (isinstance(own, By) and is_column(own.factor, column, name)):
                return "labels" if own.levels is None else "codes"  # type: ignore[attr-defined]
        for key, own in terms:
            if key is None:
                return "curve" if is_sum else "numbers"
            if any(is_column(k, column, name) for k in _keys(key, own)):
                return "numbers"
        return None

    return wanted


def _or_default(shape: Shape | None, columns: Columns, factors: Mapping[str, Shape]) -> Shape:
    """`Auto` takes a table that has a factor as a sum, with an `Auto` term for each curve."""
    if shape is not None and (as_term(shape) is shape or "factor" not in columns.kinds):
        return shape
    if len(columns.names) == 1:
        return factors.get(columns.kinds[0], Monotone())
    return Additive(shape)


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
