"""What a fit remembers of its table, and how new points and values of L are matched to that."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from narwhals.dependencies import is_pandas_series

from jaxshape._compile.tracing import Numbers, is_traced
from jaxshape._io.categories import Levels, codes, factor_levels, is_category, places, traced_places
from jaxshape._io.frames import as_objects, collected, columns_of
from jaxshape._io.reading import Kind, read_table
from jaxshape._io.spelling import check_spelt_alike
from jaxshape.inputs._phases import phases

_PLURALS = {"number": "numbers", "date": "dates", "duration": "durations", "boolean": "booleans"}


class Columns(NamedTuple):
    """The names and kinds of the columns. Each tuple has an entry for each column of the matrix.

    That matrix is x itself, unless `_layout.py` has arranged another for the terms of a sum.
    """

    names: tuple[str | None, ...]
    kinds: tuple[Kind, ...]
    response: str | None = None
    # Both are None in a fit from the first release, which also took durations for numbers.
    zones: tuple[str | None, ...] | None = None  # of dates
    levels: tuple[Levels | None, ...] | None = None  # of factors and ordered categories
    # If y was two labels: the one that was read as 0, and then the event.
    outcomes: Levels | None = None
    # The arguments that named a column of x, each with that name, as in ("exposure", "n").
    sources: tuple[tuple[str, str], ...] = ()
    # If the matrix is not x: the column of x that each is made from; the period of each that is a
    # phase; and the name of each term.
    origins: tuple[int, ...] | None = None
    periods: tuple[float | str | None, ...] | None = None
    titles: tuple[str, ...] | None = None
    # For a batch of responses that had names.
    responses: tuple[str, ...] | None = None

    def label(self, column: int) -> str:
        """How an error refers to a column."""
        if self.origins is not None:
            return self.of_x().label(self.origins[column])
        if len(self.names) == 1:
            return "x"
        name = self.names[column]
        return f"x[:, {column}]" if name is None else f"x[{name!r}]"

    def name(self, column: int) -> str:
        """How a summary or a plot does."""
        if self.origins is not None:
            return self.of_x().name(self.origins[column])
        return self.names[column] or ("x" if len(self.names) == 1 else f"x[{column}]")

    def title(self, term: int) -> str:
        """How they refer to a term."""
        return self.name(term) if self.titles is None else self.titles[term]

    def period_of(self, column: int) -> float | str | None:
        return None if self.periods is None else self.periods[column]

    def of_x(self) -> "Columns":
        """Those of x itself."""
        if self.origins is None:
            return self
        firsts = [self.origins.index(j) for j in range(max(self.origins) + 1)]
        return self._picked(firsts)._replace(origins=None, periods=None, titles=None)

    def of_matrix(
        self, origins: tuple[int, ...], periods: tuple[Any, ...], titles: tuple[str, ...]
    ) -> "Columns":
        return self._picked(origins)._replace(origins=origins, periods=periods, titles=titles)

    def _picked(self, places: Sequence[int]) -> "Columns":
        fields = "names", "kinds", "zones", "levels"
        picked: Any = {name: tuple(getattr(self, name)[j] for j in places) for name in fields}
        return self._replace(**picked)

    def arranged(self, x: Numbers) -> Numbers:
        """The matrix, from x of shape (m, d)."""
        if self.origins is None:
            return x
        arrays: Any = jnp if is_traced(x) else np
        each = zip(self.origins, self.periods or (), self.zones or (), strict=True)
        parts = [x[:, j] if own is None else phases(x[:, j], own, zone) for j, own, zone in each]
        return arrays.stack([arrays.asarray(part, float) for part in parts], axis=1)

    def levels_of(self, column: int) -> Levels | None:
        return None if self.levels is None else self.levels[column]


def by_name(
    argument: str, value: Any, names: Sequence[str | None], *, partly: bool = False
) -> list[Any] | None:
    """The parts of a frame, dict or Series that go with these columns; None to go by position.

    A Series goes by position unless some label of it is a column's name. With `partly`, a
    column that has no part gets None.
    """
    parts = list(value.items()) if isinstance(value, Mapping) else columns_of(value)
    if is_pandas_series(value):
        # The labels 0, 1, ... of one column's values are not the name of a column called 0.
        parts = [part for part in value.items() if len(names) > 1 or isinstance(part[0], str)]
        if not any(str(label) in names for label, _ in parts):
            return None
    if parts is None:
        return None
    if None in names:
        if isinstance(value, Mapping):
            raise TypeError(
                f"{argument} is a dict, but there are no column names to match it by. "
                "Give its values in order, or fit to a frame."
            )
        return None
    texts = [str(label) for label, _ in parts]
    if not partly and (missing := [name for name in names if name not in texts]):
        what = "the column" + "s" * (len(missing) > 1)
        raise ValueError(
            f"{argument} lacks {what} {', '.join(map(repr, missing))}. The fit needs {list(names)}."
        )
    if twice := [name for name in names if texts.count(str(name)) > 1]:
        raise ValueError(f"{argument} has more than one {twice[0]!r}. Rename or drop one.")
    return [parts[texts.index(name)][1] if name in texts else None for name in map(str, names)]


def read_points(x: Any, columns: Columns, univariate: bool) -> tuple[Numbers, tuple[int, ...]]:
    """New points as a list, in the columns of the fitted data; and the shape they came in."""
    if columns.origins is not None:
        values, form = read_points(x, columns.of_x(), univariate=False)
        values = columns.arranged(values)
        return values[:, 0] if univariate else values, form
    x, width = collected(x), len(columns.names)
    parts = by_name("x", x, columns.names)
    if parts is None and columns_of(x) is None and not any(columns.levels or ()):
        table = read_table("x", x)
        for column in range(width):
            _check_kind(table.kinds[0], table.values, columns, column)
        values = table.values if is_traced(table.values) else np.asarray(table.values)
        form = _form(values.shape, width)
    else:
        parts = parts or _by_position(x, width)
        read = [_read_column(part, columns, column) for column, part in enumerate(parts)]
        try:
            form = np.broadcast_shapes(*(part.shape for part in read))
        except ValueError:
            shapes = {name: part.shape for name, part in zip(columns.names, read, strict=True)}
            raise ValueError(f"x has columns of unequal lengths: {shapes}.") from None
        arrays: Any = jnp if is_traced(read) else np
        values = arrays.stack([arrays.broadcast_to(part, form) for part in read], axis=-1)
    return values.reshape((math.prod(form),) if univariate else (math.prod(form), width)), form


def _form(shape: tuple[int, ...], width: int, frame: bool = False) -> tuple[int, ...]:
    if width == 1 and not frame:
        return shape[:1] if shape[1:] == (1,) else shape
    if shape[-1:] != (width,):
        raise ValueError(f"x must have {width} column(s), as when fitted, but has shape {shape}.")
    return shape[:-1]


def _by_position(x: Any, width: int) -> list[Any]:
    if (columns := columns_of(x)) is not None:
        _form(x.shape, width, frame=True)
        return [column for _, column in columns]
    array = jnp.asarray(x) if is_traced(x) else as_objects(x)
    array = array.reshape(*_form(array.shape, width), width)
    return [array[..., column] for column in range(width)]


def _read_column(part: Any, columns: Columns, column: int) -> Numbers:
    label, levels = columns.label(column), columns.levels_of(column)
    if levels is not None:
        factor = columns.kinds[column] == "factor"
        if is_traced(part):
            return traced_places(label, part, levels, -1 if factor else np.nan)
        if not factor:
            return places(label, part, levels)
        found = codes(part, levels)
        if (found < 0).any() and not is_category(part):
            check_spelt_alike(label, part, factor_levels(part), fitted=levels)
        return found
    table = read_table(label, part)
    _check_kind(table.kinds[0], table.values, columns, column)
    return table.values if is_traced(table.values) else np.asarray(table.values)


def _check_kind(new: Kind, values: Numbers, columns: Columns, column: int) -> None:
    """Plain numbers always serve, as seconds if the fit was to dates or durations."""
    old = columns.kinds[column]
    if new in ("number", old) or np.isnan(values).all():
        return
    if (new, old) == ("duration", "number") and columns.zones is None:
        return
    raise TypeError(
        f"{columns.label(column)} holds {_PLURALS[new]} where the fit was given {_PLURALS[old]}. "
        f"Predict at {_PLURALS[old]}, or fit to {_PLURALS[new]}."
    )
