"""The `instruments` argument: columns that move one column of x, and are unrelated to the noise."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxshape._compile.padding import pad_rows
from jaxshape._compile.tracing import Numbers, is_traced, working_dtype
from jaxshape._io.checks import MISSING, describe_fault
from jaxshape._io.frames import collected
from jaxshape._io.reading import read_table
from jaxshape._solvers.constrained.penalised_spline import PIECES
from jaxshape.inputs._data import Data
from jaxshape.inputs._layout import is_column
from jaxshape.inputs._named import set_aside
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes._free import Free, as_term
from jaxshape.shapes._k_monotone import Convex, KMonotone
from jaxshape.shapes._linear import Linear
from jaxshape.shapes._monotone import Monotone
from jaxshape.shapes.additive._additive import Additive, terms_of
from jaxshape.shapes.constrained._shape import Constrained
from jaxshape.shapes.protocols._shape import Shape, fits_as

# The problem is dense. These limit its columns, and its rows times its columns.
_MOST_COLUMNS, _MOST_CELLS = 1000, 2**27


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Instruments:
    """A factor is the places of its levels. A number is scaled to lie within [-1, 1]."""

    values: Numbers  # of shape (n, k)
    column: int = dataclasses.field(metadata={"static": True})  # the endogenous one of x
    # The number of levels of each instrument, and of each column of x; zero unless it is a factor.
    levels: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    levels_of_x: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    def padded(self, size: int | None) -> Self:
        values = self.values if size is None else pad_rows(np.asarray(self.values), size)
        return dataclasses.replace(self, values=values.astype(working_dtype()))


def apart_from_x(x: Any, instruments: Any) -> tuple[Any, Any]:
    """Instruments may be the names of columns of x, which are then no terms."""
    names = [instruments] if isinstance(instruments, str) else instruments
    if not (isinstance(names, list | tuple) and names and all(isinstance(a, str) for a in names)):
        return x, instruments
    x = collected(x)
    # A factor's own labels repeat, and names do not.
    if len(set(names)) < len(names):
        return x, instruments
    taken = {}
    for name in names:
        x, own, _ = set_aside(x, instruments=name)
        taken[name] = own["instruments"]
    return x, taken


def with_instruments(
    data: Data, shape: Shape, given: Any, endogenous: Any, missing: str
) -> tuple[Data, Shape]:
    """The rows with their instruments, and the shape as they are fitted with it."""
    width = data.x.shape[1]
    if as_term(shape) is not shape:
        own = [Categorical(2) if kind == "boolean" else Free() for kind in data.columns.kinds]
        shape = own[0] if width == 1 else Additive(own)
    terms = [*terms_of(shape, width)]
    column = _endogenous_column(data, endogenous)
    _check_terms(terms, column, data)
    table = read_table("instruments", collected(given), ordered=True, wanted=lambda *_: None)
    if table.values.ndim not in (1, 2) or len(table.values) != len(data.y) or not table.values.size:
        raise ValueError(
            f"x has {len(data.y)} rows, but instruments has shape {table.values.shape}. Give a row "
            "for each, with one column or several."
        )
    values = table.values.reshape(len(data.y), -1)
    repeats = values.shape[1] // len(table.kinds)
    kinds, names = table.kinds * repeats, table.names if repeats == 1 else (None,) * repeats
    each = zip(kinds, table.levels * repeats, strict=True)
    levels = tuple(len(own or ()) * (kind == "factor") for kind, own in each)
    data = _without_missing(data, values, missing)
    _check_distinct(data, values, names, column)
    of_x = [
        level_count(data, j, own) if isinstance(own, Categorical) else 0
        for j, own in enumerate(terms)
    ]
    _check_size(len(data.y), terms, of_x, levels)
    found = Instruments(_scaled(values, data.weights, levels), column, levels, tuple(of_x))
    named = ", ".join(filter(None, names)) or f"{len(levels)} column{'s' * (len(levels) > 1)}"
    sources = *data.columns.sources, ("instruments", f"{named}, for {data.columns.name(column)}")
    return data._replace(instruments=found, columns=data.columns._replace(sources=sources)), shape


def level_count(data: Data, column: int, term: Categorical) -> int:
    if count := len(data.columns.levels_of(column) or ()) or term.levels:
        return count
    if is_traced(data.x):
        raise TypeError(
            "Under a transformation a factor's levels must be known beforehand. "
            "Use js.Categorical(levels=...)."
        )
    codes = np.asarray(data.x)[:, column]
    return max(len(np.unique(codes[~np.isnan(codes)])), 1)


def _endogenous_column(data: Data, key: Any) -> int:
    names = data.columns.names
    found = [j for j, name in enumerate(names) if key is None or is_column(key, j, name)]
    if not found:
        raise ValueError(
            f"endogenous must be a column's name, or its position if x has none, not {key!r}. "
            f"The columns are {[*map(data.columns.name, range(len(names)))]}."
        )
    return found[0]


def _check_terms(terms: list[Shape], column: int, data: Data) -> None:
    for term in terms:
        is_known = fits_as(term, Linear, Categorical, Constrained, Monotone, Convex, KMonotone)
        if not is_known or getattr(term, "exact", False):
            raise ValueError(
                "With instruments, a term is Linear, Auto, Monotone, Convex, KMonotone, a smooth "
                f"Constrained or an exogenous Categorical, and {term!r} is none of those."
            )
    if isinstance(terms[column], Categorical):
        raise ValueError(
            f"The endogenous column, {data.columns.name(column)}, is a factor. Name another with "
            "endogenous=. For a treatment of two levels, give it as 0 and 1, with js.Linear()."
        )


def _without_missing(data: Data, values: Numbers, missing: str) -> Data:
    arrays: Any = jnp if is_traced(values, data.weights) else np
    whole, used = arrays.isfinite(values).all(axis=1), data.used()
    if missing == "drop":
        weights = arrays.where(whole, 1.0 if data.weights is None else data.weights, 0)
        if arrays is np and not weights.any():
            raise ValueError("No row of positive weight has all of its instruments.")
        return data._replace(weights=weights)
    if arrays is np and used is not None and (used & ~whole).any():
        fault = describe_fault("instruments", used & ~whole, MISSING)
        raise ValueError(f"{fault}. Drop those rows, as missing='drop' does.")
    return data


def _check_distinct(data: Data, values: Numbers, names: tuple[Any, ...], column: int) -> None:
    """The endogenous column as its own instrument would give least squares, with no warning."""
    if (used := data.used()) is None or is_traced(data.x, data.y, values):
        return
    own = {"y": data.y, f"the endogenous column, {data.columns.name(column)}": data.x[:, column]}
    for name, instrument in zip(names, np.asarray(values)[used].T, strict=True):
        for what, other in own.items():
            if np.array_equal(instrument, np.asarray(other)[used]) and np.ptp(instrument):
                raise ValueError(
                    f"The instrument{f' {name!r}' * bool(name)} is {what}. Leave it out, or if "
                    "another column is the endogenous one, name that with endogenous=."
                )


def _check_size(rows: int, terms: list[Shape], of_x: list[int], levels: tuple[int, ...]) -> None:
    curves = sum(not isinstance(term, Linear | Categorical) for term in terms)
    columns = sum(of_x) + len(terms) + curves * PIECES + sum(own or 10 for own in levels)
    if columns > _MOST_COLUMNS or rows * columns > _MOST_CELLS:
        raise ValueError(
            f"A fit with instruments takes at most {_MOST_COLUMNS:,} columns, and {_MOST_CELLS:,} "
            f"rows times columns, but here {rows:,} rows have {columns:,}. A curve has "
            f"{PIECES + 1}, an instrument 10, and a factor one for each level."
        )


def _scaled(values: Numbers, weights: Numbers | None, levels: tuple[int, ...]) -> Numbers:
    """On the host this is in float64, so that a column far from zero keeps its digits."""
    arrays: Any = jnp if is_traced(values, weights) else np
    values = arrays.asarray(values, float)
    used = arrays.ones((len(values), 1), bool) if weights is None else weights[:, None] > 0
    is_factor = np.array([levels]) > 0
    first = arrays.where(is_factor, 0, values[arrays.argmax(used)][None] / 2)
    halves = arrays.where(used, values / 2 - first, 0)
    sizes = arrays.where(is_factor, 0.5, arrays.abs(halves).max(axis=0, keepdims=True))
    return halves / arrays.where(sizes == 0, 1, sizes)
