"""Several scenarios, statistics of every kind, and replays."""

import functools
import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.tree import ExtraTreeRegressor

import jaxshape as js
from tests.compiled import compilations
from tests.montecarlo.cheap import FLAT, mean, run

S = js.scenarios


def test_each_scenario_gives_what_it_would_alone(capsys):
    scenarios = {"<a>": S.univariate3(), "b": S.univariate1(S.student_t()), "c": S.additive1()}
    study = run(scenarios, test_points=50, progress=True)
    assert "138/138" in capsys.readouterr().err
    table = study.to_pandas()
    for k, (name, scenario) in enumerate(scenarios.items()):
        alone = run(scenario, test_points=50)
        assert repr(study[name]) == repr(alone)
        assert_array_equal(study.mse["mean"][k], alone.mse["mean"])
        assert_array_equal(table[table.scenario == name].mse, alone.mse["mean"].ravel())
        assert_allclose(np.array(study.slopes()["mean"])[:, k], alone.slopes()["mean"])
    assert "&lt;a&gt;" in study._repr_html_()


def test_scenarios_that_differ_in_numbers_share_their_programs():
    def study(*numbers):
        scenarios = {str(a): S.univariate3(a, S.student_t(a, a / 10)) for a in numbers}
        statistics = {"own": lambda fit, x, y, truth: [truth(0.75), (y - truth(x)).std()]}
        return run(scenarios, sizes=[2000], replications=3, statistics=statistics, test_points=9)

    study(3.0)
    numbers = np.array([8.0, 11.5, 20.0])
    with compilations() as programs:
        found = study(*numbers.tolist()).statistics["mean"]["own"].mean(axis=(1, 2))
    assert not programs
    assert_allclose(found[:, 0], np.sin(numbers / 2))
    assert_allclose(found[:, 1], stats.t.std(numbers, scale=numbers / 10), rtol=0.05)


def test_an_L_that_is_shorter_in_one_scenario_is_padded():
    def estimator(x, y, key):
        fit = mean(x, y, key)
        fit.L = x[0]
        return fit

    scenarios = {str(d): js.Scenario(lambda x: jnp.zeros(len(x)), d) for d in (None, 3, 2)}
    L = run(scenarios, {"a": estimator}, [20], test_points=5).L["a"]
    assert_array_equal(np.isfinite(L).sum(axis=-1).max(axis=(1, 2)), [1, 3, 2])
    assert_allclose(L[2, 0, 4, :2], scenarios["2"].replication(20, 4)[0][0])


def test_a_dict_keeps_its_keys_and_a_parameter_with_a_default_is_left_alone():
    statistics = {
        "own": lambda fit, x, y: {
            "z": y[0],
            "a": {"ends": (y.min(), y.max()), 3: x[:1]},
            "b": None,
        },
        "kept": lambda fit, x, y, truth=7.0: truth,
        "drawn": lambda fit, x, y, key: jax.random.uniform(key),
        "none": lambda fit, x, y: None,
    }
    study = run(sizes=[20], statistics=statistics)
    found, (x, y) = study.statistics["mean"], study.replay(5).data
    assert_allclose(found["own"]["a"]["ends"][0, 5], [y.min(), y.max()])
    assert_array_equal(found["kept"], 7)
    assert len(np.unique(found["drawn"])) == 23
    titles = ["own_z", "own_a_ends_0", "own_a_ends_1", "own_a_3_0", "kept", "drawn"]
    assert list(study.to_pandas().columns[7:]) == titles
    assert_allclose(study.to_pandas().own_a_3_0[5], x[0])
    assert [*study.performance("own.a.ends", 0).measures] == ["coverage", "width"]
    with pytest.raises(ValueError, match=r"Name one of its entries, as in 'own\.z'"):
        study.performance("own")


def test_a_statistic_draws_apart_from_any_split_of_its_estimator():
    def estimator(x, y, key):
        fit = mean(x, y, key)
        fit.keys = jax.random.key_data(jax.random.split(key, 1000))
        return fit

    def repeats(fit, x, y, key):
        return (fit.keys == jax.random.key_data(key)).all(axis=1).sum()

    study = run(FLAT, {"a": estimator}, [20], statistics={"repeats": repeats})
    assert_array_equal(study.statistics["a"]["repeats"], 0)


@pytest.mark.slow
def test_a_statistic_may_be_a_test_of_shape():
    def straight(fit, x, y):
        return js.shape_test(x, y, js.Linear())

    bent = js.Scenario(lambda x: 4 * (x - 0.5) ** 2)
    study = run({"flat": FLAT, "bent": bent}, sizes=[60], statistics={"straight": straight})
    p_values = study.statistics["mean"]["straight"]["p_value"][:, 0]
    alone = js.shape_test(*FLAT.replication(60, 3), js.Linear())
    assert_allclose(p_values[0, 3], alone.p_value)
    rates = study.performance("straight").to_pandas().set_index("scenario").rejection
    assert_allclose(rates, (p_values <= 0.05).mean(axis=1))
    assert rates["flat"] < 0.2 < rates["bent"] == 1


def test_a_statistic_on_the_host_sees_every_kind_of_fit():
    estimators = {
        "closure": mean,
        "ours": functools.partial(js.fit, shape=js.Linear()),
        "sklearn": js.OnHost(LinearRegression()),
        "numpy": js.OnHost(lambda x, y: np.polynomial.Polynomial.fit(x, y, 1)),
    }

    def on_host(fit, x, y, truth):
        own = fit(np.array([0.25]))[0]
        return {"estimate": own, "truth": truth(0.25), "p_value": stats.linregress(x, y).pvalue}

    statistics = {"host": js.OnHost(on_host), "traced": lambda fit, x, y: fit(x * 0 + 0.25)[0]}
    study = run(js.Scenario(jnp.sin), estimators, [20], 5, statistics=statistics, chunk=3)
    found = study.statistics
    for name, traced in zip(estimators, ["closure", "ours", "ours", "ours"], strict=True):
        assert_allclose(found[name]["host"]["estimate"], found[traced]["traced"], rtol=1e-9)
    assert "traced" not in found["sklearn"]
    assert_allclose(found["ours"]["host"]["truth"], np.sin(0.25))
    assert_allclose(
        found["ours"]["host"]["p_value"][0, 4], stats.linregress(*study.replay(4).data).pvalue
    )


def test_a_statistic_that_raises_on_the_host_is_NaN_and_reported():
    def picky(fit, x, y):
        if y[0] > 0:
            raise ArithmeticError("unlucky")
        return {"rows": y[:2]}

    statistics = {"picky": js.OnHost(picky), "broken": js.OnHost(lambda fit, x, y: fit.slope)}
    with pytest.warns(RuntimeWarning) as caught:
        study = run(sizes=[20], statistics=statistics | {"y": lambda fit, x, y: y[0]}, chunk=2)
    assert_array_equal(study.undefined["mean"]["picky"], study.statistics["mean"]["y"] > 0)
    assert study.undefined["mean"]["broken"].all()
    assert "ArithmeticError: unlucky" in str(caught[0].message)
    assert "no attribute 'slope'" in str(caught[1].message)


@pytest.mark.slow
def test_infer_is_an_estimator_whose_line_has_the_coverage_and_size_of_theory():
    def slope(result, x, y):
        ends = result.interval(lambda fit: fit.derivative(0.5))
        own = result.fit.derivative(0.5)
        return {"estimate": own, "interval": ends, "p_value": result.p_values["x"]}

    slopes, infer = {"null": 0.0, "steep": 1.0}, functools.partial(js.infer, shape=js.Linear())
    scenarios = {name: js.Scenario(lambda x, a=a: a * x) for name, a in slopes.items()}
    study = run(scenarios, {"infer": infer}, [60], 400, statistics={"slope": slope})
    table = study.performance("slope", slopes).to_pandas()
    assert (np.abs(table.bias) < 3 * table.bias_mcse).all()
    assert_allclose(table.coverage, 0.95, atol=3 * np.sqrt(0.05 * 0.95 / 400))
    assert_allclose(table.rejection, [0.05, 1], atol=3 * np.sqrt(0.05 * 0.95 / 400))
    assert_array_equal(study.L["infer"], 0)


def test_a_replay_has_the_data_and_the_fits_of_the_study():
    def lucky(x, y, key):
        return lambda t: jnp.full(len(t), jax.random.choice(key, y))

    scale = types.SimpleNamespace(value=2.0)
    scenarios = {"flat": FLAT, "line": js.Scenario(lambda x: scale.value * x)}
    estimators = {"lucky": lucky, "tree": js.OnHost(ExtraTreeRegressor())}
    grid = np.linspace(0, 1, 30)
    statistics = {
        "own": js.OnHost(lambda fit, x, y: fit(grid)),
        "traced": lambda fit, x, y: fit(grid),
    }
    study = run(scenarios, estimators, replications=4, key=5, statistics=statistics)
    for one in study.replay(3, 50, "line"), js.Replay(scenarios["line"], estimators, 50, 3, 5):
        assert_allclose(one.fit("lucky")(grid), study.statistics["lucky"]["traced"][1, 1, 3])
        assert_allclose(one.fit("tree")(grid), study.statistics["tree"]["own"][1, 1, 3])
    for ask, message in [
        (lambda: study.replay(0, 50), "scenario must be one of"),
        (lambda: study["flat"].replay(0), r"n must be one of \[20, 50\]"),
        (lambda: study.replay(4, 50, "line"), "below 4"),
        (lambda: pickle.loads(pickle.dumps(study)).replay(0), "holds no functions"),
        (lambda: vars(scale).update(value=3.0) or study.replay(0, 50, "line"), "has changed"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenario": {}}, "need names"),
        ({"scenario": {0.1: FLAT}}, "names that are text"),
        ({"scenario": {"a": FLAT, "b": S.univariate1}}, r"scenario\['b'\] must be a js.Scenario"),
        ({"scenario": {"a": FLAT}, "statistics": {"scenario": jnp.mean}}, "cannot be named"),
        ({"estimators": {"a": lambda x, y, key: y.mean()}}, "make that a statistic"),
        ({"statistics": {"a": lambda fit, x, y: np.median(y)}}, "trace statistic 'a'.*js.OnHost"),
        ({"statistics": {"a": js.OnHost(LinearRegression())}}, "must be a function"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**options)
