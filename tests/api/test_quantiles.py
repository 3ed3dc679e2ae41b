"""Quantile curves that never cross, and intervals for a new y."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js

LEVELS = [0.6, 0.4, 0.5, 0.55]
POINTS = np.linspace(-0.5, 1.5, 400)


def fanning(rng, *size):
    x = rng.random(size)
    return x, np.sin(4 * x) + (0.05 + 0.5 * x) * rng.standard_t(2, size)


def test_curves_are_the_sorted_fits_of_each_level(rng, tmp_path):
    x, y = fanning(rng, 100)
    split = js.Holdout()  # Projections are rough enough to cross.
    fits = js.fit_quantiles(x, y, LEVELS, split=split)
    singles = [js.fit(x, y, loss=js.Quantile(level), split=split) for level in sorted(LEVELS)]
    for way in "edge", "linear":
        alone = np.array([fit(POINTS, extrapolate=way) for fit in singles])
        assert (np.diff(alone, axis=0) < 0).any()
        assert_allclose(fits(POINTS, extrapolate=way)[np.argsort(LEVELS)], np.sort(alone, axis=0))
    assert_allclose(fits.loss.level, LEVELS)
    assert_allclose(jax.tree.map(lambda a: a[1], fits)(POINTS), fits(POINTS)[1])
    js.save(tmp_path / "fits.npz", fits)
    assert_array_equal(js.load(tmp_path / "fits.npz")(POINTS), fits(POINTS))
    fan = js.plot.quantiles(fits, x, y)
    assert_allclose(fan.lines[0].get_ydata(), fits(fan.lines[0].get_xdata())[0])


@pytest.mark.slow
@pytest.mark.parametrize(("word", "sign"), [("convex", 1), ("concave", -1)])
def test_putting_curves_in_order_keeps_their_bend(word, sign, rng):
    x, y = fanning(rng, 40)
    fits = js.fit_quantiles(x, -sign * y, sorted(LEVELS), js.Constrained(word, smooth=False))
    curves = np.asarray(fits(POINTS, extrapolate="linear"))
    assert np.diff(curves, axis=0).min() >= 0
    assert np.diff(sign * curves, 2).min() > -1e-9


@pytest.mark.parametrize("levels", [[], [0.5, 0.5], [10, 90], 0.5, [[0.5]]])
def test_bad_levels(levels):
    with pytest.raises(ValueError, match="different numbers strictly between"):
        js.fit_quantiles([1, 2, 3], [1, 2, 3], levels)


@pytest.mark.slow
@pytest.mark.optimised
def test_an_interval_has_its_coverage_on_few_rows_of_heavy_tails(rng):
    (x, y), (at, new) = fanning(rng, 601, 50), fanning(rng, 601, 200)
    y[0, 3] = np.nan
    batched = jax.vmap(lambda x, y, at, key: js.prediction_interval(x, y, at, key=key))
    lower, upper = jax.jit(batched)(x, y, at, np.arange(601))
    assert np.isnan([lower[0], upper[0]]).all()
    # The 24th of 25 excesses covers 24 / 26, and this mean has a standard error of 0.0023.
    assert_allclose(((lower <= new) & (new <= upper))[1:].mean(), 24 / 26, atol=0.008)
    assert_allclose(js.prediction_interval(x[1], y[1], at[1], key=1), [lower[1], upper[1]])


@pytest.mark.slow
def test_an_interval_is_narrow_where_the_noise_is_small(rng):
    (x, y), (at, new) = fanning(rng, 1000), fanning(rng, 4000)
    lower, upper = js.prediction_interval(x, y, at, level=0.8)
    assert_allclose(np.mean((lower <= new) & (new <= upper)), 0.8, atol=0.05)
    assert 3 * np.mean((upper - lower)[at < 0.1]) < np.mean((upper - lower)[at > 0.9])


@pytest.mark.slow
def test_too_few_rows_give_an_infinite_interval_or_an_error(rng):
    x, y = fanning(rng, 100)
    with pytest.warns(RuntimeWarning, match="A finite one takes 18"):
        interval = js.prediction_interval(x, y, 0.5, weights=np.arange(100) < 17)
    assert_array_equal(interval, [-np.inf, np.inf])
    assert np.isfinite(js.prediction_interval(x, y, 0.5, weights=np.arange(100) < 18)).all()
    with pytest.raises(ValueError, match="at least 5 rows"):
        js.prediction_interval(x[:4], y[:4], 0.5)
