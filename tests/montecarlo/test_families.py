import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxshape as js


@pytest.mark.parametrize("curve", ["smooth", "kinked", "jumping"])
def test_responses_are_whole_and_have_the_true_mean_and_variance(curve):
    for scenario, variance in (
        (js.scenarios.binary(curve), lambda mean: mean * (1 - mean)),
        (js.scenarios.counts(curve), lambda mean: mean),
    ):
        x, y = scenario.sample(jax.random.key(0), 20_000)
        mean = np.asarray(scenario.truth(x))
        errors = (y - mean) / np.sqrt(variance(mean))
        assert np.array_equal(y, np.round(y))
        assert_allclose([errors.mean(), errors.var()], [0, 1], atol=0.05)


@pytest.mark.slow
def test_noise_can_be_centred_at_a_quantile():
    noise, key, x = js.scenarios.student_t(3, 2), jax.random.key(1), np.zeros(5)
    shift = noise(key, x) - js.scenarios.centred_at_quantile(0.9, noise)(key, x)
    assert_allclose(shift, 2 * stats.t.ppf(0.9, 3), rtol=3e-3)


@pytest.mark.slow
def test_a_study_of_counts_has_a_risk_that_falls():
    estimators = {"rate": functools.partial(js.fit, loss=js.Poisson())}
    study = js.simulate(js.scenarios.counts("jumping"), estimators, [100, 1000], 8, progress=False)
    few, many = study.mse["rate"].mean(axis=1)
    assert many < few / 4


@pytest.mark.parametrize(
    ("scenario", "variance"),
    [
        (js.scenarios.counts(theta=2), lambda mean: mean + mean**2 / 2),
        (js.scenarios.costs(), lambda mean: 0.5 * mean**2),
        (js.scenarios.costs(power=1.3, dispersion=2), lambda mean: 2 * mean**1.3),
    ],
    ids=["negative binomial", "gamma", "Tweedie"],
)
def test_counts_and_costs_have_their_mean_and_variance(scenario, variance):
    x, y = scenario.replication(100_000, 0)
    scores = (y - scenario.truth(x)) / np.sqrt(variance(scenario.truth(x)))
    assert abs(scores.mean()) < 4 / np.sqrt(len(y))
    assert abs(scores.var() - 1) < 4 * np.std(scores**2) / np.sqrt(len(y))
