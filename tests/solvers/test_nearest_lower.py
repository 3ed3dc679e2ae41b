import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxshape._solvers.nearest_lower import Minima


@pytest.mark.parametrize("n", [3, 13, 144, 145, 2000])
def test_it_finds_what_a_walk_finds(rng, n):
    values = np.stack([rng.normal(size=n), rng.integers(0, 3, n), np.arange(n), -np.arange(n)])
    values[:, [0, -1]] = -np.inf
    places = np.tile(np.arange(n, dtype=np.int32), (2, 1))
    found = jax.jit(jax.vmap(lambda own: Minima.of(own).around(places, own)))(values)
    for own, (before, after) in zip(values, np.asarray(found), strict=True):
        inner = range(1, n - 1)
        assert_array_equal(before[1:-1], [np.flatnonzero(own[:i] <= own[i])[-1] for i in inner])
        assert_array_equal(after[1:-1], [i + np.argmax(own[i:] < own[i]) for i in inner])
