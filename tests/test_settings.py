"""Everything works under the JAX settings that users choose: strict promotion, and other keys."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from tests.entry_points import CALLS, arguments, floats_of, forms, traced_strictly


@pytest.fixture
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_every_call_under_strict_promotion(name, float32):
    """`test_accelerators` does the same in float64."""
    assert floats_of(traced_strictly(name)) == {np.dtype(np.float32)}


@pytest.mark.slow
def test_a_derivative_that_is_taken_after_tracing_is_strict_too(strict):
    x, y, w, _ = forms(0)

    @jax.jit
    def total(y, w, x):
        return (
            js.fit(x, y, weights=w, select=js.Mean([0, 1]))(x).sum()
            + js.project.convex(x, y, w).sum()
        )

    assert jax.eval_shape(jax.grad(total, (0, 1)), y, w, x)[1].shape == w.shape


def test_eager_calls_on_host_data_are_strict_too(strict, float32):
    fit = js.fit_path([0, 1], [2, 0], [0, 1], js.Monotone("increasing"), weights=[1, 1])
    assert_allclose(fit([0, 1]), [[1, 1], [1.5, 0.5]])
    assert fit.converged.all()
    assert "OK" in repr(fit)
    rows = jnp.array([[3, 1, 2], [1, 2, 3]])
    assert_allclose(js.project.isotonic(rows, [1, 1, 1], upper=2), [[2, 2, 2], [1, 2, 2]])


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
@pytest.mark.slow
def test_typed_and_raw_keys_give_the_same_split(impl):
    x, y, _, _ = arguments(0)
    first, second = (js.fit(x, y, key=jax.random.key(seed, impl=impl)).L for seed in (1, 2))
    assert first != second
    raw = js.fit(x, y, key=jax.random.key_data(jax.random.key(1, impl=impl))).L
    assert raw == first
    with jax.default_prng_impl(impl):
        types = jax.eval_shape(lambda key: js.fit(x, y, key=key).L, jax.random.PRNGKey(1))
    assert types.shape == ()


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_each_member_of_a_batch_draws_from_its_own_key(impl):
    density = js.fit_density([0.0, 1.0], L=2, direction="increasing")
    keys = jax.random.split(jax.random.key(0, impl=impl), 3)
    together = jax.vmap(lambda key: density.sample(key, 4))(keys)
    assert_array_equal(together, [density.sample(key, 4) for key in keys])
    assert len(np.unique(together)) == 12
