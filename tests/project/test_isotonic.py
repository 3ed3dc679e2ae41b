import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import isotonic_regression, lsq_linear

from jaxshape.project import isotonic
from tests import compiled
from tests.marks import parallel_is_slow

pytestmark = pytest.mark.optimised

TOLERANCE = {np.float32: 2e-6, np.float64: 1e-11}


def scipy_isotonic(y, weights=None, **options):
    """SciPy's blocks. Its running sums drift by 2e-11 over 10^6 terms, so they are redone."""
    y = np.asarray(y, float)
    weights = np.ones_like(y) if weights is None else np.asarray(weights, float)
    edges = isotonic_regression(y, weights=weights, **options).blocks
    means = np.add.reduceat(weights * y, edges[:-1]) / np.add.reduceat(weights, edges[:-1])
    return np.repeat(means, np.diff(edges))


def hard_cases(rng, n):
    t = np.linspace(0, 1, n)
    yield "noisy", t + 0.1 * rng.normal(size=n), np.ones(n)
    yield "decreasing", 2 - t, np.full(n, 0.1)
    yield "convex", (t - 0.3) ** 2, np.ones(n)
    yield "last outlier", np.r_[t[1:], -n / 4], np.ones(n)
    yield "first outlier", np.r_[n / 4, t[1:]], np.ones(n)
    yield "weights over 12 decades", t + 0.1 * rng.normal(size=n), 10 ** rng.uniform(-6, 6, n)


@pytest.mark.parametrize(
    "n", [1000, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 3, 10**6))]
)
def test_agrees_with_scipy(kernel, precision, rng, n):
    for name, y, weights in hard_cases(rng, n):
        y, weights = y.astype(precision), weights.astype(precision)
        result, expected = isotonic(jnp.asarray(y), weights), scipy_isotonic(y, weights)
        assert result.dtype == precision
        assert_allclose(result, expected, rtol=0, atol=TOLERANCE[precision], err_msg=name)
        assert (np.diff(result) >= 0).all()


@pytest.mark.parametrize("n", [1, 9, 17, 64])
@pytest.mark.slow
def test_short_sequences_without_weights(precision, rng, n):
    cases = [y for _, y, _ in hard_cases(rng, n)] + [*rng.integers(0, 3, (30, n))]
    y = np.array([*cases, np.full(n, 0.1), np.sort(rng.normal(size=n))], precision)
    result = isotonic(jnp.asarray(y))
    assert_allclose(result, [*map(scipy_isotonic, y)], rtol=0, atol=TOLERANCE[precision])
    assert (np.diff(result) >= 0).all()
    assert_array_equal(result[-2:], y[-2:])


@pytest.mark.parametrize("n", [7, 10**6])
@pytest.mark.slow
def test_decreasing_without_weights(kernel, precision, rng, n):
    y = (np.linspace(1, 0, n) + 0.1 * rng.normal(size=n)).astype(precision)
    expected = scipy_isotonic(y, increasing=False)
    assert_allclose(
        isotonic(jnp.asarray(y), increasing=False), expected, rtol=0, atol=TOLERANCE[precision]
    )


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=200)
@given(
    arrays(float, 24, elements=st.integers(-4, 4), fill=st.nothing()),
    arrays(float, 24, elements=st.sampled_from([0, 0, 1, 3, 1e-9, 1e3]), fill=st.nothing()),
)
@pytest.mark.slow
def test_weightless_rows_take_the_value_before_them(kernel, y, weights):
    weights[13] = 1
    used = weights > 0
    expected = scipy_isotonic(y[used], weights[used])[np.maximum(np.cumsum(used) - 1, 0)]
    assert_allclose(isotonic(np.where(used, y, np.nan), weights), expected, atol=1e-11)


@parallel_is_slow
def test_long_runs_of_weightless_rows(kernel, rng):
    y = np.linspace(0, 1, 1000) + 0.1 * rng.normal(size=1000)
    used = np.repeat(np.arange(40) % 3 == 1, 25)
    expected = scipy_isotonic(y[used])[np.maximum(np.cumsum(used) - 1, 0)]
    assert_allclose(isotonic(y, used), expected, atol=1e-12)


@pytest.mark.parametrize("scale", [1e-30, 3e37])
@pytest.mark.slow
def test_extreme_scales_in_float32(kernel, float32, rng, scale):
    y, weights = rng.uniform(5, 9, 1000), rng.random(1000)
    result = isotonic(y * scale, weights * scale**2)
    assert_allclose(np.float64(result) / scale, scipy_isotonic(y, weights), rtol=1e-6)


@pytest.mark.slow
def test_bounds_solve_the_bounded_problem(rng):
    y = np.linspace(-2, 2, 30) + rng.normal(size=30)
    steps = np.tril(np.ones((30, 30)))
    above = lsq_linear(steps, y, (np.r_[-0.5, np.zeros(29)], np.inf), method="bvls").x
    assert_allclose(isotonic(y, lower=-0.5), steps @ above, atol=1e-10)
    assert_allclose(isotonic(-y, upper=0.5, increasing=False), -steps @ above, atol=1e-10)
    each = isotonic(y, lower=-0.5, upper=[[0.0], [np.inf]])
    assert_allclose(each, np.minimum(steps @ above, [[0], [np.inf]]), atol=1e-10)


@pytest.mark.slow
def test_batches_and_nested_vmap(kernel, rng):
    y, weights = rng.normal(size=(2, 3, 40)), rng.random((3, 40))
    expected = [[scipy_isotonic(*pair) for pair in zip(ys, weights, strict=True)] for ys in y]
    assert_allclose(isotonic(y, weights), expected, atol=1e-12)
    nested = jax.vmap(jax.vmap(isotonic, (1, 0)), (0, None))
    assert_allclose(jax.jit(nested)(y.swapaxes(1, 2), weights), expected, atol=1e-12)
    assert_allclose(jax.vmap(isotonic, (None, 0))(y[0, 1], weights)[1], expected[0][1], atol=1e-12)
    assert isotonic(np.zeros((0, 4))).shape == (0, 4)


@pytest.mark.slow
def test_jvp_and_vjp_to_second_order(rng):
    y, weights = np.linspace(0, 2, 20) + rng.normal(size=(2, 20)), rng.uniform(1, 2, 20)
    project = jax.jit(lambda y, weights, upper: isotonic(y, weights, upper=upper))
    options = {"eps": 1e-6, "atol": 1e-5, "rtol": 1e-5}
    check_grads(project, (y, weights, 1.5), order=1, **options)
    slope = jax.jit(jax.grad(lambda weights: jnp.sum(project(y, weights, 1.5) ** 3)))
    check_grads(slope, (weights,), order=1, modes=["fwd"], **options)


@pytest.mark.slow
def test_vmap_of_grad_is_the_block_average(kernel):
    y = jnp.array([[1.0, 3, 2, 4], [3, 2, np.nan, 1]])
    weights = jnp.array([[1.0, 1, 3, 1], [1, 1, 0, 2]])
    by_y, by_weight = jax.vmap(jax.grad(lambda *a: isotonic(*a)[1], (0, 1)))(y, weights)
    assert_allclose(by_y, [[0, 0.25, 0.75, 0], [0.25, 0.25, 0, 0.5]])
    assert_allclose(by_weight, np.array([[0, 0.75, -0.25, 0], [1.25, 0.25, 0, -0.75]]) / 4)


@pytest.mark.slow
def test_grad_of_a_long_block_is_accurate_and_takes_linear_memory(float32):
    n = 10**6
    gradient = jax.grad(lambda y: 0.1 * isotonic(y).sum())
    y = jnp.linspace(1, 0, n)
    assert_allclose(jax.jit(gradient)(y), 0.1, rtol=1e-4)
    assert compiled.scratch_bytes(gradient, y) < 100 * n


@pytest.mark.slow
def test_only_the_bad_batch_member_turns_nan(kernel):
    y, weights = np.tile([2.0, 1, 3], (6, 1)), np.ones((6, 3))
    y[1, 0], y[2, 2], weights[3, 1], weights[4], weights[5, 0] = np.nan, np.inf, -1, 0, np.nan
    result = jax.jit(isotonic)(y, weights)
    assert_array_equal(result[0], [1.5, 1.5, 3])
    assert np.isnan(result[1:]).all()


@pytest.mark.parametrize(
    ("y", "options", "error", "message"),
    [
        ([1, np.nan, np.inf], {}, ValueError, "y has 2 values .* first in row 1. Drop"),
        ([[1, 2], [3, np.nan]], {}, ValueError, r"first at index \(1, 1\)"),
        ([1, 2, 3], {"weights": [1, 1]}, ValueError, "Unequal lengths"),
        ([1, 2, 3], {"weights": [1, -1, 1]}, ValueError, "weights has 1 value that is negative"),
        ([1, 2, 3], {"weights": [0, 0, 0]}, ValueError, "weights are all zero"),
        (np.ones((2, 3)), {"weights": np.ones((3, 3))}, ValueError, "do not broadcast"),
        ([1, 2, 3], {"lower": 2, "upper": 1}, ValueError, "lower <= upper"),
        ([1, 2, 3], {"lower": np.nan}, ValueError, "lower <= upper"),
        ([1, 2, 3], {"lower": [0, 1, 2]}, ValueError, "lower must be a number"),
        ([1, 2, 3], {"increasing": "no"}, TypeError, "increasing must be True or False"),
        ([], {}, ValueError, "y is empty"),
        (1.0, {}, ValueError, "y is a single number"),
    ],
)
def test_bad_input(y, options, error, message):
    with pytest.raises(error, match=message):
        isotonic(y, **options)


@pytest.mark.slow
def test_cpu_loops_stay_native_under_nested_vmap(precision):
    y = jax.ShapeDtypeStruct((2, 3, 10**6), precision)
    nested = jax.vmap(jax.vmap(isotonic))
    assert all(is_native for is_native, _ in compiled.innermost_loops(nested, y, y))
    compiled.assert_scalar_loops_are_fast(nested, y, y, rows=10**6)


def test_lowers_for_accelerators():
    y = jnp.ones((3, 100))
    compiled.assert_lowers_for_accelerators(jax.vmap(jax.grad(lambda y: isotonic(y, y)[0])), y)
