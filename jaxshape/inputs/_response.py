"""The response: numbers, or two labels of which one is the event."""

from typing import Any

import numpy as np

from jaxshape._io.categories import Levels, codes, factor_levels, holds_labels, is_category
from jaxshape._io.frames import as_objects, wrapped
from jaxshape._io.reading import Table, named_columns, read_table
from jaxshape._io.spelling import check_not_measured, check_spelt_alike, first_among

_AFFIRMATIVE = "yes", "y", "true"


def _lone(y: Any) -> tuple[Any, str | None]:
    """The one column of a frame, or else y itself; and its name."""
    columns = named_columns("y", y) or {}
    name, y = next(iter(columns.items())) if len(columns) == 1 else (getattr(y, "name", None), y)
    return wrapped(y), name if name and isinstance(name, str) else None


def outcomes_of(y: Any) -> Levels | None:
    """The two labels that y holds, with the event last. It is None if y is numbers.

    The event is "yes" or "true". Otherwise it is the second level, as in R: in a category's own
    order, or else in the alphabet's.
    """
    y, _ = _lone(y)
    category = is_category(y)
    if named_columns("y", y) or not (category or (holds_labels(y) and as_objects(y).ndim)):
        return None
    levels = factor_levels(y)
    if all(not isinstance(level, str) and 0 <= level <= 1 for level in levels):
        return None
    if not category:
        check_not_measured("y", y, levels, curve=len(levels) > 2)
        check_spelt_alike("y", y, levels)
        levels = tuple(sorted(levels, key=lambda level: str(level).casefold()))
    if len(levels) == 1:
        raise ValueError(
            f"y holds only {levels[0]!r}, so it does not show which outcome is the event. Pass "
            "booleans, as in y == 'yes'."
        )
    if len(levels) > 2:
        places = codes(y, levels)
        rare = np.argsort(-np.bincount(places[places >= 0].astype(int)), kind="stable")[2:]
        cell, row = first_among(y, levels, [levels[place] for place in rare])
        raise ValueError(
            f"y has {len(levels)} labels, such as {cell!r} in row {row}, but Logistic takes two. "
            "Drop such rows, or say which is the event, as in y == 'yes'."
        )
    return tuple(sorted(levels, key=lambda level: str(level).strip().casefold() in _AFFIRMATIVE))


def read_response(y: Any, outcomes: Levels | None = None) -> Table:
    """y as numbers. With `outcomes`, the event is 1 and the other label 0; numbers still serve."""
    if outcomes is not None:
        column, name = _lone(y)
        values, labelled = codes(column, outcomes), is_category(column) or holds_labels(column)
        if not (values < 0).any():
            return Table(values, (name,))
        if labelled:
            levels = factor_levels(column)
            cell, row = first_among(column, levels, set(levels) - set(outcomes))
            raise ValueError(f"y holds {cell!r} in row {row}. Use one of {list(outcomes)}.")
    table = read_table("y", y)
    if "date" in table.kinds:
        raise TypeError("y holds dates, but must hold numbers. Only x can be a date.")
    return table
