"""What came along with a table but is no data: row numbers, blanks, totals, and y itself."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np

from jaxshape._compile.tracing import Numbers, is_traced
from jaxshape._io.categories import holds_labels
from jaxshape._io.frames import as_series, columns_of
from jaxshape.inputs._columns import Columns

# The names that pandas, Polars, Arrow and R give to a column of row numbers.
_UNNAMED = re.compile(r"Unnamed: 0(\.\d+)*|__index_level_0__|rownames|\.\.\.1|")
_TOTAL = re.compile(r"\s*((grand )?totals?|sum|all|overall):?\s*", re.IGNORECASE)
# Two columns of 0 and 1 on fewer rows than this may agree by chance.
_BY_CHANCE = 20


def check_was_split(x: Any, y: Any) -> None:
    """Raise if a lone column's name is a whole header, as when its file has another separator."""
    for argument, value in ("x", x), ("y", y):
        series = as_series(value)
        columns = (columns_of(value) or []) if series is None else [(series.name, series)]
        if len(columns) != 1:
            continue
        found = re.match(r"[^(]*?\S([;\t|])(\s?)", str(columns[0][0]))
        if found and (found[1] + found[2] in (";", "\t") or holds_labels(columns[0][1])):
            raise ValueError(
                f"{argument} is one column named {columns[0][0]!r}, so its file was not split into "
                f"columns. Read it with pandas.read_csv(..., sep={found[1]!r}) or "
                f"polars.read_csv(..., separator={found[1]!r}). If it is one column, rename it."
            )


def check_none_empty(x: Numbers, names: tuple[str | None, ...]) -> None:
    """Raise if a column of a frame has no value, as a separator at the end of each line leaves."""
    if len(names) > 1 and None not in names and not is_traced(x):
        empty = np.isnan(x).all(axis=0)
        if empty.any() and not empty.all():
            name = names[int(empty.argmax())]
            raise ValueError(f"x[{name!r}] is missing in every row. {_drop(name)}")


def check_terms(x: Numbers, y: Numbers, columns: Columns, meant: Collection[str]) -> None:
    """Raise if a frame holds row numbers or y. The columns that are `meant` may be anything."""
    if len(columns.names) < 2 or None in columns.names or is_traced(x):
        return
    for j, (name, values) in enumerate(zip(columns.names, np.asarray(x).T, strict=True)):
        if _UNNAMED.fullmatch(str(name)) and _are_counts(values) and columns.kinds[j] == "number":
            fault = f"looks like saved row numbers, from {values[0]:.0f} in row 0"
        elif not is_traced(y) and _is_response(values, np.asarray(y), name == columns.response):
            fault = "is y itself, or y was made from it, so the fit would only copy it"
        else:
            continue
        if name not in meant:
            raise ValueError(
                f"{columns.label(j)} {fault}. {_drop(name)} If it is meant as a term, name a shape "
                f"for it, as in js.Additive({{{name!r}: js.Monotone()}}), or pass an array."
            )


def check_no_totals(x: Numbers, y: Numbers, used: np.ndarray, columns: Columns) -> None:
    """Raise if one row is labelled as a total, and its y is the sum of the others."""
    for j, levels in enumerate(columns.levels or ()):
        for place, level in enumerate(levels or ()):
            if not _TOTAL.fullmatch(str(level)) or is_traced(x, y):
                continue
            own, values = used & (np.asarray(x)[:, j] == place), np.asarray(y)
            if own.sum() == 1 and np.isclose(values[own], values[used & ~own].sum(), rtol=1e-3):
                raise ValueError(
                    f"{columns.label(j)} holds {level!r} in row {own.argmax()}, whose y is the sum "
                    "of the others. Drop that row from x and y, as with table.head(-1)."
                )


def _drop(name: str | None) -> str:
    return f"Drop it, with x.drop(columns={name!r}) in pandas or x.drop({name!r}) in Polars."


def _are_counts(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all() and (values >= 0).all() and not (values % 1).any())


def _is_response(values: np.ndarray, y: np.ndarray, same_name: bool) -> bool:
    """Whether the column equals y, or bears its name and y is a monotone function of it."""
    both = np.isfinite(values) & np.isfinite(y)
    if not same_name:
        if np.any(values != y, where=both):
            return False
        return len(np.unique(y[both])) > (1 if both.sum() >= _BY_CHANCE else 2)
    order = np.argsort(values[both])
    steps, rises = np.diff(values[both][order]), np.diff(y[both][order].astype(float))
    return rises.any() and not rises[steps == 0].any() and not rises.min() < 0 < rises.max()
