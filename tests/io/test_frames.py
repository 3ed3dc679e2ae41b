"""One table is read alike from every library that holds it."""

import datetime
import zoneinfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import jaxshape as js
from jaxshape._io.reading import read_table

PARIS = zoneinfo.ZoneInfo("Europe/Paris")
COLUMNS = {
    "dose": [0.5, None, 2.0],
    "count": [3, 1, None],
    "site": ["b", None, "a"],
    "old": [True, False, True],
    "when": [None, *(datetime.datetime(1970, 1, day, tzinfo=PARIS) for day in (2, 3))],
    "wait": [datetime.timedelta(minutes=1), None, datetime.timedelta(hours=1)],
}
GRADES, ORDER = ["high", "low", None], ["low", "mid", "high"]


def in_pandas():
    return pd.DataFrame(COLUMNS | {"grade": pd.Categorical(GRADES, ORDER, ordered=True)})


def in_polars():
    return pl.DataFrame(COLUMNS).with_columns(grade=pl.Series(GRADES, dtype=pl.Enum(ORDER)))


def in_arrow():
    return pa.table(
        COLUMNS | {"grade": pa.DictionaryArray.from_arrays([2, 0, None], ORDER, ordered=True)}
    )


FRAMES = {
    "pandas": in_pandas,
    "nullable pandas": lambda: in_pandas().convert_dtypes(),
    "pandas on Arrow": lambda: in_pandas().convert_dtypes(dtype_backend="pyarrow"),
    "pandas from Arrow": lambda: in_arrow().to_pandas(types_mapper=pd.ArrowDtype),
    "Arrow arrays": lambda: dict(
        zip(in_arrow().column_names, in_arrow().to_batches()[0].columns, strict=True)
    ),
    "pandas arrays": lambda: {name: column.array for name, column in in_pandas().items()},
    "pandas indexes": lambda: {name: pd.Index(column) for name, column in in_pandas().items()},
    "Polars": in_polars,
    "lazy Polars": lambda: in_polars().lazy(),
    "Arrow": in_arrow,
}


@pytest.mark.parametrize("library", FRAMES)
def test_values_kinds_zones_and_levels(library):
    table, nan = read_table("x", FRAMES[library](), ordered=True, wanted=lambda *_: None), np.nan
    expected = [
        [0.5, 3, 1, 1, nan, 60, 2],
        [nan, 1, nan, 0, 82800, nan, 0],
        [2, nan, 0, 1, 169200, 3600, nan],
    ]
    assert_array_equal(table.values, expected)
    assert table.names == (*COLUMNS, "grade")
    assert table.kinds == ("number", "number", "factor", "boolean", "date", "duration", "number")
    assert table.zones == (None,) * 4 + ("Europe/Paris", None, None)
    assert table.levels == (None, None, ("a", "b"), None, None, None, tuple(ORDER))


def test_a_fit_to_one_librarys_frame_predicts_at_anothers():
    rows = {"a": [0.0, 1, 2, 3], "site": ["p", "q", "p", "q"]}
    fit = js.fit(
        pa.table(rows), pa.chunked_array([[0, 3], [2, 5]]), js.Additive({"a": js.Linear()}), L=0
    )
    spare = pd.DataFrame({"other": range(4)})
    for new in (
        pd.concat([spare, pd.DataFrame(rows), spare], axis=1),
        pl.LazyFrame(rows),
        pa.table(rows),
    ):
        assert fit(new).tolist() == pytest.approx([0, 3, 2, 5], abs=1e-6)


def test_booleans_with_gaps_are_booleans_in_every_form():
    cells = [True, None, False]
    for column in pd.Series(cells), pd.array(cells, "bool[pyarrow]"), pl.Series(cells):
        table = read_table("x", {"a": column}, wanted=lambda *_: None)
        assert_array_equal(table.values[:, 0], [1, np.nan, 0])
        assert table.kinds == ("boolean",)
