import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, special, stats

import jaxshape as js
from tests import compiled

RISING, AT = js.Constrained("increasing"), np.array([0.15, 0.5, 0.85])
# Bliss's (1935) beetles: the log dose, the number exposed and the number killed.
DOSES = np.array([1.6907, 1.7242, 1.7552, 1.7842, 1.8113, 1.8369, 1.8610, 1.8839])
EXPOSED, KILLED = np.array([[59, 60, 62, 56, 63, 59, 62, 60], [6, 13, 18, 28, 52, 53, 61, 60]])


def sample(rng, truth=np.square, n=100, noise=0.1):
    x = np.sort(rng.random(n))
    return x, truth(x) + noise * rng.normal(size=n)


def holds(ends, truth):
    return (np.asarray(ends[0]) <= truth) & (truth <= np.asarray(ends[1]))


def table(rng, n=120):
    x = pd.DataFrame({"age": rng.normal(40, 9, n), "site": rng.choice(list("abc"), n)})
    return x, 0.05 * (x.age - 40) + 0.8 * (x.site == "b")


def test_a_line_of_log_odds_has_the_interval_and_the_test_of_a_glm():
    result = js.infer(DOSES, KILLED / EXPOSED, js.Linear(), loss=js.Logistic(), weights=EXPOSED)
    design, family = sm.add_constant(DOSES), sm.families.Binomial()
    glm = sm.GLM(np.c_[KILLED, EXPOSED - KILLED], design, family).fit()
    row = result.to_pandas().iloc[0]
    assert_allclose(np.log([row.lower, row.upper]), glm.conf_int()[1], rtol=1e-4)
    assert np.log(row.p_value) == pytest.approx(np.log(glm.pvalues[1]), rel=0.01)
    # The ends are quantiles of 1,000 draws, each with an error of 0.09 standard errors.
    ed50 = -glm.params[0] / glm.params[1]
    error = np.sqrt([1, ed50] @ glm.cov_params() @ [1, ed50]) / glm.params[1]
    ends = result.interval(lambda fit: fit.inverse(0.5))
    assert_allclose((np.array(ends) - ed50) / error, [-1.96, 1.96], atol=0.3)
    assert_allclose(
        special.logit(result.interval(DOSES)).T,
        special.logit(glm.get_prediction(design).conf_int()),
        atol=0.1,
    )
    assert result.interval(lambda fit: fit.inverse(0.06)) == (-np.inf, np.inf)


@pytest.mark.slow
def test_a_table_of_rates_has_the_ratios_of_a_glm(rng, tmp_path):
    x, predictor = table(rng)
    x["years"] = rng.uniform(1, 3, len(x))
    y = rng.poisson(x.years * np.exp(predictor))
    arguments = x, y, js.Additive({"age": js.Linear()})
    result = js.infer(*arguments, loss=js.Poisson("years"))
    assert_array_equal(result(x), js.fit(*arguments, loss=js.Poisson("years"))(x))
    design = np.c_[np.ones(len(x)), x.age, x.site == "b", x.site == "c"]
    glm = sm.GLM(y, design, sm.families.Poisson(), exposure=x.years.to_numpy()).fit()
    frame = result.to_pandas()
    assert list(frame.effect) == ["per unit", "b against a", "c against a"]
    assert_allclose(np.log(frame[["lower", "upper"]]), glm.conf_int()[1:], atol=2e-3)
    wald = glm.wald_test(np.eye(4)[2:], scalar=True).pvalue
    assert np.log(result.p_values["site"]) == pytest.approx(np.log(wald), rel=0.02)
    ends = result.interval(lambda fit: {"b": fit.effects("site")["b"] - fit.effects("site")["a"]})
    assert_allclose([ends[0]["b"], ends[1]["b"]], glm.conf_int()[2], atol=0.04)
    assert all(words in repr(result) for words in ("rate ratio", "b against a", "dispersion"))

    js.save(tmp_path / "result.npz", result)
    for other in js.load(tmp_path / "result.npz"), pickle.loads(pickle.dumps(result)):
        assert repr(other) == repr(result)
        assert_array_equal(other.band(x), result.band(x))
    assert [len(panel.collections) > 2 for panel in js.plot.components(result)] == [True] * 2
    fitted, residual = js.plot.residuals(result)[0].collections[0].get_offsets().T
    pearson = (y - x.years * fitted) / np.sqrt(x.years * fitted)
    assert_allclose(residual, pearson / np.sqrt(np.mean(pearson**2)), atol=1e-8)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("shape", "truth"),
    [
        (None, lambda x: np.sin(6 * x) + (x > 0.4)),
        (RISING, lambda x: np.maximum(2 * x - 0.8, 0)),
    ],
    ids=["jump", "kink"],
)
def test_intervals_hold_at_edges_and_features_and_bands_hold_everywhere(rng, shape, truth):
    inside, whole, widths = [], [], []
    for _ in range(150):
        x, y = sample(rng, truth)
        result, after = js.infer(x, y, shape), np.searchsorted(x, 0.4)
        at = np.r_[x[[0, -1, after - 1, after]], AT]
        inside.append(holds(result.interval(at), truth(at)))
        whole.append(holds(result.band(x), truth(x)).all())
        widths.append(
            [np.median(np.subtract(*ends(x)[::-1])) for ends in (result.interval, result.band)]
        )
    # These are three standard errors below 95%.
    assert np.mean(inside, axis=0).min() > 0.89
    assert np.mean(whole) > 0.89
    pointwise, band = np.mean(widths, axis=0)
    assert pointwise < band < 2 * pointwise < 0.5


@pytest.mark.slow
@pytest.mark.optimised
def test_a_terms_p_value_is_uniform_under_the_null_and_small_otherwise(rng):
    def p_value(truth):
        return js.infer(*sample(rng, truth)).p_values["x"]

    null = np.array([p_value(np.zeros_like) for _ in range(300)])
    assert stats.binomtest(int((null < 0.05).sum()), 300, 0.05).pvalue > 0.001
    assert np.median([p_value(lambda x: 0.1 * np.sin(12 * x)) for _ in range(20)]) < 0.01


@pytest.mark.slow
def test_the_ends_keep_the_shape_and_hold_the_fit(rng):
    x, y = sample(rng, lambda x: np.clip(3 * x - 1, 0, 1))
    result, at = (
        js.infer(x, y, js.Constrained("increasing", lower=0, upper=1)),
        np.linspace(0, 1, 300),
    )
    lower, upper = result.interval(at)
    assert np.diff([lower, upper, *result.band(at)]).min() > -1e-12
    ends = (
        result.band(at)[0],
        lower,
        result.interval(at, 0.5)[0],
        result(at),
        upper,
        result.band(at)[1],
    )
    assert np.diff([0 * at, *ends, 0 * at + 1], axis=0).min() > -1e-12
    assert_allclose(result.band(0.5), result.interval(0.5, 0.99), atol=0.01)
    assert np.isnan(result.band([np.nan, 0.5])).tolist() == [[True, False]] * 2
    shades = js.plot.fit(result).collections[1:]
    assert [own.get_paths()[0].vertices[:, 1].max() for own in shades] == [1, 1]


@pytest.mark.slow
def test_units_the_order_of_rows_and_weightless_rows_do_not_matter(rng):
    (x, y), moved = sample(rng), rng.permutation(100)
    result = js.infer(x, y, RISING, key=3)
    other = js.infer(
        np.r_[50 * x[moved] + 1e4, np.nan],
        np.r_[3 * y[moved] - 7, 1e9],
        RISING,
        weights=np.r_[np.full(100, 5), 0],
        key=3,
    )
    assert_allclose((np.array(other.band(50 * AT + 1e4)) + 7) / 3, result.band(AT), atol=1e-4)
    assert np.log(other.p_values["x"]) == pytest.approx(np.log(result.p_values["x"]), rel=1e-3)
    assert_array_equal(js.confidence_interval(x, y, AT, RISING, key=3), result.interval(AT))


@pytest.mark.slow
def test_a_batch_gives_the_eager_results_and_voids_only_its_bad_members(rng):
    x, y = map(np.stack, zip(*(sample(rng, n=60) for _ in range(3)), strict=True))
    weights = np.ones_like(x)
    y[1, 4], weights[2, 4:] = np.nan, 0
    batched = jax.vmap(lambda x, y, w: js.infer(x, y, RISING, weights=w))
    results, alone = jax.jit(batched)(x, y, weights), js.infer(x[0], y[0], RISING)
    assert [js.Status(int(s)).name for s in results.status] == ["OK", "NOT_FINITE", "TOO_FEW_ROWS"]
    for read in (
        lambda own: jnp.stack(own.band(AT), -1),
        lambda own: jnp.stack(own.interval(lambda fit: fit.derivative(0.5)), -1),
        lambda own: own.p_values["x"],
    ):
        assert_allclose(read(results)[0], read(alone), atol=1e-7)
        assert np.isnan(read(results)[1:]).all()
    assert "1 NOT_FINITE" in repr(results)
    compiled.assert_lowers_for_accelerators(lambda *a: batched(*a).band(AT), x, y, weights)


@pytest.mark.slow
def test_float32_gives_the_float64_table(rng):
    x, predictor = table(rng)
    x["dose"], y = 10 ** rng.uniform(0, 4, len(x)), 1e5 + predictor + rng.normal(size=len(x))
    x.loc[:9, "age"] = np.nan
    frames = []
    for is_wide in True, False:
        with jax.enable_x64(is_wide):
            shape = js.Additive({"age": js.Linear(), "dose": RISING})
            frames.append(js.infer(x, y, shape, missing="level").to_pandas())
    assert frames[0].effect[1].startswith("missing against")
    exact = [own[["lower", "upper", "p_value"]][:4] for own in frames]
    assert_allclose(*exact, rtol=0.02, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("y", [np.full(50, 0.1), np.arange(50.0)], ids=["constant", "line"])
def test_rows_with_no_noise_are_held_tightly(y):
    lower, upper = js.infer(np.arange(50), y).band(np.arange(50))
    assert holds((lower, upper), y).all()
    assert np.max(upper - lower) < 1e-3


@pytest.mark.slow
def test_clusters_give_the_cluster_robust_error_of_a_line(rng):
    labels = np.repeat(np.arange(100), 5)
    x = rng.normal(size=100)[labels] + 0.3 * rng.normal(size=500)
    y = x + rng.normal(size=100)[labels] + 0.5 * rng.normal(size=500)
    frame = pd.DataFrame({"x": x, "subject": [f"s{label}" for label in labels]})
    result = js.infer(frame, y, js.Linear(), clusters="subject")
    robust = sm.OLS(y, sm.add_constant(x)).fit(cov_type="cluster", cov_kwds={"groups": labels})
    row = result.to_pandas().iloc[0]
    assert row.upper - row.lower == pytest.approx(np.ptp(robust.conf_int()[1]), rel=0.07)
    assert "100, by subject" in repr(result)


@pytest.mark.slow
@pytest.mark.optimised
def test_blocks_of_a_series_keep_its_noise_out_of_the_fit_and_in_the_interval(rng):
    days, blocks = pd.date_range("2020-01-01", periods=240), np.arange(240) // 15
    trend, errors, inside = np.linspace(0, 1, 240) ** 2, [], []
    for _ in range(40):
        y = trend + 0.2 * signal.lfilter([1], [1, -0.7], rng.normal(size=240))
        plain, blocked = js.infer(days, y), js.infer(days, y, clusters=blocks)
        errors.append([np.mean((own(days) - trend) ** 2) for own in (plain, blocked)])
        inside.append(holds(blocked.interval(days), trend).mean())
    assert np.mean(inside) > 0.9
    assert np.divide(*np.mean(errors, axis=0)) > 2
    assert "clusters=" in repr(plain)
    assert "between residuals" in repr(blocked)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [js.Auto(), js.By("g"), js.Additive({("t", "u"): js.Auto()})])
def test_no_shape_follows_the_noise_that_its_clusters_share(rng, shape):
    t, blocks = np.tile(np.linspace(0, 1, 100), 3), np.tile(np.arange(100) // 5, 3)
    frame = pd.DataFrame({"t": t, "g": np.repeat([*"abc"], 100), "u": rng.random(300)})
    x = frame[{js.Auto: ["t"], js.By: ["t", "g"], js.Additive: ["t", "u"]}[type(shape)]]
    errors = []
    for _ in range(12):
        y = t + rng.normal(0, 0.2, 20)[blocks] + rng.normal(0, 0.05, 300)
        fits = (js.fit(x, y, shape, clusters=own) for own in (None, blocks))
        errors.append([np.mean((fit(x) - t) ** 2) for fit in fits])
    careless, careful = np.mean(errors, axis=0)
    # The best line has a tenth of the blocks' variance.
    assert careful < 0.3 * 0.2**2 < careless


@pytest.mark.slow
@pytest.mark.optimised
def test_few_outcomes_cover_both_sides_of_a_jump_and_a_level_end(rng):
    inside = []
    for _ in range(100):
        x = np.sort(rng.random(100))
        truth, after = np.where(x > 0.45, 0.96, 0.35), np.sum(x <= 0.45)
        result = js.infer(x, rng.random(100) < truth, loss=js.Logistic())
        inside.append(holds(result.interval(x), truth)[[after - 1, after, -1]])
    # That is 90%, less two standard errors.
    assert np.mean(inside, axis=0).min() > 0.84


def test_a_split_keeps_a_cluster_together(rng):
    """Copies of a row on both sides of a split would make the largest L look best."""
    x, y = (np.repeat(own, 3) for own in sample(rng, n=30, noise=1))
    select, labels = js.Mean([0.0, 1e4]), np.repeat(np.arange(30), 3)
    assert js.fit(x, y, select=select, split=js.CrossFit()).L == 1e4
    assert js.fit(x, y, select=select, clusters=labels).L == 0


def test_a_label_is_text_in_the_table(rng):
    x = pd.DataFrame({"<b>": rng.choice(["$a$", "<i>\n"], 40)})
    result = js.infer(x, rng.normal(size=40))
    assert "<b>" not in result._repr_html_()
    assert "<i>" not in result._repr_html_()
    assert "<i>\\n" in repr(result)


@pytest.mark.slow
def test_few_distinct_x_get_about_the_intervals_of_their_means(rng):
    x, y = np.repeat([0.0, 1.0], 50), rng.normal(size=100)
    assert_allclose(np.ptp(js.infer(x, y).interval([0, 1]), axis=0), 3.92 / 50**0.5, rtol=0.35)


@pytest.mark.slow
def test_no_events_and_separation_get_sensible_intervals_and_tests():
    x = np.linspace(0, 1, 60)
    assert js.infer(x, 0 * x, loss=js.Poisson()).interval(x)[1].max() < 0.5
    result = js.infer(x, 1e6 * (x > 0.7), loss=js.Poisson())
    assert result.p_values["x"] < 1e-6
    assert result.interval(0.5)[1] < 0.5
    assert js.infer(x, x > 0.5, js.Linear(), loss=js.Logistic()).p_values["x"] < 0.01


@pytest.mark.slow
def test_is_an_estimator_for_simulate():
    def ends(result, x, y):
        return jnp.stack(result.interval(lambda fit: fit.derivative(0.5)))

    estimators = {"line": lambda x, y, key: js.infer(x, y, js.Linear(), key=key)}
    scenario = js.Scenario(jnp.negative, noise=js.scenarios.heteroscedastic())
    study = js.simulate(scenario, estimators, [40], 400, statistics={"ends": ends}, progress=False)
    assert 0.92 < holds(study.statistics["line"]["ends"][0].T, -1).mean() < 0.99


ROWS = np.arange(40.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.infer(ROWS[:4], ROWS[:4]), "at least 5 rows"),
        (lambda: js.infer(ROWS, ROWS, clusters=ROWS // 8), "at least 8 clusters, but there are 5"),
        (lambda: js.fit(ROWS, ROWS, clusters=ROWS // 10), "at least 5 clusters, but there are 4"),
        (lambda: js.infer(ROWS, ROWS, clusters=ROWS[1:]), "clusters has 39"),
        (lambda: js.infer(ROWS, ROWS, clusters=np.r_[np.nan, ROWS[1:]]), "clusters .* row 0"),
        (lambda: js.infer(np.c_[ROWS, -ROWS], ROWS, js.MultiConvex()), "is a surface"),
        (lambda: js.infer(np.eye(200, 70), np.arange(200)), "at most 2,500 coefficients"),
        (lambda: js.infer(ROWS, ROWS, draws=101), "draws must be even"),
        (lambda: js.infer(ROWS, ROWS, js.Linear()).band(3, 0.9999), "Raise infer's draws="),
        (lambda: js.shape_test(ROWS, ROWS, js.Monotone("increasing")), "nothing to test"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
