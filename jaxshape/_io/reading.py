"""Whatever users bring (lists, NumPy, JAX, pandas, Polars, dates) as arrays of real numbers."""

import contextlib
import datetime
import decimal
import numbers
import re
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxshape._compile.tracing import Numbers, is_traced
from jaxshape._io.categories import (
    Levels,
    codes,
    factor_levels,
    holds_text,
    is_boolean,
    is_category,
    is_missing,
    is_ordered,
    ordered_levels,
    places,
    seem_measured,
)
from jaxshape._io.frames import as_numpy, as_objects, as_series, columns_of, wrapped
from jaxshape._io.warning import warn

Kind = Literal["number", "date", "duration", "factor", "boolean"]
# From a column's position and name, to whether it is a factor. None leaves that to its type.
Wanted = Callable[[int, str | None], bool | None]

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


class Table(NamedTuple):
    """An argument as read: a JAX array as it came, or host data as float32 or float64.

    Missing entries are NaN. Dates are seconds since 1970 in UTC, and durations are seconds.
    The other fields have an entry for each column of a frame, and otherwise just one.
    """

    values: Numbers
    names: tuple[str | None, ...] = (None,)
    kinds: tuple[Kind, ...] = ("number",)
    zones: tuple[str | None, ...] = (None,)  # a time zone's name, or its offset in seconds
    levels: tuple[Levels | None, ...] = (None,)  # of a factor, or a category read by place


def read_table(
    name: str, value: Any, *, ordered: bool = False, wanted: Wanted | None = None
) -> Table:
    """Read argument `name`, by position. Raises if it is not a regular array of reals or dates.

    With `ordered`, an ordered category is read in its own order. With `wanted`, there may be
    factors, each of which is read as its place among its levels.
    """
    value = wrapped(value)
    if (columns := columns_of(value)) is not None:
        return _read_columns(name, columns, ordered, wanted)
    if isinstance(value, Mapping) and all(np.ndim(column) == 1 for column in value.values()):
        return _read_columns(name, list(value.items()), ordered, wanted)
    if isinstance(value, list | tuple) and _holds_tracer(value):
        value = jnp.asarray(value)
    if isinstance(value, jax.Array):
        _check_real(name, value.dtype)
        return Table(value)
    label = getattr(value, "name", None)
    names = (label if label and isinstance(label, str) else None,)
    if wanted is not None and (factors := _read_factors(name, value, names, wanted)) is not None:
        return factors
    if ordered and (levels := ordered_levels(value)) is not None:
        return Table(places(name, value, levels), names, levels=(levels,))
    values, kind = _as_floats(name, _as_numpy(name, value))
    if isinstance(value, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(value), np.nan, values)
    return Table(values, names, (kind,), (_zone(value) if kind == "date" else None,))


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


def _read_factors(name: str, value: Any, names: tuple[str | None], wanted: Wanted) -> Table | None:
    """A factor, or a matrix that has some. None is for anything that should be read as numbers."""
    category = is_category(value)
    if not (category or holds_text(value)):
        return None
    if not category and np.ndim(entries := as_objects(value)) != 1:
        if entries.ndim != 2:
            return None
        each = [(f"{name}[:, {j}]", column, None) for j, column in enumerate(entries.T)]
        return _stacked(name, each, True, wanted)
    stated = wanted(0, names[0])
    unordered = not (category and is_ordered(value))
    if stated or (stated is None and unordered):
        levels = factor_levels(value)
        if stated or category or not seem_measured(levels):
            return Table(codes(value, levels), names, ("factor",), levels=(levels,))
    elif category and unordered and not holds_text(value):
        warn(
            f"{name} is an unordered category, but this shape reads it as ordered numbers. For a "
            "factor, use Categorical, alone or in an Additive. Otherwise convert it to numbers."
        )
    return None


def _read_columns(
    name: str, columns: list[tuple[Any, Any]], ordered: bool, wanted: Wanted | None
) -> Table:
    names = tuple(str(label) for label, _ in columns)
    if not names:
        raise ValueError(f"{name} is empty: it has no columns.")
    if len(set(names)) < len(names):
        twice = next(label for label in names if names.count(label) > 1)
        raise ValueError(f"{name} has more than one column named {twice!r}. Rename or drop one.")
    each = [(f"{name}[{label!r}]", column, str(label)) for label, column in columns]
    return _stacked(name, each, ordered, wanted)


def _stacked(
    name: str, each: list[tuple[str, Any, Any]], ordered: bool, wanted: Wanted | None
) -> Table:
    """Read columns, each given with how an error refers to it and with its name."""

    def read(position: int, label: str, column: Any, own: str | None) -> Table:
        stated, column = None if wanted is None else wanted(position, own), wrapped(column)
        table = read_table(label, column, ordered=ordered, wanted=wanted and (lambda *_: stated))
        factor = wanted is not None and is_boolean(column) and stated is not False
        return table._replace(kinds=("boolean",)) if factor else table

    names = tuple(own for *_, own in each)
    columns = [read(position, *own) for position, own in enumerate(each)]
    values, _, kinds, zones, levels = zip(*columns, strict=True)
    if len({len(column) for column in values}) > 1:
        lengths = dict(zip(names, map(len, values), strict=True))
        raise ValueError(f"{name} has columns of unequal lengths: {lengths}.")
    stacked = (jnp if is_traced(values) else np).stack(values, axis=1)
    return Table(stacked, names, *(sum(each, ()) for each in (kinds, zones, levels)))


def _zone(dates: Any) -> str | None:
    if (series := as_series(dates)) is not None:
        dates = series.drop_nulls().head(1).to_native()
    elif isinstance(dates, np.ndarray) and dates.dtype.kind == "M":
        return None
    first = next((item for item in as_objects(dates).flat if not is_missing(item)), None)
    if getattr(first, "tzinfo", None) is None:
        return None
    assert first is not None
    named = getattr(first.tzinfo, "key", None) or getattr(first.tzinfo, "zone", None)
    return named or str(int(first.utcoffset().total_seconds()))


def _as_numpy(name: str, value: Any) -> np.ndarray:
    try:
        return as_numpy(value)
    except ValueError as error:
        raise ValueError(
            f"{name} is ragged: its rows differ in length. Pad the short ones, with weight zero."
        ) from error


def _as_floats(name: str, array: np.ndarray) -> tuple[np.ndarray, Kind]:
    second = np.timedelta64(1, "s")
    if array.dtype.kind == "M":
        return np.asarray((array - np.datetime64(0, "s")) / second), "date"
    if array.dtype.kind == "m":
        if np.datetime_data(array.dtype)[0] in ("M", "Y"):
            raise TypeError(
                f"{name} holds months or years ({array.dtype}), which have no fixed length. "
                "Pass their number, with .astype(int)."
            )
        return np.asarray(array / second), "duration"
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
        # A bare None is a forgotten argument, and not a missing value.
        if is_missing(item) and (array.ndim or item is not None):
            continue
        values[index], kind = _object_as_float(name, item, index)
        if not np.isnan(values[index]):
            kinds.add(kind)
    if len(kinds) > 1:
        mixed = " and ".join(f"{kind}s" for kind in sorted(kinds))
        raise TypeError(f"{name} mixes {mixed}. Give each its own column of a frame.")
    return values, kinds.pop() if kinds else "number"


def _object_as_float(name: str, item: Any, index: tuple[int, ...]) -> tuple[float, Kind]:
    if isinstance(item, np.datetime64 | np.timedelta64):
        seconds, kind = _as_floats(name, np.asarray(item))
        return float(seconds), kind
    if isinstance(item, numbers.Real | decimal.Decimal | np.bool_):
        return float(item), "number"
    if isinstance(item, datetime.timedelta):
        return item.total_seconds(), "duration"
    if isinstance(item, datetime.date):
        if not isinstance(item, datetime.datetime):
            item = datetime.datetime(item.year, item.month, item.day)
        return (item.replace(tzinfo=item.tzinfo or datetime.UTC) - _EPOCH).total_seconds(), "date"
    where = f" in row {index[0]}" if index else ""
    if isinstance(item, str | bytes):
        raise TypeError(f"{name} holds text ({str(item)!r}{where}). {_remedy_for_text(name, item)}")
    if isinstance(item, list | tuple | np.ndarray):
        raise ValueError(f"{name} is ragged: it holds a sequence{where}, where a number belongs.")
    raise TypeError(
        f"{name} must be an array of real numbers, but holds {type(item).__name__}{where}."
    )


def _remedy_for_text(name: str, text: str | bytes) -> str:
    as_factor = (
        " For a factor, fit it with js.Categorical(), alone or in an Additive."
        * name.startswith("x")
    )
    with contextlib.suppress(ValueError):
        float(text)
        return "Convert it to numbers first, for example with pandas.to_numeric." + as_factor
    if re.search(r"\d\d[-/:]\w", str(text)):
        return (
            "If those are dates, convert them first, for example with pandas.to_datetime."
            + as_factor
        )
    if not name.startswith("x"):
        return "Give each label a number, and each missing value NaN."
    return (
        "If the labels have an order, make it a pandas.Categorical with ordered=True, or a Polars "
        "Enum. If some mark missing numbers, replace those by NaN." + as_factor
    )


def _check_real(name: str, dtype: Any) -> None:
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex. Pass its real part, or its absolute value.")
    if not any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise TypeError(f"{name} must hold real numbers, but has dtype {dtype}.")
