import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from sklearn.model_selection import cross_val_score

import jaxshape as js
from jaxshape.sklearn import ShapeRegressor

RISING = js.By("drug", js.Constrained("increasing"))


def table(rng, n=120, drugs="abc"):
    codes = np.arange(n) % len(drugs)
    return pd.DataFrame({"dose": rng.random(n), "drug": np.array(list(drugs))[codes]}), codes


def test_clear_lines_are_each_groups_least_squares(rng, tmp_path):
    x, codes = table(rng)
    y = codes + (2 - 3 * codes) * x.dose + rng.normal(0, 0.01, 120)
    fit = js.fit(x, y, js.By("drug", js.Linear()))
    for code, drug in enumerate("abc"):
        line = np.polyfit(x.dose[codes == code], y[codes == code], 1)
        assert_allclose(fit({"dose": 0.5, "drug": drug}), np.polyval(line, 0.5), atol=1e-4)
        assert_allclose(fit.derivative({"dose": 0.5, "drug": drug}), [line[0], np.nan], atol=1e-3)
        far = fit({"dose": 3, "drug": drug}, extrapolate="linear")
        assert_allclose(far, np.polyval(line, 3), atol=1e-3)
    heights = np.array([fit(x.assign(drug=drug)).mean() for drug in "abc"])
    assert_allclose(list(fit.effects("drug").values()), heights - heights.mean(), atol=1e-9)
    with pytest.warns(RuntimeWarning, match=r"x\['drug'\].*curve that the groups share"):
        assert_allclose(fit({"dose": 0.5, "drug": "new"}), 0.5, atol=0.01)
    js.save(tmp_path / "fit.npz", fit)
    assert_allclose(js.load(tmp_path / "fit.npz")(x), fit(x))
    legend = js.plot.fit(fit, x, y).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == list("abc")
    assert cross_val_score(ShapeRegressor(js.By("drug", js.Linear())), x, y).min() > 0.99


def test_the_exact_projection_is_each_groups_isotonic_regression(rng):
    x, codes = table(rng)
    x, y = x.sort_values("dose"), rng.normal(size=120) + np.arange(120) / 30
    fit = js.fit(x, y, js.By("drug", js.Constrained("increasing", smooth=False)))
    for code in range(3):
        own = codes[x.index] == code
        assert_allclose(fit(x[own]), optimize.isotonic_regression(y[own]).x, atol=1e-9)


@pytest.mark.slow
class TestCurves:
    def test_ED50s_compare_in_one_line(self, rng):
        x, codes = table(rng)
        y = special.expit(12 * (x.dose - 0.3 - 0.15 * codes)) + rng.normal(0, 0.05, 120)
        result = js.infer(x, y, RISING)
        doses, truth = result.fit.inverse(0.5), [0.3, 0.45, 0.6]
        assert_allclose(list(doses.values()), truth, atol=0.02)
        assert_allclose(result({"dose": doses["b"], "drug": "b"}), 0.5)
        assert_allclose(
            result.fit.inverse([0.5], {"drug": ["c", "a"]}), [[doses["c"]], [doses["a"]]]
        )
        lower, upper = result.interval(lambda fit: fit.inverse(0.5)["c"] / fit.inverse(0.5)["a"])
        # A logistic fit, which knows the form, would give 2 +- 0.11. Not knowing it costs width.
        assert lower < 2 < upper < lower + 3 * 0.22
        grid = {"dose": np.linspace(-0.2, 1.2, 999)[:, None], "drug": list("abc")}
        assert np.diff(result(grid), axis=0).min() > -1e-12
        assert result.p_values["drug"] < 1e-6
        assert list(result.to_pandas().effect[3:]) == ["b against a", "c against a"]
        assert js.plot.components(result)[0].has_data()

    def test_intervals_hold_and_equal_curves_are_seldom_told_apart(self, rng):
        grid, covered, p_values = (
            pd.DataFrame({"dose": [0.1, 0.5, 0.9], "drug": list("abc")}),
            [],
            [],
        )
        for _ in range(60):
            x = table(rng)[0]
            result = js.infer(x, x.dose**2 + rng.normal(0, 0.2, 120), RISING)
            lower, upper = result.interval(grid)
            covered.append((lower < grid.dose**2) & (grid.dose**2 < upper))
            p_values.append(result.p_values["drug"])
        assert np.mean(covered) > 0.92
        assert np.sum(np.array(p_values) < 0.05) <= 6

    def test_a_thin_group_borrows_the_shape_and_keeps_its_height(self, rng):
        x, codes = table(rng)
        weights = (codes < 2) | (x.dose < x.dose[codes == 2].nsmallest(4).max())
        y = 2 * codes + special.expit(20 * (x.dose - 0.6)) + rng.normal(0, 0.05, 120)
        fit = js.fit(x, y, RISING, weights=weights)
        assert_allclose(fit({"dose": [0.3, 0.9], "drug": "c"}), [4, 5], atol=0.15)

    def test_each_group_keeps_its_own_jump_beside_another_term(self, rng):
        x, codes = table(rng)
        x["age"] = rng.random(120)
        truth = 2 * (x.dose > 0.3 + 0.2 * codes) + x.age
        shape = js.Additive({"dose": js.By("drug"), "age": js.Linear()})
        fit = js.fit(x, truth + rng.normal(0, 0.1, 120), shape)
        assert fit.converged
        assert_allclose(fit(x), truth, atol=0.2)

    def test_a_given_L_bounds_every_group(self, rng):
        x, codes = table(rng)
        y = np.sin(6 * x.dose + codes) + rng.normal(0, 0.1, 120)
        fit = js.fit(x, y, js.By("drug", js.Monotone("increasing")), L={"dose": 1})
        values = fit({"dose": np.linspace(0, 1, 101)[:, None], "drug": list("abc")})
        assert_allclose(100 * np.diff(values, axis=0).min(axis=0), -1, atol=1e-6)

    def test_each_group_has_a_season(self, rng):
        x, codes = table(rng)
        x["dose"], truth = 21 * x.dose, np.sin(6 * np.pi * x.dose + codes)
        fit = js.fit(x, truth + rng.normal(0, 0.1, 120), js.By("drug", js.Periodic(7)))
        assert_allclose(fit(x.assign(dose=x.dose - 70)), truth, atol=0.2)
        assert_allclose(*fit({"dose": [-1e-9, 1e-9], "drug": "b"}), atol=1e-7)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        (js.Additive({"dose": js.By("drgu")}), {}, "By names 'drgu', which is not among"),
        (
            js.Additive({"dose": js.By("age")}),
            {},
            r"x\['age'\] holds numbers, but By needs a factor",
        ),
        (js.Additive({"drug": js.By("drug")}), {}, "is a factor, so it cannot take By"),
        (js.Additive({"dose": js.By("drug", levels=2)}), {}, "not among the codes 0 to 1"),
        (js.Additive([js.By("drug"), js.Categorical(), js.Linear()]), {}, "needs a dict"),
        (RISING, {"split": js.Holdout()}, "takes no split="),
        (RISING, {"missing": "level"}, "By is not one"),
        (js.Additive({("dose", "age"): js.Monotone()}), {}, "A pair of columns takes js.Auto"),
        (js.Additive({("dose", "aeg"): js.Auto()}), {}, "names 'aeg'"),
        (js.Additive({("dose", "drug"): js.Auto()}), {}, r"x\['drug'\]"),
    ],
)
def test_a_wrong_specification_is_named(rng, shape, options, message):
    x = table(rng)[0].assign(age=rng.random(120))
    with pytest.raises((ValueError, TypeError), match=message):
        js.fit(x, rng.random(120), shape, **options)


def test_what_cannot_be_a_groups_curve_is_refused():
    for shape in js.Categorical(), js.MultiConvex(), js.Constrained(lower=0):
        with pytest.raises(ValueError, match="By's shape"):
            js.By("drug", shape)
    with pytest.raises(TypeError, match="name of a column first"):
        js.By(js.Linear())


def test_a_derivative_in_y_is_refused(rng):
    x = table(rng)[0]
    with pytest.raises(TypeError, match="stop_gradient"):
        jax.grad(lambda y: js.fit(x, y, js.By("drug", js.Linear()))(x).sum())(np.ones(120))
