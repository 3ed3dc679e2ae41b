import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshape as js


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


def test_many_thin_levels_are_shrunk_as_random_effects_are(rng):
    codes = rng.integers(0, 60, 128)
    y = 0.7 * rng.normal(size=60)[codes] + rng.normal(size=128)
    fit, same = js.fit(codes, y, js.Categorical()), codes[:, None] == codes

    def deviance(L):
        """The restricted likelihood of a mixed model, by dense algebra; and the prior on L."""
        precision = np.linalg.inv(np.eye(128) + same / (L * 128 / len(set(codes))))
        centred = y - precision.sum(axis=0) @ y / precision.sum()
        determinants = np.log(precision.sum()) - np.linalg.slogdet(precision)[1]
        return 127 * np.log(centred @ precision @ centred) + determinants + 0.5 * np.log1p(1 / L)

    Ls = np.unique(fit.selection.candidates)[1:]
    deviances = np.array([deviance(L) for L in Ls])
    assert Ls[np.argmin(deviances)] == fit.L
    scores = np.asarray(fit.selection.scores[4::4])
    assert_allclose(128 * np.log(scores / scores.min()), deviances - deviances.min(), atol=1e-6)


@pytest.mark.parametrize("levels", [2, 4])
def test_a_few_levels_are_their_own_means_even_on_noise(rng, levels):
    codes, y = np.arange(60) % levels, rng.normal(size=60)
    means = [y[codes == k].mean() for k in range(levels)]
    assert_allclose(js.fit(codes, y, js.Categorical())(range(levels)), means)


@pytest.mark.slow
def test_codes_under_a_transformation(rng):
    codes, y = rng.integers(0, 3, (2, 40)), rng.normal(size=(2, 40))
    codes[1, 5] = 3
    fits = jax.jit(jax.vmap(lambda *own: js.fit(*own, js.Categorical(levels=3))))(codes, y)
    assert fits.status.tolist() == [js.Status.OK, js.Status.NOT_FINITE]
    assert_allclose(fits([0, 1, 2])[0], js.fit(codes[0], y[0], js.Categorical(3))([0, 1, 2]))
    with pytest.raises(ValueError, match="not among the codes 0 to 2, the first in row 5"):
        js.fit(codes[1], y[1], js.Categorical(3))
