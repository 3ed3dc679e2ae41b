"""Whatever users bring (lists, NumPy, JAX, pandas, Polars, dates) as arrays of real numbers."""

import datetime
import decimal
import numbers
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

Kind = Literal["number", "date"]
Numbers = Array | np.ndarray

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


class Table(NamedTuple):
    """An argument as read: a JAX array as it came, or host data as float32 or float64.

    Missing entries are NaN. Dates are seconds since 1970 in UTC, and durations are seconds.
    `names` and `kinds` have an entry for each column of a frame, and otherwise just one.
    """

    values: Numbers
    names: tuple[str | None, ...] = (None,)
    kinds: tuple[Kind, ...] = ("number",)


def is_traced(*values: Any) -> bool:
    """Whether any of the values is under a transformation, and so cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_frame(value: Any) -> bool:
    """Whether `value` is a pandas or Polars frame. Neither is imported to find out."""
    return hasattr(value, "columns") and hasattr(value, "dtypes")


def read_table(name: str, value: Any) -> Table:
    """Read argument `name`, by position. Raises if it is not a regular array of reals or dates."""
    if is_frame(value):
        return _read_frame(name, value)
    if isinstance(value, list | tuple) and _holds_tracer(value):
        value = jnp.asarray(value)
    if isinstance(value, jax.Array):
        _check_real(name, value.dtype)
        return Table(value)
    values, kind = _as_floats(name, _as_numpy(name, value))
    if isinstance(value, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(value), np.nan, values)
    label = getattr(value, "name", None)
    return Table(values, (label if label and isinstance(label, str) else None,), (kind,))


def read_numbers(name: str, value: Any) -> Numbers:
    """As `read_table`, for an argument that cannot be a date."""
    table = read_table(name, value)
    if "date" in table.kinds:
        raise TypeError(f"{name} holds dates, but must hold numbers. Only x can be a date.")
    return table.values


def as_vector(name: str, values: Numbers) -> Numbers:
    """One number a row, from shape (n,) or (n, 1)."""
    if values.ndim == 2 and values.shape[1] == 1:
        return values[:, 0]
    if values.ndim != 1:
        raise ValueError(
            f"{name} must have shape (n,) or (n, 1), but has shape {values.shape}. "
            "For many data sets at once, use jax.vmap."
        )
    return values


def _holds_tracer(items: list[Any] | tuple[Any, ...]) -> bool:
    return any(
        _holds_tracer(item) if isinstance(item, list | tuple) else isinstance(item, jax.core.Tracer)
        for item in items
        if not isinstance(item, float | int)
    )


def _read_frame(name: str, frame: Any) -> Table:
    labels = list(frame.columns)
    names = tuple(str(label) for label in labels)
    if not names:
        raise ValueError(f"{name} is empty: the frame has no columns.")
    if len(set(names)) < len(names):
        twice = next(label for label in names if names.count(label) > 1)
        raise ValueError(f"{name} has more than one column named {twice!r}. Rename or drop one.")
    columns = [read_table(f"{name}[{label!r}]", frame[label]) for label in labels]
    values = np.stack([column.values for column in columns], axis=1)
    return Table(values, names, tuple(column.kinds[0] for column in columns))


def _as_numpy(name: str, value: Any) -> np.ndarray:
    dtype: Any = getattr(value, "dtype", None)
    if getattr(dtype, "tz", None) is not None:
        return np.asarray(value.to_numpy(dtype=f"datetime64[{dtype.unit}]"))
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(
            f"{name} is ragged: its rows differ in length. Pad the short ones, with weight zero."
        ) from error


def _as_floats(name: str, array: np.ndarray) -> tuple[np.ndarray, Kind]:
    second = np.timedelta64(1, "s")
    if array.dtype.kind == "M":
        return np.asarray((array - np.datetime64(0, "s")) / second), "date"
    if array.dtype.kind == "m":
        return np.asarray(array / second), "number"
    if array.dtype.kind in "OUST":
        return _objects_as_floats(name, array)
    _check_real(name, array.dtype)
    return array.astype(
        np.float32 if array.dtype == np.float32 else np.float64, copy=False
    ), "number"


def _objects_as_floats(name: str, array: np.ndarray) -> tuple[np.ndarray, Kind]:
    values = np.full(array.shape, np.nan)
    kinds: set[Kind] = set()
    for index, item in np.ndenumerate(array):
        if array.ndim and (item is None or type(item).__name__ in ("NAType", "NaTType")):
            continue
        values[index], kind = _object_as_float(name, item, index)
        if not np.isnan(values[index]):
            kinds.add(kind)
    if len(kinds) > 1:
        raise TypeError(f"{name} mixes dates and numbers. Give each its own column of a frame.")
    return values, kinds.pop() if kinds else "number"


def _object_as_float(name: str, item: Any, index: tuple[int, ...]) -> tuple[float, Kind]:
    if isinstance(item, np.datetime64 | np.timedelta64):
        seconds, kind = _as_floats(name, np.asarray(item))
        return float(seconds), kind
    if isinstance(item, numbers.Real | decimal.Decimal | np.bool_):
        return float(item), "number"
    if isinstance(item, datetime.timedelta):
        return item.total_seconds(), "number"
    if isinstance(item, datetime.date):
        if not isinstance(item, datetime.datetime):
            item = datetime.datetime(item.year, item.month, item.day)
        return (item.replace(tzinfo=item.tzinfo or datetime.UTC) - _EPOCH).total_seconds(), "date"
    where = f" in row {index[0]}" if index else ""
    if isinstance(item, str | bytes):
        raise TypeError(
            f"{name} holds text ({str(item)!r}{where}). Convert it to numbers or dates first, "
            "for example with pandas.to_numeric or pandas.to_datetime."
        )
    if isinstance(item, list | tuple | np.ndarray):
        raise ValueError(f"{name} is ragged: it holds a sequence{where}, where a number belongs.")
    raise TypeError(
        f"{name} must be an array of real numbers, but holds {type(item).__name__}{where}."
    )


def _check_real(name: str, dtype: Any) -> None:
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex. Pass its real part, or its absolute value.")
    if not any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise TypeError(f"{name} must hold real numbers, but has dtype {dtype}.")
