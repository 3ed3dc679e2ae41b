"""A spline that keeps its knots away from the ends is the projection on that smaller cone."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxshape._solvers.spline.projection import SplineProblem
from tests.splines import by_nnls


@pytest.mark.parametrize("k", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_margin_leaves_out_the_outer_generators(rng, kernel, k):
    @jax.jit
    def solve(x, y, share):
        problem = SplineProblem.of(x, y, np.ones(41), np.int32(41), k).with_margin(share)
        return problem.solve(np.float64(3), np.int32(1)).values

    for _ in range(5):
        x, y = (np.arange(41) + rng.uniform(-0.4, 0.4, 41)) / 41, 0.1 * rng.normal(size=41)
        y[-1] += 1
        # Of the 40 gaps, 4.2 at each end hold no knot's middle.
        assert_allclose(solve(x, y, 0.105), by_nnls(x, y, k, L=3, barred=6 - k), atol=1e-9)
        # With 10.2, the knots of order 3 keep to every second point.
        thinned = by_nnls(x, y, k, L=3, barred=12 - k, step=k - 1)
        assert_allclose(solve(x, y, 0.255), thinned, atol=1e-9)
        assert_allclose(solve(x, y, 0.0), by_nnls(x, y, k, L=3), atol=1e-9)
        # With the outermost points far out, the margin ends before it reaches their neighbours.
        x = np.r_[-0.5, x[1:-1], 1.5] / 2
        assert_allclose(solve(x, y, 0.105), by_nnls(x, y, k, L=3), atol=1e-9)
