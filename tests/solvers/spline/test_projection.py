"""The solver behind the projections and the shapes, against 200-digit arithmetic."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space

import jaxshape as js
from jaxshape._compile.dispatch import parallel_kernels
from jaxshape._solvers.spline import active_set, active_set_parallel
from jaxshape._solvers.spline.active_set_parallel import Knots
from jaxshape._solvers.spline.message_passing import AnyOrder
from jaxshape._solvers.spline.pieces import Pieces
from jaxshape._solvers.spline.projection import Spline, SplineProblem
from tests import compiled
from tests.marks import float32_is_slow
from tests.splines import by_nnls, exactly

pytestmark = pytest.mark.optimised

# Each order is compiled at one size, and smaller data are padded to it.
SIZE = {1: 64, 2: 10**5, 3: 10**4, 4: 10**4, 5: 64}
TOLERANCE = {np.float32: 1e-3, np.float64: 1e-9}


@functools.partial(jax.jit, static_argnames="k")
def _solve(x, y, weights, count, L, direction, start, k):
    fit = SplineProblem.of(x, y, weights, count, k).solve(L, direction, start)
    return fit, fit.spline(x)


def attempt(x, y, k, weights=None, L=0.0, direction=1, start=None, size=None):
    n, dtype = len(x), x.dtype.type
    pad = (0, (size or SIZE[k]) - n)
    weights = np.ones_like(x) if weights is None else weights
    data = np.pad(x, pad, "edge"), np.pad(y, pad), np.pad(weights, pad), np.int32(n)
    if start is None:
        form = jax.eval_shape(lambda: SplineProblem.of(*data, k).blank())
        start = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), form)
    return jax.device_get(_solve(*data, dtype(L), np.int32(direction), start, k))


def solve(x, *args, **options):
    """The values and the spline, once checked to have converged and to agree with each other."""
    (fit, predicted), n = attempt(x, *args, **options), len(x)
    assert fit.status == js.Status.OK
    assert_close(predicted[:n], fit.values[:n])
    return fit.values[:n], fit.spline


def assert_close(result, expected, name=""):
    tolerance = TOLERANCE[result.dtype.type] * max(1, np.abs(expected).max())
    assert_allclose(result, expected, rtol=0, atol=tolerance, err_msg=name)


def starts(spline):
    return spline.pieces.starts[: spline.pieces.count]


def assert_exact(cases, k, dtype, **options):
    for name, x, y, weights, L in cases:
        x, rows = np.unique(x.astype(dtype), return_index=True)
        y, weights = y[rows].astype(dtype), weights[rows].astype(dtype)
        values, spline = solve(x, y, k, weights, L, **options)
        assert_close(values, exactly(x, y, k, weights, L, starts(spline)), name)


def designs(rng, n, k):
    x, noise, ones = np.sort(rng.random(n)), 0.1 * rng.normal(size=n), np.ones(n)
    yield "random", x, np.sin(8 * x) + noise, ones, 8.0**k
    x = np.sort(rng.choice(rng.random(12), n) + 1e-4 * rng.random(n))
    yield "clustered", x, x**k + noise, ones, 0


def hard_cases(rng, n, k, dtype):
    x, noise, ones = np.sort(rng.random(n)), 0.1 * rng.normal(size=n), np.ones(n)
    decades, clean = 10 ** rng.uniform(-12, 0, n), np.exp(2 * x) / 8
    yield "noisy", x, clean + noise, ones, 0
    yield "noise-free", x, clean, ones, 0
    yield "the wrong way", x, -clean, ones, 0
    yield "last outlier", x, np.r_[noise[1:] / 1e6, 1], ones, 0
    yield "weights over 12 decades", x, clean + noise, decades, 0
    yield "the same, noise-free", x, clean, decades, 0
    yield "L = -1e9", x, noise, ones, -1e9
    close = x.astype(dtype)
    close[0], close[-1] = np.nextafter(close[1], dtype(0)), np.nextafter(close[-2], dtype(1))
    yield "one ulp at the ends", close, np.r_[(-1) ** k, noise[2:], 1], ones, 0
    spread = np.sort(np.exp(2 * rng.normal(size=n)))
    yield "log-normal", spread / spread[-1], noise, ones, 0
    yield "L = 1e9", x, noise, ones, 1e9
    if dtype == np.float64:
        yield "the same weights, many knots", x, noise, decades, 20.0**k
        yield "log-normal, mirrored", -spread[::-1] / spread[-1], noise, ones, 0
        yield from designs(rng, n, k)


@pytest.mark.parametrize("k", [2, 3, 4])
@pytest.mark.slow
def test_is_optimal_at_large_n(precision, rng, k):
    assert_exact(designs(rng, SIZE[k], k), k, precision)


@pytest.mark.parametrize("k", [2, 3, 4])
@float32_is_slow
def test_hard_cases(precision, rng, k):
    assert_exact(hard_cases(rng, 40, k, precision), k, precision)


@pytest.mark.parametrize("k", [1, 5])
@pytest.mark.slow
def test_hard_cases_at_the_extreme_orders(rng, k):
    assert_exact(hard_cases(rng, 40, k, np.float64), k, np.float64)


@pytest.mark.parametrize(
    ("k", "dtype"),
    [
        (1, np.float64),
        *(pytest.param(k, np.float32, marks=pytest.mark.slow) for k in (2, 3)),
        *(pytest.param(k, np.float64, marks=pytest.mark.slow) for k in (2, 4)),
    ],
)
def test_accelerator_kernels(rng, k, dtype):
    with parallel_kernels(True), jax.enable_x64(dtype == np.float64):
        assert_exact(hard_cases(rng, 40, k, dtype), k, dtype, size=500)
        assert_exact(designs(rng, 500, k), k, dtype, size=500)


def test_the_accelerators_convex_kernel_from_any_start_and_on_few_points(rng):
    start = None
    for n in 1, 2, 3, 4, 30, 30, 200:
        x = np.sort(rng.random(n))
        for L, direction, noise in (1e6, 1, 0.1), (0, 1, 0), (25, -1, 0), (24, -1, 0), (-3, 1, 0.1):
            y, weights = np.sin(5 * x) + noise * rng.normal(size=n), rng.uniform(0.1, 1, n)
            with parallel_kernels(True):
                values, start = solve(x, y, 2, weights, L, direction, start, size=500)
            expected = y if n < 3 else direction * by_nnls(x, direction * y, 2, weights, L)
            assert_allclose(values, expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_agrees_with_nnls_in_both_directions_from_any_start(rng, k):
    x, start = np.sort(rng.random(30)), None
    for L, direction in (0, 1), (5.0**k, 1), (5.0**k, -1), (-3, -1), (20.0**k, 1):
        y, weights = np.sin(5 * x) + 0.1 * rng.normal(size=30), rng.uniform(0.1, 1, 30)
        values, start = solve(x, y, k, weights, L, direction, start)
        expected = direction * by_nnls(x, direction * y, k, weights, L)
        assert_allclose(values, expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("k", [2, 3, 4])
def test_data_in_the_cone_come_back_unchanged(precision, rng, k):
    n = SIZE[k]
    for x in np.linspace(0, 1, n), rng.random(n):
        x = np.unique(x.astype(precision))
        flat = (x - 0.3) ** (k - 1)
        for y in np.ones_like(x), flat, np.maximum(x - 0.3, 0) ** (k - 1), np.exp(2 * x) / 8:
            assert_close(solve(x, y, k)[0], y)
        assert_close(solve(x, -(x**k), k, L=math.factorial(k))[0], -(x**k))
        if (precision, k) == (np.float32, 3):
            # That search is in float64, and would find the true knots of a rounded parabola.
            x = np.unique(np.round(x * 2**11)) / 2**11
            flat = (x - 0.25) ** 2
        assert len(starts(solve(x, flat, k)[1])) == 1


def test_a_knot_at_every_point_and_a_huge_L_leave_y_as_it_is(rng):
    x, y = np.linspace(0, 1, SIZE[2]), rng.uniform(-1, 1, SIZE[2])
    values, spline = solve(x, y, 2, L=1e15)
    assert_array_equal(starts(spline), np.arange(len(x) - 1))
    assert_allclose(values, y, rtol=0, atol=1e-15)


@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_k_points_or_fewer_are_interpolated(rng, k):
    for n in range(1, k + 1):
        x, y, t = np.sort(rng.random(n)), rng.normal(size=n), rng.random(5)
        values, spline = solve(x, y, k, L=3.0)
        assert_allclose(values, y, atol=1e-12)
        if n < k:
            expected = np.polyval(np.linalg.solve(np.vander(x), y), np.clip(t, x[0], x[-1]))
            assert_allclose(jax.jit(lambda s, t: s(t))(spline, t), expected, atol=1e-9)


@pytest.mark.parametrize("k", [3, 4])
def test_the_curve_stays_tame_beside_two_close_end_points(rng, k):
    x = np.r_[0, 1e-9, np.linspace(0.1, 0.9, 20), 1 - 1e-9, 1]
    y = np.r_[(-1) ** k, 0.01 * rng.normal(size=22), 1]
    curve = jax.jit(lambda s, t: s(t))(solve(x, y, k)[1], np.linspace(x[1], x[-2], 500))
    assert np.abs(curve).max() < 0.1


def test_what_float32_flags_float64_mostly_cures_and_otherwise_flags_too(rng):
    cured = []
    for _ in range(60):
        x = np.unique(np.float32(rng.choice(rng.random(4), 200) + 1e-5 * rng.random(200)))
        y = np.float32(x**4 + 0.1 * rng.normal(size=len(x)))
        with jax.enable_x64(False):
            status = attempt(x, y, 4)[0].status
        if status == js.Status.NOT_CONVERGED:
            fit, _ = attempt(np.float64(x), np.float64(y), 4)
            cured.append(fit.status == js.Status.OK)
            if cured[-1]:
                expected = exactly(x, y, 4, guess=starts(fit.spline))
                assert_allclose(fit.values[: len(x)], expected, rtol=0, atol=1e-7)
    assert sum(cured) > len(cured) / 2


@pytest.mark.slow
def test_careful_rounds_alone_find_the_same_fit(monkeypatch, rng):
    monkeypatch.setattr(active_set, "BOLD_ROUNDS", 0)
    # A size of its own, so that no other test meets this compiled code.
    assert_exact(hard_cases(rng, 40, 3, np.float64), 3, np.float64, size=41)


def test_the_serial_kernel_is_native_and_copies_no_buffer(rng):
    x = np.linspace(0, 1, 4000)

    def function(y):
        return SplineProblem.of(x, y, np.ones(4000), np.int32(4000), 2).solve(0.0, 1).spline

    compiled.assert_scalar_loops_are_fast(function, x, rows=4000)


@pytest.mark.slow
def test_messages_that_have_not_settled_are_swept_again(rng):
    n, k, knots = 500, 4, np.arange(0, 490, 5, dtype=np.int32)
    x, y = np.sort(rng.random(n)), rng.normal(size=n)
    pieces = Pieces(np.pad(knots, (0, n - len(knots))), np.zeros((n, k + 1)), np.int32(len(knots)))

    @jax.jit
    def refit(x, y):
        rows, zero = SplineProblem.of(x, y, np.ones(n), np.int32(n), k).rows, 0 * y[0]
        solver = AnyOrder(rows, zero)
        first = solver.solve(Knots.of(rows, jnp.zeros(n, bool).at[knots].set(True)), solver.blank())
        fitted = active_set_parallel.refit(AnyOrder, rows, zero, pieces)
        values = Spline(rows.x, fitted).on_piece(fitted.of_rows(), rows.x[:n])
        return values, solver.is_unfinished(first[0])

    values, was_unfinished = refit(x, y)
    assert was_unfinished
    # Each row of this matrix is a k-th divided difference, which is zero except at a knot.
    differences = np.eye(n)
    for r in range(1, k + 1):
        differences = np.diff(differences, axis=0) / (x[r:] - x[:-r])[:, None]
    held = np.delete(differences, knots[1:] - 1, axis=0)
    basis = null_space(held / np.linalg.norm(held, axis=1, keepdims=True))
    assert_allclose(values, basis @ (basis.T @ y), rtol=0, atol=1e-9)
