"""The derivative of a fit that chooses something matches finite differences, or is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshape as js
from tests.reference import noisy_zigzag

UP, RISING = js.Monotone("increasing"), js.Constrained("increasing")
POINTS = np.linspace(0, 1, 41)


@pytest.mark.parametrize("argument", [0, 1, 2], ids=["x", "y", "weights"])
@pytest.mark.parametrize(
    ("estimate", "options"),
    [
        (js.fit, {}),
        (js.fit, {"shape": js.Convex(), "split": js.Holdout()}),
        (js.fit, {"select": js.MedianOfMeans()}),
        (js.fit, {"shape": RISING}),
        (js.fit, {"shape": js.Auto((1,), repeats=1)}),
        (js.fit_density, {}),
        (js.confidence_interval, {"at": 0.5}),
    ],
    ids=["default", "holdout", "median", "smooth", "auto", "density", "interval"],
)
def test_a_choice_that_moves_with_the_data_is_refused(rng, estimate, options, argument):
    x, y = noisy_zigzag(rng, 50)

    def result(x, y, weights):
        rows = (x + y,) if estimate is js.fit_density else (x, y)
        return sum(
            a.sum() for a in jax.tree.leaves(estimate(*rows, weights=weights, **options)) if a.ndim
        )

    with pytest.raises(TypeError, match=r"give (all of )?L"):
        jax.grad(result, argument)(x, y, np.ones(50))


@pytest.mark.parametrize(
    ("predict", "message"),
    [
        (lambda a, x: js.fit(x, x[:, 0], L=[a, None])(x), "give all of L"),
        (lambda a, x: js.fit(x, x[:, 0], select=js.Mean(a * jnp.arange(2)))(x), "give all of L"),
        (lambda a, x: js.fit(x, a * x[:, 0], js.MultiIndex(), L=1)(x), "indices move"),
        (lambda a, x: js.fit(a * x[:, 0], x[:, 1], RISING, L=1)(0.5), r"stop_gradient\(x\)"),
    ],
    ids=["part of L", "candidates", "indices", "knots"],
)
def test_what_would_count_as_a_constant_is_refused(rng, predict, message):
    x = rng.random((50, 2))
    with pytest.raises((TypeError, NotImplementedError), match=message):
        jax.eval_shape(jax.grad(lambda a: predict(a, x).sum()), 1.0)


def test_a_lines_edge_values_move_with_the_x_that_it_is_fitted_to(rng):
    (x, y), step = noisy_zigzag(rng, 50), rng.normal(size=50)

    @jax.jit
    def values(x):
        return jax.jvp(lambda x: js.fit(x, y, js.Linear())([-1, 0.5, 2]), (x,), (step,))

    ahead, behind = (values(x + h * step)[0] for h in (1e-6, -1e-6))
    assert_allclose(values(x)[1], (ahead - behind) / 2e-6, atol=1e-7)


@pytest.mark.slow
def test_a_fit_that_is_refused_one_still_has_a_derivative_in_its_new_points(rng):
    x, y = noisy_zigzag(rng, 50)
    slope = jax.grad(jax.jit(lambda t, y: js.fit(x, y, UP)(t)))(0.3, y)
    assert_allclose(slope, js.fit(x, y, UP).derivative(0.3), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        # So large an L is restrained in the wider gaps, by a share of the range of y.
        (UP, {"select": js.Mean([100, 300])}),
        (js.Categorical(), {}),
    ],
    ids=["candidates", "factor"],
)
def test_a_choice_from_a_list_has_the_derivative_of_finite_differences(rng, shape, options):
    (x, y), weights = noisy_zigzag(rng, 2, 50), rng.uniform(0.5, 2, (2, 50))
    x, points = (x, POINTS) if shape == UP else (np.floor(5 * x), np.arange(5))
    steps, direction = rng.normal(size=(2, 2, 50)), rng.normal(size=len(points))

    @jax.jit
    @jax.value_and_grad
    def total(data):
        fits = jax.vmap(lambda x, y, w: js.fit(x, y, shape, weights=w, **options))(x, *data)
        return jnp.sum(fits(points) @ direction)

    ahead, behind = (total(np.stack([y, weights]) + h * steps)[0] for h in (1e-6, -1e-6))
    gradient = total(np.stack([y, weights]))[1]
    assert_allclose(np.vdot(gradient, steps), (ahead - behind) / 2e-6, rtol=1e-6)
