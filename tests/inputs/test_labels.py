"""Names, kinds and orders that the data carry are kept, and errors name a remedy that works."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxshape as js
from jaxshape.sklearn import ShapeRegressor

UP = js.Monotone("increasing")
SUM = js.Additive(UP)
TABLE = pd.DataFrame({"a": [0, 0, 1, 1.0], "b": [0, 1, 0, 1.0]})
Y = 10 * TABLE["a"] + TABLE["b"]
DAYS = np.datetime64("2020-01-01") + np.arange(8)


def plain(x, y, **options):
    return js.fit(x, y, UP, L=0, **options)


def test_points_that_carry_names_are_matched_by_them():
    fit, row = js.fit(TABLE, Y, SUM, L=0), pd.DataFrame({"b": [0], "a": [1]}).iloc[0]
    for point in row, row.to_dict(), pd.Series([1, 0]), [1, 0]:
        assert_allclose(fit(point), 10)
    assert_allclose(fit({"b": [0, 1], "a": 1, "other": "text"}), [10, 11])
    assert_allclose(jax.jit(lambda a: fit({"b": 0, "a": a}))(1.0), 10)
    assert_allclose(js.fit(TABLE.to_dict("list"), Y, SUM, L=0)(row), 10)
    assert_allclose(plain(TABLE["a"], Y)(row), 10.5)
    with pytest.raises(ValueError, match="lacks the column 'a'"):
        fit(pd.Series({"b": 0, "A": 1}))
    with pytest.raises(ValueError, match="unequal lengths"):
        fit({"a": [0, 1], "b": [0, 1, 1]})
    with pytest.raises(TypeError, match="no column names"):
        js.fit(TABLE.to_numpy(), Y, SUM, L=0)(row.to_dict())


@pytest.mark.slow
def test_values_of_L_that_carry_names_are_matched_by_them():
    for L in pd.Series({"b": 5, "a": 0}), {"b": 5, "a": 0}, pd.Series([0, 5]):
        assert js.fit(TABLE, Y, SUM, L=L).L.tolist() == [0, 5]
    for Ls in pd.DataFrame({"b": [5], "a": [0]}), {"b": [5], "a": 0}, [{"b": 5, "a": 0}]:
        assert js.fit_path(TABLE, Y, Ls, SUM).L.tolist() == [[0, 5]]
    assert js.fit(TABLE, Y, SUM, L={"b": 5}).L[1] == 5
    with pytest.raises(ValueError, match="Ls lacks the column 'a'"):
        js.fit_path(TABLE, Y, {"b": [5]}, SUM)
    with pytest.raises(ValueError, match="L names 'c'"):
        js.fit(TABLE, Y, SUM, L={"a": 0, "b": 5, "c": 1})


def test_columns_named_false_and_true():
    table = TABLE.set_axis([False, True], axis=1)
    assert_allclose(js.fit(table, Y, SUM, L=0)(table.iloc[:, ::-1]), Y, atol=1e-12)


@pytest.mark.parametrize(
    "x",
    [
        pd.Series(pd.Categorical([3, 2, 1], [3, 2, 1], ordered=True)),
        pd.Categorical(["low", "mid", "high"], ["low", "mid", "high"], ordered=True),
        pl.Series(["low", "mid", "high"], dtype=pl.Enum(["low", "mid", "high"])),
        pd.cut(pd.Series([1, 5, 9]), 3),
    ],
    ids=["numbers", "text", "Enum", "intervals"],
)
def test_an_ordered_category_is_read_in_its_own_order(x, tmp_path):
    js.save(tmp_path / "fit.npz", plain(x, [1, 2, 3]))
    for fit in plain(x, [1, 2, 3]), js.load(tmp_path / "fit.npz"):
        assert_allclose(fit(x), [1, 2, 3])
        assert_allclose(fit([x[2], None, x[0]]), [3, np.nan, 1])
    with pytest.raises(ValueError, match="not a level"):
        fit([7])
    assert_allclose(js.project.k_monotone(x, [1.0, 2, 3], 1), [1, 2, 3])


def test_ordered_doses_keep_their_spacing_and_traced_levels_are_looked_up():
    doses = pd.Categorical([1, 10, 100], ordered=True)
    assert_allclose(plain(doses, [1, 2, 3])(55), 2.5)
    fit = plain(pd.Categorical([3, 2, 1], [3, 2, 1], ordered=True), [1, 2, 3])
    assert_allclose(jax.jit(fit)(np.array([1, 3, 7])), [3, 1, np.nan])


def test_x_that_float32_merges_gives_a_warning(float32, rng):
    x, y = [0.1, 0.5, 1 - 1e-8, 1 - 1e-10, 1 - 1e-12, 1], np.linspace(0, 1, 6)
    for call in plain, js.project.convex:
        with pytest.warns(RuntimeWarning, match="merged.*jax_enable_x64") as caught:
            call(x, y)
        assert caught[0].filename == __file__
    many = np.r_[rng.random(1000) / 2, x[2:]]
    with pytest.warns(RuntimeWarning, match="merged"):
        plain(many, many + 2 * (many == 1))
    # Neighbours that merge by chance, under noise, change nothing.
    assert plain(many, rng.normal(size=1004)).converged


def test_kinds_must_agree():
    dates, durations, numbers = DAYS, DAYS - DAYS[0], np.arange(8)
    for old, new, message in [
        (dates, durations, "durations where the fit was given dates"),
        (numbers, durations, "durations where the fit was given numbers"),
        (durations, dates, "dates where the fit was given durations"),
    ]:
        with pytest.raises(TypeError, match=message):
            plain(old, numbers)(new)
    assert_allclose(plain(durations, numbers)(pd.Timedelta(hours=36)), 1.5)


def test_unusual_containers_work_or_name_the_argument():
    x = np.arange(8)
    fit = plain(pl.LazyFrame({"x": x}), pl.Series(x, dtype=pl.Int128))
    assert_allclose(fit(pl.LazyFrame({"x": [2.5]})), [2.5])
    assert np.isnan([fit(pd.NA), plain(DAYS, x)(pd.NaT)]).all()
    with pytest.raises(TypeError, match="x holds months or years"):
        plain(x.astype("timedelta64[M]"), x)
    assert_allclose(plain(x.astype("timedelta64[M]").astype(int), x)(2), 2)


def test_every_column_with_missing_values_is_named_and_the_remedy_works():
    table = pd.DataFrame({"a": [0, 0, 1, 1, None, 1], "b": [0, 1, 0, 1, 1, np.inf]})
    y = [*Y, 3, None]
    with pytest.raises(ValueError, match=r"x\['a'\] .* row 4; x\['b'\] .*; y .*missing='drop'"):
        js.fit(table, y, SUM, L=0)
    assert_allclose(js.fit(table, y, SUM, L=0, missing="drop")(TABLE), Y, atol=1e-12)
    traced = jax.jit(lambda x: plain(x, np.arange(6), missing="drop")(1))
    assert_allclose(traced(table["a"].to_numpy()), 10 / 3)
    with pytest.raises(ValueError, match="none is left"):
        plain([np.nan], [1], missing="drop")
    with pytest.raises(ValueError, match="'raise', 'drop'"):
        plain([1], [1], missing="omit")


def test_remedies_suit_the_case():
    for text, remedy in (
        ("1.5", "to_numeric"),
        ("2020-01-01", "to_datetime"),
        ("A", "js.Categorical"),
    ):
        with pytest.raises(TypeError, match=remedy):
            plain([text], [1])
    with pytest.raises(ValueError, match="name another shape and pass a known L="):
        js.fit([0, 1], [0, 1], js.Auto())
    with pytest.raises(ValueError, match=r"range of float64. Use a less extreme L, or rescale"):
        js.fit(1e300 * np.arange(3), [0, 1, 2], UP, L=1e300)


def test_the_printout_says_what_is_true_of_the_curve():
    x = np.arange(8)
    for shape, L, words in [
        (js.Monotone("decreasing"), 2.3, "slope at most 2.3, so it may rise"),
        (UP, 2, "slope at least -2, so it may fall"),
        (UP, -2, "never falls: slope at least 2"),
    ]:
        text = repr(js.fit(x, x, shape, L=L))
        assert words in text
        assert "direction  " not in text
    assert "slope at least -2 per day" in repr(js.fit(DAYS, x, UP, L=2 / 86400))
    assert "b             slope at least -5" in repr(js.fit(TABLE, Y, SUM, L=[0, 5]))
    assert "may fall" in js.Monotone.__doc__


def test_the_regressor_reads_as_js_fit_does():
    model = ShapeRegressor(UP, L=0).fit(pd.DataFrame({"day": DAYS}), np.arange(8))
    asked = np.array(["2020-01-04", "NaT"], "datetime64[D]")
    frames = [pd.DataFrame({"day": asked.astype(f"datetime64[{unit}]")}) for unit in ("s", "ns")]
    for frame in *frames, pl.DataFrame({"day": asked}):
        assert_allclose(model.predict(frame), [3, np.nan])
    assert "day" in repr(model.fit_)
    model.fit(DAYS[:, None], np.arange(8))
    assert_allclose(model.predict(asked.astype("datetime64[ms]")[:, None]), [3, np.nan])
    x, y = np.array([[0], [np.nan], [2]]), [0, np.nan, 2]
    assert_allclose(model.fit(x, y, sample_weight=[1, 0, 1]).predict([[1]]), 1)
    assert_allclose(model.set_params(missing="drop").fit(x, y).predict([["1"]]), 1)
