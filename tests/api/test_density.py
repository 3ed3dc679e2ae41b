import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, stats

import jaxshape as js
from tests import compiled


def by_generic_solver(x, weights, L):
    """Log heights at the distinct x, from maximising likelihood less total mass over g."""
    knots, group = np.unique(x, return_inverse=True)
    shares = np.bincount(group, weights) / weights.sum()
    areas = -np.diff(np.r_[np.exp(-L * knots), 0]) / L

    def objective(steps):
        g = np.cumsum(steps)
        gradient = areas * np.exp(g) - shares
        return areas @ np.exp(g) - shares @ g, np.cumsum(gradient[::-1])[::-1]

    bounds = [(None, None)] + [(0, None)] * (len(knots) - 1)
    options = {"ftol": 0, "gtol": 1e-12, "maxiter": 10**4}
    steps = np.zeros(len(knots))
    # On some processors the line search stalls early, and a restart clears its memory.
    for _ in range(10):
        steps = optimize.minimize(objective, steps, jac=True, bounds=bounds, options=options).x
    return knots, np.cumsum(steps) - L * knots


def total_mass(density, x):
    """By quadrature between the points, where the density is smooth, and out along the tails."""
    reach = 40 / float(np.min(density.L))
    edges = np.r_[x.min() - reach, np.unique(x), x.max() + reach]
    nodes, weights = np.polynomial.legendre.leggauss(60)
    half = np.diff(edges)[:, None] / 2
    return np.sum(half * weights * density.pdf(edges[:-1, None] + half * (nodes + 1)))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_known_L_agrees_with_a_generic_solver(kernel, rng, sign):
    for L in 0.3, 2, 6:
        x, weights = np.round(rng.beta(2, 3, 25), 2), rng.uniform(0.5, 2, 25)
        direction = "increasing" if sign > 0 else "decreasing"
        density = js.fit_density(sign * x, weights=weights, L=L, direction=direction)
        knots, expected = by_generic_solver(x, weights, L)
        assert_allclose(density.logpdf(sign * knots), expected, atol=1e-5)
        assert density.logpdf(sign * (knots[0] - 1e-9)) == -np.inf
        assert_allclose(total_mass(density, sign * x), 1, atol=1e-10)


@pytest.mark.parametrize("mixture", [False, True])
def test_cdf_quantiles_and_samples_are_those_of_the_pdf(rng, mixture):
    options = {"select": js.MedianOfMeans(), "split": js.CrossFit(3), "refit": False}
    for sign in 1, -1:
        x = sign * (40 + 7 * rng.gamma(1.2, size=200))
        density = js.fit_density(x, **(options if mixture else {}))
        assert_allclose(total_mass(density, x), 1, atol=1e-10)
        t = np.linspace(x.min() - 5, x.max() + 5, 10**5)
        integral = integrate.cumulative_trapezoid(density.pdf(t), t, initial=0)
        assert_allclose(density.cdf(t) - density.cdf(t[0]), integral, atol=2e-4)
        assert_array_equal(density.cdf([-np.inf, np.inf, np.nan]), [0, 1, np.nan])
        p = np.r_[0, 1e-9, rng.random(20), 1 - 1e-9, 1]
        assert_allclose(density.cdf(density.quantile(p)), p, atol=1e-12)
        assert stats.kstest(density.sample(0, 5000), density.cdf).pvalue > 1e-3


@pytest.mark.slow
def test_L_times_the_range_of_ten_thousand_in_float32(kernel, rng):
    x = np.sort(rng.random(200).astype(np.float32)).astype(float)
    t = np.r_[x, x + 2.0**-14]
    expected = js.fit_density(x, L=1e4, direction="increasing")
    with jax.enable_x64(False):
        density = js.fit_density(x, L=1e4, direction="increasing")
        logpdf, cdf, draws = density.logpdf(t), density.cdf(t), density.sample(0, 1000)
    assert_allclose(logpdf, expected.logpdf(t), atol=1e-3)
    assert_allclose(cdf, expected.cdf(t), atol=1e-5)
    assert np.isfinite(draws).all()


def test_scores_are_the_likelihood_of_held_out_rows_inside_the_support(rng):
    x, weights = np.sort(30 * rng.laplace(size=30)), rng.uniform(0.5, 2, 30)
    train, Ls = np.arange(30) % 3 == 2, [0.01, 0.03, 0.1]
    common = {"direction": "increasing"}
    density = js.fit_density(x, weights=weights, select=js.Mean(Ls), split=train, **common)
    scored = ~train & (x > x[2])
    fits = [js.fit_density(x, weights=weights * train, L=L, **common) for L in Ls]
    expected = [-np.average(fit.logpdf(x[scored]), weights=weights[scored]) for fit in fits]
    assert_allclose(density.selection.scores, expected)
    assert Ls[np.argmin(expected)] == density.L


def test_finds_the_rate_and_the_side_of_an_exponential_in_any_units(rng):
    x = rng.exponential(size=250)
    # A mirror reverses the ranks, by which a key would deal the rows.
    right, left = (js.fit_density(own, split=np.arange(250) < 125) for own in (x, 5e3 - 100 * x))
    assert (right.direction, left.direction) == (1, -1)
    assert 0.7 < right.L < 2
    assert_allclose(100 * left.L, right.L, rtol=1e-6)
    assert_allclose(100 * left.pdf(5e3 - 100 * 0.77), right.pdf(0.77), rtol=1e-6)


def test_rounded_data_do_not_become_spikes(rng):
    density = js.fit_density(np.round(rng.laplace(size=250) * 4) / 4)
    assert density.L < 4


@pytest.mark.slow
def test_batches_void_only_their_bad_members(rng):
    x, weights = rng.laplace(size=(4, 200)), np.ones((4, 200))
    x[1, 150:], weights[1, 150:], x[2, 0], x[3] = np.nan, 0, np.inf, 1
    batched = jax.vmap(lambda x, weights: js.fit_density(x, weights=weights))
    densities, t = jax.jit(batched)(x, weights), np.linspace(-1, 1, 5)
    assert_allclose(densities.pdf(t)[1], js.fit_density(x[1, :150]).pdf(t), rtol=1e-9)
    assert [js.Status(int(s)).name for s in densities.status] == [
        "OK",
        "OK",
        "NOT_FINITE",
        "TOO_FEW_ROWS",
    ]
    assert_array_equal(np.isnan(densities.sample(0, 3)).all(axis=1), [False, False, True, True])
    compiled.assert_lowers_for_accelerators(lambda *rows: batched(*rows).quantile(0.5), x, weights)
    assert "on new rows, estimated" in repr(densities).partition("NLL")[2]


@pytest.mark.slow
def test_the_log_density_differentiates_in_L(rng):
    x = rng.laplace(size=30)

    def likelihood(L):
        return jnp.sum(js.fit_density(x, L=L, direction="increasing").logpdf(x + 0.1))

    difference = (likelihood(1.5 + 1e-6) - likelihood(1.5 - 1e-6)) / 2e-6
    assert_allclose(jax.jit(jax.grad(likelihood))(1.5), difference, rtol=1e-6)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([1, 2, 3], {"L": 0, "direction": "increasing"}, "L > 0"),
        (
            np.arange(30),
            {"select": js.Mean([-1, 1, 2]), "direction": "increasing", "split": np.arange(30) < 9},
            "L > 0",
        ),
        ([1, 1, 1], {}, "single distinct value"),
        ([1, 2], {}, "at least 3 rows"),
        (np.ones((5, 2)), {}, "one column"),
        ([1, 2, 3], {"direction": "right"}, "'increasing', 'decreasing'"),
    ],
)
def test_bad_input(x, options, message):
    with pytest.raises(ValueError, match=message):
        js.fit_density(x, **options)


def test_a_level_outside_the_unit_interval_is_an_error():
    with pytest.raises(ValueError, match="between 0 and 1"):
        js.fit_density([1], L=1, direction="increasing").quantile([0.5, 1.5])
