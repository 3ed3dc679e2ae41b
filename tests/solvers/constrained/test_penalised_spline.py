import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_interp_spline
from scipy.optimize import lsq_linear

from jaxshape._solvers.constrained.constraint import Constraint
from jaxshape._solvers.constrained.penalised_spline import (
    PIECES,
    Layout,
    PenalisedSpline,
    Prior,
    reduced,
)
from jaxshape._solvers.marginal_likelihood import ridge_path
from jaxshape._solvers.qp.nnls import System
from jaxshape._solvers.ties import Points, sort_column


def test_the_ridge_path_agrees_with_dense_algebra(rng):
    columns, target, weights = rng.normal(size=(9, 20)), rng.normal(size=20), rng.random(20)
    columns[-1] = columns[-2]
    penalties, root = np.geomspace(1e-6, 1e3, 7), np.sqrt(weights)
    squares, determinants = ridge_path(System(columns, target, weights), 3, penalties)
    others = np.linalg.qr((root * columns[:3]).T, "complete")[0][:, 3:]
    Z, y = others.T @ (root * columns[3:]).T, others.T @ (root * target)
    covariances = [np.eye(17) + Z @ Z.T / penalty for penalty in penalties]
    assert_allclose(squares, [y @ np.linalg.solve(c, y) for c in covariances], rtol=1e-7)
    assert_allclose(determinants, [np.linalg.slogdet(c)[1] for c in covariances], atol=1e-6)


@pytest.mark.parametrize("n", [7, 200])
def test_a_rising_spline_with_jumps_is_the_penalised_least_squares_on_the_rows(rng, n):
    x, weights = np.sort(rng.random(n)), rng.uniform(0.5, 2, n)
    y = np.sin(5 * x) + (x > x[n // 3]) + 0.1 * rng.normal(size=n)
    jumps, variances = np.array([n // 3, n, 1], np.int32), rng.uniform(0.5, 2, PIECES) / PIECES

    @jax.jit
    def solve(x, y, weights, jumps):
        layout = Layout.of(Points.of(sort_column(x, weights > 0), weights))
        rows, prior = reduced(layout, y, jumps)[0], Prior(variances, 0.9, jumps, 0)
        problem = PenalisedSpline.of(layout, rows, prior, np.float64(1e-6))
        return layout, problem.solve(Constraint(trend=1), None).at_points(layout, jumps)

    layout, found = solve(x, y, weights, jumps)
    hats = make_interp_spline(layout.knots, np.eye(PIECES + 1), k=1)
    steps = np.arange(n)[:, None] > jumps[[0, 2]]
    basis = np.c_[np.ones(n), steps, hats.antiderivative()(layout.x)]
    lags = np.abs(np.subtract.outer(np.arange(PIECES), np.arange(PIECES)))
    factor = np.linalg.cholesky(0.9**lags * np.sqrt(np.outer(variances, variances)) / 1e-6)
    changes = np.linalg.solve(factor, np.diff(np.eye(PIECES + 4)[3:], axis=0))
    assert_allclose(
        Prior(variances, 0.9, jumps, 0).mixed(np.eye(PIECES)), 1e-3 * factor.T, atol=1e-14
    )
    root, lower = np.sqrt(weights / weights.sum()), np.r_[-np.inf, np.zeros(PIECES + 3)]
    matrix, target = np.r_[root[:, None] * basis, changes], np.r_[root * y, np.zeros(PIECES)]
    expected = lsq_linear(matrix, target, (lower, np.inf), "bvls", tol=1e-15).x
    assert_allclose(found, basis @ expected, atol=1e-8)
