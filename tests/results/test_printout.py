"""What a printed fit says, against statsmodels; and `effects`."""

import re

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import jaxshape as js

LINES = js.Additive(js.Linear())


def number(fit, before):
    return float(re.search(before + r"\s*([-+]?[\d.]+(e[-+]\d+)?)", repr(fit))[1])


@pytest.fixture
def table(rng):
    sites = rng.choice(["east", "north", "west"], 120)
    return pd.DataFrame({"dose": 10 * rng.random(120), "site": sites})


def predictor(table):
    return 0.2 * table["dose"] + 0.8 * (table["site"] == "west") - 1


def test_a_linear_model_is_printed_as_least_squares_has_it(table, rng):
    y, weights = 1000 + 50 * predictor(table) + 9 * rng.normal(size=120), rng.uniform(1, 5, 120)
    fit = js.fit(table, y, LINES, weights=weights)
    ols = smf.wls("y ~ dose + site", table.assign(y=y), weights=weights / weights.mean()).fit()
    assert_allclose(number(fit, "slope"), ols.params["dose"], rtol=1e-3)
    assert_allclose(number(fit, "west:"), ols.params["site[T.west]"], rtol=1e-3)
    assert_allclose(number(fit, "residual SD"), ols.scale**0.5, rtol=1e-3)
    assert_allclose(number(fit, "deviance"), 100 * ols.rsquared, atol=0.06)
    assert "east: the reference" in repr(fit)
    assert "on 116 degrees of freedom" in repr(fit)
    assert "held-out" not in repr(fit) + fit._repr_html_()
    assert "west: +" in fit._repr_html_()

    effects = fit.effects("site")
    assert list(effects) == ["east", "north", "west"]
    assert_allclose(effects["west"] - effects["east"], ols.params["site[T.west]"], rtol=1e-6)
    assert_allclose(table["site"].map(effects), fit.components(table)[:, 1], atol=1e-9)
    assert_allclose(jax.jit(lambda fit: fit.effects("site")["west"])(fit), effects["west"])
    with pytest.raises(
        ValueError, match=r"'dose' is not a factor of this fit\. Its factors are site"
    ):
        fit.effects("dose")


@pytest.mark.slow
@pytest.mark.parametrize("counts", [True, False])
def test_a_link_gives_ratios_and_a_dispersion_as_a_glm_has_them(table, rng, counts):
    size, spread = rng.integers(20, 60, 120), predictor(table) + 0.3 * rng.normal(size=120)
    if counts:
        y, options = rng.poisson(size * np.exp(spread)), {"exposure": size}
        fit, family = js.fit(table, y, LINES, loss=js.Poisson(size)), sm.families.Poisson()
    else:
        y, options = rng.binomial(size, jax.nn.sigmoid(spread.values)) / size, {"var_weights": size}
        fit = js.fit(table, y, LINES, loss=js.Logistic(), weights=size)
        family = sm.families.Binomial()
    glm = smf.glm("y ~ dose + site", table.assign(y=y), family=family, **options).fit()
    ratios = [float(r) for r in re.findall(r"(?:rate|odds) ratio ([\d.]+)", repr(fit))]
    assert_allclose(ratios, np.exp(glm.params[["dose", "site[T.north]", "site[T.west]"]]), 2e-3)
    assert_allclose(number(fit, "dispersion"), glm.pearson_chi2 / glm.df_resid, rtol=5e-3)
    assert_allclose(
        number(fit, "deviance"), 100 - 100 * glm.deviance / glm.null_deviance, atol=0.06
    )
    assert ("rate ratio" if counts else "odds ratio") in repr(fit)


def test_noise_is_given_no_shape(rng):
    texts = [repr(js.fit(rng.random(100), rng.normal(size=100))) for _ in range(40)]
    assert not any("never" in text for text in texts)
    assert sum("no more than noise could give" in text for text in texts) >= 32
    x = rng.random(100)
    assert "noise" not in repr(js.fit(x, x + 0.3 * rng.normal(size=100)))


@pytest.mark.slow
def test_a_clear_effect_is_not_called_noise_because_its_units_are_small(rng):
    x = rng.random(120)
    rates = 1e-6 * np.exp(x + 0.1 * rng.normal(size=120))
    assert "noise" not in repr(js.fit(x, rates, js.Linear(), loss=js.Poisson()))
    events, shares = rng.random(120) < x, np.full(120, 1 / 120)
    assert "noise" not in repr(js.fit(x, events, js.Linear(), loss=js.Logistic(), weights=shares))


def test_L_is_in_the_units_of_the_slope_above_it():
    days = pd.date_range("2020-01-01", periods=8)
    fit = js.fit(days, range(8), js.Monotone("increasing"), L=2 / 86400)
    assert "slope at least -2 per day" in repr(fit)
    assert "L             2 per day (given)" in repr(fit)


def test_codes_name_their_effects_and_a_weightless_level_has_none(precision):
    x, weights = [0.1, 0.1, 7, 7, 9], [1, 1, 1, 1, 0]
    effects = js.fit(x, [1, 3, 6, 8, 50], js.Categorical(), L=0, weights=weights).effects()
    assert list(effects) == [0.1, 7]
    assert_allclose(list(effects.values()), [-2.5, 2.5], rtol=1e-6)


def test_many_levels_are_cut_to_their_extremes_and_their_names_stay_text():
    names = ["<b>$a$", "two\nlines", *(f"level {k}" for k in range(18))]
    fit = js.fit(names * 2, [*range(20)] * 2, js.Categorical(), L=0)
    assert "<b>$a$: -9.5" in repr(fit)
    assert r"'two\nlines': -8.5" in repr(fit)
    assert "level 17: +9.5" in repr(fit)
    assert "level 9:" not in repr(fit)
    assert "<b>" not in fit._repr_html_()
