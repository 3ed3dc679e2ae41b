"""Every experiment at a tiny size, checked against what must hold at any size."""

import functools
import subprocess
import sys

import matplotlib.image
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxshape as js
from jaxshape.montecarlo._runner import Runner
from jaxshape.studies._catalogue import EXPERIMENTS
from jaxshape.studies._reproduce import Reproduction

ROWS, REPLICATIONS = 60, 5


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("reproduction")


def reproduce(folder, name, **options):
    Reproduction(folder, sizes=[ROWS], replications=REPLICATIONS, **options).run([name])
    return pd.read_csv(folder / f"{name}.csv", index_col=["scenario", "estimator"])


@pytest.mark.parametrize(
    "name",
    [
        name if name == "bound" else pytest.param(name, marks=pytest.mark.slow)
        for name in EXPERIMENTS
    ],
)
def test_each_experiment_writes_its_table_and_figures(folder, name, monkeypatch):
    experiment = EXPERIMENTS[name]
    if name == "cross-fit":
        # Each K is a compilation, so keep only the least and the most.
        assert [case.setting[1] for case in experiment.cases[:9]] == [*range(2, 11)]
        experiment = experiment._replace(cases=[experiment.cases[0], *experiment.cases[8:]])
        monkeypatch.setitem(EXPERIMENTS, name, experiment)
    table = reproduce(folder, name)
    assert len(table) == sum(ROWS in case.rows for case in experiment.cases)
    assert table.index.is_unique
    assert (table.failed == 0).all()
    assert (table.risk_mean > 0).all()
    for kind in "paper", "default":
        assert any(label.startswith(kind) for _, label in table.index)
    page = (folder / f"{name}.md").read_text(encoding="utf-8")
    assert "nan" not in page
    assert all(f"| {panel} | {label} |" in page for panel, label in table.index)
    for suffix in experiment.figures:
        assert f"({name}{suffix}.png)" in page
        assert matplotlib.image.imread(folder / f"{name}{suffix}.png").std() > 0.05


@pytest.mark.slow
def test_the_papers_estimator_is_half_split_steps_and_no_refit(folder):
    papers = functools.partial(
        js.fit, shape=js.Monotone("increasing", "step"), split=js.Holdout(0.5), refit=False
    )
    scenario = js.scenarios.univariate2(m=4)
    study = js.simulate(scenario, {"paper": papers}, [ROWS], REPLICATIONS, progress=False)
    row = reproduce(folder, "pieces").loc["Scenario 2", "paper, m = 4"]
    assert_allclose(row.risk_mean, study.mse["paper"].mean())
    assert_allclose(row.L_median, np.median(study.L["paper"]))


def test_without_a_split_L_is_its_bound(folder):
    table = reproduce(folder, "no-split").loc["Scenario 1"]
    rows = table.loc[[f"no split, c = {c}" for c in (0.5, 1, 2)]]
    for column in "L_q05", "L_q95":
        assert_allclose(rows[column], np.array([0.5, 1, 2]) * np.log10(ROWS))
    assert rows.training_mean.is_monotonic_decreasing


@pytest.mark.slow
def test_only_the_split_varies_in_the_study_of_splits(folder):
    scenario = EXPERIMENTS["splits"].cases[0].scenario
    assert_allclose(scenario.replication(ROWS, 0), scenario.replication(ROWS, 1))
    table = reproduce(folder, "splits")
    assert (table.L_q05 < table.L_q95).all()


def test_a_second_run_resumes(folder, monkeypatch):
    first, spans, call = reproduce(folder, "bound"), [], Runner.__call__
    monkeypatch.setattr(Runner, "__call__", lambda self, *a: spans.append(a) or call(self, *a))
    pd.testing.assert_frame_equal(reproduce(folder, "bound"), first)
    assert spans == []
    assert not np.isin(reproduce(folder, "bound", seed=1).risk_mean, first.risk_mean).any()


@pytest.mark.slow
def test_baselines_join_the_table_with_their_own_replications(folder, monkeypatch):
    univariate = EXPERIMENTS["univariate"]
    one_panel = univariate._replace(
        cases=univariate.cases[:2], baselines=lambda: univariate.baselines()[:5]
    )
    monkeypatch.setitem(EXPERIMENTS, "univariate", one_panel)
    table = reproduce(folder, "univariate", baselines=True, baseline_replications=2)
    assert list(table.replications) == [REPLICATIONS] * 2 + [2] * 5
    # The zigzag's variance is 1 / 12.
    assert (table.risk_mean < 0.05).all()
    assert "(2 of each baseline)" in (folder / "univariate.md").read_text(encoding="utf-8")


def test_a_missing_library_is_named_before_any_work(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    with pytest.raises(ImportError, match=r"lightgbm.*\[baselines\]"):
        Reproduction(tmp_path, baselines=True).run(["bound", "additive"])
    assert not any(tmp_path.iterdir())


@pytest.mark.slow
def test_the_command_writes_slopes(tmp_path):
    options = "reproduce density --quick --sizes 120 30 --seed 3 --devices 2 --out"
    command = [sys.executable, "-m", "jaxshape", *options.split(), tmp_path / "new" / "folder"]
    assert "density.md" in subprocess.run(command, stdout=subprocess.PIPE, text=True).stdout
    page = (command[-1] / "density.md").read_text(encoding="utf-8")
    assert "20 replications, seed 3" in page
    table = pd.read_csv(command[-1] / "density.csv")
    for (panel, label), rows in table.groupby(["scenario", "estimator"]):
        slope = np.polyfit(np.log(rows.n), np.log(rows.risk_mean), 1)[0]
        assert f"| {panel} | {label} | {slope:.3f} ± " in page
