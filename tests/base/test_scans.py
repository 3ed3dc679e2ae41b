import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from jaxshape._base.floats import times_two_to
from jaxshape._base.padding import padded_size
from jaxshape._base.scans import Runs, cumsum


def test_long_float32_sums_keep_their_accuracy(kernel, float32):
    terms = np.full(10**6 + 3, 0.1, np.float32)
    exact = np.cumsum(terms, dtype=float)
    assert_allclose(cumsum(terms), exact, rtol=2e-6)
    labels = (np.arange(len(terms)) >= 10).astype(np.int32)
    sums = jax.jit(Runs.sums)(Runs(labels), terms)
    assert_allclose(sums[:3], [exact[9], exact[-11], 0], rtol=1e-4)


def test_scaling_by_powers_of_two_is_exact(float32):
    values, exponents = np.float32([1.1e-30, 3.3e30, 0.7]), np.int32([200, -190, 0])
    assert_array_equal(jax.jit(times_two_to)(values, exponents), np.ldexp(values, exponents))


def test_padded_sizes_are_fixed_points_that_hold_their_rows():
    for n in [*range(1, 70), 2**14, 2**14 + 1, 10**6, 10**7]:
        assert n <= padded_size(n) == padded_size(padded_size(n)) <= max(32, 2 * n)
