"""With L chosen, no fit swings far from the data, in a gap or at an edge."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshape as js
from jaxshape.studies._estimators import fit as papers_fit
from tests.marks import float32_is_slow
from tests.reference import noisy_zigzag

DOSES = np.repeat([0, 1, 3, 10, 30, 100.0], 4)
slow = pytest.mark.slow


def responses(seed):
    return DOSES / (DOSES + 3) + np.random.default_rng(seed).normal(0, 0.03, 24)


def designs(count):
    """Replicated, log-spaced and clustered x, of 6 to 32 rows, with a curve that levels off."""
    for seed in range(count):
        rng = np.random.default_rng(seed)
        n = rng.choice([6, 7, 8, 12, 18, 24, 32])
        levels = np.geomspace(1, 10 ** rng.uniform(1, 4), rng.integers(3, 7))
        x = [
            np.resize(levels, n),
            np.geomspace(1, levels[-1], n),
            np.resize(levels, n) + 1e-2 * rng.random(n),
        ][seed % 3]
        middle = levels[-1] ** rng.uniform(0.2, 0.8)
        y = x / (x + middle) if seed % 2 else np.exp(-(np.log(x / middle) ** 2))
        yield seed, x, y + rng.normal(0, rng.choice([0.01, 0.1]), n)


def excess(values, y):
    """How far the values leave the range of y, as a share of it."""
    return max(np.max(values) - y.max(), y.min() - np.min(values)) / np.ptp(y)


@pytest.mark.parametrize(
    "shape", [js.Convex(), *(pytest.param(js.KMonotone(k), marks=slow) for k in (1, 3))], ids=repr
)
@float32_is_slow
def test_replicated_doses(precision, shape):
    values = [js.fit(DOSES, responses(seed), shape)(65) for seed in range(40)]
    assert_allclose(values, 65 / 68, atol=0.1)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        (js.Monotone(), {}),
        (js.Convex(), {}),
        pytest.param(js.Monotone(), {"select": js.Mean(bounds=(None, 1e3))}, marks=slow),
        pytest.param(js.Monotone(interpolation="step"), {}, marks=slow),
        pytest.param(js.Convex(), {"select": js.MedianOfMeans()}, marks=slow),
        pytest.param(js.KMonotone(3), {}, marks=slow),
        pytest.param(js.KMonotone(4), {}, marks=slow),
        pytest.param(js.Auto(), {}, marks=slow),
        pytest.param(js.MultiConvex(), {}, marks=slow),
        pytest.param(js.CoordinateMonotone(2, "lse"), {}, marks=slow),
    ],
    ids=str,
)
# Clusters a millionth of the range wide can exhaust even float64, and the fit then says so.
@pytest.mark.filterwarnings("ignore::jaxshape.ConvergenceWarning")
def test_no_fit_swings_far_on_awkward_designs(shape, options):
    for seed, x, y in designs(90):
        fit = js.fit(x, y, shape, key=seed, **options)
        grid = np.r_[np.linspace(x.min(), x.max(), 250), np.geomspace(x.min(), x.max(), 250)]
        assert excess(fit(grid), y) < 0.5, seed


@pytest.mark.filterwarnings("ignore::jaxshape.ConvergenceWarning")
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        (js.Convex(), {"split": js.Holdout()}),
        pytest.param(js.Monotone(interpolation="step"), {"split": js.CrossFit(3)}, marks=slow),
        pytest.param(js.KMonotone(3), {"split": js.Holdout()}, marks=slow),
    ],
    ids=str,
)
def test_with_a_stated_split_no_fit_is_absurd_and_the_gaps_stay_near_it(shape, options):
    for seed, x, y in designs(90):
        fit = js.fit(x, y, shape, key=seed, **options)
        at_rows, between = np.asarray(fit(x)), np.asarray(fit(np.linspace(x.min(), x.max(), 500)))
        swing = max(between.max() - at_rows.max(), at_rows.min() - between.min())
        assert swing < 0.4 * np.ptp(y), seed
        assert excess(at_rows, y) <= 1, seed


@slow
@pytest.mark.parametrize("options", [{}, {"split": js.Holdout()}], ids=str)
def test_nor_does_a_term_of_a_sum(rng, options):
    grid = np.c_[np.linspace(0, 100, 200), np.full(200, 0.5)]
    for seed in range(20):
        other = rng.random(24)
        y = responses(seed) + 0.2 * other
        fit = js.fit(np.c_[DOSES, other], y, js.Additive(js.Convex()), **options)
        assert excess(fit(grid), y) < 0.5, seed


def test_a_negative_L_that_overshoots_gives_way():
    x = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2)
    y = [76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200]
    select = js.Mean([-162, 0])
    stated = [js.fit(x, y, select=select, split=js.Holdout(), key=key)(1.1) for key in range(20)]
    assert max(stated) > 260
    assert_allclose([js.fit(x, y, select=select, key=key)(1.1) for key in range(20)], 203.5)


def test_a_sound_choice_with_a_stated_split_is_left_as_it_is(rng):
    x, y = noisy_zigzag(rng, 32)
    guarded = js.fit(x, y, split=js.Holdout())
    plain = papers_fit(x, y, split=js.Holdout())
    jax.tree.map(assert_allclose, *((f.L, f.selection, f(x + 0.01)) for f in (guarded, plain)))


def test_restraint_moves_only_the_gaps_that_swing_and_survives_saving(tmp_path):
    y, shape = responses(18), js.Convex("concave")
    chosen, known = js.fit(DOSES, y, shape, select=js.Mean([0.05])), js.fit(DOSES, y, shape, L=0.05)
    assert abs(known(65) - 1) > 20
    assert_allclose(chosen([0, 0.5, 1, 3, 10, 30, 100]), known([0, 0.5, 1, 3, 10, 30, 100]))
    assert_allclose(chosen(65), np.mean(known([30, 100])), atol=1e-3)
    js.save(tmp_path / "fit.npz", chosen)
    assert js.load(tmp_path / "fit.npz")(65) == chosen(65)
