import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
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
