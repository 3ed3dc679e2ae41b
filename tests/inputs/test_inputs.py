"""What users bring gives the fit of the clean array, through every entry point."""

import datetime
import decimal
import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from jaxshape._compile.padding import padded_size
from tests.compiled import compilations

UP = js.Monotone("increasing")
X = np.array([3.0, 1, 4, 1, 5, 9, 2, 6])
Y = np.array([2.0, 7, 1, 8, 2, 8, 1, 8])
W = np.array([1.0, 2, 0, 1, 3, 1, 1, 2])
SHUFFLED = [5, 2, 7, 0, 1, 6, 3, 4]


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


SEQUENCES = {
    "list": lambda a: a.tolist(),
    "tuple of ints": lambda a: tuple(map(int, a)),
    "decimals": lambda a: [decimal.Decimal(v) for v in a],
    "uint8": lambda a: a.astype(np.uint8),
    "float16": lambda a: a.astype(np.float16),
    "bfloat16": lambda a: a.astype(jnp.bfloat16),
    "JAX bfloat16": lambda a: jnp.asarray(a, jnp.bfloat16),
    "JAX ints": lambda a: jnp.asarray(a, int),
    "big-endian": lambda a: a.astype(">f8"),
    "read-only": read_only,
    "strided": lambda a: np.repeat(a[::-1], 2)[::-2],
    "masked, with nothing masked": np.ma.array,
    "pandas, shuffled index": lambda a: pd.Series(a, index=SHUFFLED[: len(a)]),
    "pandas Int64": lambda a: pd.Series(a).astype("Int64"),
    "pandas Float32": lambda a: pd.Series(a).astype("Float32"),
    "pandas ordered category": lambda a: pd.Series(a, dtype="category").cat.as_ordered(),
    "pandas index": pd.Index,
    "Polars": lambda a: pl.Series(a).cast(pl.Int32),
}
COLUMNS = {
    "column": lambda a: a[:, None],
    "pandas frame": lambda a: pd.DataFrame({"a": a}, index=SHUFFLED[: len(a)]),
    "Polars frame": lambda a: pl.DataFrame({"a": a}),
}

# Each takes (x, y, weights), and makes new points from x.
ESTIMATORS = {
    "fit": lambda x, y, w: js.fit(x, y, weights=w)(x),
    "fit_path": lambda x, y, w: js.fit_path(x, y, [0, 1, 2], UP, weights=w)(x),
    "Convex": lambda x, y, w: js.fit(x, y, js.Convex("concave"), weights=w, L=1)(x),
    "confidence_interval": lambda x, y, w: js.confidence_interval(x, y, x, weights=w, level=0.5),
}
PROJECTIONS = {
    "isotonic": lambda x, y, w: js.project.isotonic(y, w),
    "convex": lambda x, y, w: js.project.convex(x, y, w),
}
ENTRY_POINTS = ESTIMATORS | PROJECTIONS
every_entry_point = pytest.mark.parametrize("call", ENTRY_POINTS.values(), ids=ENTRY_POINTS)


@every_entry_point
@pytest.mark.slow
def test_containers_and_dtypes(call):
    expected = call(X, Y, W)
    for name, form in (SEQUENCES | (COLUMNS if call in ESTIMATORS.values() else {})).items():
        result = call(form(X), form(Y), form(W))
        # Projections keep float32.
        assert_allclose(result, expected, rtol=1e-5 if "32" in name else 1e-12, err_msg=name)


@every_entry_point
@pytest.mark.slow
def test_booleans(call):
    expected = call(X, 1.0 * (Y > 2), 1.0 * (W > 0))
    assert_allclose(call(X, Y > 2, pd.array(W > 0, "boolean")), expected)


def test_a_density_reads_the_same_inputs():
    def call(x, w):
        return js.fit_density(x, weights=w, L=0.5, direction="increasing").cdf(x)

    for name, form in (SEQUENCES | COLUMNS).items():
        assert_allclose(call(form(X), form(W)), call(X, W), rtol=1e-12, err_msg=name)
    for form in MISSING.values():
        with pytest.raises(ValueError, match=r"x has 2 values .* first in row 2\. Drop"):
            call(form(X), None)
    for dates in DATES.values():
        daily = js.fit_density(dates, weights=W, L=0.5 / 86400, direction="increasing")
        assert_allclose(daily.cdf(dates), call(X, W), atol=1e-12)
    for bad, error in (list("abc"), TypeError), ([], ValueError), (3, ValueError):
        with pytest.raises(error, match=r"^x "):
            call(bad, None)


MISSING = {
    "NaN": lambda a: np.where(np.isin(np.arange(8), [2, 5]), np.nan, a),
    "infinity": lambda a: np.where(np.isin(np.arange(8), [2, 5]), -np.inf, a),
    "None": lambda a: [None if i in (2, 5) else v for i, v in enumerate(a)],
    "pd.NA": lambda a: pd.Series(MISSING["None"](a), index=SHUFFLED, dtype="Int64"),
    "pd.NA among objects": lambda a: [pd.NA if i in (2, 5) else v for i, v in enumerate(a)],
    "null": lambda a: pl.Series(MISSING["None"](a)),
    "masked": lambda a: np.ma.array(a.astype(int), mask=np.isin(np.arange(8), [2, 5])),
}


@every_entry_point
def test_missing_values_are_an_error_unless_weightless(call):
    weights = np.where(np.arange(8) == 5, 0, W)
    for form in MISSING.values():
        with pytest.raises(ValueError, match=r"[xy] has 2 values .* first in row 2\. Drop"):
            call(form(X), form(Y), None)
        with pytest.raises(ValueError, match=r"weights has 2 values .* first in row 2"):
            call(X, Y, form(W))
        assert_allclose(call(X, form(Y), weights), call(X, Y, weights))


@every_entry_point
@pytest.mark.parametrize(
    ("bad", "error", "cause"),
    [
        (list("abcdefgh"), TypeError, r"holds text \('a' in row 0\)"),
        (pd.Series(X).astype(str), TypeError, "holds text"),
        (pl.Series(X).cast(pl.String), TypeError, "holds text"),
        (X + 1j, TypeError, "is complex"),
        (jnp.ones(8, jnp.complex64), TypeError, "is complex"),
        ([[1, 2], [3]], ValueError, "is ragged"),
        ({"a": 1}, TypeError, "must be an array of real numbers, but holds dict"),
        (None, TypeError, "must be an array of real numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_numbers(call, bad, error, cause):
    with pytest.raises(error, match=f"^[xy] {cause}"):
        call(bad, bad, W)


@every_entry_point
def test_empty_unequal_and_bad_weights(call):
    for arguments, message in [
        (([], [], None), "[xy] is empty"),
        ((X, Y, W[:5]), "weights has"),
        ((X, Y, -W), "weights has 7 values that are negative, the first in row 0"),
        ((X, Y, 0 * W), "weights are all zero"),
    ]:
        with pytest.raises(ValueError, match=message):
            call(*arguments)


DAYS = np.datetime64("2024-03-28") + X.astype("timedelta64[D]")
DATES = {
    "days": DAYS,
    "nanoseconds": DAYS.astype("datetime64[ns]"),
    "date objects": DAYS.tolist(),
    "datetime objects": DAYS.astype("datetime64[s]").tolist(),
    "pandas": pd.Series(DAYS),
    "pandas, across a change of clocks": pd.DatetimeIndex(DAYS, tz="UTC").tz_convert(
        "Europe/Paris"
    ),
    "pandas zoned Series": pd.Series(pd.DatetimeIndex(DAYS, tz="UTC").tz_convert("Asia/Tokyo")),
    "Polars dates": pl.Series(DAYS),
    "Polars zoned": pl.Series(DAYS.astype("datetime64[ms]")).dt.convert_time_zone("Asia/Tokyo"),
}


def test_dates_fit_and_predict_with_L_per_second(precision):
    plain = js.fit(X, Y)
    for name, dates in DATES.items():
        fit = js.fit(dates, Y)
        assert_allclose(fit.L * 86400, plain.L, rtol=1e-4, err_msg=name)
        for other in DATES.values():
            assert_allclose(fit(other), plain(X), atol=1e-4, err_msg=name)
    noon = datetime.datetime(2024, 4, 2, 12)
    for moment in noon, np.datetime64(noon), pd.Timestamp("2024-04-02 14:00", tz="Europe/Paris"):
        assert_allclose(fit(moment), plain(5.5), atol=1e-4)
    assert_array_equal(np.isnan(fit(pd.to_datetime([noon, None]))), [False, True])
    assert_allclose(js.fit(DAYS - DAYS[0], Y).L, fit.L, rtol=1e-4)


def test_dates_in_the_wrong_place():
    with pytest.raises(TypeError, match="x holds dates where the fit was given numbers"):
        js.fit(X, Y)(DAYS)
    with pytest.raises(TypeError, match="y holds dates"):
        js.fit(X, DAYS)
    with pytest.raises(ValueError, match=r"x has 1 value .* row 1"):
        js.fit(pd.to_datetime(["2024-01-01", None, "2024-01-03"]), [1, 2, 3])


def test_a_table_read_with_pandas_goes_straight_in():
    text = "when,site,level\n" + "".join(f"{d},A,{v}\n" for d, v in zip(DAYS, Y, strict=True))
    table = pd.read_csv(io.StringIO(text), parse_dates=["when"])
    fit = js.fit(table["when"], table["level"])
    assert_allclose(fit(table), js.fit(X, Y)(X))
    with pytest.raises(ValueError, match="lacks the column 'when'"):
        fit(table[["level"]])
    with pytest.raises(TypeError, match=r"x\['site'\] holds text"):
        js.fit(table[["when", "site"]], table["level"], js.CoordinateMonotone())


def test_float64_beyond_float32_is_an_error(float32):
    with pytest.raises(ValueError, match=r"x has 8 values that are too large for float32.*x64"):
        js.fit(X * 1e40, Y)


@pytest.mark.parametrize("largest", [500, 10_000])
@pytest.mark.slow
def test_fifty_sizes_compile_few_times_and_padding_changes_nothing(rng, largest):
    x, y = rng.random((2, largest))
    options = {"shape": js.Monotone("decreasing", "step"), "select": js.Mean([3])}
    jax.clear_caches()
    # These compile the size that serves up to 128 rows.
    js.fit(x[:9], y[:9], **options)(x[:9])
    js.project.isotonic(y[:9])
    with compilations() as compiled:
        for n in np.geomspace(100, largest, 50).astype(int):
            fit = js.fit(x[:n], y[:n], **options)
            fitted = fit(x[:n])
            js.project.isotonic(y[:n])
    sizes = {padded_size(n) for n in range(129, largest + 1)}
    for part in "choose", "evaluate", "project":
        assert sum(part in name for name in compiled) == len(sizes) <= 12
    assert len(compiled) <= 13 * len(sizes)
    assert_allclose(jax.jit(lambda x, y: js.fit(x, y, **options)(x))(x, y), fitted, atol=1e-12)
