import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chisquare

import jaxshape as js
from jaxshape.selection._shuffle import shuffle
from tests.reference import held_out_loss, monotone_fit, noisy_zigzag
from tests.shapes.test_monotone import assert_exact

POINTS = np.linspace(0, 1, 30)


def folds_of(split, n, key=0):
    folds = jax.jit(lambda key, used: split.divide(key, used)[:2])(
        jax.random.key(key), np.ones(n, bool)
    )
    return map(np.asarray, folds)


def shuffles(seeds, chosen, stream=0):
    places = jax.jit(jax.vmap(lambda seed: shuffle(jax.random.key(seed), chosen, stream)[0]))
    return np.asarray(places(np.arange(seeds)))


def test_shuffle_permutes_the_chosen_rows_wherever_they_lie(rng):
    run, key = jax.jit(shuffle), jax.random.key(3)
    for count in [1, 2, 16, 17, 1023, 1025, 5000]:
        packed = np.arange(5000) < count
        scattered = rng.permutation(packed)
        places = np.asarray(run(key, packed)[0])[packed]
        assert_array_equal(np.sort(places), np.arange(count))
        assert_array_equal(np.asarray(run(key, scattered)[0])[scattered], places)


def test_every_order_of_five_rows_is_equally_likely():
    orders, counts = np.unique(shuffles(24_000, np.ones(5, bool)), axis=0, return_counts=True)
    assert len(orders) == 120
    assert chisquare(counts).pvalue > 1e-3


def test_halves_are_uncorrelated_between_rows_and_streams():
    first, second = (np.sign(shuffles(2000, np.ones(300, bool), s) - 149.5) for s in (0, 1))
    standardised = np.corrcoef(first.T, second.T)[np.triu_indices(600, 1)] * math.sqrt(2000)
    assert np.abs(standardised).max() < 5.5
    assert abs(standardised.std() - 1) < 0.02


@pytest.mark.parametrize(
    ("fraction", "n", "size"), [(0.5, 7, 4), (0.1, 30, 3), (0.99, 9, 8), (0.01, 9, 2)]
)
def test_holdout_sizes(fraction, n, size):
    train, test = folds_of(js.Holdout(fraction), n)
    assert train.sum() == size
    assert_array_equal(test, ~train)


def test_cross_fit_holds_each_row_out_once():
    train, test = folds_of(js.CrossFit(4), 14)
    assert_array_equal(test.sum(axis=0), 1)
    assert sorted(test.sum(axis=1)) == [3, 3, 4, 4]
    assert_array_equal(train, ~test)


def folds_by_rank(split, x, key=0):
    """Those that a fit takes, for distinct x."""
    return [own[:, np.argsort(np.argsort(x))] for own in folds_of(split, len(x), key)]


@pytest.mark.parametrize("refit", [True, False])
def test_holdout(rng, refit):
    x, y = noisy_zigzag(rng, 60)
    (train,), _ = folds_by_rank(js.Holdout(), x, key=5)
    fit = js.fit(x, y, split=js.Holdout(), refit=refit, key=5)
    assert_exact(fit, held_out_loss(x, y, None, train), 1e-10)
    expected = monotone_fit(x, y, 1.0 * (train | refit))(float(fit.L), POINTS, int(fit.direction))
    assert_allclose(fit(POINTS), expected, atol=1e-12)


def test_cross_fit_with_refit_minimises_the_loss_over_all_folds(rng):
    x, y = noisy_zigzag(rng, 60)
    trains, _ = folds_by_rank(js.CrossFit(3), x)
    fit = js.fit(x, y, split=js.CrossFit(3))
    assert_exact(fit, held_out_loss(x, y, None, trains), 1e-10)
    assert_allclose(
        fit(POINTS), monotone_fit(x, y)(float(fit.L), POINTS, int(fit.direction)), atol=1e-12
    )


@pytest.mark.slow
def test_cross_fit_without_refit_averages_the_folds_functions(rng):
    x, y = noisy_zigzag(rng, 120)
    trains, _ = folds_by_rank(js.CrossFit(3), x)
    fit = js.fit(x, y, split=js.CrossFit(3), refit=False)
    alone = [js.fit(x, y, split=train) for train in trains]
    assert_allclose(fit.L, [one.L for one in alone], rtol=1e-10)
    assert_allclose(fit.selection.loss, np.mean([one.selection.loss for one in alone]))
    curves = [
        monotone_fit(x, y, 1.0 * train)(float(one.L), POINTS, int(one.direction))
        for train, one in zip(trains, alone, strict=True)
    ]
    assert_allclose(fit(POINTS), np.mean(curves, axis=0), atol=1e-12)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: js.Holdout(1), ValueError, "strictly between"),
        (lambda: js.Holdout(np.nan), ValueError, "strictly between"),
        (lambda: js.Holdout("half"), TypeError, "fraction"),
        (lambda: js.CrossFit(1), ValueError, "at least 2"),
        (lambda: js.CrossFit(2.5), TypeError, "folds must be a Python int"),
    ],
)
def test_bad_settings(make, error, message):
    with pytest.raises(error, match=message):
        make()
