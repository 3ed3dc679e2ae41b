"""The reduced design, and each prior's mode and evidence, against NumPy, SciPy and closed forms."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_interp_spline
from scipy.optimize import least_squares

from jaxshape._solvers.posterior.design import Design, evened, slopes_from
from jaxshape._solvers.posterior.gauss_newton import AMPLITUDES, _unit, modes
from jaxshape._solvers.posterior.kinks import (
    KINK_AMPLITUDES,
    NOISE_BITS,
    PARABOLA,
    kinked_modes,
    kinked_priors,
)
from jaxshape._solvers.posterior.laplace import solved_each
from jaxshape._solvers.posterior.priors import RANK, priors

KNOTS = np.linspace(0, 1, 33) ** 1.3
design_of = jax.jit(Design.of)


def spline(slopes, x):
    return make_interp_spline(KNOTS, slopes, k=1).antiderivative()(x)


@functools.cache
def solved():
    rng = np.random.default_rng(0)
    x = rng.random(300)
    y = np.tanh(8 * (x - 0.4)) - x + 0.2 * rng.normal(size=300)
    design = design_of(KNOTS, x, y, np.full(300, 1 / 300))
    return x, y, *jax.device_get((design, jax.jit(lambda d: modes(d, priors(), 300.0))(design)))


def size_of(design, prior, amplitude):
    explained = np.sum(design.target**2) + (0 if prior.tilted else design.y_parts[1] ** 2)
    return amplitude * _unit(prior) * np.sqrt(explained + design.rest / 300)


@pytest.mark.parametrize("digits", [9, 1, 0], ids=["distinct", "eleven values", "two values"])
def test_the_reduced_rows_have_the_least_squares_of_all_the_rows(rng, digits):
    x, y, weights = rng.random(80).round(digits), rng.normal(size=80), rng.dirichlet(np.ones(80))
    design, slopes = design_of(KNOTS, x, y, weights), rng.normal(size=(3, 33))
    fits = design.values(slopes + design.best_tilts(slopes)[:, None], x)
    for own, fit in zip(slopes, fits, strict=True):
        line = np.polyfit(x, y - spline(own, x), 1, w=np.sqrt(weights))
        assert_allclose(fit, spline(own, x) + np.polyval(line, x), atol=1e-9)
        reduced = design.rest + np.sum((design.target - design.matrix @ own) ** 2)
        assert_allclose(reduced, np.sum(weights * (y - fit) ** 2), rtol=1e-7)


def test_evened_knots_stay_crowded_and_lose_their_jitter(rng):
    widths = np.geomspace(1, 20, 32) * rng.lognormal(0, 0.3, 32)
    knots = np.asarray(evened(np.append(0, widths.cumsum()) / widths.sum()))
    assert_allclose(knots[[0, -1]], [0, 1])
    assert np.diff(knots)[-1] > 5 * knots[1]
    assert np.abs(np.diff(np.log(np.diff(knots)), 2)).max() < 0.03


@pytest.mark.parametrize("tilted", [True, False])
def test_a_parabolas_evidence_and_freedom_are_those_of_a_ridge_regression(tilted):
    (x, y, design, _), prior, spare = solved(), priors()[-1]._replace(tilted=tilted), 299 - tilted
    found = jax.jit(lambda d: modes(d, [prior], 300.0))(design)
    column, left = (a - np.polyval(np.polyfit(x, a, int(tilted)), x) for a in (x**2 / 2, y))
    cost, about_line = left @ left, np.polyfit(x, y, 1, full=True)[1][0]
    for j, amplitude in enumerate(AMPLITUDES):
        squares = size_of(design, prior, amplitude) ** 2 * column @ column
        # Each step takes the noise's variance from the one before.
        for _ in range(2 if j else 3):
            variance = cost / spare
            kept = squares / (squares + variance)
            cost = left @ left - kept * (column @ left) ** 2 / (column @ column)
        evidence = -(spare * np.log(cost / about_line) + np.log1p(squares / variance)) / 2
        price_of_slope = 0 if tilted else np.log(300) / 2
        assert_allclose(found.evidence[0, j], evidence + price_of_slope, atol=1e-6)
        assert_allclose(found.freedom[0, j], kept, atol=1e-6)


def test_the_likeliest_curves_are_the_modes_that_scipy_finds():
    x, y, design, found = solved()
    best = np.argsort(-found.evidence.max(axis=1))[:3]
    assert {priors()[i].tilted for i in best} == {True, False}
    for i, j in zip(best, found.evidence[best].argmax(axis=1), strict=True):
        prior, variance = priors()[i], 0.04
        to_slopes = size_of(design, prior, AMPLITUDES[j]) * slopes_from(prior.order, KNOTS)

        def errors(z, p=prior, to_slopes=to_slopes):
            derivative = (p.bound + p.factor @ z) * np.exp(p.exponent @ z) - p.bound + p.shift @ z
            return errors_of(to_slopes @ derivative)

        def errors_of(slopes, p=prior):
            left = y - spline(slopes, x)
            return left - np.polyval(np.polyfit(x, left, int(p.tilted)), x)

        z = np.zeros(RANK)
        for _ in range(3):
            end = least_squares(lambda z, v=variance: np.append(errors(z), np.sqrt(v) * z), z)
            z, variance = end.x, 2 * end.cost / (299 - prior.tilted)
        # The gap is a small share of one coefficient's noise.
        assert np.sum((errors(z) - errors_of(found.slopes[i, j])) ** 2) < 0.1 * variance


def test_every_curve_has_the_shape_of_its_prior():
    (_, _, design, found), margins = solved(), []
    for prior, slopes in zip(priors(), found.slopes, strict=True):
        if prior.factor.any():
            turns = np.count_nonzero(np.diff(np.sign(np.diff(slopes, prior.order - 1))), axis=1)
            assert turns.max() < prior.factor.any(axis=0).sum()
        elif prior.order == 1:
            walls = size_of(design, prior, AMPLITUDES)[:, None] * np.abs(prior.bound[0])
            margins.append(np.sign(prior.bound[0]) * slopes / walls + 1)
    assert np.min(margins) > 0
    # On the side with no bound, a slope goes much further.
    assert np.max(margins) > 5


def test_each_choice_of_kinks_is_a_ridge_regression_on_the_rows(rng):
    x, y, design, _ = solved()
    found = jax.device_get(jax.jit(lambda d: kinked_modes(d, kinked_priors(), 300.0))(design))

    def left_of(values):
        return values - np.polyval(np.polyfit(x, values, 1), x)

    def column(number):
        return spline(KNOTS if number == PARABOLA else 1.0 * (np.arange(33) > number), x)

    left = left_of(y)
    digits, power = np.frexp((300 * design.rest / (left @ left) + 1 / 300) / (300 - 33))
    variance = (
        left @ left * np.ldexp(np.round(digits * 2 ** (NOISE_BITS + 1)), power - NOISE_BITS - 1)
    )
    unit = np.sqrt(np.sum(design.target**2) + design.rest / 300)
    for prior, own in zip(kinked_priors(), found, strict=True):
        for case in rng.integers(own.evidence.size, size=5):
            choice, amplitude = divmod(case, len(KINK_AMPLITUDES))
            columns = np.stack([left_of(column(k)) for k in prior.choices[choice]], axis=1)
            kernel = (unit * KINK_AMPLITUDES[amplitude]) ** 2 * columns @ columns.T / variance
            inverse = np.linalg.inv(np.eye(300) + kernel)
            assert_allclose(left_of(y - spline(own.slopes[0, case], x)), inverse @ left, atol=1e-7)
            share = left @ inverse @ left / (left @ left)
            evidence = (np.linalg.slogdet(inverse)[1] - 298 * np.log(share)) / 2
            assert_allclose(own.evidence[0, case], evidence, atol=1e-4)
            assert_allclose(own.freedom[0, case], 300 - np.trace(inverse), atol=1e-6)


@pytest.mark.parametrize(("count", "rank"), [(1, 1), (9, 7), (22, 30)])
def test_systems_solved_side_by_side_agree_with_numpy(rng, count, rank):
    roots = rng.normal(size=(count, rank, rank)) * np.geomspace(1e-2, 1e2, rank)
    hessians, rights = roots @ roots.swapaxes(1, 2), rng.normal(size=(count, rank))
    solutions, determinants, traces = solved_each(hessians, rights)
    inverses = np.linalg.inv(hessians + np.eye(rank))
    assert_allclose(solutions, (inverses @ rights[..., None])[..., 0], atol=1e-9)
    assert_allclose(determinants, -np.linalg.slogdet(inverses)[1], rtol=1e-9)
    assert_allclose(traces, np.trace(inverses, axis1=1, axis2=2), rtol=1e-9)
