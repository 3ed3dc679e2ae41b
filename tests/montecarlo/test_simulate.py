import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.dummy import DummyRegressor
from sklearn.tree import ExtraTreeRegressor

import jaxshape as js
from jaxshape._compile.dispatch import parallel_kernels
from jaxshape.montecarlo._runner import Runner
from tests.compiled import compilations
from tests.montecarlo.cheap import FLAT, mean, run

SHIFT = 0.0


@pytest.mark.slow
def test_the_risk_and_its_slope_are_those_of_theory():
    study = run(sizes=(20, 50, 400), replications=5000)
    means, errors = study.means()["mean"]
    assert_allclose(means, 0.01 / np.array(study.sizes), rtol=0.07)
    assert_allclose(errors / means, np.sqrt(2 / 5000), rtol=0.15)
    slope = study.slopes()["mean"]
    assert abs(slope.estimate + 1) < 3 * slope.standard_error
    parts = np.log(study.mse["mean"].reshape(3, 100, 50).mean(axis=2))
    spread = np.polyfit(np.log(study.sizes), parts, 1)[0].std() / 10
    assert_allclose(slope.standard_error, spread, rtol=0.2)
    assert_allclose(
        study.slopes(smallest=50)["mean"].estimate, np.log(means[2] / means[1]) / np.log(8)
    )
    ax = js.plot.rates(study)
    assert_allclose(ax.lines[0].get_ydata().astype(float), means)
    assert f"{slope.estimate:.2f}" in ax.get_legend().get_texts()[0].get_text()


def test_a_replication_depends_on_nothing_but_its_key_size_and_number():
    whole = run().mse["mean"]
    assert len(np.unique(whole)) == whole.size
    assert_array_equal(run(chunk=5).mse["mean"], whole)
    assert_array_equal(run(sizes=[50], replications=7).mse["mean"], whole[1:, :7])
    assert_allclose(FLAT.replication(50, 11)[1].mean() ** 2, whole[1, 11])
    assert not np.isin(run(key=1).mse["mean"], whole).any()


@pytest.mark.slow
def test_an_accelerator_runs_as_many_side_by_side_as_its_memory_allows(monkeypatch):
    expected, widths, call = run().mse["mean"][1:], {}, Runner.__call__

    def watched(runner, *span):
        widths[memory] = runner.layout.width
        return call(runner, *span)

    monkeypatch.setattr(Runner, "__call__", watched)
    for memory in 3 * 10**5, 10**9:
        with parallel_kernels(True):
            assert_allclose(run(sizes=[50], memory=memory).mse["mean"], expected, rtol=1e-12)
    assert 1 < widths[3 * 10**5] < widths[10**9] == 23


def test_one_program_serves_every_scenario_and_number_of_replications():
    def shrunk(x, y, key, value):
        return lambda t: jnp.full(len(t), value * y.mean())

    estimators = {
        "mean": mean,
        "none": functools.partial(shrunk, value=0),
        "whole": functools.partial(shrunk, value=1),
    }
    run(sizes=[20], replications=10)
    with compilations() as programs:
        study = run(estimators=estimators, sizes=[20], replications=20_000)
    assert len(programs) == 1
    assert_allclose(study.mse["whole"], study.mse["mean"])
    assert_array_equal(study.mse["none"], np.zeros((1, 20_000)))
    with compilations() as programs:
        other = run(js.Scenario(jnp.ones_like), estimators, [20])
    assert not programs
    assert_allclose(other.mse["none"], 1)


@pytest.mark.slow
def test_js_fit_with_statistics_of_its_own():
    statistics = {
        "ends": lambda fit, x, y: fit(jnp.array([0.0, 1.0])),
        "loss": lambda fit, x, y: fit.selection.loss,
    }
    known = functools.partial(js.fit, shape=js.Monotone("increasing"), select=js.Mean([3.0]))
    study = run(
        js.scenarios.univariate1(), {"ours": js.fit, "known": known}, [500], statistics=statistics
    )
    assert study.mse["ours"].mean() < 1.5e-3
    assert 2.5 < np.median(study.L["ours"]) < 3.5
    assert_array_equal(study.L["known"], 3)
    assert_allclose(study.statistics["ours"]["ends"].mean(axis=(0, 1)), [1, 0], atol=0.06)
    table = study.to_pandas()
    assert list(table.columns[3:]) == ["mse", "failed", "status", "L", "ends_0", "ends_1", "loss"]
    row = table.query("estimator == 'known' and n == 500 and replication == 7")
    assert row["ends_1"].item() == study.statistics["known"]["ends"][0, 7, 1]
    assert "23 replications" in repr(study)


def test_host_estimators_see_the_same_draws_and_are_seeded():
    estimators = {
        "mean": mean,
        "sklearn": js.OnHost(DummyRegressor()),
        "numpy": js.OnHost(lambda x, y: lambda t: np.full(len(t), np.mean(y))),
        "tree": js.OnHost(ExtraTreeRegressor()),
    }
    study = run(estimators=estimators, sizes=[20])
    assert_allclose(study.mse["sklearn"], study.mse["mean"], rtol=1e-9)
    assert_allclose(study.mse["numpy"], study.mse["mean"], rtol=1e-9)
    assert_array_equal(
        run(estimators=estimators, sizes=[20], chunk=3).mse["tree"], study.mse["tree"]
    )


def test_failures_are_counted_and_reported():
    def on_device(x, y, key):
        return js.fit(x, jnp.where(y[0] > 0, jnp.nan, y), js.Monotone("increasing"), L=0)

    def on_host(x, y):
        if y[0] > 0:
            raise ArithmeticError("unlucky")
        return np.zeros_like

    with pytest.warns(RuntimeWarning) as caught:
        study = run(
            FLAT,
            {"<b>": on_device, "host": js.OnHost(on_host)},
            [20],
            statistics={"y": lambda fit, x, y: y[0]},
        )
    unlucky = study.statistics["<b>"]["y"] > 0
    for warning, cause in zip(caught, ["NaN or infinite", "ArithmeticError: unlucky"], strict=True):
        assert f"{unlucky.sum()} of 23 replications" in str(warning.message)
        assert cause in str(warning.message)
    for name, failed in study.failed.items():
        assert_array_equal(failed, unlucky)
        assert_allclose(study.means()[name][0], study.mse[name][~unlucky].mean())
    assert "&lt;b&gt;" in study._repr_html_()


class Shift:
    of_class = 0.0

    def __init__(self):
        self._own, self.row, self.array = 0.0, pd.Series({"a": 0.0}), np.zeros(5000)

    def __call__(self, x):
        inner = jax.jit(lambda x: jnp.asarray(self.array)[2500] + 0 * x)
        return SHIFT + Shift.of_class + self._own + self.row["a"] + inner(x)


@pytest.mark.parametrize("reader", ["truth", "estimator"])
def test_a_value_that_has_changed_gives_new_numbers_and_stops_a_checkpoint(
    reader, monkeypatch, tmp_path
):
    shift = Shift()
    scenario = js.Scenario(shift) if reader == "truth" else FLAT
    estimators = {"a": lambda x, y, key: jnp.zeros_like if reader == "truth" else shift}
    assert_allclose(run(scenario, estimators, [20], checkpoint=tmp_path / "0").mse["a"], 0)
    changes = [
        lambda: monkeypatch.setitem(globals(), "SHIFT", 1.0),
        lambda: monkeypatch.setattr(Shift, "of_class", 1.0),
        lambda: vars(shift).update(_own=1.0),
        lambda: shift.row.update({"a": 1.0}),
        lambda: shift.array.put(2500, 1.0),
    ]
    for count, change in enumerate(changes):
        change()
        with pytest.raises(ValueError, match="has changed, or reads a value that has"):
            run(scenario, estimators, [20], checkpoint=tmp_path / str(count))
        study = run(scenario, estimators, [20], checkpoint=tmp_path / str(count + 1))
        assert_allclose(study.mse["a"], (count + 1) ** 2)


def test_callbacks_that_trace_alike_do_not_share_a_program():
    def constant(value):
        def estimator(x, y, key):
            form = jax.ShapeDtypeStruct((), y.dtype)
            level = jax.pure_callback(lambda: np.asarray(value, form.dtype), form)
            return lambda t: jnp.full(len(t), level)

        return estimator

    study = run(estimators={"one": constant(1), "two": constant(2)}, sizes=[20])
    assert_allclose([study.mse["one"].mean(), study.mse["two"].mean()], [1, 4])


def test_undefined_statistics_are_counted_and_none_hides_another():
    statistics = {
        "v": lambda fit, x, y: y[:2],
        "v_0": lambda fit, x, y: jnp.log(y[0]),
        "w": lambda fit, x, y: x[:1] > 0,
    }
    with pytest.warns(RuntimeWarning, match="Statistic 'v_0' of 'mean' is NaN") as caught:
        study = run(sizes=[20], statistics=statistics)
    first = np.array([FLAT.replication(20, number)[1][0] for number in range(23)])
    assert_array_equal(study.undefined["mean"]["v_0"][0], first < 0)
    assert f"in {np.sum(first < 0)} of 23" in str(caught.pop().message)
    assert repr(study).splitlines()[-1].split() == ["v_0", "is", "NaN", str(np.sum(first < 0))]
    table = study.to_pandas()
    assert list(table.columns[7:]) == ["v__0", "v__1", "v_0", "w_0"]
    assert_allclose(table["v__0"], first)
    assert_allclose(np.exp(table["v_0"]), np.where(first < 0, np.nan, first))


def test_the_progress_bar(capsys):
    run(progress=True)
    assert "46/46" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"scenario": js.scenarios.univariate1}, TypeError, "must be a js.Scenario"),
        ({"estimators": js.fit}, TypeError, "dict from names"),
        ({"estimators": {"a": js.Monotone()}}, TypeError, "functools.partial"),
        (
            {"estimators": {"a": lambda x, y, key: np.poly1d(np.polyfit(x, y, 1))}},
            TypeError,
            "js.OnHost",
        ),
        ({"estimators": {"a": lambda x, y, key: jnp.mean}}, ValueError, "one value a point"),
        ({"statistics": {"L": jnp.mean}}, ValueError, "cannot be named 'L'"),
        ({"statistics": {"y": lambda fit, x, y: y}}, ValueError, "same shape at every size"),
        ({"sizes": [20, 20]}, ValueError, "different numbers"),
        ({"sizes": [0]}, ValueError, "at least 1"),
        ({"replications": 1e3}, TypeError, "replications must be a Python int"),
        ({"chunk": 0}, ValueError, "chunk must be at least 1"),
        ({"mesh": 2}, TypeError, "Mesh"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        run(**options)
