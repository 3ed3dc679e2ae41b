"""From the columns of a table to the terms of a sum, and the matrix that those are fitted to.

A column may serve two terms, a term may read two columns, and a season reads a phase. The matrix
has a column for each term, and then one for each paired term's second, as in `shapes/_paired.py`.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxshape._io.checks import check_option
from jaxshape.inputs._columns import Columns
from jaxshape.inputs._data import Data
from jaxshape.shapes._bivariate import Bivariate
from jaxshape.shapes._by import MOST_EXACT_NODES, By
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes._monotone import Monotone
from jaxshape.shapes._paired import Paired
from jaxshape.shapes.additive._additive import Additive, period_of, terms_of
from jaxshape.shapes.additive._components import named_terms
from jaxshape.shapes.protocols._shape import Shape


class _Term(NamedTuple):
    shape: Shape
    columns: tuple[int, ...]


def is_column(key: Any, position: int, name: str | None) -> bool:
    """A key goes by name, or by position if x has no names."""
    return key == position if name is None else str(key) == name


def laid_out(data: Data, shape: Shape, factors: Mapping[str, Shape]) -> tuple[Data, Shape]:
    """The matrix, and the shape with a list of terms. `factors` are shapes by kind of column."""
    columns = data.columns
    if isinstance(shape, Additive) and not isinstance(shape.components, Sequence):
        terms = _terms(shape, columns, factors)
        shared = shape.components or Monotone()
        if any(own != (shared, (j,)) for j, own in enumerate(terms)):
            shape = dataclasses.replace(shape, components=tuple(own.shape for own in terms))
    else:
        listed = terms_of(shape, len(columns.names))
        if paired := [own for own in listed if isinstance(own, Paired)]:
            raise ValueError(
                f"{paired[0]!r} reads two columns, so its sum needs a dict of shapes, as in "
                "js.Additive({'dose': js.By('drug')}), and not a list."
            )
        if len(listed) != len(columns.names):
            return data, shape
        terms = [_Term(own, (j,)) for j, own in enumerate(listed)]
    origins = tuple(own.columns[k] for k in (0, 1) for own in terms if k < len(own.columns))
    periods = tuple(_period(own, columns) for own in terms) + (None,) * (len(origins) - len(terms))
    for own in terms:
        _check_size(own.shape, len(data.y))
    if len(terms) == len(origins) == len(columns.names) and not any(periods):
        return data, shape
    columns = columns.of_matrix(origins, periods, _titles(terms, columns))
    return data._replace(x=columns.arranged(data.x), columns=columns), shape


def _terms(shape: Additive, columns: Columns, factors: Mapping[str, Shape]) -> list[_Term]:
    """In the order of their first columns. A column that no term reads gets one of its own."""
    named, usual = [], Monotone()
    for key, own in named_terms(shape.components):
        if key is None:
            usual = own  # type: ignore[assignment]
        else:
            keys = key if isinstance(own, Bivariate) else (key,)
            named.append(_term(own, [_position("components", k, columns) for k in keys], columns))
    taken = {j for own in named for j in own.columns}
    taken |= {_position("By", usual.factor, columns)} if isinstance(usual, By) else set()
    for j, kind in enumerate(columns.kinds):
        if j not in taken:
            own = usual if isinstance(usual, Categorical) else factors.get(kind, usual)
            named.append(_term(own, [j], columns))
    if isinstance(usual, By) and not any(isinstance(own.shape, By) for own in named):
        raise ValueError(f"{usual!r} needs a column of numbers besides {usual.factor!r}.")
    return sorted(named, key=lambda own: own.columns[0])


def _position(argument: str, key: Any, columns: Columns) -> int:
    names = columns.names
    found = next((j for j, name in enumerate(names) if is_column(key, j, name)), None)
    if found is not None:
        return found
    if None in names:
        raise ValueError(
            f"{argument} names {key!r}, but x has no column names. Fit to a frame, or give "
            f"positions from 0 to {len(names) - 1}."
        )
    advice = " A pair of columns takes js.Auto(), js.CoordinateMonotone() or js.MultiConvex()."
    raise ValueError(
        f"{argument} names {key!r}, which is not among the columns {list(names)}."
        + advice * isinstance(key, tuple)
    )


def _term(shape: Shape, own: list[int], columns: Columns) -> _Term:
    if not isinstance(shape, Categorical):
        for j in (j for j in own if columns.kinds[j] == "factor"):
            raise ValueError(f"{columns.label(j)} is a factor, so it cannot take {shape!r}.")
    if not isinstance(shape, By):
        return _Term(shape, tuple(own))
    j = _position("By", shape.factor, columns)
    count = len(columns.levels_of(j) or ()) or 2 * (columns.kinds[j] == "boolean")
    if j in own:
        raise ValueError(f"{shape!r} is the shape of its own factor. Name it for the curves' x.")
    if not (count or shape.levels):
        raise ValueError(
            f"{columns.label(j)} holds {columns.kinds[j]}s, but By needs a factor. If they are "
            "labels, convert them with .astype('category') in pandas or .cast(str) in Polars. For "
            "the codes 0 to K - 1, give By levels=K. For a surface, use a pair of columns as a key."
        )
    return _Term(dataclasses.replace(shape, levels=shape.levels or count), (*own, j))


def _period(term: _Term, columns: Columns) -> float | str | None:
    period, j = period_of(term.shape), term.columns[0]
    if period is not None and columns.kinds[j] == "date":
        check_option(
            f"{columns.label(j)} holds dates, so its period", period, ("year", "week", "day")
        )
    if isinstance(period, str) and columns.kinds[j] not in ("date", "duration"):
        raise ValueError(
            f"A period of {period!r} needs dates, but {columns.label(j)} holds numbers. Give the "
            "period in their units, as in js.Periodic(12) for months."
        )
    return period


def _check_size(shape: Shape, rows: int) -> None:
    if isinstance(shape, By) and shape.is_exact and shape.count * rows > MOST_EXACT_NODES:
        raise ValueError(
            f"{shape!r} takes at most {MOST_EXACT_NODES:,} rows times groups, but here {rows:,} "
            f"rows have {shape.count:,}. Leave out smooth=False."
        )


def _titles(terms: list[_Term], columns: Columns) -> tuple[str, ...]:
    """A term has its column's name, unless an earlier or a plainer term has that."""

    def title(term: _Term) -> str:
        first, *other = map(columns.title, term.columns)
        if isinstance(term.shape, Bivariate):
            return f"{first}, {other[0]}"
        if sum(own.columns[0] == term.columns[0] for own in terms) == 1:
            return first
        period = period_of(term.shape)
        cycle = f" ({period})" if isinstance(period, str) else f" (period {period or 0:g})"
        return first + cycle * bool(period) + "".join(f" by {name}" for name in other)

    plain = list(map(title, terms))
    repeats = (plain[:j].count(own) for j, own in enumerate(plain))
    return tuple(own + f" ({k + 1})" * bool(k) for own, k in zip(plain, repeats, strict=True))
