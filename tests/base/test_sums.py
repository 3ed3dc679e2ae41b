import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxshape._base.run_sums import run_sums_of
from jaxshape._base.sums import row_total, total
from tests import compiled


@pytest.mark.parametrize("shape", [(7,), (4096,), (3, 40_001)])
def test_sums_are_exact_to_rounding(kernel, precision, rng, shape):
    terms = rng.random(shape).astype(precision)
    whole, by_column = jax.jit(lambda a: (total(a), row_total(a)))(terms)
    eps = np.finfo(precision).eps
    assert_allclose(whole, math.fsum(terms.ravel()), rtol=8 * eps)
    assert_allclose(by_column, terms.sum(axis=0, dtype=np.longdouble).astype(float), rtol=8 * eps)


def test_a_total_differentiates_and_is_not_handed_to_other_threads(rng):
    terms = rng.random((2, 5000))
    program = jax.jit(jax.vmap(jax.value_and_grad(lambda a: total(a**2)))).lower(terms).compile()
    assert_allclose(program(terms)[1], 2 * terms)
    assert "ynn" not in program.as_text()


def test_sums_over_runs_are_right_and_copy_no_buffer(rng, precision):
    n, run_sums = 100_000, run_sums_of(lambda a: [a * a / power for power in range(1, 7)])
    labels = np.sort(rng.integers(0, n // 2, n)).astype(np.int32)
    values, zeros = rng.random(n).astype(precision), np.zeros(n // 2, precision)
    compiled.assert_scalar_loops_are_fast(run_sums, labels, values, zeros, rows=n)
    expected = np.bincount(labels, values**2, n // 2)
    np.testing.assert_allclose(jax.jit(run_sums)(labels, values, zeros)[0], expected, rtol=1e-6)
