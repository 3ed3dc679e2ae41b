import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshape as js
from jaxshape.studies import _baselines


def test_kernel_ridge_solves_its_normal_equations_at_one_of_the_penalties(rng):
    x, t = rng.random((2, 80))
    y = np.sin(6 * x) + 0.1 * rng.normal(size=80)
    gram, cross = (1 + np.minimum(a[:, None], x) for a in (x, t))
    fits = [cross @ np.linalg.solve(gram + a * np.eye(80), y) for a in _baselines._PENALTIES]
    predictions = _baselines._kernel_ridge(x, y)(t)
    assert_allclose(np.abs(fits - predictions).max(axis=1).min(), 0, atol=1e-9)
    assert np.mean((predictions - np.sin(6 * t)) ** 2) < 0.01


@pytest.mark.parametrize("name", ["kernel ridge", "boosting", "random forest", "sieve", "GAM"])
def test_each_learns_an_additive_function(name):
    estimators = {name: _baselines.baselines()[name]}
    scenario = js.scenarios.additive1()
    study = js.simulate(scenario, estimators, [300], 1, test_points=500, progress=False)
    # The truth's variance is 1 / 6.
    assert study.mse[name].item() < 0.1 / 6
