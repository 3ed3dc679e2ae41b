"""Measures against closed forms, and their Monte Carlo errors against studies that are repeated."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxshape as js
from tests.montecarlo.cheap import mean, run

SHIFTS, N, COUNT = {"null": 0.0, "shifted": 0.04}, 25, 20_000
SE = 0.1 / np.sqrt(N)


def half(x, y, key):
    """The mean of 16 of the 25 rows, with a bias of 0.01."""
    return lambda t: jnp.full(len(t), y[:16].mean() + 0.01)


def level(fit, x, y):
    """Right for `mean`, and too sure for `half`."""
    own = fit(x)[0]
    ends = own - 1.96 * SE, own + 1.96 * SE
    return {"estimate": own, "interval": ends, "p_value": 2 * ndtr(-jnp.abs(own) / SE)}


@pytest.fixture(scope="module")
def study():
    scenarios = {name: js.Scenario(lambda x, a=a: 0 * x + a) for name, a in SHIFTS.items()}
    statistics = {
        "level": level,
        "wald": lambda fit, x, y, truth: {
            "estimate": fit(x)[0],
            "standard_error": y.std(ddof=1) / 5,
            "truth": truth(0.0),
        },
        "ends": lambda fit, x, y: level(fit, x, y)["interval"],
        "p": lambda fit, x, y: level(fit, x, y)["p_value"],
        "rows": lambda fit, x, y: y[:3],
    }
    estimators = {"mean": mean, "half": half}
    with jax.enable_x64(True):
        return run(scenarios, estimators, [N], COUNT, statistics=statistics, test_points=1)


def expected(bias, sd):
    shifts, normal = np.array([[*SHIFTS.values()]]).T, stats.norm(bias, sd)
    return {
        "mean": shifts + bias,
        "bias": bias,
        "empirical_se": sd,
        "rmse": np.hypot(bias, sd),
        "coverage": normal.cdf(1.96 * SE) - normal.cdf(-1.96 * SE),
        "rejection": normal.sf(1.96 * SE - shifts) + normal.cdf(-1.96 * SE - shifts),
    }


EXPECTED = {"mean": expected(0, SE), "half": expected(0.01, 0.025)}


def is_near(found, value):
    return np.all(np.abs(found.estimate - value) < 4 * found.standard_error)


def test_each_measure_is_that_of_theory(study):
    table = study.performance("level", SHIFTS)
    for name, own in EXPECTED.items():
        assert all(is_near(table[measure][name], value) for measure, value in own.items())
        assert_allclose(table["width"][name].estimate, 2 * 1.96 * SE)
    wald = study.performance("wald")
    assert is_near(wald["model_se"]["mean"], SE)
    assert is_near(wald["coverage"]["mean"], 1 - 2 * stats.t.sf(1.96, N - 1))
    assert_array_equal(
        study.performance("ends", SHIFTS)["coverage"]["half"], table["coverage"]["half"]
    )
    for label in "p", "level.p_value":
        assert_array_equal(
            study.performance(label)["rejection"]["half"], table["rejection"]["half"]
        )
    assert is_near(study["null"].performance("p", alpha=0.3)["rejection"]["mean"], 0.3)


def test_a_comparison_is_that_of_theory_and_gains_from_the_pairing(study):
    table = study.compare("half", "mean", "level", SHIFTS)
    for measure, value in EXPECTED["half"].items():
        assert is_near(table[measure]["difference"], value - EXPECTED["mean"][measure])
    assert is_near(study.compare("half", "mean")["mean"]["ratio"], (0.01**2 + 0.025**2) / SE**2)
    paired = np.sqrt((0.025**2 - SE**2) / COUNT)
    assert_allclose(table["bias"]["difference"].standard_error, paired, rtol=0.02)


def test_monte_carlo_errors_are_the_spread_of_repeated_studies(study):
    """Its replications are dealt to 200 smaller studies, which stand in the place of sizes."""
    own = study["shifted"]
    arrays = {k: getattr(own, k) for k in ("mse", "L", "status", "statistics")}
    arrays = jax.tree.map(lambda a: a.reshape(200, 100, *a.shape[2:]), arrays)
    many = dataclasses.replace(own, sizes=tuple(range(200)), **arrays)
    tables = many.performance("wald"), many.compare("half", "mean", "level", 0.04)
    for table in tables:
        for measure, rows in table.measures.items():
            for row, (values, errors) in rows.items():
                if (measure, row) != ("bias", "ratio"):  # whose denominator is about zero
                    # A standard deviation of 200 values has an error of 5%.
                    assert_allclose(np.sqrt(np.mean(errors**2)), values.std(), 0.2, 1e-12)


def test_the_tables_print_become_frames_and_survive_a_file(study, tmp_path):
    table = study.performance("rows", {"null": 0, "shifted": [0.04, 0.04, 1]})
    frame = table.to_pandas().set_index(["scenario", "n", "estimator", "entry"])
    values = study.statistics["half"]["rows"][1, 0, :, 2]
    row = frame.loc["shifted", N, "half", 2]
    assert_allclose(
        row[["bias", "bias_mcse", "used"]], [values.mean() - 1, stats.sem(values), COUNT]
    )
    assert repr(table).splitlines()[-1].split()[:4] == ["shifted", "25", "half", "2"]
    js.save(tmp_path / "study.npz", study)
    assert repr(js.load(tmp_path / "study.npz").performance("ends", 0)) == repr(
        study.performance("ends", 0)
    )


def test_the_pictures_show_the_numbers(study):
    table = study.performance("level", SHIFTS)
    panels = js.plot.performance(table, "rejection")
    assert [ax.get_title() for ax in panels] == [*SHIFTS]
    assert panels[1].lines[1].get_ydata()[0] == table["rejection"]["half"].estimate[1, 0]
    ax = js.plot.coverage(table)
    assert_array_equal(ax.lines[1].get_xdata(), table["coverage"]["half"].estimate.ravel())
    assert ax.get_yticklabels()[1].get_text() == "shifted, n = 25"
    ratio = study.compare("half", "mean")
    assert (
        js.plot.performance(ratio)[0].lines[0].get_ydata()[0]
        == ratio["mean"]["ratio"].estimate[0, 0]
    )
    assert len(js.plot.rates(study).get_legend().get_texts()) == 4
    with pytest.raises(ValueError, match=r"shape is \(3,\)"):
        js.plot.performance(study.performance("rows"), "mean")


def test_failures_and_NaN_are_counted_and_pairs_leave_out_both():
    def fragile(x, y, key):
        return lambda t: jnp.full(len(t), jnp.where(y[0] > 0, jnp.nan, y.mean()))

    statistics = {"log": lambda fit, x, y: jnp.log(y[1]), "y": lambda fit, x, y: y[:2]}
    with pytest.warns(RuntimeWarning):
        study = run(estimators={"a": fragile, "b": mean}, sizes=[20], statistics=statistics)
    first, second = study.statistics["b"]["y"][0].T
    table, used = study.performance("log"), (first < 0) & (second > 0)
    counts = [np.sum(own) for own in (used, first > 0, (first < 0) & (second < 0))]
    assert repr(table).splitlines()[2].split()[-3:] == [*map(str, counts)]
    assert_allclose(table["mean"]["a"].estimate, np.log(second[used]).mean())
    assert (
        f"({23 - used.sum()} failed or NaN)"
        in js.plot.performance(table, "mean")[0].get_legend().get_texts()[0].get_text()
    )
    paired = study.compare("b", "a")
    assert_allclose(paired["mean"]["ratio"].estimate, 1)
    assert paired.counts["failed"]["ratio"] == np.sum(first > 0)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda study: study.performance("slope"), "not recorded.*'level.estimate'"),
        (lambda study: study.performance("level", {"null": 0}), "scenarios are"),
        (lambda study: study.performance("rows", [0, 0]), "must have one shape"),
        (lambda study: study.performance("level", [0, 0.04]), "must have one shape"),
        (lambda study: study.performance("level", jnp.sin), "truth must be a number"),
        (lambda study: study.performance("wald", 0), "truth of its own"),
        (lambda study: study.performance("p", alpha=5), "between 0 and 1"),
        (lambda study: study.performance("level")["bias"], "need truth="),
        (lambda study: study.compare("mean", "whole"), "not among the estimators"),
        (lambda study: study["other"], "not among the study's scenarios"),
    ],
)
def test_a_wrong_question_is_named(study, ask, message):
    with pytest.raises((ValueError, TypeError, KeyError), match=message):
        ask(study)


def test_a_pair_that_is_no_interval_is_not_scored_as_one():
    study = run(sizes=[20], statistics={"pair": lambda fit, x, y: (y[0], y[1])})
    with pytest.raises(ValueError, match="read as an interval"):
        study.performance("pair", 0)
