"""Columns that are no terms, outcomes that are labels, and labels that are large numbers."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from jaxshape.inputs._columns import read_points
from jaxshape.inputs._loss import with_loss
from jaxshape.inputs._table_shapes import read_problem

UP = js.Monotone("increasing")
TABLE = pd.DataFrame({"age": [1.0, 2, 3, 4], "n": [10, 30, 10, 20], "w": [1, 1, 0, 2]})
Y = pd.Series([5.0, 3, 8, 20], name="deaths")


def read(x, y, shape=None, *, weights=None, loss=None, missing="raise"):
    loss = loss or js.Squared()
    data, shape = read_problem(x, y, weights, shape, missing, loss=loss)
    return with_loss(data, shape, loss, missing)[0]


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.LazyFrame, pa.table, dict])
def test_a_column_that_an_argument_names_is_no_term(frame):
    named = read(frame(TABLE.to_dict("list")), Y, weights="w", loss=js.Poisson("n"))
    given = read(TABLE[["age"]], Y, weights=TABLE.w, loss=js.Poisson(TABLE.n))
    assert named.columns.names == ("age",)
    for ours, theirs in zip(named[:3], given[:3], strict=True):
        assert_array_equal(ours, theirs)


def test_a_fit_with_a_named_exposure_is_a_rate_with_or_without_that_column():
    x, loss = TABLE[["age", "n"]], js.Poisson("n")
    fit = js.fit(x, Y, UP, L=0, loss=loss)
    for new in x, x[["age"]], x.age:
        assert_allclose(fit(new), [0.2, 0.2, 0.8, 1])
    assert pickle.loads(pickle.dumps(loss)) == loss != js.Poisson("w")
    traced = jax.jit(lambda x, loss: read(x, Y, loss=loss).y)
    assert_allclose(traced({name: x[name].to_numpy() for name in x}, loss), Y / x.n)


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda x, y, **options: js.fit_path(x, y, [0, 1], UP, **options)(2.0),
        lambda x, y, **options: js.fit_quantiles(x, y, [0.5], UP, L=0, **options)(2.0),
        lambda x, y, **options: js.confidence_interval(x, y, 2.0, UP, L=0, level=0.5, **options),
        lambda x, y, **options: js.fit_density(x, L=0.5, direction="increasing", **options).cdf(2),
    ],
)
def test_every_entry_point_takes_weights_by_name(call):
    assert_array_equal(
        call(TABLE[["age", "w"]], Y, weights="w"), call(TABLE.age, Y, weights=TABLE.w)
    )


def test_a_name_that_is_no_column_is_refused():
    with pytest.raises(ValueError, match=r"column for exposure .* Did you mean 'n'"):
        js.fit(TABLE, Y, loss=js.Poisson("N"))
    with pytest.raises(TypeError, match="weights names the column 'w', but x has no column names"):
        js.fit(TABLE.to_numpy(), Y, weights="w")
    with pytest.raises(TypeError, match="exposure names 'n', but there is no frame"):
        js.project.isotonic(Y, loss=js.Poisson("n"))


@pytest.mark.parametrize(
    ("y", "outcomes"),
    [
        (["no", "yes", None, "no"], ("no", "yes")),
        (pl.Series(["no", "Yes", None, "no"]), ("no", "Yes")),
        (pd.DataFrame({"y": ["alive", "Dead", None, "alive"]}), ("alive", "Dead")),
        (pd.Categorical(["well", "ill", None, "well"], ["well", "ill", "lost"]), ("well", "ill")),
        (pd.Categorical(["no", "yes", None, "no"], ["yes", "no"]), ("no", "yes")),
        (pl.Series(["b", "a", None, "b"], dtype=pl.Enum(["b", "a"])), ("b", "a")),
        (pd.Categorical([1, 2, None, 1]), (1, 2)),
        (pd.Categorical([0, 1, None, 0], [1, 0]), None),
    ],
)
def test_two_labels_are_outcomes_and_the_second_is_the_event(y, outcomes):
    data = read(TABLE.age, y, loss=js.Logistic(), missing="drop")
    assert_array_equal(data.y, [0, 1, np.nan, 0])
    assert data.columns.outcomes == outcomes


def test_the_event_is_printed_and_saved(tmp_path):
    fit = js.fit(TABLE.age, ["no", "no", "yes", "yes"], UP, L=0, loss=js.Logistic())
    assert fit(1) < 0.5 < fit(4)
    js.save(tmp_path / "fit.npz", fit)
    for own in fit, js.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit)):
        assert "'yes', against 'no'" in repr(own)
    for y in ["yes", "no", "no", "yes"], [1, 0, 0, 1]:
        drawn = js.plot.fit(fit, TABLE.age, y).collections[0].get_offsets()
        assert_array_equal(drawn[:, 1], [1, 0, 0, 1])


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (["no", "yes", "no", "?", "yes"], r"3 labels, such as '\?' in row 3"),
        (["no", "yes", "No", "no", "yes"], "'No' in row 2.* only by case"),
        (["no"] * 5, "only 'no'"),
        (["0,5", "0,25", "0,5", "0,5", "0,5"], "spells numbers"),
        (["0", "1", "?", "1", "0"], r"'\?' in row 2\) among numbers"),
    ],
)
def test_other_labels_are_no_outcomes(y, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.fit(range(5), y, loss=js.Logistic())


def test_outcomes_under_another_loss_point_to_the_right_one():
    with pytest.raises(TypeError, match=r"loss=js\.Logistic"):
        js.fit([1, 2], ["no", "yes"])


@pytest.mark.parametrize(
    ("extra", "y", "message"),
    [
        ({"Unnamed: 0": [7, 2, 0, 5]}, Y, r"row numbers, from 7 .*x.drop\(columns='Unnamed: 0'\)"),
        ({"rownames": [1, 2, 3, 4]}, Y, "row numbers"),
        ({"deaths": Y}, Y, r"x\['deaths'\] is y itself.*x.drop\(columns='deaths'\)"),
        ({"deaths": Y}, Y.to_numpy(), "is y itself"),
        ({"deaths": Y}, np.log(Y), "is y itself"),
        ({"deaths": Y}, Y > 6, "is y itself"),
    ],
)
def test_row_numbers_and_y_are_refused_unless_they_have_a_shape(extra, y, message):
    x = TABLE.assign(**extra)
    for shape in None, js.Additive(UP), js.Auto():
        with pytest.raises(ValueError, match=message):
            js.fit(x, y, shape)
    assert read(x, y, js.Additive(dict.fromkeys(extra, UP))).x.shape == (4, 4)


def test_labelled_y_among_the_columns_is_refused_but_a_lag_is_not():
    x = TABLE.assign(ill=["no", "yes", "no", "yes"])
    with pytest.raises(ValueError, match="is y itself"):
        js.fit(x, x.ill, loss=js.Logistic())
    assert read(TABLE.assign(deaths=Y), Y.shift(-1), missing="drop").x.shape == (4, 4)


LABELS = {
    "past float32": [11, 90240000, 90240001],
    "past float64": [2**53, 2**53 + 1, 2**62 + 1],
    "near fractions": [0.5, 1 - 1e-10, 1.0],
}


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_distinct_labels_are_never_merged(labels, float32, tmp_path):
    fit = js.fit(labels * 2, [1, 2, 3] * 2, js.Categorical(), L=0)
    js.save(tmp_path / "fit.npz", fit)
    for own in fit, js.load(tmp_path / "fit.npz"):
        assert_allclose(own(labels), [1, 2, 3], rtol=1e-6)
    with pytest.warns(RuntimeWarning, match="not among the fitted levels"):
        assert_allclose(fit(labels[2] + 1), 2, rtol=1e-6)
    shape = js.Additive([js.Categorical(), UP])
    for x in (
        np.c_[labels, [0, 1, 2]],
        pl.DataFrame({"a": labels, "b": [0.5, 1, 2]}),
        pd.DataFrame({"a": pd.array(labels), "b": [0.5, 1, 2]}),
        pd.DataFrame({"a": pd.Categorical(labels), "b": [0.5, 1, 2]}),
    ):
        data = read(x, [4, 1, 2], shape)
        assert_array_equal(data.x[:, 0], [0, 1, 2])
        assert_array_equal(read_points(x, data.columns, False)[0], data.x)


def test_traced_integers_are_looked_up_exactly_and_never_fitted_as_one(float32):
    labels = jnp.array(LABELS["past float32"])
    columns = read(labels, [1, 2, 3], js.Categorical()).columns
    places = jax.jit(lambda x: read_points(x, columns, True)[0])
    assert_array_equal(places(jnp.append(labels, 90240002)), [0, 1, 2, -1])
    assert_array_equal(places(labels.astype(float)), [0, np.nan, np.nan])
    traced = jax.jit(lambda x: read(x, [1, 2, 3], js.Categorical()).x[:, 0])
    assert_array_equal(traced(labels), [11, np.inf, np.inf])
