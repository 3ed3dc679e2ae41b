import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxshape._compile.compiler_options import SHORT
from jaxshape._solvers.ties import Points, pooled, sort_column


@pytest.mark.parametrize("digits", [1, 9], ids=["tied", "distinct"])
@pytest.mark.parametrize("n", [43, pytest.param(SHORT + 1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("held_out", [0, 0.5])
def test_points_are_the_distinct_x_that_have_weight(kernel, rng, digits, held_out, n):
    x, y, used = rng.random(n).round(digits), rng.normal(size=n), rng.random(n) < 0.8
    weights = rng.uniform(0.5, 2, n) * used * (rng.random(n) >= held_out)

    @jax.jit
    def both(x, y, weights):
        axis = sort_column(x, used)
        points = Points.of(axis, weights)
        return points.count, points.row_cells(), pooled(axis, weights, y)

    count, cells, found = jax.device_get(both(x, y, weights))
    own = weights > 0
    values, group = np.unique(x[own], return_inverse=True)
    masses = np.bincount(group, weights[own])
    assert count == len(values)
    assert_array_equal(cells[used], np.minimum(np.searchsorted(values, x[used]), count - 1))
    assert_array_equal(found[0], np.pad(values, (0, n - count), "edge"))
    assert_allclose(found[1], np.pad(masses, (0, n - count)))
    assert_allclose(found[2][:count], np.bincount(group, (weights * y)[own]) / masses)
