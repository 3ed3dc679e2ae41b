"""Factors and ordered categories, read as their places among their levels."""

import datetime
import numbers
import re
from typing import Any

import jax.numpy as jnp
import narwhals.stable.v2 as nw
import numpy as np
from jaxtyping import Array

from jaxshape._io.frames import as_objects, as_series, type_of

# A level as a fit remembers it: a number as a float, and anything else by its text.
Level = float | str
Levels = tuple[Level, ...]

_MEASURE = re.compile(
    r"\s*([-+]?\d*\.\d+(e[-+]?\d+)?\s*$|\d{1,4}[-/]\d\d?[-/]\d{1,4}\b)", re.IGNORECASE
)


def _level(item: Any) -> Level:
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
    return type_of(column) == nw.Boolean or str(getattr(column, "dtype", "")) == "bool"


def _declared(column: Any) -> list[Any] | None:
    """A category's levels in its own order, if it has one. A Polars Categorical does not."""
    series = as_series(column)
    if series is None or not is_category(column):
        return None
    if series.implementation.is_polars() and series.dtype != nw.Enum:
        return None
    return series.cat.get_categories().to_list()


def ordered_levels(column: Any) -> Levels | None:
    """The levels of an ordered category, unless its values can serve.

    Rising numbers or dates, such as doses, are in order as they are, and keep their spacing.
    """
    if not is_ordered(column) or (declared := _declared(column)) is None:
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
    values = column.astype(float)
    matches = values[..., None] == jnp.expand_dims(jnp.array(levels), range(values.ndim))
    unmatched = jnp.where(jnp.isnan(values), jnp.nan, other)
    return jnp.where(matches.any(axis=-1), jnp.argmax(matches, axis=-1).astype(float), unmatched)


def holds_text(column: Any) -> bool:
    if (dtype := type_of(column)) is None:
        if getattr(getattr(column, "dtype", None), "kind", "O") not in "OUST":
            return False
    elif dtype.is_numeric() or dtype.is_temporal() or dtype == nw.Boolean:
        return False
    try:
        return any(isinstance(item, str | bytes) for item in as_objects(column).flat)
    except ValueError:  # It is ragged, which the reading of numbers reports.
        return False


def factor_levels(column: Any) -> Levels:
    """The levels that occur: in a category's own order, or else sorted."""
    found = {_level(item) for item in set(as_objects(column).flat) if not is_missing(item)}
    if (declared := _declared(column)) is not None:
        return tuple(level for level in map(_level, declared) if level in found)
    return tuple(sorted(found, key=lambda level: (isinstance(level, str), level)))


def seem_measured(levels: Levels) -> bool:
    """Whether most levels are numbers, or text that spells a fraction or a date.

    Whole numbers as text do not count, as codes are often written so.
    """
    return 2 * sum(not isinstance(v, str) or bool(_MEASURE.match(v)) for v in levels) > len(levels)


def codes(column: Any, levels: Levels) -> np.ndarray:
    """Each entry's place among a factor's levels: NaN if it is missing, -1 if it is no level."""
    entries, place_of = as_objects(column), {level: place for place, level in enumerate(levels)}
    code_of = {
        item: place_of.get(_level(item), -1) for item in set(entries.flat) if not is_missing(item)
    }
    found = (code_of.get(item, np.nan) for item in entries.flat)
    return np.fromiter(found, float, entries.size).reshape(entries.shape)
