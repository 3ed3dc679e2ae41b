import dataclasses
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from scipy.spatial import Delaunay

import jaxshape as js
from jaxshape._io import progress
from jaxshape._solvers.qp import interior_point
from tests.quadratic import convex_fit, grid

SHAPE = js.MultiConvex()


def sample(rng, n=40):
    x = rng.random((n, 2))
    return x, 4 * np.sum((x - 0.5) ** 2, axis=1) + 0.2 * rng.normal(size=n), rng.uniform(0.5, 2, n)


def varied_samples(rng):
    x, y, weights = sample(rng)
    yield x, y, weights
    yield x, -y, weights
    yield x, rng.normal(size=len(y)), 10 ** rng.uniform(-2, 2, len(y))
    yield grid(np.arange(8) / 7, np.arange(5) / 4), y, weights
    yield np.round(3 * x) / 3, y, weights
    yield x[:, [0, 0]] * [1, -2], y, weights
    yield x * [1, 0], y, weights
    yield x * [3, 0.01], y, weights


def test_a_known_L_agrees_with_a_generic_solver(rng):
    for x, y, weights in varied_samples(rng):
        for L in -3, 0, 20:
            fit = js.fit(x, y, SHAPE, weights=weights, L=L)
            sign = int(fit.direction)
            assert_allclose(fit(x), sign * convex_fit(x, sign * y, weights, L), atol=2e-5)
            assert 0 <= fit.gap < 1e-9 * y.var()


@pytest.mark.slow
def test_four_columns_and_a_stated_direction(rng):
    x, y, weights = rng.random((30, 4)), rng.normal(size=30), rng.random(30)
    fit = js.fit(x, y, js.MultiConvex("concave"), weights=weights, L=1)
    assert_allclose(fit(x), -convex_fit(x, -y, weights, 1), atol=1e-6)
    assert "second derivative at most 1 along every line" in repr(fit).splitlines()[2]


def test_the_gap_bounds_the_error_of_a_solver_that_stops_early(rng, monkeypatch):
    x, y, weights = sample(rng, 30)
    y *= 1000
    monkeypatch.setattr(interior_point, "_STEPS", 7)
    with pytest.warns(js.ConvergenceWarning):
        fit = js.fit(x, y, js.MultiConvex("convex"), weights=weights, L=0)
    exact = convex_fit(x, y / 1000, weights, 0) * 1000
    loss, least, distance = (
        np.average(error**2, weights=weights) for error in (y - fit(x), y - exact, exact - fit(x))
    )
    assert fit.status == js.Status.NOT_CONVERGED
    assert 1e-3 < distance <= loss - least <= fit.gap < 30 * (loss - least)


def assert_optimal(fit, x, y, weights, L):
    """The fit obeys all the n**2 constraints, and a generic solver finds none that is better."""
    planes = jax.tree.map(lambda a: np.array(a[0]), fit._curves.planes)
    reach = planes.x[:, None] - planes.x
    heights = planes.values + np.sum(
        reach * (planes.slopes - planes.curvature / 2 * reach), axis=-1
    )
    assert_allclose(heights.max(axis=1), planes.values, atol=1e-8)
    assert_allclose(fit(x), convex_fit(x, y, weights, L), atol=1e-4 * y.std())
    assert 0 <= fit.gap < 1e-8 * y.var()


@pytest.mark.slow
def test_a_working_set_finds_the_solution_of_all_the_constraints(rng):
    x, y, weights = sample(rng, 120)
    spike = y + 300 * (y == y.min())
    for values, L in (y, 0), (-y, 0), (-y, 30), (spike, 0), (rng.normal(size=120), 2):
        fit = js.fit(x, values, js.MultiConvex("convex"), weights=weights, L=L)
        assert_optimal(fit, x, values, weights, L)


@pytest.mark.optimised
@pytest.mark.slow
def test_a_long_eager_fit_shows_its_steps_and_a_traced_one_calls_no_host(rng, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 0)
    (x, y, _), shape = sample(rng, 1000), js.MultiConvex("convex")
    fit = js.fit(x, y, shape, L=0)
    assert re.search(r"MultiConvex: [1-9]\d* steps.*error \de", capsys.readouterr().err)
    assert fit.gap < 1e-8
    assert np.mean((fit(x) - 4 * np.sum((x - 0.5) ** 2, axis=1)) ** 2) < 0.004
    assert "callback" not in str(jax.make_jaxpr(lambda: js.fit(x, y, shape, L=0))())


@pytest.mark.slow
def test_a_long_path_shows_its_steps_too(rng, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.setattr(js.MultiConvex, "is_slow", lambda *_: True)
    js.fit_path(*sample(rng)[:2], [0, 1], js.MultiConvex("convex"))
    assert re.search(r"MultiConvex: [1-9]\d* steps", capsys.readouterr().err)


def test_predicts_at_no_points_under_jit(rng):
    x, y, weights = sample(rng)
    fit = js.fit(x, y, SHAPE, weights=weights, L=3)
    assert jax.jit(lambda points: fit(points))(x[:0]).shape == (0,)


def test_other_shapes_have_no_gap():
    with pytest.raises(AttributeError, match=r"Monotone has no gap.*MultiConvex"):
        _ = js.fit([1, 2, 3], [1, 3, 2], L=0).gap


def test_data_of_the_shape_are_reproduced_at_any_L_that_allows_it(rng):
    x, y, weights = sample(rng)
    bowl = np.sum(x**2, axis=1)
    for values, L in (bowl, 0), (np.exp(x @ [1, 2]), 0), (-bowl, 2.5), (y, 1e9):
        assert_allclose(js.fit(x, values, SHAPE, weights=weights, L=L)(x), values, atol=1e-7)


def test_is_feasible_and_no_worse_where_a_generic_solver_loses_accuracy(rng):
    x, y, weights = sample(rng)
    extremes = (x, y, 10 ** rng.uniform(-12, 0, len(y))), (x**4, np.r_[y[1:], 30], weights)
    for x, y, weights in extremes:
        fit = js.fit(x, y, SHAPE, weights=weights, L=0)
        sign, values = int(fit.direction), np.array(fit(x))
        planes = jax.tree.map(lambda a: np.array(a[0]), fit._curves.planes)
        heights = planes.values + np.sum((planes.x[:, None] - planes.x) * planes.slopes, axis=-1)
        assert_allclose(heights.max(axis=1), planes.values, atol=1e-10)
        theirs = sign * convex_fit(x, sign * y, weights, 0)
        assert np.average((y - values) ** 2 - (y - theirs) ** 2, weights=weights) < 1e-10


def test_each_slope_is_the_shortest_that_supports_the_fit(rng):
    x, y, weights = sample(rng)
    fit = js.fit(x, y, SHAPE, weights=weights, L=5)
    points, values, slopes, curvature = (np.array(a[0]) for a in fit._curves.planes)
    for i, slope in enumerate(slopes[: len(x)]):
        reach = points - points[i]
        slack = values - values[i] - reach @ slope + reach**2 @ curvature / 2
        assert slack.min() > -1e-10
        assert nnls(reach[slack < 1e-9].T, -slope)[1] < 1e-7


def test_the_prediction_plus_the_bowl_is_convex(rng):
    x, y, weights = sample(rng)
    fit = js.fit(x, y, SHAPE, weights=weights, L=3)
    unheld = dataclasses.replace(fit, shape=js.MultiConvex(extrapolation="planes"))
    within = rng.dirichlet(np.full(len(x), 0.03), (2, 2000)) @ x
    assert_allclose(fit(within), unheld(within), atol=1e-12)
    for surface, (a, b) in (fit, within), (unheld, rng.uniform(-3, 4, (2, 2000, 2))):
        points = np.stack([a, (a + b) / 2, b])
        g = fit.direction * surface(points) + 3 * np.sum(points**2, axis=-1) / 2
        assert np.diff(g, 2, axis=0).min() > -1e-10


def test_does_not_blow_up_at_the_edge(rng):
    around = grid(*[np.linspace(-0.2, 1.2, 90)] * 2)
    for _ in range(10):
        x, y, weights = sample(rng)
        # A high point just outside a low one: every supporting plane there is steep.
        x[:4], y[:2] = [[1.0001, 0.5], [1, 0.5], [1, 0], [1, 1]], [3, 1]
        fit = js.fit(x, y, SHAPE, weights=weights, L=0)
        assert fit.direction == 1
        assert fit(np.r_[around, [[np.inf, -1e300]]]).max() <= fit(x).max() + 1e-6
        assert fit(around).min() > y.min() - 0.5
    outside = around[Delaunay(x).find_simplex(around) < 0]
    unheld = dataclasses.replace(fit, shape=js.MultiConvex(extrapolation="planes"))
    assert unheld(outside).max() > 1000


def test_differentiates_in_new_points_and_refuses_the_rest(rng):
    x, y, weights = sample(rng)
    fit, points = js.fit(x, y, SHAPE, weights=weights, L=3), rng.uniform(-0.5, 1.5, (30, 2))
    differences = [(fit(points + h) - fit(points - h)) / 2e-7 for h in 1e-7 * np.eye(2)]
    assert_allclose(jax.jit(jax.grad(lambda t: fit(t).sum()))(points).T, differences, atol=1e-5)
    with pytest.raises(NotImplementedError, match="not in x, y, weights or L"):
        jax.grad(lambda y: js.fit(x, y, SHAPE, L=3)(x).sum())(y)


@pytest.mark.parametrize(
    ("size", "message"), [((12_001, 2), "at most 12,000 rows"), ((20, 11), "at most 10 columns")]
)
def test_refuses_a_size_past_its_limit(size, message):
    with pytest.raises(ValueError, match=message):
        js.fit(np.zeros(size), np.zeros(size[0]), SHAPE)


def test_lists_the_options_for_a_misspelt_one():
    with pytest.raises(ValueError, match="'auto', 'convex', 'concave'"):
        js.MultiConvex("increasing")
    with pytest.raises(ValueError, match="Did you mean 'planes'"):
        js.MultiConvex(extrapolation="plane")
