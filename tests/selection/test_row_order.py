"""The promises check each shape's default. These are the other ways in which rows are dealt."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshape as js
from tests.reference import noisy_zigzag

POINTS = np.linspace(0, 1, 9)
AUTO = js.Auto(orders=(1,), repeats=2)


@pytest.mark.parametrize(
    "estimate",
    [
        lambda x, y, w: js.fit(x, y, weights=w, split=js.Holdout(), refit=False)(POINTS),
        lambda x, y, w: js.fit(x, y, weights=w, split=js.CrossFit(3)).selection.loss,
        lambda x, y, w: js.fit(x, y, weights=w, select=js.MedianOfMeans()).selection.scores,
        lambda x, y, w: js.fit_density(x, weights=w).pdf(POINTS),
        pytest.param(
            lambda x, y, w: js.fit(x + y / 7, y, AUTO, weights=w, loss=js.Huber())(POINTS),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["holdout", "cross fit", "blocks", "density", "auto under a loss"],
)
def test_the_same_rows_in_another_order_give_the_same_result(rng, estimate):
    (x, y), weights = noisy_zigzag(rng, 60), rng.integers(0, 4, 60)
    rows, moved = (x.round(1), y.round(1), weights), rng.permutation(60)
    assert_allclose(estimate(*(a[moved] for a in rows)), estimate(*rows), atol=1e-12)


@dataclasses.dataclass(frozen=True)
class TheFirstForty(js.Holdout):
    def divide(self, key, used):
        train = (jnp.cumsum(used) <= 40)[None]
        return js.extend.Folds(train, ~train)


def test_an_array_and_a_users_split_see_the_rows_as_given(rng):
    (x, y), weights = noisy_zigzag(rng, 60), 1.0 * (np.arange(60) % 7 > 0)
    train = np.cumsum(weights) <= 40
    for split in train, TheFirstForty():
        fit = js.fit(x, y, weights=weights, split=split, refit=False)
        expected = np.average((y - fit(x)) ** 2, weights=weights * ~train)
        assert_allclose(fit.selection.loss, expected, rtol=1e-10)


def test_auto_does_not_hold_out_the_twins_of_the_rows_that_it_fits(rng):
    """Halves that took turns along the ranks of y would agree on each x's mean, and so keep it."""
    x, errors = np.repeat(np.arange(12.0), 10), []
    for y in rng.normal(size=(20, 120)):
        errors.append(np.var(js.fit(x, y, AUTO)(x)))
    assert np.mean(errors) < 0.5 * np.var(rng.normal(size=(9999, 10)).mean(axis=1))


@pytest.mark.slow
def test_hubers_threshold_is_that_of_the_noise_among_tied_rows_in_any_order(rng):
    x, y = np.repeat([0.0, 1], 500), np.sort(rng.normal(size=(2, 500))).ravel()
    ordered, mixed = (
        js.fit(x[rows], y[rows], loss=js.Huber(), L=0).loss.threshold
        for rows in (np.arange(1000), rng.permutation(1000))
    )
    assert ordered == mixed
    assert_allclose(ordered, 1.345, rtol=0.15)
