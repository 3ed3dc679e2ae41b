"""A quantile respects an atom, and has its share of new rows below it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxshape as js

SLOW = pytest.mark.slow
POINTS = np.linspace(0.05, 0.95, 46)
MEDIAN = js.Quantile(0.5)
RISING = js.Constrained("increasing")


def claims(rng, chance=lambda x: 0.3):
    x = rng.random(400)
    return x, np.where(rng.random(400) < chance(x), rng.lognormal(7 + x, 1), 0)


@SLOW
@pytest.mark.parametrize("shape", [RISING, js.Monotone(), js.Auto((1,), repeats=1)], ids=repr)
def test_the_median_of_claims_that_are_mostly_zero_is_zero(shape, rng, float32):
    for sign in (1, -1) * 4:
        x, y = claims(rng)
        assert_array_equal(js.fit(sign * x, sign * y, shape, loss=MEDIAN)(sign * POINTS), 0)


@pytest.mark.parametrize(
    "shape",
    [js.Linear(), pytest.param(js.Constrained("increasing", smooth=False), marks=SLOW)],
    ids=repr,
)
def test_an_exact_fit_stays_on_the_atom(shape, rng, float32):
    x, y = claims(rng)
    assert np.abs(js.fit(x, y, shape, loss=MEDIAN)(POINTS[POINTS < 0.8])).max() < 1e-7 * y.mean()


@SLOW
def test_a_median_leaves_the_atom_where_most_rows_do(rng, float32):
    fit = js.fit(*claims(rng, lambda x: 0.05 + 0.9 * x), RISING, loss=MEDIAN)
    # The true median leaves zero at 0.5, and a smooth curve must begin to do so before that.
    assert_array_equal(fit(POINTS[POINTS < 0.2]), 0)
    assert fit(0.3) < 0.01 * fit(0.9)
    truth = stats.lognorm.ppf(1 - 0.5 / 0.86, 1, scale=np.exp(7.9))
    assert_allclose(fit(0.9), truth, rtol=0.4)


@SLOW
def test_the_median_of_ratings_is_the_rating_that_most_give(rng, float32):
    y = rng.choice([1, 2, 3, 4, 5], 400, p=[0.02, 0.08, 0.7, 0.1, 0.1])
    assert_allclose(js.fit(rng.random(400), y, loss=MEDIAN)(POINTS), 3, atol=1e-3)


@SLOW
@pytest.mark.parametrize("level", [0.1, 0.9])
def test_an_outer_quantile_of_five_columns_covers_new_rows(level, rng):
    shares = []
    for _ in range(12):
        x = rng.random((2200, 5))
        y = np.sin(4 * x).sum(axis=1) + 0.3 * rng.normal(size=2200)
        shares.append(np.mean(y[200:] < js.fit(x[:200], y[:200], loss=js.Quantile(level))(x[200:])))
    assert_allclose(np.mean(shares), level, atol=0.03)


@SLOW
def test_a_run_of_high_rows_makes_no_spike_in_an_outer_quantile(rng, float32):
    x = np.linspace(0, 1, 400)
    y = rng.normal(size=400)
    y[200:205] = 2
    assert np.ptp(js.fit(x, y, loss=js.Quantile(0.9))(x)) < 0.6
