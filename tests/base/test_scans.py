import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxshape._base.floats import times_two_to
from jaxshape._base.scans import Runs, cumsum, run_bounds, scan_within_runs
from jaxshape._compile.padding import padded_size


def test_long_float32_sums_keep_their_accuracy(kernel, float32):
    terms = np.full(10**6 + 3, 0.1, np.float32)
    exact = np.cumsum(terms, dtype=float)
    assert_allclose(cumsum(terms), exact, rtol=2e-6)
    labels = (np.arange(len(terms)) >= 10).astype(np.int32)
    sums = jax.jit(Runs.sums)(Runs(labels), terms)
    assert_allclose(sums[:3], [exact[9], exact[-11], 0], rtol=1e-4)


@pytest.mark.parametrize("n", [1, 33, 5000])
def test_counts_and_bounds_of_runs_agree_with_numpy(kernel, rng, n):
    flags = rng.random((4, n)) < np.array([[0], [0.002], [0.3], [1]])
    counts, (first, last) = jax.jit(jax.vmap(lambda own: (cumsum(own), run_bounds(own))))(flags)
    assert_array_equal(counts, flags.cumsum(axis=1))
    assert_array_equal(first, [np.searchsorted(own, own) for own in np.asarray(counts)])
    assert_array_equal(last + 1, [np.searchsorted(own, own, "right") for own in np.asarray(counts)])


def test_scaling_by_powers_of_two_is_exact(float32):
    values, exponents = np.float32([1.1e-30, 3.3e30, 0.7]), np.int32([200, -190, 0])
    assert_array_equal(jax.jit(times_two_to)(values, exponents), np.ldexp(values, exponents))


def test_padded_sizes_are_fixed_points_that_hold_their_rows():
    for n in [*range(1, 270), 2**14, 2**14 + 1, 10**6, 10**7]:
        assert n <= padded_size(n) == padded_size(padded_size(n)) <= max(128, 2 * n)
        tight = padded_size(n, tight=True)
        assert n <= tight == padded_size(tight, tight=True) <= max(32, 2 * n)


@pytest.mark.parametrize("n", [1, 128, 3000])
def test_scans_within_runs_agree_with_numpy(rng, n):
    @jax.jit
    def scans(terms, labels):
        options = {}, {"reverse": True}, {"largest": True}
        return [scan_within_runs(terms, labels, **option) for option in options]

    for share in 0, 0.01, 0.3, 1:
        terms, starts = 10 ** rng.uniform(-12, 0, (2, n)), rng.random(n) < share
        runs = np.split(terms, np.flatnonzero(starts), axis=1)
        expected = (
            np.hstack([run.cumsum(axis=1) for run in runs]),
            np.hstack([run[:, ::-1].cumsum(axis=1)[:, ::-1] for run in runs]),
            np.hstack([np.maximum.accumulate(run, axis=1) for run in runs]),
        )
        assert_allclose(scans(terms, np.cumsum(starts)), expected, rtol=1e-13)
