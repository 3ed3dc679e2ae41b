import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import isotonic_regression, nnls

import jaxshape as js
from tests.marks import float32_is_slow, parallel_is_slow

C = js.Constrained


def test_the_worked_example():
    fit = js.fit(range(6), [0, 3, 4, 5, 5, 4], C("increasing", "concave", smooth=False))
    assert_allclose(fit(range(6)), [0, 3, 4, 14 / 3, 14 / 3, 14 / 3], atol=1e-14)
    assert fit.selection is None


def inequalities(shape, x):
    """A and b, such that the constraint on the values f at the sorted x is `A f >= b`."""
    constraint, same = shape.constraint, np.eye(len(x))
    slopes = np.diff(same, axis=0) / np.diff(x)[:, None]
    parts = [(constraint.trend * slopes, 0), (constraint.bend * np.diff(slopes, axis=0), 0)]
    parts += [(same, shape.lower)] if constraint.lower else []
    parts += [(-same, -shape.upper)] if constraint.upper else []
    A, b = np.vstack([A for A, _ in parts]), np.hstack([np.full(len(A), b) for A, b in parts])
    sizes = np.linalg.norm(A, axis=1)
    return A[sizes > 0] / sizes[sizes > 0, None], b[sizes > 0] / sizes[sizes > 0]


EXACT = [
    C("decreasing", lower=-0.3, upper=0.4, smooth=False),
    C(lower=0, smooth=False),
    C("increasing", "concave", smooth=False),
    C("convex", lower=-0.3, upper=0.4, smooth=False),
    *(
        pytest.param(C(*words, **bounds, smooth=False), marks=pytest.mark.slow)
        for words, bounds in [
            (["concave"], {}),
            (["concave"], {"upper": 0.2}),
            (["increasing", "convex"], {"lower": -0.3, "upper": 0.4}),
            (["decreasing", "convex"], {"upper": 0.1}),
            (["decreasing", "concave"], {"lower": 0.1, "upper": 0.1}),
        ]
    ),
]


@pytest.mark.parametrize("shape", EXACT, ids=repr)
def test_the_exact_fit_meets_the_optimality_conditions(rng, shape):
    """It is feasible, and its residual is a sum of active constraints with positive multipliers."""
    for _ in range(60):
        n = rng.integers(3, 64)
        x, weights = np.sort(rng.random(n)), 10 ** rng.uniform(-1, 1, n)
        y = np.sin(rng.uniform(-7, 7) * x + rng.uniform(0, 7)) * rng.choice([0.3, 1, 4])
        y += rng.choice([0, 0.03, 0.5]) * rng.normal(size=n)
        fit = js.fit(x, y, shape, weights=weights)
        values, (A, b) = np.asarray(fit(x)), inequalities(shape, x)
        slack = A @ values - b
        assert slack.min() > -1e-12
        active = np.c_[A[slack < 1e-11].T, np.zeros(n)]
        assert nnls(active, weights * (values - y), maxiter=10**4)[1] < 1e-8


@pytest.mark.parametrize("sign", [1, -1])
@parallel_is_slow
def test_a_monotone_concave_fit_is_nnls_on_hinges(rng, kernel, sign):
    x = np.sort(rng.random(50))
    y = np.sin(3 * x) + 0.2 * rng.normal(size=50)
    hinges = np.c_[np.minimum(x[:, None], x[1:]), np.ones(50), -np.ones(50)]
    shape = C("increasing" if sign > 0 else "decreasing", "concave", smooth=False)
    assert_allclose(js.fit(sign * x, y, shape)(sign * x), hinges @ nnls(hinges, y)[0], atol=1e-10)


def test_a_bounded_unimodal_fit_is_the_best_clipped_split(rng, kernel):
    shape = C("unimodal", lower=-0.5, upper=0.5, smooth=False)
    for _ in range(20):
        y = rng.normal(size=30) * rng.choice([1, 5], 30)
        splits = (
            np.r_[isotonic_regression(y[:k]).x, isotonic_regression(y[k:], increasing=False).x]
            for k in range(1, 30)
        )
        least = min(np.sum((y - f.clip(-0.5, 0.5)) ** 2) for f in splits)
        assert_allclose(np.sum((y - js.fit(range(30), y, shape)(range(30))) ** 2), least)


def messy(rng):
    """Few rows or tied, log-spaced or clustered ones; curves that jump or break the constraint."""
    n, u = rng.choice([33, 40, 64]), rng.random(64)
    x = [u, u.round(1), 1e3 ** u.round(1), rng.choice(u[:4], 64) + 1e-4 * u, 1e9 + u][
        rng.integers(5)
    ][:n]
    t = np.argsort(np.argsort(x)) / n
    y = np.sin(rng.uniform(-9, 9) * t) + rng.choice([0, 2, -2]) * (t > rng.random())
    y += rng.choice([0, 0.05, 0.5]) * rng.standard_t(2, n)
    weights = 10 ** rng.uniform(-3, 3, n) if rng.random() < 0.3 else np.ones(n)
    weights[rng.choice([4, 12, 64]) :] = 0
    return x, y, weights


def assert_keeps(shape, t, values, tolerance):
    """`t` is evenly spaced."""
    constraint, steps = shape.constraint, np.diff(values)
    assert np.isfinite(values).all()
    assert (constraint.trend * steps).min() >= -tolerance
    assert (constraint.bend * np.diff(steps)).min() >= -tolerance
    lower, upper = shape.bounds.astype(values.dtype)
    assert lower <= values.min() <= values.max() <= upper
    if constraint.peak:
        top = np.argmax(values)
        assert min(steps[:top].min(initial=0), -steps[top:].max(initial=0)) >= -tolerance


MIXES = [
    C("increasing"),
    *(
        pytest.param(shape, marks=pytest.mark.slow)
        for shape in [
            C("decreasing", "convex"),
            C("unimodal"),
            C("concave"),
            C("decreasing", lower=-0.5, upper=0.7),
            C("increasing", "concave", lower=-0.5, upper=0.7),
            C("convex", upper=0.3),
            C(lower=0.1),
            C("unimodal", smooth=False),
            C("increasing", "concave", smooth=False),
            C("convex", lower=-0.5, upper=0.7, smooth=False),
        ]
    ),
]


@pytest.mark.parametrize("shape", MIXES, ids=repr)
@pytest.mark.filterwarnings("ignore:x has distinct values that float32")
@float32_is_slow
def test_the_constraint_holds_between_the_points_and_beyond_them(rng, shape, precision):
    for _ in range(50):
        x, y, weights = messy(rng)
        fit = js.fit(x, y, shape, weights=weights)
        low, high = x[weights > 0].min(), x[weights > 0].max()
        # No curve that bends toward a bound can keep both for ever, and the bound wins.
        for reach in [0] if shape.constraint.capped else [0, 1]:
            t = np.linspace(low - reach * (high - low), high + reach * (high - low), 1025)
            values = np.asarray(fit(t, extrapolate="linear"))
            # A point is rounded too, which moves its value by the slope.
            rounding = np.finfo(precision).eps * np.abs(np.r_[values, y]).max()
            steepest = np.abs(np.diff(values)).max() / max(t[1] - t[0], 1e-300)
            rounding += steepest * (np.finfo(precision).eps * (high - low) + np.spacing(high))
            assert_keeps(shape, t, values, 16 * rounding)


# With the mean squared error of R's scam 1.2-22 (k = 20) on the same 40 draws of 300 rows.
SCAM = {
    "tanh(6x - 3.5) / 2": (lambda x: np.tanh(6 * x - 3.5) / 2, ["increasing"], 2.4e-4),
    "floor(3x) / 3": (lambda x: np.floor(3 * x) / 3, ["increasing"], 2.0e-3),
    "1 - exp(-7x)": (lambda x: 1 - np.exp(-7 * x), ["increasing", "concave"], 1.7e-4),
    "2 max(x - 0.55, 0)": (lambda x: 2 * np.maximum(x - 0.55, 0), ["increasing", "convex"], 1.8e-4),
}


@pytest.mark.parametrize("curve", SCAM)
@pytest.mark.slow
def test_the_error_beside_that_of_scam(curve):
    truth, words, theirs = SCAM[curve]
    points, errors = (np.arange(2000) + 0.5) / 2000, []
    for rng in map(np.random.default_rng, range(40)):
        x = rng.random(300)
        fit = js.fit(x, truth(x) + rng.normal(0, 0.1, 300), C(*words))
        errors.append((fit(points, extrapolate="edge") - truth(points)) ** 2)
    assert np.mean(errors) <= theirs * (0.5 if "floor" in curve else 1.1)


def test_a_jump_stays_within_one_gap_and_the_rest_is_smooth(rng):
    x = np.linspace(0, 1, 60)
    fit = js.fit(x, x**2 + (x > 0.5) + 0.03 * rng.normal(size=60), C("increasing"))
    steps = np.diff(fit(x))
    assert steps[29] > 0.9
    assert_allclose(np.delete(steps, 29) * 59, np.delete(x[1:] + x[:-1], 29), atol=0.4)


@pytest.mark.slow
def test_a_staircase_of_many_steps_is_the_exact_projection(rng):
    x = np.linspace(0, 1, 256, endpoint=False)
    y = np.floor(16 * x) + 0.01 * rng.normal(size=256)
    fit = js.fit(x, y, C("increasing"))
    assert_allclose(fit(x), isotonic_regression(y).x, atol=1e-12)
    assert "exact projection" in repr(fit)


def test_noise_free_curves_are_reproduced_with_their_derivatives():
    x, t = np.linspace(1, 3, 60), np.linspace(1.2, 2.8, 9)
    fit = js.fit(x, np.exp(x), C("increasing"))
    assert_allclose(fit(t), np.exp(t), rtol=1e-4)
    assert_allclose(fit.derivative(t), np.exp(t), rtol=2e-3)
    assert_allclose(fit.derivative(t, 2), np.exp(t), rtol=5e-2)


def test_the_reported_L_gives_the_default_fit_and_a_large_one_a_line(rng):
    x = rng.random(60)
    y = np.tanh(6 * x - 3) + 0.1 * rng.normal(size=60)
    fit = js.fit(x, y, C("increasing"))
    assert_allclose(js.fit(x, y, C("increasing"), L=fit.L)(x), fit(x), atol=1e-12)
    assert_allclose(
        js.fit(x, y, C("increasing"), L=1e9)(x), np.polyval(np.polyfit(x, y, 1), x), atol=1e-4
    )
    with pytest.raises(ValueError, match="L >= 0"):
        js.fit(x, y, C("increasing"), L=-1)


@pytest.mark.parametrize("smooth", [True, False])
@pytest.mark.slow
def test_a_bound_that_all_the_data_break_is_the_fit(smooth):
    fit = js.fit(range(40), np.arange(40) ** 2, C("convex", lower=1e9, smooth=smooth))
    assert_array_equal(fit([0, 7.5, 39]), 1e9)


@pytest.mark.slow
def test_a_bounded_convex_fit_differentiates(rng):
    x, t = np.sort(rng.random(30)), np.linspace(0.1, 0.9, 5)
    y, step = 4 * (x - 0.5) ** 2 + 0.05 * rng.normal(size=30), rng.normal(size=30)

    def values(y):
        return js.fit(x, y, C("convex", lower=0.2, upper=0.6, smooth=False))(t)

    differences = (values(y + 1e-6 * step) - values(y - 1e-6 * step)) / 2e-6
    assert_allclose(jax.jit(jax.jacrev(values))(y) @ step, differences, atol=1e-6)


@pytest.mark.parametrize(
    ("words", "options", "message"),
    [
        (["increasing", "decreasing"], {}, "contradict"),
        (["concave", "convex"], {}, "js.Linear"),
        (["convex", "unimodal"], {}, "contradict"),
        (["increasin"], {}, "Did you mean 'increasing'"),
        (["increasing"], {"lower": 1, "upper": 0}, "lower <= upper"),
        (["increasing"], {"lower": np.nan}, "lower <= upper"),
        (["increasing"], {"upper": [1, 2]}, "upper must be a Python number"),
        (["increasing"], {"smooth": "no"}, "smooth must be True or False"),
        ([], {}, "needs a word"),
    ],
)
def test_contradictions_are_refused(words, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        C(*words, **options)


def test_the_order_of_the_words_is_of_no_account():
    assert C("concave", "increasing", upper=np.inf) == C("increasing", "concave")
    assert (
        repr(C("convex", lower=0, smooth=False)) == "Constrained('convex', lower=0, smooth=False)"
    )
