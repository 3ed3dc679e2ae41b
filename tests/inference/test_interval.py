import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshape as js
from jaxshape.selection._median_of_means import random_blocks
from tests import compiled
from tests.reference import monotone_fit, noisy_zigzag, zigzag

AT = np.array([0.15, 0.5, 0.85])


@pytest.mark.parametrize(("level", "count"), [(0.95, 6), (0.75, 3)])
@pytest.mark.slow
def test_is_the_range_of_the_fits_to_disjoint_batches(rng, level, count):
    (x, y), weights = noisy_zigzag(rng, 128), rng.random(128)
    weights[:5], y[:5] = 0, np.nan
    key = jax.random.key(1)
    table = np.asarray(
        jax.jit(random_blocks, static_argnums=(2, 3))(key, weights > 0, 128, count)[0]
    )
    batches = [column[column < 128] for column in table.T]
    assert sorted(np.concatenate(batches)) == list(range(5, 128))
    estimates = []
    for rows, own in zip(batches, jax.random.split(key, count), strict=True):
        fit = js.fit(x[rows], y[rows], weights=weights[rows], split=js.Holdout(), key=own)
        L = float(fit.L + abs(fit.L) / 2)
        estimates.append(monotone_fit(x[rows], y[rows], weights[rows])(L, AT, int(fit.direction)))
    interval = js.confidence_interval(x, y, AT, level=level, weights=weights, key=1)
    assert_allclose(interval, [np.min(estimates, axis=0), np.max(estimates, axis=0)], atol=1e-10)


@pytest.mark.slow
def test_covers_in_a_batch_and_voids_only_the_bad_member(rng):
    x, y = noisy_zigzag(rng, 301, 1200)
    y[0, 7] = np.nan
    batched = jax.vmap(lambda x, y, key: js.confidence_interval(x, y, AT, key=key))
    lower, upper = jax.jit(batched)(x, y, np.arange(301))
    assert np.isnan([lower[0], upper[0]]).all()
    assert ((lower[1:] <= zigzag(AT)) & (zigzag(AT) <= upper[1:])).mean() > 0.93
    assert np.mean(upper[1:] - lower[1:]) < 0.15
    compiled.assert_lowers_for_accelerators(batched, x, y, np.arange(301))


@pytest.mark.parametrize(
    ("rows", "level", "error", "message"),
    [
        (17, 0.95, ValueError, "6 batches.* at least 18 rows"),
        (50, 95, ValueError, "such as 0.95"),
        (50, "high", TypeError, "level must be"),
    ],
)
def test_bad_input(rows, level, error, message):
    with pytest.raises(error, match=message):
        js.confidence_interval(np.arange(rows), np.arange(rows), AT, level=level)


def test_a_known_L_gives_intervals_for_that_fit(rng):
    x, y = noisy_zigzag(rng, 32)
    table = jax.jit(random_blocks, static_argnums=(2, 3))(jax.random.key(0), x >= 0, 32, 2)[0]
    fits = [monotone_fit(x[rows], y[rows], np.ones(16))(0, AT, 1) for rows in np.asarray(table).T]
    interval = js.confidence_interval(x, y, AT, js.Monotone("increasing"), level=0.5, L=0)
    assert_allclose(interval, np.sort(fits, axis=0), atol=1e-12)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_factor_and_a_smooth_curve_are_covered(rng):
    x = rng.integers(0, 5, (100, 300)) / 4
    y = x**2 + 0.1 * rng.normal(size=x.shape)
    for shape in js.Categorical(), js.Constrained("increasing"):
        ends = [
            js.confidence_interval(*own, [0.25, 0.5, 0.75], shape) for own in zip(x, y, strict=True)
        ]
        lower, upper = np.swapaxes(ends, 0, 1) - np.square([0.25, 0.5, 0.75])
        assert np.mean((lower <= 0) & (upper >= 0)) > 0.92
        assert np.mean(upper - lower) < 0.1
