"""Factors and ordered categories, read as their places among their levels."""

import datetime
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import narwhals.stable.v2 as nw
import numpy as np
from jaxtyping import Array

from jaxshape._io.frames import as_objects, as_series, type_of

# A level as a fit remembers it: a number as a float, or as an int where a float would round it,
# and anything else by its text.
Level = int | float | str
Levels = tuple[Level, ...]

_TIMES = datetime.date | datetime.time | datetime.timedelta | np.datetime64 | np.timedelta64
_NOT_LABELS = numbers.Number | np.bool_ | _TIMES | list | tuple | np.ndarray | jax.Array | None


def _level(item: Any) -> Level:
    if (
        isinstance(item, int | np.integer)
        and not isinstance(item, _TIMES)
        and abs(int(item)) >= 2**53
    ):
        return int(item)
    return float(item) if isinstance(item, numbers.Real | np.bool_) else str(item)


def is_missing(item: Any) -> bool:
    """Whether an entry is None, NaN, or one of pandas' marks."""
    if item is None or type(item).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(item, float | np.floating) and bool(np.isnan(item))


def is_category(column: Any) -> bool:
    return type_of(column) in (nw.Categorical, nw.Enum)


def is_ordered(column: Any) -> bool:
    series = as_series(column)
    return series is not None and nw.is_ordered_categorical(series)


def is_boolean(column: Any) -> bool:
    """Booleans with gaps count, which pandas holds as objects."""
    if type_of(column) == nw.Object:
        found = (isinstance(v, bool | np.bool_) for v in as_objects(column) if not is_missing(v))
        return next(found, False) and all(found)
    return type_of(column) == nw.Boolean or str(getattr(column, "dtype", "")) == "bool"


def declared_levels(column: Any) -> list[Any] | None:
    """A category's levels in its own order. Only in pandas has an unordered one such an order."""
    series = as_series(column)
    if series is None or not is_category(column):
        return None
    if not (series.implementation.is_pandas_like() or is_ordered(series)):
        return None
    return series.cat.get_categories().to_list()


def ordered_levels(column: Any) -> Levels | None:
    """The levels of an ordered category, unless its values can serve.

    Rising numbers or dates, such as doses, are in order as they are, and keep their spacing.
    """
    if not is_ordered(column) or (declared := declared_levels(column)) is None:
        return None
    measures = numbers.Real | np.bool_ | datetime.date | datetime.timedelta
    measured = all(isinstance(level, measures) for level in declared)
    return None if measured and declared == sorted(declared) else tuple(map(_level, declared))


def places(name: str, column: Any, levels: Levels) -> np.ndarray:
    """Each entry's place among the levels, or NaN if it is missing. Any other entry is an error."""
    entries = as_objects(column)
    place_of = {level: float(place) for place, level in enumerate(levels)}

    def place(item: Any) -> float:
        if is_missing(item):
            return np.nan
        if _level(item) not in place_of:
            raise ValueError(
                f"{name} holds {item!r}, which is not a level of that ordered category. "
                f"Use one of {list(levels)}."
            )
        return place_of[_level(item)]

    return np.fromiter(map(place, entries.flat), float, entries.size).reshape(entries.shape)


def traced_places(name: str, column: Array, levels: Levels, other: float) -> Array:
    """As `places`, where nothing can be raised: a number that is no level gives `other`."""
    if any(isinstance(level, str) for level in levels):
        raise TypeError(
            f"{name} must hold levels of {list(levels)}, which a traced array cannot. "
            "To predict under a transformation, fit to the category's integer codes."
        )
    # Integers are compared as integers, since a float may not tell two of them apart.
    known = np.array(levels, object)
    exact = jnp.issubdtype(column.dtype, jnp.integer) and not (known % 1).any()
    exact = (
        exact
        and jnp.iinfo(column.dtype).min <= min(known) <= max(known) <= jnp.iinfo(column.dtype).max
    )
    values = column if exact else column.astype(float)
    matches = values[..., None] == jnp.expand_dims(known.astype(values.dtype), range(values.ndim))
    count = matches.sum(axis=-1)
    unmatched = jnp.where(jnp.isnan(values) | (count > 1), jnp.nan, other)
    return jnp.where(count == 1, jnp.argmax(matches, axis=-1).astype(float), unmatched)


def holds_labels(column: Any) -> bool:
    """Whether some entry is text, or another object that is no number or time."""
    if (dtype := type_of(column)) is None:
        if getattr(getattr(column, "dtype", None), "kind", "O") not in "OUST":
            return False
    elif dtype.is_numeric() or dtype.is_temporal() or dtype == nw.Boolean:
        return False
    try:
        kinds = set(map(type, as_objects(column).flat))
    except ValueError:  # It is ragged, which the reading of numbers reports.
        return False
    # A list of dicts is a table's rows, and no column.
    return any(kind.__hash__ for kind in kinds) and not all(
        issubclass(kind, _NOT_LABELS) or kind.__name__ in ("NAType", "Period") for kind in kinds
    )


def _entries(column: Any) -> np.ndarray:
    """The entries, each of which can be a key."""
    entries = as_objects(column)
    if all(kind.__hash__ for kind in set(map(type, entries.flat))):
        return entries
    return np.vectorize(lambda item: item if item.__hash__ else str(item), [object])(entries)


def factor_levels(column: Any) -> Levels:
    """The levels that occur: in a category's own order, or else sorted."""
    found = {_level(item) for item in set(_entries(column).flat) if not is_missing(item)}
    if (declared := declared_levels(column)) is not None:
        return tuple(level for level in map(_level, declared) if level in found)
    return tuple(sorted(found, key=lambda level: (isinstance(level, str), level)))


def codes(column: Any, levels: Levels) -> np.ndarray:
    """Each entry's place among a factor's levels: NaN if it is missing, -1 if it is no level."""
    entries, place_of = _entries(column), {level: place for place, level in enumerate(levels)}
    # A saved fit may hold a large integer as the nearest float.
    rounded = any(isinstance(level, float) and abs(level) > 2**53 for level in levels)

    def code(level: Level) -> int:
        return place_of.get(float(level) if rounded and isinstance(level, int) else level, -1)

    code_of = {item: code(_level(item)) for item in set(entries.flat) if not is_missing(item)}
    found = (code_of.get(item, np.nan) for item in entries.flat)
    return np.fromiter(found, float, entries.size).reshape(entries.shape)
