import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression

import jaxshape as js
from tests.marks import parallel_is_slow


def by_every_split(y, weights):
    def split_at(k):
        rising = isotonic_regression(y[:k], weights=weights[:k]).x
        falling = (
            isotonic_regression(y[k:], weights=weights[k:], increasing=False).x
            if k < len(y)
            else []
        )
        return np.r_[rising, falling]

    return min(map(split_at, range(1, len(y) + 1)), key=lambda f: weights @ (y - f) ** 2)


@parallel_is_slow
def test_is_the_best_split_of_two_isotonic_fits(rng, kernel, precision):
    for n in [1, 2, 3, *rng.integers(4, 64, 40)]:
        t = np.linspace(0, 1, n)
        y = rng.choice([0, 1, 5]) * np.sin(rng.uniform(-9, 9) * t) + rng.normal(size=n)
        weights = 10 ** rng.uniform(-1, 1, n)
        tolerance = 1e-12 if precision == np.float64 else 1e-5
        assert_allclose(js.project.unimodal(y, weights), by_every_split(y, weights), atol=tolerance)


def test_ties_and_hard_sequences_reach_the_least_error(rng, kernel):
    t = np.linspace(-1, 1, 61)
    cases = [t, -t, 0 * t, t**2, -(t**2), np.r_[t[:-1], -1e6], *rng.integers(0, 3, (9, 61))]
    for y, found in zip(cases, js.project.unimodal(np.array(cases)), strict=True):
        best = by_every_split(y.astype(float), np.ones(61))
        assert_allclose(np.sum((y - found) ** 2), np.sum((y - best) ** 2), atol=1e-10)
        signs = np.sign(np.diff(found).round(9))
        assert (np.diff(signs[signs != 0]) <= 0).all()


def test_a_weightless_entry_takes_the_result_before_it():
    y, weights = [np.nan, 1, 9, 3, np.inf, 2], [0, 1, 0, 1, 0, 1]
    assert js.project.unimodal(y, weights).tolist() == [1, 1, 1, 3, 3, 2]


def test_units_do_not_matter(rng):
    y = rng.normal(size=30)
    assert_allclose(js.project.unimodal(1e200 * y) / 1e200, js.project.unimodal(y))
    assert_allclose(js.project.unimodal(y + 1e6) - 1e6, js.project.unimodal(y), atol=1e-9)


def test_bad_input_raises_or_voids_its_own_member():
    with pytest.raises(ValueError, match=r"y has 1 value.*row 1"):
        js.project.unimodal([1, np.nan, 2])
    with pytest.raises(ValueError, match="negative"):
        js.project.unimodal([1, 2], [1, -1])
    found = jax.jit(js.project.unimodal)(np.array([[1, np.nan, 2], [1, 0, 2]]))
    assert_allclose(found, [[np.nan] * 3, [0.5, 0.5, 2]])


@pytest.mark.slow
def test_the_gradient_matches_differences(rng):
    y, weights, step, other = rng.normal(size=20), rng.uniform(1, 2, 20), *rng.normal(size=(2, 20))

    def total(y, weights):
        return (js.project.unimodal(y, weights) ** 3).sum()

    slopes = jax.jit(jax.grad(total, (0, 1)))(y, weights)
    ahead, behind = (total(y + h * step, weights + h * other) for h in (1e-6, -1e-6))
    assert_allclose(slopes[0] @ step + slopes[1] @ other, (ahead - behind) / 2e-6, rtol=1e-6)
