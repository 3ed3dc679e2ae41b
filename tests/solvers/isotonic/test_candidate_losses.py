import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression

from jaxshape._solvers.isotonic.candidate_losses import sweep_with

POINTS = 90
sweep = jax.jit(sweep_with(lambda before, after, L, y: (y - after) ** 2 + L * before))


def by_scipy(y, weights, x, Ls, cells, targets):
    for L in Ls:
        fit = isotonic_regression(y + L * x, weights=weights).x - L * x
        yield ((targets - fit[cells]) ** 2 + L * fit[np.maximum(cells - 1, 0)]).sum(axis=0)


@pytest.mark.parametrize(("count", "J"), [(1, 11), (2, 11), (40, 11), (POINTS, 11), (POINTS, 41)])
def test_every_candidate_is_scored_as_by_its_own_fit(kernel, rng, count, J):
    for trial in range(30):
        x = np.cumsum(rng.integers(1, 4, count)) / 64
        # Whole numbers make many blocks meet at exactly one candidate.
        y = [rng.normal(size=count), 1.0 * rng.integers(0, 3, count), -(x**2)][trial % 3]
        weights = rng.integers(1, 4, count).astype(float)
        Ls = np.sort(np.sinh(rng.uniform(-3, 6, J)).round())[::-1]
        cells = rng.integers(rng.integers(count), count, (70, 3)).astype(np.int32)
        targets, spare = rng.normal(size=cells.shape), (0, POINTS - count)
        padded = np.pad(y, spare), np.pad(weights, spare), np.pad(x, spare, "edge")
        assert_allclose(
            sweep(*padded, np.int32(count), Ls, cells, targets),
            list(by_scipy(y, weights, x, Ls, cells, targets)),
            rtol=1e-10,
            atol=1e-9,
        )


def test_float32_adds_a_million_losses_without_drift(float32):
    x, cells = np.arange(POINTS, dtype=np.float32), np.zeros((10**6, 1), np.int32)
    targets = np.full(cells.shape, 0.3, np.float32)
    losses = sweep(0 * x, 0 * x + 1, x, np.int32(POINTS), 0 * x[:2], cells, targets)
    assert_allclose(losses, 10**6 * float(targets[0, 0] ** 2), rtol=1e-6)


def test_it_ends_on_values_that_are_not_finite(kernel):
    x, cells = np.arange(POINTS) / 64, np.zeros((70, 3), np.int32)
    for y, L in (x * np.nan, 1.0), (x, np.nan), (x, np.inf):
        losses = sweep(y, 0 * x + 1, x, np.int32(POINTS), np.full(11, L), cells, 1.0 * cells)
        assert not np.isfinite(losses).any()
