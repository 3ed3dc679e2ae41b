import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshape as js
from tests.contract import ShapeContract, UnivariateContract


class TestCategorical(ShapeContract):
    shape = js.Categorical()
    L = 0.05
    splits = False

    def truth(self, x):
        return np.sin(40 * x)

    def draw(self, seed, rows=None):
        x, _, weights = super().draw(seed, rows)
        x = np.argsort(x) % 5 / 4
        return x, self.truth(x) + 0.1 * np.random.default_rng(seed).normal(size=len(x)), weights

    @property
    def points(self):
        return np.arange(20) % 5 / 4

    @pytest.mark.filterwarnings("ignore:.*not among the fitted levels")
    def test_constant_y_constant_x_and_one_row(self):
        super().test_constant_y_constant_x_and_one_row()

    test_jvp_and_vjp = UnivariateContract.test_jvp_and_vjp_of_a_known_L_match_differences


def ridge(codes, y, weights, penalty):
    """A constant, and each level's effect."""
    dummies = np.c_[np.ones(len(y)), codes[:, None] == np.arange(codes.max() + 1)]
    gram = dummies.T * weights @ dummies + penalty * np.diag(np.arange(codes.max() + 2) > 0)
    coefficients = np.linalg.solve(gram, dummies.T @ (weights * y))
    return coefficients[0] + coefficients[1:]


def test_a_known_L_is_a_ridge_regression_on_dummies(rng):
    codes, y, weights = np.arange(60) ** 2 % 59 % 7, rng.normal(size=60), rng.uniform(0.5, 2, 60)
    fit = js.fit(codes, y, js.Categorical(7), weights=weights, L=0.7)
    assert_allclose(fit(range(7)), ridge(codes, y, weights, 0.7 * weights.sum() / 7))


def test_the_default_has_the_least_leave_one_out_error(rng):
    codes = rng.integers(0, 12, 60)
    y = 0.7 * rng.normal(size=12)[codes] + rng.normal(size=60)
    fit, centred = js.fit(codes, y, js.Categorical()), y - y.mean()
    others = (codes[:, None] == codes) & ~np.eye(60, dtype=bool)
    ridges = np.asarray(fit.selection.candidates) * 60 / len(set(codes)) + 1e-300
    errors = [np.mean((centred - others @ centred / (others.sum(1) + r)) ** 2) for r in ridges]
    assert_allclose(fit.selection.scores, errors)
    assert fit.selection.candidates[np.argmin(errors)] == fit.L


@pytest.mark.slow
def test_codes_under_a_transformation(rng):
    codes, y = rng.integers(0, 3, (2, 40)), rng.normal(size=(2, 40))
    codes[1, 5] = 3
    fits = jax.jit(jax.vmap(lambda *own: js.fit(*own, js.Categorical(levels=3))))(codes, y)
    assert fits.status.tolist() == [js.Status.OK, js.Status.NOT_FINITE]
    assert_allclose(fits([0, 1, 2])[0], js.fit(codes[0], y[0], js.Categorical(3))([0, 1, 2]))
    with pytest.raises(ValueError, match="not among the codes 0 to 2, the first in row 5"):
        js.fit(codes[1], y[1], js.Categorical(3))
