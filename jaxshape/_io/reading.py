"""Whatever users bring (lists, NumPy, JAX, pandas, Polars, dates) as arrays of real numbers."""

import datetime
import decimal
import numbers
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
    holds_labels,
    is_boolean,
    is_category,
    is_missing,
    is_ordered,
    ordered_levels,
    places,
)
from jaxshape._io.frames import as_numpy, as_objects, as_series, columns_of, wrapped
from jaxshape._io.merging import floats_could_merge
from jaxshape._io.spelling import check_not_measured, check_spelt_alike, text_error
from jaxshape._io.warning import warn

Kind = Literal["number", "date", "duration", "factor", "boolean"]
# What the shape says of a column. "labels" is a factor, and "codes" one whose numbers are its own
# codes. "numbers" has a curve named for it; "curve" has one unless it is plainly a factor. None
# leaves that to its type.
Use = Literal["labels", "codes", "numbers", "curve"] | None
Wanted = Callable[[int, str | None], Use]  # from a column's position and name

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


class _TextFound(Exception):
    """Only the whole column shows which of its cells is at fault."""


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
    if (columns := named_columns(name, value)) is not None:
        each = [(f"{name}[{label!r}]", column, str(label)) for label, column in columns.items()]
        return _stacked(name, each, ordered, wanted)
    if isinstance(value, list | tuple) and _holds_tracer(value):
        value = jnp.asarray(value)
    if isinstance(value, jax.Array):
        _check_real(name, value.dtype)
        return _with_exact_labels(name, value, Table(value), wanted)
    label = getattr(value, "name", None)
    names = (label if label and isinstance(label, str) else None,)
    if wanted is not None and (factors := _read_factors(name, value, names, wanted)) is not None:
        return factors
    if ordered and (levels := ordered_levels(value)) is not None:
        return Table(places(name, value, levels), names, levels=(levels,))
    try:
        values, kind = _as_floats(name, _as_numpy(name, value))
    except _TextFound:
        raise text_error(name, value) from None
    if isinstance(value, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(value), np.nan, values)
    table = Table(values, names, (kind,), (_zone(value) if kind == "date" else None,))
    return _with_exact_labels(name, value, table, wanted)


def named_columns(name: str, value: Any) -> dict[Any, Any] | None:
    """The columns of a frame or a dict, by their labels. It is None for anything else."""
    columns = columns_of(value)
    if isinstance(value, Mapping) and all(_is_column(column) for column in value.values()):
        columns = list(value.items())
    if columns is None:
        return None
    names = [str(label) for label, _ in columns]
    if not names:
        raise ValueError(
            f"{name} is empty: it has no columns. If its file was read as one column, give "
            "read_csv the file's separator."
        )
    if len(set(names)) < len(names):
        twice = next(label for label in names if names.count(label) > 1)
        raise ValueError(f"{name} has more than one column named {twice!r}. Rename or drop one.")
    return dict(columns)


def _is_column(value: Any) -> bool:
    return as_series(value) is not None or np.ndim(value) == 1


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
    if not (category or holds_labels(value)):
        return None
    if not category and np.ndim(entries := as_objects(value)) != 1:
        return _by_column(name, entries, wanted) if entries.ndim == 2 else None
    use, unordered = wanted(0, names[0]), not (category and is_ordered(value))
    stated = use in ("labels", "codes")
    if stated or (use != "numbers" and unordered):
        levels = factor_levels(value)
        if not (stated or category):
            check_not_measured(name, value, levels, curve=use == "curve")
        if not category:
            check_spelt_alike(name, value, levels)
        return Table(codes(value, levels), names, ("factor",), levels=(levels,))
    if category and unordered and not holds_labels(value):
        warn(
            f"{name} is an unordered category, but this shape reads it as ordered numbers. For a "
            "factor, use Categorical, alone or in an Additive. Otherwise convert it to numbers."
        )
    return None


def _with_exact_labels(name: str, value: Any, table: Table, wanted: Wanted | None) -> Table:
    """Numbers that label a factor become their places among its levels, if floats could merge them.

    Traced integers cannot be looked up, so one that the working float would round is bad input.
    """
    values = table.values
    if wanted is None or table.kinds != ("number",) or values.ndim not in (1, 2):
        return table
    width = values.shape[1] if values.ndim == 2 else 1
    labels = np.array([wanted(j, table.names[0]) == "labels" for j in range(width)], bool)
    if not labels.any():
        return table
    if is_traced(values):
        if not jnp.issubdtype(values.dtype, jnp.integer):
            return table
        floats = values.astype(float)
        rounds = jnp.abs(floats) >= 2.0 ** (jnp.finfo(floats.dtype).nmant + 1)
        rounds &= labels[None] if values.ndim == 2 else labels
        return table._replace(values=jnp.where(rounds, jnp.inf, floats))
    values = np.asarray(values, np.float64)
    if not any(map(floats_could_merge, values.reshape(-1, width).T[labels])):
        return table
    entries = np.where(np.isfinite(values), as_objects(value), values)
    if values.ndim == 2:
        return _by_column(name, entries, wanted)
    levels = factor_levels(entries[np.isfinite(values)])
    values = np.where(np.isfinite(values), codes(entries, levels), values)
    return Table(values, table.names, ("factor",), levels=(levels,))


def _by_column(name: str, matrix: np.ndarray, wanted: Wanted) -> Table:
    each = [(f"{name}[:, {j}]", column, None) for j, column in enumerate(matrix.T)]
    return _stacked(name, each, True, wanted)


def _stacked(
    name: str, each: list[tuple[str, Any, Any]], ordered: bool, wanted: Wanted | None
) -> Table:
    """Read columns, each given with how an error refers to it and with its name."""

    def read(position: int, label: str, column: Any, own: str | None) -> Table:
        use, column = None if wanted is None else wanted(position, own), wrapped(column)
        table = read_table(label, column, ordered=ordered, wanted=wanted and (lambda *_: use))
        factor = wanted is not None and is_boolean(column) and use != "numbers"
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
    if isinstance(item, datetime.time):
        day = datetime.datetime.combine(_EPOCH, item, item.tzinfo or datetime.UTC)
        return (day - _EPOCH).total_seconds(), "duration"
    if type(item).__name__ == "Period":
        item = item.start_time
    if isinstance(item, datetime.date):
        if not isinstance(item, datetime.datetime):
            item = datetime.datetime(item.year, item.month, item.day)
        return (item.replace(tzinfo=item.tzinfo or datetime.UTC) - _EPOCH).total_seconds(), "date"
    where = f" in row {index[0]}" if index else ""
    if isinstance(item, str | bytes):
        raise _TextFound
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
