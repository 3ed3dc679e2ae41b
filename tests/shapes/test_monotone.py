import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar

import jaxshape as js
from jaxshape._compile.compiler_options import SHORT
from jaxshape._solvers.isotonic import path as isotonic_path
from tests import compiled
from tests.marks import parallel_is_slow
from tests.reference import held_out_loss, monotone_fit, noisy_zigzag

INTERPOLATIONS = pytest.mark.parametrize("interpolation", ["linear", "step"])
DENSE = np.sinh(np.linspace(-5, 14, 700))


def least_loss(loss, lower=-np.inf, upper=np.inf):
    """The best that a dense search in both directions finds, polished by Brent's method."""
    grid, found = np.unique(np.clip(DENSE, lower, upper)), []
    for direction in 1, -1:
        values = [loss(L, direction) for L in grid]
        k = np.argmin(values)
        around = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
        polished = minimize_scalar(loss, bounds=around, args=(direction,), options={"xatol": 1e-12})
        found += [values[k], polished.fun]
    return min(found)


def assert_exact(fit, loss, tolerance, **bounds):
    achieved = loss(float(fit.L), int(fit.direction))
    assert achieved <= least_loss(loss, **bounds) * (1 + tolerance) + tolerance**2
    assert_allclose(fit.selection.loss, achieved, rtol=10 * tolerance, atol=tolerance**2)


def varied_samples(rng, n=120):
    x, y = noisy_zigzag(rng, n)
    ones, noise = np.ones(n), rng.normal(size=n)
    yield x, y, ones
    yield x, y, 10 ** rng.uniform(-3, 3, n)
    yield np.round(x, 1), y, rng.random(n)
    yield x, noise, ones
    yield x, x - 3 * (x > 0.5) + 0.1 * noise, ones
    yield x, 5 * x + 0.1 * noise, ones
    yield x, np.sin(9 * x), ones
    yield x, 1.0 * (noise > 4 * x - 2), ones
    yield x**8, y, ones
    yield np.round(x * 32) / 32 + 1e-6 * noise, y, ones


@INTERPOLATIONS
def test_a_known_L_agrees_with_scipy(kernel, rng, interpolation):
    shape, t = js.Monotone("decreasing", interpolation), np.linspace(-0.1, 1.1, 101)
    for x, y, weights in varied_samples(rng):
        Ls, points = [-2, 0, 3, 50], np.r_[t, x]
        expected = [monotone_fit(x, y, weights, interpolation)(L, points, -1) for L in Ls]
        assert_allclose(js.fit_path(x, y, Ls, shape, weights=weights)(points), expected, atol=1e-11)


@pytest.mark.slow
def test_on_many_rows_a_known_L_agrees_with_scipy_too(rng):
    for x, y, weights in varied_samples(rng, SHORT + 27):
        fit = js.fit(x, y, js.Monotone("decreasing"), weights=weights, L=3)
        assert_allclose(fit(x), monotone_fit(x, y, weights)(3, x, -1), atol=1e-11)


@pytest.mark.slow
def test_a_huge_L_loses_no_digit_of_y(kernel, precision):
    x, y = np.array([0, 2e-9, 3e-9, 0.5, 1]), np.array([0.3, 2.1, 0.1, -5.7, 0.9])
    fit = js.fit(x, y, js.Monotone("increasing"), L=1e9)
    assert_allclose(fit(x), [0.3, 1.6, 0.6, -5.7, 0.9], rtol=8 * np.finfo(precision).eps)


def test_the_direction_of_a_known_L_has_the_least_training_loss(rng):
    x, y = noisy_zigzag(rng, 50)
    assert js.fit(x, y + 4 * (x > 0.5), L=3).direction == 1
    assert js.fit(x, y - 4 * (x > 0.5), L=3).direction == -1


@INTERPOLATIONS
@pytest.mark.slow
def test_no_L_of_a_dense_search_does_better(kernel, precision, rng, interpolation):
    tolerance = {np.float32: 1e-5, np.float64: 1e-10}[precision]
    for sample in varied_samples(rng):
        x, y, weights = (a.astype(precision).astype(float) for a in sample)
        train = rng.random(len(x)) < 0.5
        fit = js.fit(x, y, js.Monotone("auto", interpolation), weights=weights, split=train)
        loss = held_out_loss(x, y, weights, train, interpolation)
        assert_exact(fit, loss, tolerance)
        curve = [loss(float(L), int(fit.direction)) for L in fit.selection.candidates]
        assert_allclose(fit.selection.scores, curve, rtol=100 * tolerance)
        assert (np.diff(fit.selection.candidates) >= 0).all()


@INTERPOLATIONS
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=25)
@given(arrays(float, (2, 12), elements=st.integers(-3, 3), fill=st.nothing()))
@parallel_is_slow
@pytest.mark.slow
def test_the_search_is_exact_on_small_integers(kernel, interpolation, data):
    x, y, weights = np.pad([*data, np.ones(12)], [(0, 0), (0, 108)])
    train = np.arange(120) % 3 > 0
    fit = js.fit(x, y, js.Monotone("auto", interpolation), weights=weights, split=train)
    assert_exact(fit, held_out_loss(x[:12], y[:12], None, train[:12], interpolation), 1e-10)


@INTERPOLATIONS
@pytest.mark.slow
def test_gaps_of_many_decades_do_not_mislead_the_search(kernel, rng, interpolation):
    x, y = noisy_zigzag(rng, 120)
    x[:20], train = 10 ** -rng.uniform(20, 200, 20), rng.random(120) < 0.5
    fit = js.fit(x, y, js.Monotone("auto", interpolation), split=train)
    assert_exact(fit, held_out_loss(x, y, None, train, interpolation), 1e-10)


@INTERPOLATIONS
@pytest.mark.slow
def test_the_path_of_long_data_taken_in_segments_is_as_exact(monkeypatch, rng, interpolation):
    # No other test has this size, so none shares the program.
    monkeypatch.setattr(isotonic_path, "_LONG", 0)
    monkeypatch.setattr(isotonic_path, "_FLOOR", 0.1)
    shape = js.Monotone("auto", interpolation)
    fit_rows = jax.jit(lambda x, y, w, train: js.fit(x, y, shape, weights=w, split=train))
    for x, y, weights in [*varied_samples(rng, 333), (np.ones(333), rng.random(333), np.ones(333))]:
        train = rng.random(len(x)) < 0.5
        fit, loss = (
            fit_rows(x, y, weights, train),
            held_out_loss(x, y, weights, train, interpolation),
        )
        assert_exact(fit, loss, 1e-10)
        curve = [loss(float(L), int(fit.direction)) for L in fit.selection.candidates]
        assert_allclose(fit.selection.scores, curve, rtol=1e-8)


@pytest.mark.optimised
@pytest.mark.slow
def test_float32_finds_the_minimum_under_faint_noise(float32, rng):
    x = rng.random(10**5).astype(np.float32).astype(float)
    y, train = np.sin(6 * x) + 1e-4 * rng.normal(size=len(x)), rng.random(len(x)) < 0.5
    fit = js.fit(x, y, js.Monotone("increasing"), split=train)
    loss = held_out_loss(x, y, None, train)
    assert loss(float(fit.L)) < min(map(loss, np.linspace(5.9, 6.3, 41))) * (1 + 1e-4)


@pytest.mark.parametrize("bounds", [(0, 1.5), (5, np.inf), (-np.inf, -4), (1, 9), (2, 2)])
def test_bounds(rng, bounds):
    (x, y), train = noisy_zigzag(rng, 120), rng.random(120) < 0.5
    fit = js.fit(x, y, select=js.Mean(bounds=bounds), split=train)
    assert bounds[0] <= fit.selection.candidates.min() <= fit.L <= bounds[1]
    assert_exact(fit, held_out_loss(x, y, None, train), 1e-10, lower=bounds[0], upper=bounds[1])


@pytest.mark.parametrize(("count", "interpolation"), [(6, "linear"), (6, "step"), (60, "linear")])
@pytest.mark.slow
def test_candidates_in_any_order(kernel, rng, count, interpolation):
    shape = js.Monotone("decreasing", interpolation)
    for x, y, weights in varied_samples(rng):
        Ls, train = np.sinh(rng.uniform(-3, 7, count)), rng.random(len(x)) < 0.5
        fit = js.fit(x, y, shape, weights=weights, select=js.Mean(Ls), split=train)
        loss = held_out_loss(x, y, weights, train, interpolation)
        assert_array_equal(fit.selection.candidates, Ls)
        assert_allclose(fit.selection.scores, [loss(L, -1) for L in Ls], rtol=1e-9)
        assert Ls[fit.selection.scores == fit.selection.scores.min()].min() == fit.L


@INTERPOLATIONS
@pytest.mark.parametrize("long", [False, True])
@pytest.mark.slow
def test_on_many_rows_the_path_may_begin_at_the_largest_candidate(
    monkeypatch, rng, interpolation, long
):
    if long:
        monkeypatch.setattr(isotonic_path, "_LONG", 0)
        monkeypatch.setattr(isotonic_path, "_FLOOR", 0.1)
    shape, n = js.Monotone("decreasing", interpolation), SHORT + 27 + long

    @jax.jit
    def fit_rows(x, y, weights, train, Ls):
        return js.fit(x, y, shape, weights=weights, select=js.Mean(Ls), split=train)

    for x, y, weights in [*varied_samples(rng, n), (np.ones(n), rng.random(n), np.ones(n))]:
        train = rng.random(n) < 0.5
        loss = held_out_loss(x, y, weights, train, interpolation)
        for top in -2, 0.1, 3, 7, 14:
            Ls = np.sinh(rng.uniform(-3, top, 30))
            fit = fit_rows(x, y, weights, train, Ls)
            expected = [loss(L, -1) for L in Ls]
            assert_allclose(fit.selection.scores, expected, rtol=1e-9)
            assert_allclose(fit.selection.loss, min(expected), rtol=1e-9)


def test_of_equal_scores_the_smallest_L_wins():
    x, shape = np.arange(9.0), js.Monotone("increasing")
    y = np.array([0, 1, 0, 2, -1, 0, 1, 0, 3.0])
    assert js.fit(x, y, shape, split=js.InSample()).L == 3
    assert js.fit(x, y, shape, select=js.Mean([9, 1, 4, 5]), split=js.InSample()).L == 4


@pytest.mark.parametrize(
    "select",
    [js.Mean(), js.Mean(np.arange(30)), js.MedianOfMeans()],
    ids=["exact", "mean", "median"],
)
@pytest.mark.slow
def test_cpu_loops_stay_native_at_scale(select):
    rows = jax.ShapeDtypeStruct((2, 10**6), float)
    batched = jax.vmap(lambda x, y: js.fit(x, y, select=select))
    compiled.assert_scalar_loops_are_fast(batched, rows, rows, rows=10**6)


@pytest.mark.parametrize("noise", [0.3, 1e-6])
@pytest.mark.slow
def test_on_many_rows_the_reported_loss_is_that_of_the_held_out_rows(rng, noise):
    # The path itself gives that loss, unless the noise is so faint that its digits would cancel.
    x, train = rng.random(2 * SHORT), rng.random(2 * SHORT) < 0.5
    y = np.abs(3 * x - 1) + noise * rng.normal(size=len(x))
    fit = js.fit(x, y, js.Monotone("increasing"), split=train, refit=False)
    expected = np.mean((y - fit(x))[~train] ** 2)
    assert_allclose(fit.selection.loss, expected, rtol=1e-10)
