import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from jaxshape._solvers.spline import active_set
from jaxshape.project import convex, k_monotone
from tests import compiled
from tests.splines import by_nnls, exactly

N = 24


def noisy(rng, *batch):
    x = rng.random((*batch, N))
    return x, np.exp(3 * x) / 9 + 0.1 * rng.normal(size=x.shape), rng.uniform(0.5, 2, x.shape)


def reference(x, y, k, weights, solver=exactly):
    """At the rows of positive weight."""
    x, y, weights = x[weights > 0], y[weights > 0], weights[weights > 0]
    points, group = np.unique(x, return_inverse=True)
    total = np.bincount(group, weights)
    means = np.bincount(group, weights * y) / total
    return (means if len(points) <= k else solver(points, means, k, total))[group]


@pytest.mark.parametrize("k", [2, 3])
def test_agrees_with_nnls_on_shuffled_x_with_ties(rng, k):
    for _ in range(20):
        x, y, weights = noisy(rng)
        x[:5] = x[5:10]
        expected = reference(x, y, k, weights, by_nnls)
        assert_allclose(k_monotone(x, y, k, weights), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("k", [2, 3])
@settings(max_examples=150)
@given(
    arrays(float, N, elements=st.integers(0, 30), fill=st.nothing()),
    arrays(float, N, elements=st.integers(-2, 2)),
    arrays(float, N, elements=st.sampled_from([0, 1, 1, 3, 1e-8])),
)
def test_small_integers_with_their_many_degenerate_cases(k, x, y, weights):
    weights[13] = 1
    result = np.asarray(k_monotone(x, y, k, weights))
    assert_allclose(result[weights > 0], reference(x, y, k, weights), rtol=0, atol=1e-9)
    assert np.isfinite(result).all()


def test_weightless_rows_are_ignored_and_take_the_curve_at_their_x(rng):
    x, y, weights = noisy(rng)
    x[:5], y[:5], weights[:5] = [0.5, -np.inf, 7, np.nan, x[9]], np.nan, 0
    result, order = np.asarray(convex(x, y, weights)), 5 + np.argsort(x[5:])
    assert_allclose(result[5:], reference(x, y, 2, weights), atol=1e-12)
    expected = np.interp([0.5, -1, 7, -1, x[9]], x[order], result[order])
    assert_allclose(result[:5], expected, atol=1e-12)


def test_units_and_dates_do_not_matter(rng):
    _, y, weights = noisy(rng)
    x = rng.permutation(100)[:N]
    expected = convex(x, y, weights)
    assert_allclose(convex(1e-200 * x, 1e200 * y, 1e-90 * weights) / 1e200, expected, atol=1e-12)
    assert_allclose(convex(np.datetime64("2024-01-01") + x, y, weights), expected, atol=1e-12)


def test_float32_keeps_unix_timestamps(rng, float32):
    _, y, weights = noisy(rng)
    x = 60.0 * rng.permutation(100)[:N]
    result = convex(1.7e9 + x, y, weights)
    assert result.dtype == np.float32
    assert_allclose(result, reference(x, y, 2, weights), atol=1e-5)


@pytest.mark.slow
def test_jit_of_vmap_over_batch_axes_voids_only_bad_members(rng):
    x, y, weights = noisy(rng, 4)
    y = np.stack([y, -y], axis=1)
    x[1, 2], y[2, 1, 5], weights[3, 0] = np.nan, np.inf, -1
    results = np.asarray(jax.jit(jax.vmap(convex))(x, y, weights))
    for i, j in (0, 0), (0, 1), (2, 0):
        assert_allclose(results[i, j], convex(x[i], y[i, j], weights[i]), atol=1e-12)
    assert_array_equal(np.isnan(results).mean(axis=-1), [[0, 0], [1, 1], [0, 1], [1, 1]])


@pytest.mark.slow
def test_grad_matches_differences(rng):
    x, y, weights = noisy(rng)
    x[:3], used, step = x[3:6], np.arange(N) != 7, 1e-6
    cotangent, dy, dweights = rng.normal(size=(3, N))

    def total(y, weights):
        return cotangent @ k_monotone(x, y, 3, weights * used)

    by_y, by_weights = jax.jit(jax.grad(total, (0, 1)))(y, weights)
    ahead, behind = (total(y + h * dy, weights + h * dweights) for h in (step, -step))
    assert_allclose(by_y @ dy + by_weights @ dweights, (ahead - behind) / (2 * step), atol=1e-7)


def test_a_derivative_in_x_is_refused(rng):
    x, y, _ = noisy(rng)
    with pytest.raises(NotImplementedError, match="stop_gradient"):
        jax.eval_shape(jax.grad(lambda x: convex(x, y).sum()), x)


@pytest.mark.slow
def test_lowers_for_accelerators_with_its_gradient(rng):
    x, y, weights = noisy(rng, 2)
    gradient = jax.grad(lambda y, weights: jnp.sum(convex(x, y, weights) ** 2), (0, 1))
    compiled.assert_lowers_for_accelerators(gradient, y, weights)


def test_stopping_early_warns_and_leaves_a_convex_fit(monkeypatch):
    monkeypatch.setattr(active_set, "MOST_ROUNDS", 2)
    # A size of its own, in a JAX array, which is not padded: no other test meets this program.
    x = jnp.arange(13.0)
    with pytest.warns(js.ConvergenceWarning, match="iteration limit") as caught:
        result = convex(x, x**2)
    assert caught[0].filename == __file__
    assert np.count_nonzero(np.diff(result, 2) > 1e-9) == 1
    assert np.diff(result, 2).min() > -1e-9


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"k": 0}, ValueError, "k must be at least 1"),
        ({"k": 6}, ValueError, "k must be at most 5"),
        ({"k": 2.0}, TypeError, "k must be a Python int"),
        ({"x": np.ones(3)}, ValueError, "Unequal lengths"),
        ({"x": []}, ValueError, "x is empty"),
        ({"x": ["a"] * N}, TypeError, "x holds text"),
        ({"x": np.r_[0, np.nan, np.ones(N - 2)]}, ValueError, "x has 1 value .* row 1"),
        ({"y": np.r_[np.ones(N - 1), np.inf]}, ValueError, "y has 1 value .* row 23"),
        ({"weights": -np.ones(N)}, ValueError, "weights has 24 values that are negative"),
        ({"weights": np.zeros(N)}, ValueError, "weights are all zero"),
    ],
)
def test_bad_input_is_named(rng, change, error, message):
    arguments = dict(zip(("x", "y", "weights"), noisy(rng), strict=True), k=2) | change
    with pytest.raises(error, match=message):
        k_monotone(**arguments)
