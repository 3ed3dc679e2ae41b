import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxshape as js

PAIR = "lat", "long"
GRID = {"lat": np.linspace(0, 1, 41)[:, None], "long": np.linspace(0, 1, 41), "age": 0.5}


def table(rng):
    return pd.DataFrame(rng.random((120, 3)), columns=["lat", "age", "long"])


def beside_a_line(shape):
    return js.Additive({PAIR: shape, "age": js.Linear()})


def test_a_smooth_surface_finds_an_interaction_in_any_units(rng):
    x = table(rng)
    truth = np.sin(4 * x.lat * x.long) + 2 * x.age
    y = truth + rng.normal(0, 0.02, 120)
    fit = js.fit(x, y, beside_a_line(js.Auto()))
    assert_allclose(fit(x), truth, atol=0.05)
    assert_allclose(fit.components(x).mean(axis=0), 0, atol=1e-9)
    assert_allclose(fit.derivative([0.5, 0.1, 0.25]), [np.cos(0.5), 2, 2 * np.cos(0.5)], atol=0.15)
    moved = x * [1e3, 1, 1e-3] + [5, 0, 0]
    assert_allclose(js.fit(moved, y, beside_a_line(js.Auto()))(moved), fit(x), atol=1e-6)
    assert np.isnan(fit([[2, 0.5, 0.5], [0.5, 0.5, 0.5]], extrapolate="nan")).tolist() == [
        True,
        False,
    ]
    assert js.plot.components(fit, x, y)[0].get_ylabel() == "long"


@pytest.mark.slow
def test_the_test_and_the_intervals_of_a_surface_hold(rng):
    covered, p_values, shape = [], [], beside_a_line(js.Auto())
    for _ in range(40):
        x, noise = table(rng), rng.normal(0, 0.2, 120)
        truth = np.sin(4 * x.lat * x.long) + x.age
        result = js.infer(x, truth + noise, shape)
        lower, upper = result.interval(x)
        covered.append(np.mean((lower < truth) & (truth < upper)))
        p_values.append(
            [own.p_values["lat, long"] for own in (result, js.infer(x, x.age + noise, shape))]
        )
    assert np.mean(covered) > 0.93
    assert np.max(p_values, axis=0)[0] < 1e-3
    assert np.sum(np.array(p_values)[:, 1] < 0.05) <= 5
    assert result.to_pandas().effect[1].startswith("long from")


@pytest.mark.slow
def test_a_monotone_surface_keeps_its_directions_under_a_likelihood(rng):
    x = table(rng)
    y = rng.poisson(np.exp(2 + 2 * (x.lat > 0.5) * (1 - x.long) + x.age))
    shape = beside_a_line(js.CoordinateMonotone())
    fit = js.fit(x, y, shape, loss=js.Poisson(), L={PAIR: 0})
    values = fit.linear_predictor(GRID)
    assert np.diff(values, axis=0).min() > -1e-9
    assert np.diff(values, axis=1).max() < 1e-9
    assert_allclose(values[[8, 32], 8], [2.5, 4.1], atol=0.3)
    assert "increasing in lat, decreasing in long" in repr(fit)


@pytest.mark.slow
def test_a_convex_surface_is_convex_along_every_line(rng):
    x = table(rng)
    truth = np.abs(x.lat - x.long) + x.age
    fit = js.fit(x, truth + rng.normal(0, 0.05, 120), beside_a_line(js.MultiConvex()), L=0)
    low, high = x.min().to_numpy(), x.max().to_numpy()
    first, second = rng.uniform(low, high, (2, 500, 3))
    assert fit.converged
    assert np.min(fit(first) + fit(second) - 2 * fit((first + second) / 2)) > -1e-9
    assert np.mean((fit(x) - truth) ** 2) < 0.05**2


def test_a_surface_has_two_different_columns():
    for key in ("a", "a"), ("a", "b", "c"):
        with pytest.raises(ValueError, match="takes two different columns"):
            js.Additive({key: js.Auto()})
    with pytest.raises(ValueError, match="needs a pair of columns"):
        js.Additive({"a": js.MultiConvex()})


def test_auto_takes_factors_and_is_a_term(rng):
    x = table(rng)[["lat"]].assign(site=rng.choice(["north", "south"], 120))
    truth = (x.lat > 0.5) + 2.0 * (x.site == "south")
    y = truth + rng.normal(0, 0.05, 120)
    fit = js.fit(x, y, js.Auto())
    assert_allclose(fit(x), truth, atol=0.08)
    assert_allclose(fit.effects("site")["south"] - fit.effects("site")["north"], 2, atol=0.03)
    assert_allclose(js.fit(x, y, js.Additive({"lat": js.Auto()}))(x), fit(x))


@pytest.mark.slow
def test_auto_gives_the_effects_of_a_boolean_column_and_keeps_its_mixture(rng):
    x = table(rng)[["lat"]].assign(smoke=rng.random(120) < 0.3)
    fit = js.fit(x, x.lat + 2 * x.smoke + rng.normal(0, 0.05, 120), js.Auto((1,), repeats=1))
    assert_allclose(fit.effects("smoke")[True] - fit.effects("smoke")[False], 2, atol=0.05)
    assert fit.mixture.weight.shape[0] == 2
