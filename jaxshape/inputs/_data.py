"""The rows of a call: read, checked, and made ready for a compiled procedure."""

import functools
import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxshape._base.units import Wide, cast_weights
from jaxshape._compile.padding import pad_rows, padded_size
from jaxshape._compile.tracing import Numbers, is_emulated, is_traced, working_dtype
from jaxshape._io.checks import MISSING, check_finite, check_option, check_weights, describe_fault
from jaxshape._io.frames import collected
from jaxshape._io.merging import warn_if_merged
from jaxshape._io.reading import Table, Wanted, as_vector, read_numbers, read_table
from jaxshape._io.warning import warn
from jaxshape.inputs._clusters import read_clusters
from jaxshape.inputs._columns import Columns
from jaxshape.inputs._named import set_aside
from jaxshape.inputs._response import outcomes_of, read_response
from jaxshape.inputs._stray import check_no_totals, check_none_empty, check_was_split
from jaxshape.losses._checking import undifferentiated
from jaxshape.losses._logistic import Logistic
from jaxshape.losses._loss import Loss
from jaxshape.shapes.protocols._designs import SizeLimited
from jaxshape.shapes.protocols._shape import Shape
from jaxshape.shapes.protocols._vector_L import entries_of


class Sample(NamedTuple):
    """Rows as a compiled estimator takes them."""

    x: Wide
    y: Wide
    weights: Numbers | None
    columns: Numbers | None = None  # how many of x's are real, if it has been padded with others
    loss: Loss | None = None  # if it is not the shape's own
    mass: Numbers | None = None  # with a loss: the sum of the weights, as they were given

    @property
    def width(self) -> int:
        """The number of columns of x."""
        return math.prod(self.x.rounded.shape[1:])


class Data(NamedTuple):
    """Rows as they were read. `x` has shape (n, d)."""

    x: Numbers
    y: Numbers
    weights: Numbers | None
    columns: Columns
    loss: Loss | None = None  # as in `Sample`
    exposure: Any = None  # the column that the loss has named, or else the loss's own
    clusters: Numbers | None = None  # for each row, a code below the number of rows
    instruments: Any = None  # an `Instruments`

    def used(self) -> np.ndarray | None:
        """Which rows have positive weight, unless that is traced."""
        if self.weights is None:
            return np.ones(len(self.y), bool)
        return None if is_traced(self.weights) else np.asarray(self.weights) > 0

    def cluster_count(self) -> int | None:
        """How many clusters have a row of positive weight, unless that is traced."""
        used = self.used()
        if self.clusters is None or used is None or is_traced(self.clusters):
            return None
        return len(np.unique(self.clusters[used]))

    def cluster_codes(self, size: int | None) -> Numbers | None:
        """Padded like the rows of `sample`."""
        if self.clusters is None or size is None:
            return self.clusters
        return pad_rows(np.asarray(self.clusters), size)

    def instruments_at(self, size: int | None) -> Any:
        """Likewise."""
        return None if self.instruments is None else self.instruments.padded(size)

    def sample(self, univariate: bool, size: int | None) -> Sample:
        """In the working precision; padded with weightless rows, on the host, if given a size."""
        x, y, weights = self.x[:, 0] if univariate else self.x, self.y, self.weights
        if size is not None:
            weights = np.ones(len(y)) if weights is None else weights
            x, y, weights = (pad_rows(np.asarray(a, np.float64), size) for a in (x, y, weights))
        dtype = working_dtype()
        sample = Sample(Wide.of(x, dtype), Wide.of(y, dtype), cast_weights(weights, dtype))
        if self.loss is None:
            return sample
        with np.errstate(over="ignore"):
            mass = np.array(len(y)) if weights is None else weights.sum()[...]
            loss = jax.tree.map(functools.partial(_like_the_rows, size), self.loss)
            loss, mass = jax.tree.map(lambda a: a.astype(dtype), (loss, mass))
        return undifferentiated(sample._replace(loss=loss, mass=mass))

    def without_x(self, size: int) -> Sample:
        """The part of `sample` that differs among responses."""
        return self._replace(x=self.x[:, :0]).sample(False, size)._replace(x=None)  # type: ignore[arg-type]


def _like_the_rows(size: int | None, parameter: Numbers) -> Numbers:
    """A loss's parameter, which is padded if it has a value for each row."""
    return (
        parameter if size is None or not parameter.ndim else pad_rows(np.asarray(parameter), size)
    )


def read_data(
    x: Any,
    y: Any,
    weights: Any,
    missing: str = "raise",
    *,
    wanted: Wanted | None = None,
    loss: Loss | None = None,
    clusters: Any = None,
) -> Data:
    """Read rows by position, and raise on whatever is concrete and wrong.

    Without `wanted`, x is measurements alone: it has no categories, and no level for missing.
    """
    check_option("missing", missing, ("raise", "drop", "level")[: 2 if wanted is None else 3])
    x = collected(x)
    check_was_split(x, y)
    exposure = getattr(loss, "exposure", None)
    x, beside, sources = set_aside(x, weights=weights, exposure=exposure, clusters=clusters)
    weights = beside["weights"]
    table = read_table("x", x, ordered=wanted is not None, wanted=wanted)
    outcomes = outcomes_of(y) if isinstance(loss, Logistic) else None
    response = read_response(y, outcomes)
    covariates = _as_matrix(table)
    values = as_vector("y", response.values)
    weights = None if weights is None else as_vector("weights", read_numbers("weights", weights))
    for argument, other in ("y", values), ("weights", weights):
        if other is not None and len(other) != len(covariates):
            raise ValueError(
                f"x has {len(covariates)} rows but {argument} has {len(other)}. "
                "They are matched by position, so their lengths must be equal."
            )
    check_weights(weights)
    if missing != "level":
        check_none_empty(covariates, table.names)
    if missing == "drop":
        weights = _without_missing(covariates, values, weights)
    repeats = covariates.shape[1] // len(table.kinds)
    names = table.names if repeats == 1 else (None,) * repeats
    kinds, zones, levels = table.kinds * repeats, table.zones * repeats, table.levels * repeats
    columns = Columns(names, kinds, response.names[0], zones, levels, outcomes, sources)
    data = Data(covariates, values, weights, columns, exposure=beside["exposure"])
    used = data.used()
    if clusters is not None:
        data = data._replace(clusters=read_clusters(beside["clusters"], len(values), used))
    if used is not None:
        _check_values(data, used, missing, levels=wanted is not None)
        check_no_totals(covariates, values, used, columns)
    return data


def _without_missing(x: Numbers, y: Numbers, weights: Numbers | None) -> Numbers:
    arrays: Any = jnp if is_traced(x, y, weights) else np
    whole = arrays.isfinite(x).all(axis=1) & arrays.isfinite(y)
    weights = arrays.where(whole, arrays.ones(len(y)) if weights is None else weights, 0)
    if arrays is np and not np.any(weights):
        raise ValueError(
            "Every row of positive weight has a missing value, so none is left to fit. "
            "Leave out the columns that have the most."
        )
    return weights


def _check_values(data: Data, used: np.ndarray, missing: str, *, levels: bool) -> None:
    x = [] if is_traced(data.x) else list(np.asarray(data.x).T)
    y = None if is_traced(data.y) else np.asarray(data.y)
    named = [
        (data.columns.label(j), column, used & ~np.isnan(column) if missing == "level" else used)
        for j, column in enumerate(x)
    ]
    named += [] if y is None else [("y", y, used)]
    faults = [(name, rows & ~np.isfinite(column)) for name, column, rows in named]
    if found := [describe_fault(name, bad, MISSING) for name, bad in faults if bad.any()]:
        empty = np.all([np.isnan(column) for _, column, _ in named], axis=0) & used
        if len(x) > 1 and y is not None and empty.any():
            raise ValueError(
                f"Row {empty.argmax()} is missing in y and in every column of x. Drop empty rows, "
                "with table.dropna(how='all') in pandas, or as missing='drop' does."
            )
        in_x = levels and missing != "level" and any(np.isnan(own[used]).any() for own in x)
        other = " Or give a missing x an effect of its own, with missing='level'." * in_x
        raise ValueError(f"{'; '.join(found)}. Drop those rows, as missing='drop' does.{other}")
    for name, column, rows in named:
        _check_size(name, np.asarray(column, np.float64), rows)
    if working_dtype() == np.float32:
        for name, column, rows in named[: len(x)]:
            warn_if_merged(name, column[rows], None if y is None else y[rows])


def _as_matrix(table: Table) -> Numbers:
    values = table.values if is_traced(table.values) else np.asarray(table.values)
    if values.ndim not in (1, 2):
        raise ValueError(
            f"x must have shape (n,) or (n, d), but has shape {values.shape}. "
            "For many data sets at once, use jax.vmap."
        )
    if values.size == 0:
        raise ValueError(f"x is empty: it has shape {values.shape}.")
    return values.reshape(len(values), -1)


def _check_size(name: str, values: np.ndarray, used: np.ndarray) -> None:
    dtype = working_dtype()
    check_finite(name, values, used, dtype)
    if is_emulated(dtype):
        dtype = np.dtype(np.float32)
    if 0 < np.max(np.abs(values), where=used, initial=0) < float(np.finfo(dtype).tiny):
        warn(f"{name} is too small for {dtype}, and counts as all zeros. Rescale it.")


def check_hashable(name: str, value: Any) -> None:
    try:
        hash(value)
    except TypeError:
        raise TypeError(
            f"{name} {value!r} is not hashable. Make it a dataclass with frozen=True, "
            "and hold tuples in place of lists or arrays."
        ) from None


def check_is_shape(shape: Any) -> None:
    if not isinstance(shape, Shape):
        raise TypeError(f"shape must be a js.Shape, such as js.Monotone(), not {shown(shape)}.")
    check_hashable("shape", shape)


def check_shape(shape: Shape, data: Data) -> None:
    rows, columns = data.x.shape
    if shape.univariate and columns > 1:
        raise ValueError(
            f"shape {type(shape).__name__} takes one column, but x has {columns}. Pass one column, "
            "or use Additive, MultiIndex, CoordinateMonotone, MultiConvex or Auto."
        )
    if isinstance(shape, SizeLimited):
        shape.check_size(rows, columns)
    entries_of(shape, columns)  # It raises if the columns do not suit.


def shown(value: Any) -> str:
    if isinstance(value, type):
        return f"the class itself: write {value.__name__}()"
    return repr(value) if isinstance(value, str | numbers.Number | None) else type(value).__name__


def eager_size(shape: Shape, data: Data, split: Any = None) -> int | None:
    """The size to pad to, or None if some array of rows is traced."""
    if is_traced(data.x, data.y, data.weights, data.clusters, data.instruments, split):
        return None
    return (shape.padded_size if isinstance(shape, SizeLimited) else padded_size)(len(data.y))
