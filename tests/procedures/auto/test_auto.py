import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline
from scipy.optimize import minimize

import jaxshape as js
from jaxshape._compile.dispatch import parallel_kernels
from jaxshape._solvers.ties import sort_column
from jaxshape.procedures.auto._line import toward_the_line
from jaxshape.procedures.auto._members import _column
from jaxshape.procedures.auto._polynomials import polynomials
from jaxshape.procedures.auto._samples import draw_samples
from jaxshape.selection._stacking import minimise_on_simplex

T = np.linspace(0.02, 0.98, 500)


def test_the_simplex_solver_agrees_with_scipy(rng):
    solve = jax.jit(minimise_on_simplex)
    for _ in range(10):
        factor, linear = rng.normal(size=(8, 4)), rng.normal(size=8)
        hessian = factor @ factor.T + 0.01 * np.eye(8)
        expected = minimize(
            lambda w, h=hessian, b=linear: (w @ h @ w / 2 + b @ w, h @ w + b),
            np.full(8, 1 / 8),
            jac=True,
            bounds=[(0, 1)] * 8,
            constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
            tol=1e-14,
        )
        weights, status = solve(hessian, linear, 0)
        assert status == js.Status.OK
        assert_allclose(weights, expected.x, atol=1e-5)


@pytest.mark.slow
def test_it_leans_on_the_shape_that_suits_the_curve(rng):
    x, noise = rng.random(1000), 0.1 * rng.normal(size=1000)
    smooth, jump = (
        js.fit(x, np.sin(5 * x) + noise, js.Auto()),
        js.fit(x, x - 2 * (x > 0.4) + noise, js.Auto()),
    )
    order, direction, _, weight = jump.mixture
    assert weight[(order == 1) & (direction == -1)].sum() > 0.8
    # The members that take in the smooth fits are the last of orders 1 and 2.
    assert smooth.mixture.weight[2:12:3].sum() > 0.9
    assert weight.min() >= 0
    assert_allclose(weight.sum(), 1)
    assert np.mean((smooth(T) - np.sin(5 * T)) ** 2) < 2e-4
    assert np.median(np.abs(jump(T) - T + 2 * (T > 0.4))) < 0.01
    assert "slope bounded above" in repr(jump)
    assert_allclose(sum(bar.get_width() for bar in js.plot.selection(jump).patches), 1)


@pytest.mark.slow
def test_samples_fitted_side_by_side_give_the_cpus_fit(rng):
    x = rng.random(60)
    y = np.sin(6 * x) + 0.1 * rng.normal(size=60)
    with parallel_kernels(True):
        abreast = js.fit(x, y, js.Auto((2,)))
    assert_allclose(abreast(T), js.fit(x, y, js.Auto((2,)))(T), rtol=0, atol=1e-9)


@pytest.mark.parametrize("rate", [0.4, 0.7])
@pytest.mark.slow
def test_a_cycle_of_few_points_is_followed_between_them(rng, rate):
    x = np.arange(1000.0)
    fit = js.fit(x, np.sin(rate * x) + 0.01 * rng.normal(size=1000), js.Auto())
    middles = x[1:-2] + 0.5
    by_chords = np.mean((np.interp(middles, x, np.sin(rate * x)) - np.sin(rate * middles)) ** 2)
    assert np.mean((fit(middles) - np.sin(rate * middles)) ** 2) < by_chords / 2


def test_a_parabola_is_fitted_nearly_as_well_as_by_least_squares(rng):
    errors = []
    for _ in range(10):
        x = rng.random(1000)
        y = x**2 + 0.5 * rng.normal(size=1000)
        fits = js.fit(x, y, js.Auto())(T), np.polyval(np.polyfit(x, y, 2), T)
        errors.append([np.mean((fit - T**2) ** 2) for fit in fits])
    ours, theirs = np.mean(errors, axis=0)
    assert ours < 1.5 * theirs


@pytest.mark.parametrize(
    "truth",
    [lambda x: np.cos(9 * x), lambda x: np.tanh(15 * (x - 0.6)), lambda x: np.abs(3 * x - 1)],
    ids=["wave", "rise", "kink"],
)
@pytest.mark.slow
def test_on_a_continuous_curve_it_beats_a_smoothing_spline(rng, truth):
    errors = []
    for _ in range(10):
        x = np.sort(rng.random(1000))
        y = truth(x) + 0.1 * rng.normal(size=1000)
        # The penalty is the best of these for each data set, which no user could know.
        splines = (make_smoothing_spline(x, y, lam=lam)(T) for lam in np.geomspace(1e-5, 1e-2, 7))
        fits = np.array([js.fit(x, y, js.Auto())(T), *splines])
        ours, *theirs = np.mean((fits - truth(T)) ** 2, axis=1)
        errors.append([ours, min(theirs)])
    assert np.divide(*np.mean(errors, axis=0)) < 1


@pytest.mark.parametrize("sign", [1, -1])
def test_the_members_bound_the_slope_of_a_smooth_fit(rng, sign):
    x = 5 * rng.random(1000)
    fit = js.fit(x, sign * (np.tanh(2 * x - 5) - x / 2) + rng.normal(0, 0.1, 1000), js.Auto((1,)))
    _, direction, L, weight = map(np.asarray, fit.mixture)
    assert weight[direction == sign].sum() > 0.99
    assert_allclose(fit.L, 0.5, atol=0.1)
    grid = np.linspace(0.1, 4.9, 100)
    assert np.min(sign * np.diff(fit(grid)) / np.diff(grid)) > -np.sum(weight * L) - 0.01


def test_higher_orders_are_projected_only_where_the_smooth_fits_fall_short(rng):
    x, noise = rng.random(1000), 0.05 * rng.normal(size=1000)
    plain, kinked = (js.fit(x, y + noise, js.Auto()) for y in (x**2, 20 * np.abs(x - 0.41)))
    assert not np.any(plain.mixture.L[12:])
    assert np.any(kinked.mixture.L[12:])
    # Five coefficients, with a kink between the smooth fits' knots.
    assert np.sum((kinked(x) - 20 * np.abs(x - 0.41)) ** 2) < 25 * 0.05**2


def test_at_clear_jumps_no_spline_is_finished_and_every_score_is_a_real_error(rng):
    for _ in range(6):
        x = rng.random(2000)
        fit = js.fit(x, np.floor(3 * x) + 0.1 * rng.normal(size=2000), js.Auto())
        assert not np.any(fit.mixture.L[7::3])
        # No member can predict new rows better than the truth does.
        assert fit.selection.scores.min() > 0.8 * 0.1**2


@pytest.mark.slow
def test_the_held_out_loss_of_a_smooth_fit_is_near_that_of_leaving_each_row_out(rng):
    x, shape, losses = np.linspace(0, 1, 40), js.Auto((1,)), []
    for y in np.sin(7 * x) + 0.3 * rng.normal(size=(4, 40)):
        left_out = np.array([js.fit(x, y, shape, weights=1.0 * (x != own))(own) for own in x])
        fit = js.fit(x, y, shape, weights=np.ones(40))
        losses.append(
            [fit.selection.loss, *np.mean((y - np.array([left_out, fit(x)])) ** 2, axis=1)]
        )
    reported, expected, own = np.mean(losses, axis=0)
    assert_allclose(reported, expected, rtol=0.15)
    assert own < 0.8 * reported


@pytest.mark.parametrize("noise", [0, 1e-4, 0.1])
@pytest.mark.slow
def test_float32_is_as_good_as_float64_at_any_noise(rng, noise):
    x = rng.random(1000)
    y = np.exp(3 * x) + noise * rng.normal(size=1000)
    with jax.enable_x64(False):
        fit = js.fit(x, y, js.Auto())
        assert fit.status == js.Status.OK
        assert np.sqrt(np.mean((fit(T) - np.exp(3 * T)) ** 2)) < 0.15 * noise + 1e-3


@pytest.mark.parametrize("noise", [0, 0.02])
def test_a_clean_jump_among_few_rows_stays_sharp(rng, noise):
    x = np.linspace(0, 1, 50)
    fit = js.fit(x, (x > 0.5) + noise * rng.normal(size=50), js.Auto((1,)))
    assert np.abs(fit(x) - (x > 0.5)).max() < 0.06 + 3 * noise


def test_the_polynomial_members_are_least_squares_on_each_sample(rng):
    x, y, weights = rng.random(30).round(1), rng.normal(size=30), rng.uniform(0.5, 2, 30)

    @jax.jit
    def fitted(x):
        axis = sort_column(x, weights > 0)
        streams = jnp.arange(2, dtype=jnp.uint32)
        samples = draw_samples(weights, jax.random.key(0), streams, js.Squared(), axis.order)
        targets = jnp.tile(y, (5, 1))
        return samples.train, polynomials(5, _column(axis, x, targets, samples), targets, samples)

    for column in x, 1.0 * (x > 0.3):
        trains, fits = jax.device_get(fitted(column))
        for degree, (sample, train) in itertools.product(range(5), enumerate(trains)):
            own, most = column[train], len(np.unique(column[train])) - 1
            line = np.polyfit(own, y[train], min(degree, most), w=np.sqrt(weights[train]))
            expected = np.polyval(line, np.clip(column, own.min(), own.max()))
            assert_allclose(fits[degree, sample], expected, atol=1e-9)
    # The halves of a lone column are interleaved: none has three neighbours in a row.
    in_order = trains[:-1, np.argsort(column, kind="stable")].astype(int)
    assert set((in_order[:, :-2] + in_order[:, 1:-1] + in_order[:, 2:]).flat) == {1, 2}


def test_the_gap_between_two_halves_gives_the_variance_of_their_mean(rng):
    streams = jnp.arange(4, dtype=jnp.uint32)
    samples = draw_samples(jnp.ones(50), jax.random.key(0), streams, js.Squared(), None)
    train, ys = np.asarray(samples.train), rng.normal(size=(4000, 50))
    means = np.repeat((ys @ train.T / train.sum(axis=1))[..., None], 50, axis=2)
    assert_allclose(samples.variance(means).mean(), 1 / 50, rtol=0.05)


@pytest.mark.slow
def test_several_correlated_columns_give_a_sum(rng):
    x = rng.random((250, 3))
    x[:, 1] = (x[:, 0] + x[:, 1]) / 2
    terms = np.c_[np.sin(5 * x[:, 0]), -1.0 * (x[:, 1] > 0.5), np.zeros(250)]
    fit = js.fit(x, 3 + terms.sum(axis=1) + 0.1 * rng.normal(size=250), js.Auto(orders=(1,)))
    assert np.mean((fit.components(x) - (terms - terms.mean(axis=0))) ** 2) < 0.004
    assert_allclose(fit.intercept + fit.components(x).sum(axis=1), fit(x))
    assert fit.mixture.weight.shape == (3, 6)
    assert fit.direction[1] == -1


def test_a_sum_gives_way_to_the_line_only_if_it_predicts_no_better(rng):
    x = rng.uniform(-1, 1, (2, 200))
    streams = jnp.arange(1, dtype=jnp.uint32)
    samples = draw_samples(jnp.ones(200), jax.random.key(0), streams, js.Squared(), None)
    noise, bent = 0.05 * rng.normal(size=200), np.repeat(x[:, None] ** 2, 3, axis=1)
    kept, share = toward_the_line(bent, x, np.sum(x**2, axis=0) + noise, samples)
    assert share < 1e-6
    assert_allclose(kept, bent, atol=1e-5)
    lines, share = toward_the_line(bent, x, x[0] - x[1] + noise, samples)
    assert share > 1 - 1e-6
    assert_allclose(lines.sum(axis=0), np.tile(x[0] - x[1], (3, 1)), atol=0.05)


@pytest.mark.slow
def test_on_few_rows_of_many_columns_it_stays_near_the_line(rng):
    errors = []
    for _ in range(5):
        x, new = rng.normal(size=(30, 5)), rng.uniform(-1, 1, (200, 5))
        y = x.sum(axis=1) + rng.normal(size=30)
        fit, slopes = js.fit(x, y, js.Auto((2,))), np.linalg.lstsq(np.c_[x, np.ones(30)], y)[0]
        assert_allclose(fit.mixture.weight.sum(axis=1), 1)
        errors.append([fit(new) - new.sum(axis=1), new @ (slopes[:5] - 1) + slopes[5]])
    ours, theirs = np.mean(np.square(errors), axis=(0, 2))
    assert ours < 1.5 * theirs


def test_a_fine_ripple_on_a_trend_is_not_lost_when_the_climb_in_L_ends_early(rng):
    x = rng.random(1000)
    truth = np.sin(5 * x) + 0.2 * np.sin(200 * x)
    fit = js.fit(x, truth + 0.05 * rng.normal(size=1000), js.Auto())
    assert np.mean((fit(x) - truth) ** 2) < 0.1 * 0.2**2 / 2


@pytest.mark.parametrize(
    "options",
    [{"L": 1}, {"select": js.MedianOfMeans()}, {"split": js.CrossFit()}, {"refit": False}],
    ids=str,
)
def test_what_it_would_ignore_is_refused(options):
    with pytest.raises(ValueError, match=f"takes no {next(iter(options))}="):
        js.fit(T, T, js.Auto(), **options)


def test_bad_settings():
    with pytest.raises(ValueError, match="takes no Ls="):
        js.fit_path(T, T, [1], js.Auto())
    with pytest.raises(TypeError, match="orders must be a sequence"):
        js.Auto(2)
    with pytest.raises(ValueError, match="at most 5"):
        js.Auto([1, 9])
