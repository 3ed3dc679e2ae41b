import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxshape._base.ordering import argsort, argsort_few, count_below, lexsort


@pytest.mark.parametrize("n", [1, 300, 5000])
def test_argsort_is_numpys_stable_one(kernel, precision, rng, n):
    noise = rng.normal(size=n)
    samples = [
        noise,
        np.round(noise) + 0.0,
        noise * 10.0 ** rng.integers(-30, 30, n),
        np.where(noise > 0, np.inf, noise),
        # Alike in their upper bits: in small groups, and all of them.
        np.round(noise, 3) + 1e-12 * rng.random(n),
        1 + 1e-12 * noise,
        # Crowded into a small part of their range, or with no range to divide.
        np.r_[1e30, noise[1:]],
        np.where(noise > 1, -np.inf, np.exp(5 * noise)),
        np.zeros(n),
        np.finfo(precision).max * np.tanh(noise),
    ]
    values = np.array(samples, precision)
    assert_array_equal(jax.vmap(argsort)(values), np.argsort(values, kind="stable"))


@pytest.mark.parametrize(("k", "n"), [(3, 1), (3, 300), (7, 3000)])
def test_lexsort_is_numpys_however_many_rows_are_tied(kernel, precision, rng, k, n):
    noise = rng.normal(size=(k, n))
    samples = [
        noise,
        *(np.round(noise, digits) for digits in (3, 2, 0)),
        np.r_[np.zeros((k - 1, n)), noise[:1]],
        np.where(noise > 0, np.inf, noise.round(1)),
        np.zeros((k, n)),
    ]
    keys = np.array(samples, precision)
    assert_array_equal(jax.jit(jax.vmap(lexsort))(keys), [np.lexsort(own[::-1]) for own in keys])


def test_a_few_values_sort_stably_with_nan_as_infinite(kernel, rng):
    values = rng.choice([-np.inf, -1, -0.0, 0, 0.5, 3, np.inf, np.nan], (20, 37))
    expected = np.argsort(np.where(np.isnan(values), np.inf, values), kind="stable")
    assert_array_equal(jax.jit(jax.vmap(argsort_few))(values), expected)


@pytest.mark.parametrize("n", [1, 2, 7, 8])
def test_count_below_is_searchsorted(rng, n):
    ordered, queries = np.sort(rng.integers(0, 5, n)).astype(float), np.arange(-1, 6, 0.5)
    assert_array_equal(jax.jit(count_below)(ordered, queries), np.searchsorted(ordered, queries))


def test_many_queries_agree_with_numpy_however_the_values_crowd(kernel, precision, rng):
    n, largest = 300, np.finfo(precision).max
    uniform = rng.random(n)
    for values in (
        uniform,
        np.minimum(uniform, 0.4),
        np.round(uniform, 1),
        np.zeros(n),
        rng.standard_cauchy(n) ** 5,
        1 + np.finfo(precision).eps * rng.integers(3, size=n),
        largest * (2 * uniform - 1),
        np.r_[-np.inf, uniform[2:], np.inf],
        np.r_[uniform[1:], np.inf],
    ):
        ordered = np.sort(values).astype(precision)
        near = np.nextafter(ordered, precision([[-np.inf], [np.inf]])).ravel()
        near[np.abs(near) < np.finfo(precision).tiny] = 0  # XLA flushes subnormals.
        queries = np.r_[ordered, near, -np.inf, np.inf, rng.normal(size=10_000)].astype(precision)
        found = jax.jit(count_below)(ordered, queries)
        assert_array_equal(found, np.searchsorted(ordered, queries))
