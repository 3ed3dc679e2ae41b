import functools
import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshape as js
from tests import compiled
from tests.marks import float32_is_slow
from tests.splines import exactly, kinked, wave


def sample(truth, rng, n):
    x = np.sort(rng.random(n))
    return x, truth(x) + 0.1 * rng.normal(size=n), rng.uniform(0.5, 2, n)


@pytest.mark.slow
def test_fit_path_is_the_projection_in_the_direction_of_less_error(rng):
    x, y, weights = sample(wave, rng, 50)
    x, Ls = 3 * x + 1, np.array([20, -2, 0.5])
    for sign in 1, -1:
        path = js.fit_path(x, sign * y, Ls, js.Convex(), weights=weights)
        for L, fitted, direction in zip(Ls, path(x), path.direction, strict=True):
            both = {d: d * exactly(x, d * sign * y, 2, weights, L) for d in (1, -1)}
            assert direction == min(both, key=lambda d: weights @ (sign * y - both[d]) ** 2)
            assert_allclose(fitted, both[int(direction)], rtol=0, atol=1e-10)


@pytest.mark.parametrize("k", [1, 2])
@float32_is_slow
def test_each_candidate_scores_the_held_out_loss_of_its_exact_fit(precision, rng, k):
    n, Ls = 70, np.array([3, 500, -4, 0, 40, 12.0])
    x, y, weights = sample(wave, rng, n)
    inside = (rng.random(n) < 0.5) & (x > 0.2) & (x < 0.9)
    samples = [
        (x, y, rng.random(n) < 0.5),
        (x, y, inside),
        (np.round(x, 1), y, inside),
        (np.round(x), y, inside),
        (x, 6 * x * x, rng.random(n) < 0.5),
    ]
    for x, y, train in samples:
        x, order = x.astype(precision).astype(float), rng.permutation(n)
        points, group = np.unique(x[train], return_inverse=True)
        mass = np.bincount(group, weights[train])
        means = np.bincount(group, (weights * y)[train]) / mass
        t = np.clip(x, points[0], points[-1])
        expected = []
        for L in Ls:
            values = -exactly(points, -means, k, mass, L) if len(points) > k else means
            part = values - L * points**k / k
            between = np.interp(t, points, part) if k == 2 else part[np.searchsorted(points, t)]
            expected.append(np.average((y - between - L * t**k / k) ** 2, weights=weights * ~train))
        options = {"weights": weights[order], "split": train[order], "select": js.Mean(Ls)}
        fit = js.fit(x[order], y[order], js.KMonotone(k, "negative"), **options)
        assert fit.status == js.Status.OK
        tolerance = np.finfo(precision).eps ** 0.6
        assert_allclose(fit.selection.scores, expected, rtol=tolerance, atol=tolerance**2)


@pytest.mark.slow
def test_the_sweep_over_candidates_is_native_and_copies_no_buffer():
    rows = jax.ShapeDtypeStruct((40_000,), float)
    fit = functools.partial(js.fit, shape=js.Convex("convex"), select=js.Mean([1, 2, 4]))
    compiled.assert_scalar_loops_are_fast(fit, rows, rows, rows=20_000)


def test_convex_predicts_a_broken_line_minus_the_parabola(rng):
    x, y, weights = sample(wave, rng, 50)
    t = np.linspace(x[0], x[-1], 20)
    fit = js.fit(x, y, js.Convex(), weights=weights, L=90.0)
    bend = 45.0 * fit.direction
    assert_allclose(fit(t), np.interp(t, x, fit(x) + bend * x**2) - bend * t**2, atol=1e-12)


def test_order_three_predicts_a_parabola_through_neighbours_minus_the_cubic(rng):
    x, y, weights = sample(wave, rng, 50)
    fit = js.fit(x, y, js.KMonotone(3), weights=weights, L=3000.0)
    t, bend = (x[:-1] + x[1:]) / 2, int(fit.direction) * 3000 / math.factorial(3)
    at_x, at_t = np.asarray(fit(x)) + bend * x**3, np.asarray(fit(t)) + bend * t**3
    for gap in range(len(t)):
        windows = [slice(a, a + 3) for a in (gap - 1, gap) if 0 <= a <= len(x) - 3]
        options = [np.polyfit(x[rows] - t[gap], at_x[rows], 2)[-1] for rows in windows]
        assert np.abs(options - at_t[gap]).min() < 1e-9


def test_order_one_is_monotone_with_steps(rng):
    x, y, weights = sample(wave, rng, 50)
    shapes = js.KMonotone(1), js.Monotone(interpolation="step")
    ours, theirs = (js.fit(x, y, shape, weights=weights, L=3.0) for shape in shapes)
    assert_allclose(ours(np.r_[x, x + 0.003]), theirs(np.r_[x, x + 0.003]), atol=1e-12)


@pytest.mark.parametrize(
    ("truth", "low", "high"),
    [(wave, 50, 80), (kinked, -3.5, -1), (lambda x: np.sin(90 * x), 6000, 12000)],
    ids=["L = 64", "L = -2", "far beyond the first range"],
)
@pytest.mark.slow
def test_the_search_finds_L_as_well_as_a_dense_grid(rng, truth, low, high):
    shape, found, half = js.Convex("convex"), [], js.Holdout()
    dense = js.Mean(np.sinh(np.linspace(-5, 11, 800)))
    for key in range(9):
        x, y, _ = sample(truth, rng, 2000)
        searched, gridded = (
            js.fit(x, y, shape, select=s, split=half, key=key) for s in (js.Mean(), dense)
        )
        assert searched.selection.loss <= gridded.selection.loss * (1 + 2e-4)
        found.append(searched.L)
    assert low < np.median(found) < high


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: js.Convex("increasing"), ValueError, "'auto', 'convex', 'concave'"),
        (lambda: js.KMonotone(3, "postive"), ValueError, "Did you mean 'positive'"),
        (lambda: js.KMonotone(6), ValueError, "k must be at most 5"),
        (lambda: js.KMonotone(0), ValueError, "k must be at least 1"),
        (lambda: js.KMonotone("auto"), TypeError, "k must be a Python int"),
    ],
)
def test_bad_options_are_named(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.slow
@pytest.mark.parametrize("loss", [js.Squared(), js.Quantile(0.5)], ids=repr)
def test_a_wave_too_quick_for_the_first_range_of_L_is_found(loss, rng):
    for _ in range(4):
        x = rng.random(1000)
        fit = js.fit(x, np.sin(250 * x) + 0.1 * rng.normal(size=1000), js.KMonotone(3), loss=loss)
        assert np.mean((fit(x) - np.sin(250 * x)) ** 2) < 0.01  # A level curve would have 0.5.
