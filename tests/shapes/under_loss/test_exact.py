"""At a given L, a fit under any loss reaches the optimum that SciPy finds."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshape as js
from jaxshape._compile.dispatch import parallel_kernels
from tests.losses.oracles import LOSSES, cone, least_loss, mean_loss, responses, sum_of

ROWS = 40
SLOW = pytest.mark.slow


def rows(loss, seed, columns=()):
    """With ties, uneven weights, and weightless rows that hold nonsense."""
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 25, (ROWS, *columns)) / 25
    y = responses(loss, np.sin(5 * x).reshape(ROWS, -1).sum(axis=1), rng)
    return x, y, rng.uniform(0.2, 3, ROWS)


def fitted(x, y, weights, shape, loss, L):
    x, y, weights = np.r_[x[:2] + 7, x], np.r_[np.nan, -1e30, y], np.r_[0, 0, weights]
    fit = js.fit(x, y, shape, loss=loss, weights=weights, L=L)
    assert fit.converged
    return fit, np.asarray(fit.linear_predictor(x[2:]), float)


def assert_in_cone(x, values, order, L, direction, tolerance):
    knots, first = np.unique(x, return_index=True)
    differences = direction * values[first] - cone(knots, order, L, 1)[2]
    for k in range(1, order + 1):
        differences = np.diff(differences) / (knots[k:] - knots[:-k])
    assert differences.min() > -tolerance * 25**order


@pytest.mark.parametrize("name", LOSSES)
def test_a_chain_is_solved_exactly(name, kernel):
    loss = LOSSES[name]
    for seed, L in enumerate([0, 2, 20, -1]):
        x, y, weights = rows(loss, seed)
        fit, values = fitted(x, y, weights, js.Monotone(), loss, L)
        least = min(least_loss(loss, y, weights, *cone(x, 1, L, sign)) for sign in (1, -1))
        assert_allclose(mean_loss(loss, y, values, weights), least, rtol=1e-9)
        assert_in_cone(x, values, 1, L, int(fit.direction), 1e-14)


@pytest.mark.parametrize(
    ("name", "order"),
    [
        pytest.param(name, k, marks=() if (name, k) in {("quantile", 2), ("poisson", 2)} else SLOW)
        for name, k in [*itertools.product(LOSSES, [2]), ("quantile", 3), ("logistic", 3)]
    ],
)
def test_other_cones_end_within_their_duality_gap(name, order):
    loss = LOSSES[name]
    for seed, L in enumerate([0, 10, 300, -1]):
        x, y, weights = rows(loss, seed)
        values = fitted(x, y, weights, js.KMonotone(order, "negative"), loss, L)[1]
        least = least_loss(loss, y, weights, *cone(x, order, L, -1))
        gap = 1e-6 if name == "quantile" else 1e-9
        assert_allclose(mean_loss(loss, y, values, weights), least, rtol=gap)
        assert_in_cone(x, values, order, L, -1, 1e-12)


@SLOW
@pytest.mark.parametrize("rate", [6, 100])
def test_a_sketch_scores_each_L_nearly_as_the_exact_fit_does(rate, rng):
    loss, shape, train = js.Quantile(0.7), js.KMonotone(3, "positive"), np.arange(500) % 2 == 0
    x, Ls = rng.random(500), rate**3 * np.array([0.3, 1, 3])
    y = np.sin(rate * x) + 0.1 * rng.normal(size=500)
    scores = js.fit(x, y, shape, loss=loss, select=js.Mean(Ls), split=train).selection.scores
    exact = [js.fit(x, y, shape, loss=loss, weights=train, L=L)(x) for L in Ls]
    assert_allclose(scores, [mean_loss(loss, y, f, 1.0 * ~train) for f in exact], rtol=0.02)


@SLOW
@pytest.mark.parametrize("name", ["quantile", "huber", "logistic"])
@pytest.mark.parametrize("shape", [js.Monotone("decreasing"), js.Convex("concave")], ids=repr)
def test_float32_is_accurate_too(name, shape, float32):
    loss = LOSSES[name]
    for seed, L in enumerate([0, 10, 300]):
        x, y, weights = rows(loss, seed)
        values = fitted(x, y, weights, shape, loss, L)[1]
        least = least_loss(loss, y, weights, *cone(x, shape.order, L, -1))
        gap = 3e-3 if (name, shape.order) == ("quantile", 2) else 1e-5
        assert_allclose(mean_loss(loss, y, values, weights), least, rtol=gap)


@SLOW
@pytest.mark.parametrize("name", ["quantile", "logistic"])
def test_the_accelerators_kernels_solve_other_cones(name):
    loss, (x, y, weights) = LOSSES[name], rows(LOSSES[name], 0)
    with parallel_kernels(True):
        values = fitted(x, y, weights, js.Convex("concave"), loss, 5)[1]
    least = least_loss(loss, y, weights, *cone(x, 2, 5, -1))
    assert_allclose(mean_loss(loss, y, values, weights), least, rtol=1e-6)


@pytest.mark.parametrize(
    "name", ["logistic", *(pytest.param(n, marks=SLOW) for n in ("quantile", "huber"))]
)
def test_a_sum_ends_within_its_duality_gap(name):
    loss, shape = LOSSES[name], js.Additive([js.Monotone(), js.Linear()])
    for seed, L in enumerate([0, 3]):
        x, y, weights = rows(loss, seed, (2,))
        fit, values = fitted(x, y, weights, shape, loss, [L, 0])
        line = x[:, 1:], np.zeros((ROWS, 0)), 0
        least = min(
            least_loss(loss, y, weights, *sum_of(cone(x[:, 0], 1, L, s), line)) for s in (1, -1)
        )
        gap = 1e-3 if name == "quantile" else 1e-8
        assert_allclose(mean_loss(loss, y, values, weights), least, rtol=gap)
        assert_allclose(fit.intercept + fit.components(x).sum(axis=1), values, atol=1e-12)


@SLOW
def test_an_exact_constrained_fit_has_its_bounds_on_the_scale_of_y():
    loss, (x, y, weights) = js.Poisson(), rows(js.Poisson(), 0)
    shape = js.Constrained("decreasing", lower=8, upper=9, smooth=False)
    free = js.fit(x, y, js.Monotone("decreasing"), weights=weights, L=0)(x)
    assert free.min() < 8 < 9 < free.max()
    fit = js.fit(x, y, shape, loss=loss, weights=weights)
    assert_allclose(fit(x), np.clip(free, 8, 9), rtol=1e-6)
    assert fit.shape == shape


@pytest.mark.slow
def test_of_several_best_medians_the_midpoint_is_taken(kernel, precision):
    for loss in js.Quantile(0.5), js.Huber(0.5):
        assert_allclose(js.project.isotonic([9, 7, 3, 1], loss=loss), 5, rtol=1e-5)
    tenth = js.project.isotonic(np.arange(10.0)[::-1], loss=js.Quantile(0.1))
    assert_allclose(tenth, 0.5)


def test_isotonic_quantiles_match_brute_force():
    rng = np.random.default_rng(0)
    y, weights = rng.integers(0, 4, (30, 5)), rng.integers(0, 3, (30, 5))
    weights[:, 2] = 1
    loss, options = (
        js.Quantile(0.25),
        np.array(list(itertools.combinations_with_replacement(range(4), 5))),
    )
    found = js.project.isotonic(y, weights, increasing=False, loss=loss)
    for own, values, w in zip(y, found, weights, strict=True):
        costs = np.array([mean_loss(loss, own, option[::-1], w) for option in options])
        best = options[costs < costs.min() + 1e-12, ::-1]
        assert_allclose(values[w > 0], ((best.min(axis=0) + best.max(axis=0)) / 2)[w > 0])
        assert (np.diff(values) <= 0).all()


@pytest.mark.parametrize("name", LOSSES)
def test_the_isotonic_projection_takes_every_loss(name):
    loss, x = LOSSES[name], np.arange(ROWS, dtype=float)
    _, y, weights = rows(loss, 1)
    found = np.asarray(js.project.isotonic(y, weights, loss=loss))
    least = least_loss(loss, y, weights, *cone(x, 1, 0, 1))
    assert_allclose(mean_loss(loss, y, loss.link(found), weights), least, rtol=1e-9)


def test_a_bad_member_of_a_batch_is_void_alone():
    def project(y, level):
        return js.project.isotonic(y, loss=js.Quantile(level))

    found = jax.vmap(project)(np.array([[2.0, 1], [2, 1], [np.nan, 1]]), np.array([0.9, 1.5, 0.9]))
    assert_allclose(found, [[2, 2], [np.nan] * 2, [np.nan] * 2])
