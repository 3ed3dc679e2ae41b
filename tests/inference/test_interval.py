import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshape as js
from jaxshape._base.units import Wide
from jaxshape.inference._dealing import random_places
from jaxshape.inputs._data import Sample
from tests import compiled
from tests.reference import monotone_fit, noisy_zigzag

AT = np.array([0.15, 0.5, 0.85])


@jax.jit
def places_of(x, y, weights, key):
    return random_places(Sample(Wide(x, None), Wide(y, None), weights), js.Monotone(), key)[0]


def batches_of(x, y, weights, key, count):
    places = np.asarray(places_of(x, y, weights, jax.random.key(key)))
    return [np.flatnonzero((places % count == j) & (places < len(x))) for j in range(count)]


def two_columns(rng, n):
    x = rng.random((n, 2))
    return x, x.sum(axis=1) + 0.1 * rng.normal(size=n)


@pytest.mark.parametrize(("level", "count"), [(0.95, 6), (0.75, 3)])
@pytest.mark.slow
def test_a_huge_table_gets_the_range_of_the_fits_to_disjoint_batches(
    rng, monkeypatch, level, count
):
    monkeypatch.setattr("jaxshape.inference._plan.MOST_CELLS", 0)
    (x, y), weights = noisy_zigzag(rng, 128), rng.random(128)
    weights[:5], y[:5] = 0, np.nan
    key, batches = jax.random.key(1), batches_of(x, y, weights, 1, count)
    assert sorted(np.concatenate(batches)) == list(range(5, 128))
    estimates = []
    for rows, own in zip(batches, jax.random.split(key, count), strict=True):
        fit = js.fit(x[rows], y[rows], weights=weights[rows], split=js.Holdout(), key=own)
        L = float(fit.L + abs(fit.L) / 2)
        estimates.append(monotone_fit(x[rows], y[rows], weights[rows])(L, AT, int(fit.direction)))
    interval = js.confidence_interval(x, y, AT, level=level, weights=weights, key=1)
    assert_allclose(interval, [np.min(estimates, axis=0), np.max(estimates, axis=0)], atol=1e-10)


@pytest.mark.slow
@pytest.mark.optimised
def test_covers_a_surface_in_a_batch_and_voids_only_the_bad_member(rng):
    x, y = map(np.stack, zip(*(two_columns(rng, 600) for _ in range(101)), strict=True))
    y[0, 7], at, shape = np.nan, np.c_[AT, AT[::-1]], js.MultiIndex()
    batched = jax.vmap(lambda x, y, key: js.confidence_interval(x, y, at, shape, L=0, key=key))
    lower, upper = jax.jit(batched)(x, y, np.arange(101))
    assert np.isnan([lower[0], upper[0]]).all()
    assert ((lower[1:] <= 1) & (upper[1:] >= 1)).mean() > 0.93
    assert np.mean(upper[1:] - lower[1:]) < 0.2
    compiled.assert_lowers_for_accelerators(batched, x, y, np.arange(101))


@pytest.mark.parametrize(
    ("rows", "level", "error", "message"),
    [
        (17, 0.95, ValueError, "6 batches.* at least 18 rows"),
        (50, 95, ValueError, "such as 0.95"),
        (50, "high", TypeError, "level must be"),
    ],
)
def test_bad_input(rng, rows, level, error, message):
    with pytest.raises(error, match=message):
        js.confidence_interval(*two_columns(rng, rows), AT[:2], js.MultiConvex(), level=level)


def test_a_known_L_is_that_of_each_batch(rng, monkeypatch):
    monkeypatch.setattr("jaxshape.inference._plan.MOST_CELLS", 0)
    x, y = noisy_zigzag(rng, 32)
    batches = batches_of(x, y, np.ones(32), 0, 2)
    fits = [monotone_fit(x[rows], y[rows], np.ones(16))(0, AT, 1) for rows in batches]
    interval = js.confidence_interval(x, y, AT, js.Monotone("increasing"), level=0.5, L=0)
    assert_allclose(interval, np.sort(fits, axis=0), atol=1e-12)


@pytest.mark.parametrize(
    "interval",
    [
        lambda x, y: js.confidence_interval(x, y, AT, js.Monotone("increasing"), level=0.5, L=0),
        pytest.param(lambda x, y: js.prediction_interval(x, y, AT), marks=pytest.mark.slow),
    ],
    ids=["confidence", "prediction"],
)
def test_neither_the_order_of_the_rows_nor_the_units_matter(rng, interval):
    (x, y), moved = noisy_zigzag(rng, 32), rng.permutation(32)
    x = x.round(1)
    restored = (np.array(interval(x[moved], 3 * y[moved] + 7)) - 7) / 3
    assert_allclose(restored, interval(x, y), atol=1e-6)


def test_under_one_key_the_rank_of_y_among_tied_rows_does_not_decide_the_deal(rng):
    x, y = np.repeat([0.0, 1], 10), np.sort(rng.normal(size=(2000, 2, 10))).reshape(-1, 20)
    places = jax.vmap(places_of, (None, 0, None, None))(x, y, None, jax.random.key(0))
    assert_allclose(np.mean(places < 10, axis=0), 0.5, atol=0.06)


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


@pytest.mark.slow
def test_ends_round_outward(rng, float32):
    """Each tail's atom is too heavy to be left out, so every value must be inside."""
    x = rng.random(400)
    for atoms in [0.1, 0.2, 0.3], [-0.7, 0.0, 0.7], [1e6 + 0.1, 1e6 + 7.3], [1e-9, 3e-9], [0.1]:
        ends = np.array(js.prediction_interval(x, rng.choice(atoms, 400), x), np.float64)
        y = rng.choice(atoms, (50, 400))
        assert np.mean((ends[0] <= y) & (y <= ends[1])) >= 0.9, atoms
        assert np.median(ends[1] - ends[0]) < 1.2 * np.ptp(atoms) + 1e-5 * atoms[-1]
    for value in 0.1, 0.7, -1e6 - 0.01:
        ends = js.confidence_interval(x, np.full(400, value), AT, js.Linear())
        lower, upper = np.array(ends, np.float64)
        assert ((lower <= value) & (value <= upper)).all()
        assert_allclose(ends, value, rtol=1e-5)
