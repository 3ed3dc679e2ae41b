"""The frames and columns of any library, which narwhals reads. It imports none of them."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import get_pandas, get_pyarrow, is_pandas_dataframe


def collected(value: Any) -> Any:
    """The frame that a lazy one stands for; any other value as it is."""
    if isinstance(value, np.ndarray | list) or is_pandas_dataframe(value):
        return value
    frame = nw.from_native(value, pass_through=True)
    return frame.collect().to_native() if isinstance(frame, nw.LazyFrame) else value


def columns_of(value: Any) -> list[tuple[Any, Any]] | None:
    """Each label and column of a frame, or None if this is no frame."""
    if isinstance(value, nw.Series | np.ndarray | list):
        return None
    # Narwhals refuses a frame whose labels repeat, though those columns may not be needed.
    if is_pandas_dataframe(value):
        return list(value.items())
    frame = nw.from_native(collected(value), eager_only=True, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        return None
    return [(column.name, column.to_native()) for column in frame.iter_columns()]


def as_series(value: Any) -> nw.Series[Any] | None:
    """A library's column, or None for anything else, such as a list or an array."""
    if isinstance(value, nw.Series | np.ndarray | list):
        return value if isinstance(value, nw.Series) else None
    pandas = get_pandas()
    if pandas and isinstance(value, pandas.Index | pandas.api.extensions.ExtensionArray):
        value = value.to_series() if isinstance(value, pandas.Index) else pandas.Series(value)
    if is_pandas_dataframe(value):
        return None
    if (arrow := get_pyarrow()) and isinstance(value, arrow.Array):
        value = arrow.chunked_array([value])
    series = nw.from_native(value, series_only=True, pass_through=True)
    if not isinstance(series, nw.Series):
        return None
    # Pandas cannot list the levels of an Arrow dictionary, though Arrow can.
    if hasattr(getattr(value, "dtype", None), "pyarrow_dtype") and series.dtype == nw.Categorical:
        own = nw.from_native(arrow.chunked_array(series.to_arrow()), series_only=True)
        return own.alias(series.name)
    return series


def is_polars(value: Any) -> bool:
    series = as_series(value)
    return series is not None and series.implementation.is_polars()


def wrapped(value: Any) -> Any:
    """A library's column as narwhals holds it, which spares later questions that step."""
    series = as_series(value)
    return value if series is None else series


def type_of(value: Any) -> Any:
    """The narwhals type of a library's column, and otherwise None."""
    series = as_series(value)
    return None if series is None else series.dtype


def as_numpy(value: Any) -> np.ndarray:
    """An array, in which dates are in UTC."""
    series = as_series(value)
    if series is None:
        return np.asarray(value)
    if series.dtype == nw.Categorical and series.implementation.is_pyarrow():
        return as_objects(series)
    # NumPy has no such integers.
    is_wide = series.dtype in (nw.Int128, nw.UInt128)
    return (series.cast(nw.Float64) if is_wide else series).to_numpy()


def as_objects(value: Any) -> np.ndarray:
    """An array of the entries as they were given."""
    series = as_series(value)
    return np.asarray(value, object) if series is None else np.fromiter(series.to_list(), object)
