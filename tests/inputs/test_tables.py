"""Frames with factors and missing values, shapes by name, and an L for some columns only."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from benchmarks.accuracy_factors import cross_validated
from jaxshape.sklearn import ShapeRegressor

SITES = {"<b>north</b>": 1.0, "$south$": -1.0, "west": 0.0}
RISING = js.Constrained("increasing")


def table(n=120, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": rng.integers(20, 70, n).astype(float),
            "site": rng.choice(list(SITES), n),
            "smokes": rng.random(n) < 0.4,
            "batch": pd.Categorical(rng.choice([1, 2, 3], n)),
        }
    )
    truth = np.tanh((frame.age - 45) / 10) + frame.site.map(SITES) + 0.5 * frame.smokes
    truth = np.array(truth + (frame.batch == 2), float)
    return frame, truth, truth + 0.1 * rng.normal(size=n)


def as_polars(frame):
    columns = {name: [None if pd.isna(v) else v for v in frame[name]] for name in frame}
    return pl.DataFrame(columns).with_columns(pl.col("batch").cast(str).cast(pl.Categorical))


def test_text_boolean_and_category_columns_are_factors():
    frame, truth, y = table()
    fit = js.fit(frame, y)
    assert fit.shape.components == (
        js.Monotone(),
        js.Categorical(),
        js.Categorical(2),
        js.Categorical(),
    )
    assert_allclose(fit(frame[frame.columns[::-1]]), truth, atol=0.25)
    assert_allclose(fit(frame.iloc[3]), fit(frame)[3])
    assert_allclose(fit(frame.to_numpy()), fit(frame))
    assert_allclose(js.fit(as_polars(frame), y)(as_polars(frame)), fit(frame), atol=1e-12)
    assert_allclose(fit.components(frame).mean(axis=0), 0, atol=1e-12)
    assert "site          a factor of 3 levels" in repr(fit)


def test_an_unordered_category_of_integers_has_no_order():
    x, y = pd.Series([1, 2, 3] * 4, dtype="category"), [0, 5, 1] * 4
    assert_allclose(js.fit(x, y)([1, 2, 3]), [0, 5, 1], atol=1e-12)
    with pytest.warns(RuntimeWarning, match="unordered category"):
        assert_allclose(js.fit(x, y, js.Monotone("increasing"), L=0)([1, 2, 3]), [0, 3, 3])


def test_an_unseen_level_has_zero_effect_and_a_warning():
    frame, _, y = table()
    fit, new = js.fit(frame, y), frame[:3].assign(site=["west", "east", "east"])
    with pytest.warns(RuntimeWarning, match=r"x\['site'\] has 2 values .* row 1") as caught:
        terms = fit.components(new)
    assert caught[0].filename == __file__
    assert_allclose(terms[1:, 1], 0, atol=1e-14)
    assert terms[0, 1] != 0


def test_a_boolean_may_be_predicted_at_its_mean():
    frame, _, y = table()
    terms = js.fit(frame, y).components(frame[:3].assign(smokes=[0, 0.25, 1]))[:, 2]
    assert_allclose(terms[1], 0.75 * terms[0] + 0.25 * terms[2])


def test_at_a_given_L_a_boolean_stays_a_number():
    frame, _, y = table()
    x = frame[["age", "smokes"]]
    assert_array_equal(js.fit(x, y, L=0.1)(x), js.fit(x.astype(float), y, L=0.1)(x))


def test_one_number_is_a_bound_and_does_not_shrink_a_factor():
    frame, _, y = table()
    assert js.fit(frame[["age", "batch"]], y, L=2).L.tolist() == [2, 0]


def test_at_L_zero_factors_are_least_squares_on_dummies():
    frame, _, y = table()
    x = frame[["site", "batch"]]
    dummies = pd.get_dummies(x).to_numpy(float)
    assert_allclose(js.fit(x, y, L=0)(x), dummies @ np.linalg.lstsq(dummies, y)[0], atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"split": js.Holdout()}], ids=str)
@pytest.mark.slow
def test_a_named_constraint_holds_in_the_sum_even_against_the_data(options):
    frame, _, y = table()
    frame["dose"] = frame.age / 10 + np.random.default_rng(1).normal(size=len(y))
    shape = js.Additive({"age": RISING, "dose": js.Linear(), "site": js.Categorical()})
    ages = {**frame.iloc[0].to_dict(), "age": np.linspace(0, 90, 901)}
    for sign in 1, -1:
        fit = js.fit(frame, sign * y + 0.3 * frame.dose, shape, **options)
        steps = np.diff(fit(ages, extrapolate="linear"))
        assert steps.min() > -1e-14
        if sign > 0:
            assert_allclose(steps[200:690].sum(), 2, atol=0.2)
            assert_allclose(fit.derivative(frame.iloc[0])[4], 0.3, atol=0.03)


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"split": js.Holdout()}, marks=pytest.mark.slow)], ids=str
)
@pytest.mark.slow
def test_columns_that_L_leaves_out_are_chosen(options):
    x = pd.DataFrame(np.random.default_rng(0).random((120, 2)), columns=["age", "dose"])
    truth = np.sin(7 * x.dose)
    y = truth + 3 * x.age + 0.3 * np.sin(20 * x.age)
    for L in {"age": 0}, {"dose": None, "age": 0}, [0, None]:
        fit = js.fit(x, y, L=L, **options)
        age, dose = np.asarray(fit.components(x)).T
        assert fit.L[0] == 0
        assert fit.L[1] > 3
        assert np.diff(age[np.argsort(x.age)]).min() > -1e-14
        assert np.std(dose - truth) < 0.15
    assert js.fit(x, y, L={"age": 2.5}, **options).L[0] == 2.5


def with_gaps(frame, y):
    gaps = frame.assign(
        age=frame.age.mask(frame.index % 4 == 0), site=frame.site.mask(frame.index % 7 == 0)
    )
    return gaps, y + np.where(gaps.age.isna(), 3 - np.tanh((frame.age - 45) / 10), 0) + np.where(
        gaps.site.isna(), 2 - frame.site.map(SITES), 0
    )


@pytest.mark.slow
def test_a_missing_value_gets_an_effect_of_its_own(tmp_path):
    frame, truth, y = table()
    (gaps, y), truth = with_gaps(frame, y), with_gaps(frame, truth)[1]
    with pytest.raises(ValueError, match="missing='level'"):
        js.fit(gaps, y)
    fit = js.fit(gaps, y, missing="level")
    assert_allclose(fit(gaps), truth, atol=0.25)
    assert_allclose(
        js.fit(as_polars(gaps), y, missing="level")(as_polars(gaps)), fit(gaps), atol=1e-12
    )
    with pytest.warns(RuntimeWarning, match="missing, as none was"):
        assert_allclose(
            fit.components({**gaps.iloc[1].to_dict(), "smokes": np.nan})[2], 0, atol=1e-14
        )

    js.save(tmp_path / "fit.npz", fit)
    assert_array_equal(js.load(tmp_path / "fit.npz")(gaps), fit(gaps))
    assert repr(js.load(tmp_path / "fit.npz")) == repr(fit)
    assert_array_equal(ShapeRegressor(missing="level").fit(gaps, y).predict(gaps), fit(gaps))
    panels = js.plot.components(fit, gaps, y)
    panels[0].figure.savefig(tmp_path / "terms.png")
    assert [tick.get_text() for tick in panels[1].get_xticklabels()] == sorted(SITES)
    assert not any(tick.get_parse_math() for tick in panels[1].get_xticklabels())
    assert [tick.get_text() for tick in panels[2].get_xticklabels()] == ["False", "True"]
    assert panels[0].get_legend().get_texts()[0].get_text() == "when missing"


@pytest.mark.parametrize(
    "shape", [js.Monotone(), js.Constrained("increasing", upper=0.8)], ids=repr
)
def test_missing_rows_take_no_part_in_a_lone_curve(rng, shape):
    x, y = np.where(np.arange(60) % 3, rng.random(60), np.nan), rng.random(60)
    y += np.where(np.isnan(x), -4, x)
    fit, t = js.fit(x, y, shape, L=0.1, missing="level"), np.linspace(-1, 5, 25)
    assert_allclose(fit(t), js.fit(x, y, shape, L=0.1, missing="drop")(t), atol=1e-12)
    assert_allclose(fit(np.nan), y[::3].mean())
    assert np.isnan(fit.derivative(np.nan))


@pytest.mark.slow
def test_a_table_under_jit_is_the_eager_fit():
    frame, _, y = table()
    x = np.c_[frame.age.mask(frame.index % 4 == 0), frame.batch.cat.codes, frame.smokes]
    shape = js.Additive({0: RISING, 1: js.Categorical(levels=3)})

    def fit(x, y):
        return js.fit(x, y, shape, missing="level", L=[None, None, 0])

    assert_allclose(jax.jit(fit)(x, y)(x), fit(x, y)(x), atol=1e-9)


@pytest.mark.slow
def test_a_sum_with_penalised_terms_differentiates(rng):
    frame, _, y = table(60)
    x, step = np.c_[frame.age, frame.batch.cat.codes], rng.normal(size=60)

    def values(y):
        return js.fit(x, y, js.Additive([RISING, js.Categorical()]), L=[0.1, 0.2])(x)

    differences = (values(y + 1e-6 * step) - values(y - 1e-6 * step)) / 2e-6
    assert_allclose(jax.jit(jax.jacrev(values))(y) @ step, differences, atol=1e-5)


@pytest.mark.slow
def test_a_constrained_link_orients_its_index(rng):
    x, index = rng.uniform(-1, 1, (400, 3)), np.array([-0.8, 0, 0.6])
    fit = js.fit(x, np.tanh(3 * x @ index) + 0.1 * rng.normal(size=400), js.MultiIndex(1, RISING))
    assert fit.index[0] @ index > 0.99
    along = np.linspace(-3, 3, 601)[:, None] * np.asarray(fit.index)
    assert np.diff(fit(along, extrapolate="linear")).min() > -1e-14
    assert_allclose(fit.derivative(np.zeros(3)), 3 * index, atol=0.5)


@pytest.mark.parametrize(
    "term", [js.Linear(), js.Monotone(), pytest.param(RISING, marks=pytest.mark.slow)], ids=repr
)
@pytest.mark.slow
def test_a_column_that_varies_mostly_between_levels_keeps_its_own_effect(rng, term):
    for _ in range(6):
        site, (usual, effect) = rng.integers(0, 8, 128), rng.normal(size=(2, 8))
        x = pd.DataFrame(
            {"dose": usual[site] + 0.2 * rng.normal(size=128), "site": site.astype(str)}
        )
        fit = js.fit(
            x, x.dose + effect[site] + 0.02 * rng.normal(size=128), js.Additive({"dose": term})
        )
        assert_allclose(np.polyfit(x.dose, fit.components(x)[:, 0], 1)[0], 1, atol=0.1)


def test_a_column_of_identifiers_is_named_and_shrunk_away():
    frame, _, y = table()
    x = frame[["site", "batch"]].assign(batch=[f"id{i}" for i in range(len(y))])
    with pytest.warns(RuntimeWarning, match=r"x\['batch'\] has 120 levels in 120 rows") as caught:
        fit = js.fit(x, y)
    assert caught[0].filename == __file__
    assert np.abs(fit.components(x)[:, 1]).max() < 1e-3


@pytest.mark.slow
def test_a_thousand_levels_are_shrunk_about_as_theory_asks(rng):
    codes, effects = rng.integers(0, 1000, 4000), 0.5 * rng.normal(size=1000)
    y, counts = effects[codes] + rng.normal(size=4000), np.bincount(codes)
    best = (np.bincount(codes, y) / (counts + 4))[codes]
    names = pd.Series(codes).astype(str)
    errors = [np.mean((f - effects[codes]) ** 2) for f in (js.fit(names, y)(names), best)]
    assert errors[0] < 1.05 * errors[1]


@pytest.mark.slow
def test_wage_beats_least_squares_on_dummies():
    errors = cross_validated(repeats=1)
    assert errors["jaxshape"] < errors["least squares on dummies"]


def test_names_stay_text_in_a_notebook():
    fit = js.fit(pd.Series(list(SITES) * 2, name="<i>$a$</i>"), range(6))
    assert "<i>" not in fit._repr_html_()
    assert [tick.get_text() for tick in js.plot.fit(fit, list(SITES)).get_xticklabels()] == sorted(
        SITES
    )


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        (lambda: js.Additive({"aeg": RISING}), {}, "'aeg', which is not among the columns"),
        (lambda: js.Additive({"site": RISING}), {}, r"x\['site'\] holds text"),
        (lambda: js.Additive({"site": js.Categorical(2)}), {}, "not among the codes 0 to 1"),
        (lambda: js.Additive({"age": js.Constrained(lower=0)}), {}, "means nothing for one term"),
        (lambda: js.MultiIndex(1, js.Constrained(upper=0)), {}, "means nothing for one term"),
        (lambda: js.MultiIndex(1, js.Categorical()), {}, "no levels"),
        (js.MultiIndex, {}, "js.Categorical"),
        (
            lambda: js.Additive({"age": RISING, "smokes": js.Monotone()}),
            {"L": 2},
            "Give it by column",
        ),
        (js.Additive, {"L": {"aeg": 2}}, "'aeg', which is not among the columns"),
        (js.Additive, {"missing": "levels"}, "Did you mean 'level'"),
    ],
)
def test_what_cannot_be_meant_is_refused(shape, options, message):
    frame, _, y = table()
    with pytest.raises((ValueError, TypeError), match=message):
        js.fit(frame, y, shape(), **options)


def test_measurements_as_text_are_not_taken_for_a_factor():
    for column in ["1.5", "2.25", "n/a"], ["2020-01-01", "2020-02-01", "2020-03-01"]:
        with pytest.raises(TypeError, match="holds text"):
            js.fit(pd.DataFrame({"a": column}), [1, 2, 3])
        assert js.fit(column, [1, 2, 3], js.Categorical(), L=0)(column[1]) == 2
