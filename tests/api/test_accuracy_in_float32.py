"""`OK` means accurate: in float32 a fit matches float64's, or warns and says to use float64."""

import warnings

import jax
import numpy as np
import pytest

import jaxshape as js

slow = pytest.mark.slow


def outcome(x, y, shape, L):
    """Whether the float32 fit is OK, and its largest error as a share of the range of y."""
    x, y = (a.astype(np.float32).astype(np.float64) for a in (x, y))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", js.ConvergenceWarning)
        with jax.enable_x64(False):
            fit = js.fit(x, y, shape, L=L)
            found = np.asarray(fit(x))
        assert bool(fit.converged) == (not caught)
        assert all("Use float64" in str(warning.message) for warning in caught)
        expected = np.asarray(js.fit(x, y, shape, L=L)(x))
    return bool(fit.converged), np.abs(found - expected).max() / np.ptp(y)


def assert_accurate_where_ok(outcomes, tolerance):
    assert max(error for ok, error in outcomes if ok) < tolerance
    assert sum(ok for ok, _ in outcomes) >= 10  # or the claim would be empty


@pytest.mark.parametrize("k", [2, 3, 4, 5])
@slow
def test_on_tight_clusters(k):
    outcomes = []
    for seed in range(1000, 1120):
        rng = np.random.default_rng(seed)
        u, centres = rng.random(200), rng.random(rng.integers(2, 8))
        width, power = 10 ** rng.uniform(-6, 0), rng.uniform(1, 12)
        x = rng.choice(centres, 200) + width * u if seed % 3 else u**power
        y = np.sin(4 * x / x.max()) + rng.normal(0, 0.1, 200)
        outcomes.append(outcome(x, y, js.KMonotone(k, "positive"), 0))
    assert_accurate_where_ok(outcomes, 1e-3)


@slow
@pytest.mark.parametrize("shape", [js.Convex("concave"), js.KMonotone(3, "negative")], ids=repr)
def test_large_fits_converge_however_x_is_spread(rng, shape):
    u = rng.random(2000)
    near_ties = np.round(u, 1) + 1e-6 * rng.normal(size=2000)
    for x in np.sort(u), rng.lognormal(0, 3, 2000), 10 ** (-10 * u), np.round(u, 1), near_ties:
        y = np.sin(5 * np.argsort(np.argsort(x)) / 2000) + rng.normal(0, 0.1, 2000)
        converged, error = outcome(x, y, shape, 0)
        assert converged
        assert error < 1e-3


@slow
def test_points_too_close_for_any_float32_piece_give_a_finite_fit_and_a_warning(rng):
    x = 10 ** (-30 * rng.random(2000))
    converged, error = outcome(x, rng.normal(size=2000), js.KMonotone(3, "negative"), 0)
    assert not converged
    assert np.isfinite(error)


@slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("shape", "side"),
    [(js.MultiConvex("convex"), 22), (js.CoordinateMonotone(3, "lse", "positive"), 45)],
    ids=repr,
)
def test_large_surfaces_converge(rng, shape, side):
    axis = np.linspace(0.1, 1, side) ** 2
    x = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    for L in 0, 10:
        converged, error = outcome(x, np.sin(3 * x).sum(1) + rng.normal(0, 0.1, len(x)), shape, L)
        assert converged
        assert error < 1e-5


@slow
@pytest.mark.optimised
def test_in_several_dimensions():
    outcomes = []
    for seed in range(1000, 1030):
        rng = np.random.default_rng(seed)
        x = rng.random((64, 3))
        y = np.sin(3 * x).sum(axis=1) + rng.normal(0, 10 ** rng.uniform(-2, 0), 64)
        outcomes.append(outcome(x, y, js.MultiConvex("convex"), 5 * (seed % 2)))
    assert_accurate_where_ok(outcomes, 3e-3)


@slow
@pytest.mark.optimised
def test_with_columns_that_almost_agree():
    outcomes = []
    for seed in range(1000, 1030):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(200, 1)) + 10 ** rng.uniform(-3, 0) * rng.normal(size=(200, 3))
        y = np.sin(x) @ [1, -1, 1] + rng.normal(0, 0.1, 200)
        shape = js.Additive(js.Monotone("increasing"))
        outcomes.append(outcome(x, y, shape, rng.choice([0, 1, 10])))
    assert_accurate_where_ok(outcomes, 1e-3)
