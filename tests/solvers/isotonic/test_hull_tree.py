"""The accelerator's isotonic kernels, against exact rational arithmetic."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.loops import round_trips
from jaxshape._compile.dispatch import parallel_kernels
from jaxshape._solvers.isotonic.critical_values import Block, critical_values
from jaxshape._solvers.isotonic.projection import pool
from jaxshape._solvers.sparse_table import TiledTable

_exact = np.frompyfunc(lambda value: Fraction(float(value)), 1, 1)


@pytest.fixture(autouse=True)
def _on_the_parallel_kernels():
    with parallel_kernels(True):
        yield


def exact_fit(x, y, weights, L):
    x, y, weights, L = map(_exact, (x, y, weights, L))
    blocks = []
    for total, weight in zip(weights * (y + L * x), weights, strict=True):
        size = 1
        while blocks and blocks[-1][0] / blocks[-1][1] >= total / weight:
            total, weight, size = np.array([total, weight, size]) + blocks.pop()
        blocks.append(np.array([total, weight, size]))
    levels = [total / weight for total, weight, size in blocks for _ in range(size)]
    return (levels - L * x).astype(float)


def samples(rng, n):
    """Sorted, distinct x that float32 holds exactly, with y and weights."""
    even, noise, ones = np.arange(n) / 1024, rng.normal(size=n), np.ones(n)
    x = np.sort(rng.choice(2**20, n, replace=False)) / 2**20
    clusters = np.sort(rng.integers(0, 5, n)) / 8 + even / 1024
    yield x, np.sin(6 * x) + 0.1 * noise, ones
    yield x, np.sin(6 * x), ones
    yield x, -x, ones
    yield even, -even, ones
    yield even, 1.0 * (noise > 0), rng.integers(1, 4, n)
    yield x, 0.1 * noise, 10 ** rng.uniform(-12, 0, n)
    yield clusters, 0.1 * noise, ones
    yield even, np.where(np.arange(n) == n // 3, -1, even / 1024), ones
    yield x, np.clip(1e-4 * rng.standard_cauchy(n), -1, 1), rng.uniform(0.1, 1, n)


def padded(size, dtype, x, y, weights):
    spare = 0, size - len(x)
    return tuple(
        a.astype(dtype)
        for a in (np.pad(x, spare, "edge"), np.pad(y, spare), np.pad(weights, spare))
    )


def test_pooling_is_exact_however_the_rows_fill_the_tree(precision, rng):
    fit = jax.jit(lambda x, y, weights, L: pool(y, weights, x, L).values(L))
    for n in 1, 2, 15, 16, 17, 31, 32, 33, 48, 64, 129, 256, 300:
        for sample in samples(rng, n):
            rows, L = (
                padded(300, precision, *sample),
                precision(rng.choice([-1, 0, 1, 4, 1e4, 1e9])),
            )
            expected = exact_fit(*(a[:n] for a in rows), L)
            assert_allclose(fit(*rows, L)[:n], expected, rtol=0, atol=32 * np.finfo(precision).eps)


def test_blocks_that_are_level_to_rounding_may_pool_or_not(precision, rng):
    fit = jax.jit(lambda x, y, weights, L: pool(y, weights, x, L).values(L))
    for _ in range(100):
        x, L = np.sort(rng.choice(2**20, 300, replace=False)) / 2**20, precision(rng.random())
        rows = padded(300, precision, x, rng.random() - L * x, rng.uniform(0.1, 1, 300))
        assert_allclose(fit(*rows, L), rows[1], rtol=0, atol=32 * np.finfo(precision).eps)


def by_definition(x, y, weights):
    """Each gap's greatest L at which two spans that meet there are level."""
    x, y, weights = (np.asarray(a, np.longdouble) for a in (x, y, weights))

    def steps(values, gap):
        def means(rows):
            return np.cumsum(weights[rows] * (values[rows] - values[gap])) / np.cumsum(
                weights[rows]
            )

        return means(slice(gap, None)) - means(slice(gap - 1, None, -1))[:, None]

    return np.array([np.max(-steps(y, gap) / steps(x, gap)) for gap in range(1, len(x))], float)


def test_critical_values_are_those_of_the_definition(precision, rng):
    @jax.jit
    def solve(rise, run, weights, count):
        return critical_values(TiledTable.of(Block.of_points(weights, rise, run)), count).values

    for n in 1, 2, 13, 14, 100, 200:
        for sample in samples(rng, n):
            x, y, weights = padded(200, precision, *sample)
            steps = (np.diff(a, prepend=a[0]) for a in (y, x))
            found = np.asarray(solve(*steps, weights, np.int32(n)))
            expected = by_definition(x[:n], y[:n], weights[:n])
            assert_array_equal(np.r_[found[0], found[n:]], -np.inf)
            # A value near zero is a small difference of the slopes around it.
            size = np.abs(expected) + np.abs(np.diff(y[:n]) / np.diff(x[:n])) + 1
            assert_allclose(found[1:n] / size, expected / size, atol=64 * np.finfo(precision).eps)


def test_critical_values_take_few_rounds_beside_outliers_and_without_noise(float32, rng):
    n = 4000
    x, noise = np.sort(rng.choice(2**22, n, replace=False)) / 2**22, rng.normal(size=n)
    outlier, skewed = (
        np.arange(n) == 2 * n // 3,
        np.sort(np.exp(3 * noise)) / np.exp(3 * noise.max()),
    )
    cases = [
        (x, noise),
        (x, np.sin(40 * x)),
        (x, -3 * x),
        (x, -np.floor(5 * x)),
        (x, np.where(outlier, -5e4, x**2)),
        (x, np.where(outlier, 50, np.sqrt(x))),
        (skewed, np.sin(np.log(skewed))),
    ]

    def solve(x, y):
        steps = (jnp.diff(a, prepend=a[0]) for a in (y, x))
        return critical_values(TiledTable.of(Block.of_points(jnp.ones(n), *steps)), n)

    assert round_trips(jax.vmap(solve), *np.float32(cases).swapaxes(0, 1)) <= 2 * np.log2(n)


def test_a_plain_projection_is_exact_however_the_rows_fill_the_larger_tiles(precision, rng):
    fit = jax.jit(lambda y, weights: pool(y, weights, None, None).level)
    for n in 1, 31, 32, 33, 64, 97, 128, 513, 600:
        for sample in samples(rng, n):
            x, y, weights = padded(600, precision, *sample)
            expected = exact_fit(x[:n], y[:n], weights[:n], 0)
            assert_allclose(
                fit(y, weights)[:n], expected, rtol=0, atol=32 * np.finfo(precision).eps
            )
