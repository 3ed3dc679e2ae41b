"""A user's values of L: for every entry or for some, in order or by name."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxshape._compile.tracing import Numbers, is_traced, working_dtype
from jaxshape._io.checks import check_parameter
from jaxshape._io.reading import read_numbers
from jaxshape.inputs._columns import Columns, by_name
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes.additive._additive import terms_of
from jaxshape.shapes.protocols._shape import Shape
from jaxshape.shapes.protocols._vector_L import L_shape, VectorL, entries_of


def read_L(value: Any, shape: Shape, columns: Columns) -> tuple[Numbers | None, Numbers | None]:
    """Either the whole of L, as a list of one, or else its known entries, with NaN for the others.

    Both are None if no entry is given. An entry that has no effect need not be.
    """
    if value is None:
        return None, None
    parts = _by_entry("L", value, shape, columns, partly=True)
    if parts is None and isinstance(value, list | tuple):
        parts = list(value)
    if parts is None or all(part is not None for part in parts):
        return read_Ls("L", value, shape, columns, many=False), None
    if all(part is None for part in parts):
        return None, None
    filled = read_Ls(
        "L", [0 if part is None else part for part in parts], shape, columns, many=False
    )
    entries = entries_of(shape, len(columns.names))
    free = np.array(
        [part is None and e.role != "none" for part, e in zip(parts, entries, strict=True)]
    )
    if not free.any():
        return filled, None
    arrays: Any = jnp if is_traced(filled) else np
    # Under a transformation a bad value must not pass for an open one.
    return None, arrays.where(
        free, np.nan, arrays.where(arrays.isnan(filled[0]), np.inf, filled[0])
    )


def _by_entry(
    name: str, value: Any, shape: Shape, columns: Columns, *, partly: bool = False
) -> list[Any] | None:
    """Values that carry the names of the columns, in the order of L's entries; or else None."""
    entries = entries_of(shape, len(columns.names))
    owners = [0 if shape.univariate else entry.column for entry in entries]
    names = [None if owner is None else columns.names[owner] for owner in owners]
    if columns.titles is not None and None not in names:
        names = list(columns.titles)
        if isinstance(value, Mapping):
            value = {", ".join(map(str, k)) if isinstance(k, tuple) else k: value[k] for k in value}
    parts = by_name(name, value, names, partly=partly)
    strict = isinstance(value, Mapping) or (parts is not None and any(p is None for p in parts))
    if strict and (other := [k for k in value.keys() if str(k) not in names]):  # noqa: SIM118
        raise ValueError(f"{name} names {other[0]!r}, which is not among the columns {names}.")
    return parts


def _in_order(name: str, value: Any, shape: Shape, columns: Columns, many: bool) -> Any:
    if many and isinstance(value, list | tuple):
        labelled = any(hasattr(L, "keys") for L in value)
        return [_in_order(name, L, shape, columns, False) for L in value] if labelled else value
    parts = _by_entry(name, value, shape, columns)
    if parts is None:
        return value
    if not isinstance(shape, VectorL):
        return parts[0]
    read = [read_numbers(name, part) for part in parts]
    arrays: Any = jnp if is_traced(read) else np
    return arrays.stack(arrays.broadcast_arrays(*read), axis=-1)


def read_Ls(name: str, value: Any, shape: Shape, columns: Columns, *, many: bool) -> Numbers:
    """Known values of L, stacked. One number stands for every entry of a vector L."""
    form = L_shape(shape, len(columns.names))
    values = read_numbers(name, _in_order(name, value, shape, columns, many))
    check_parameter(name, values, working_dtype())
    if not is_traced(values):
        values = np.asarray(values)
    Ls = values if many else values[None]
    if Ls.ndim == 0 or len(Ls) == 0 or Ls.shape[1:] not in ((), form):
        each = "a number" + (f" or have shape {form}" if form else "")
        advice = "" if many else " For several values, use js.fit_path."
        raise ValueError(
            f"{'Ls must be a list, and each L' if many else 'L'} must be {each}, "
            f"but {name} has shape {values.shape}.{advice}"
        )
    whole = Ls.reshape(Ls.shape + (1,) * (1 + len(form) - Ls.ndim)).astype(working_dtype())
    arrays: Any = jnp if is_traced(Ls) else np
    whole = arrays.broadcast_to(whole, (len(Ls), *form))
    return (
        arrays.where(_sharing(name, Ls, shape, columns)[None], whole, 0)
        if Ls.ndim == 1 and form
        else whole
    )


def _sharing(name: str, Ls: Numbers, shape: Shape, columns: Columns) -> np.ndarray:
    """The entries that one number stands for. Beside a bound it leaves a factor unshrunk."""
    roles = np.array([entry.role for entry in entries_of(shape, len(columns.names))])
    if "bound" not in roles:
        return np.ones(len(roles), bool)
    factors = np.array([isinstance(term, Categorical) for term in terms_of(shape, len(roles))])
    if np.any((roles == "penalty") & ~factors) and (is_traced(Ls) or Ls.any()):
        raise ValueError(
            f"{name} is one number for all the columns, but it bounds a derivative for some, and "
            "is a bandwidth for a Constrained term. Give it by column, as in L={'age': 2}; the "
            "others are then chosen."
        )
    return roles == "bound"
