import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import check_estimator

import jaxshape as js
from jaxshape.sklearn import ShapeClassifier, ShapeRegressor
from tests.reference import noisy_zigzag


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.slow
@pytest.mark.parametrize("estimator", [ShapeRegressor, ShapeClassifier])
def test_check_estimator(estimator):
    reason = "A weighted row falls on one side of the random split; its copies may fall on both."
    splits = estimator is ShapeRegressor
    expected = {"check_sample_weight_equivalence_on_dense_data": reason} if splits else {}
    results = check_estimator(estimator(), expected_failed_checks=expected)
    assert {result["check_name"] for result in results if result["status"] == "xfail"} == set(
        expected
    )
    assert sum(result["status"] == "passed" for result in results) > 40


def test_with_L_known_weights_do_equal_copies(rng):
    (x, y), counts = noisy_zigzag(rng, 20), rng.integers(0, 3, 20)
    weighted = ShapeRegressor(L=3).fit(x[:, None], y, sample_weight=counts)
    copied = ShapeRegressor(L=3).fit(x.repeat(counts)[:, None], y.repeat(counts))
    assert_allclose(weighted.predict(x[:, None]), copied.predict(x[:, None]))


def test_in_a_pipeline_it_is_js_fit_and_survives_clone_and_pickle(rng):
    (x, y), weights = noisy_zigzag(rng, 30), rng.random(30)
    frame, select = pd.DataFrame({"dose": x}), js.Mean([0, 1, 30])
    model = clone(ShapeRegressor(js.Monotone("increasing"), select=select, random_state=4))
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), model)
    pipeline.fit(frame, y, shaperegressor__sample_weight=weights)
    z = (x - x.mean()) / x.std()
    direct = js.fit(z, y, js.Monotone("increasing"), weights=weights, select=select, key=4)
    assert_allclose(pipeline.predict(frame), direct(z))
    assert list(model.feature_names_in_) == ["dose"]
    assert_array_equal(pickle.loads(pickle.dumps(pipeline)).predict(frame), pipeline.predict(frame))


@pytest.mark.slow
def test_grid_search_finds_a_sound_L(rng):
    x, y = noisy_zigzag(rng, 90)
    search = GridSearchCV(ShapeRegressor(), {"L": [0, 3, 1e5]}, cv=KFold(3)).fit(x[:, None], y)
    assert search.best_params_ == {"L": 3}
    assert np.isclose(search.best_estimator_.L_, 3)


def test_the_estimators_are_js_fit_under_their_losses(rng):
    x = rng.random(30)
    late, X = rng.random(30) < x, x[:, None]
    model = clone(ShapeClassifier(L=1)).fit(X, np.where(late, "z", "a"))
    expected = np.asarray(js.fit(x, late, L=1, loss=js.Logistic())(x))
    assert_allclose(model.predict_proba(X), np.c_[1 - expected, expected])
    assert_array_equal(model.predict(X) == "z", expected > 0.5)
    counts = clone(ShapeRegressor(L=1, loss=js.Poisson())).fit(X, late)
    assert_allclose(counts.predict(X), js.fit(x, late, L=1, loss=js.Poisson())(x))
    with pytest.raises(ValueError, match="OneVsRestClassifier"):
        ShapeClassifier().fit(X, np.arange(30) % 3)


UP = js.Monotone("increasing")


def test_the_tags_say_what_is_read():
    for estimator in ShapeRegressor, ShapeClassifier:
        tags = [get_tags(estimator(missing=how)).input_tags for how in ("raise", "drop", "level")]
        assert [own.allow_nan for own in tags] == [False, True, True]
        assert all(own.categorical and own.string for own in tags)


def test_the_settings_of_a_loss_or_a_shape_are_parameters():
    median = js.Quantile(0.5)
    model = ShapeRegressor(js.Constrained("convex", lower=0), loss=median, split=js.Holdout())
    pipeline = make_pipeline(model).set_params(shaperegressor__loss__level=0.9)
    assert (model.loss, median) == (js.Quantile(0.9), js.Quantile(0.5))
    assert clone(pipeline).get_params()["shaperegressor__loss__level"] == 0.9
    model.set_params(shape__words="increasing", shape__smooth=False)
    assert model.shape == js.Constrained("increasing", lower=0, smooth=False)
    assert model.set_params(shape__direction="increasing", shape=js.Monotone()).shape == UP
    for shape in js.Additive({"a": UP}), js.Convex(), js.MultiIndex(), js.CoordinateMonotone():
        before = model.set_params(shape=shape, select=js.MedianOfMeans()).get_params(deep=False)
        assert model.set_params(**model.get_params()).get_params(deep=False) == before
    with pytest.raises(ValueError, match="Invalid parameter 'loss__levle'"):
        model.set_params(loss__levle=0.1)
    with pytest.raises(ValueError, match="between 0 and 1"):
        model.set_params(loss__level=90)


def test_rows_that_a_fit_drops_are_not_scored():
    X, y = np.array([[0], [1], [np.nan], [2], [3]]), np.array([0, 2, 9, np.nan, 1])
    model = ShapeRegressor(UP, L=0, missing="drop").fit(X, y)
    assert_allclose(model.predict(X), [0, 1.5, np.nan, 1.5, 1.5])
    assert_allclose(model.score(X, y), r2_score([0, 2, 1], [0, 1.5, 1.5]))
    with pytest.raises(ValueError, match=r"2 values .* row 2"):
        model.set_params(missing="raise").score(pd.DataFrame(X), y)


def test_no_class_is_predicted_at_a_missing_value():
    X = pd.DataFrame({"dose": [0, 1, np.nan, 2, 3, 4]})
    y = pd.Series(["no", "no", "yes", None, "yes", "yes"])
    model = ShapeClassifier(UP, L=0, missing="drop").fit(X, y)
    assert model.score(X, y) == 1
    assert "'yes', against 'no'" in repr(model.fit_)
    assert np.isnan(model.predict_proba(X)[2]).all()
    with pytest.raises(ValueError, match="missing, the first in row 2"):
        model.predict(X)


def test_a_named_exposure_follows_the_rows_and_predictions_are_counts(rng):
    X = pd.DataFrame({"n": rng.integers(1, 50, 30), "age": np.arange(30) % 2, "w": 2.0})
    y = X.n * (1 + X.age)
    model = ShapeRegressor(UP, L=0, loss=js.Poisson(exposure="n"))
    assert_allclose(cross_val_predict(model, X, y, cv=3, params={"sample_weight": "w"}), y)
    model.fit(X, y, sample_weight="w")
    assert_allclose(model.score(X, y, sample_weight="w"), 1)
    assert_allclose(model.predict(X[["age", "n"]]), y)
    with pytest.warns(UserWarning, match="feature names"):
        assert_allclose(model.predict(X.to_numpy()), y)
    with pytest.raises(ValueError, match="column for exposure"):
        model.predict(X[["age"]])
