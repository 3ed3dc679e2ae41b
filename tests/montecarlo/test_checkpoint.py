import errno
import functools
import itertools
import os
import shutil
import subprocess
import sys
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.dummy import DummyRegressor

import jaxshape as js
from jaxshape._compile.dispatch import target
from jaxshape._io.archive import read_archive, write_archive
from jaxshape.montecarlo import _checkpoint, _resume
from jaxshape.montecarlo._job import Job
from jaxshape.montecarlo._runner import Runner
from tests.interop.format1 import FOLDER
from tests.montecarlo.cheap import FLAT, mean, run

LINE = js.Scenario(lambda x: 2 - x)
PAIR = {"ends": lambda fit, x, y: (y.min(), y.max())}


@pytest.fixture
def computed(monkeypatch):
    """The ranges of replications that reach the devices."""
    ranges, call = [], Runner.__call__
    monkeypatch.setattr(Runner, "__call__", lambda self, *a: ranges.append(a[:2]) or call(self, *a))
    return ranges


def wait_for(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_more_replications_extend_a_study_and_fewer_read_it(tmp_path, computed):
    expected = run(sizes=[20], replications=40).mse["mean"]
    run(sizes=[20], checkpoint=tmp_path, chunk=23)
    computed.clear()
    assert_array_equal(
        run(sizes=[20], replications=40, checkpoint=tmp_path, chunk=99).mse["mean"], expected
    )
    assert computed == [(23, 40)]
    assert_array_equal(
        run(sizes=[20], replications=9, checkpoint=tmp_path).mse["mean"], expected[:, :9]
    )


def contents(folder):
    return {path: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.slow
def test_a_checkpoint_of_a_default_that_has_changed_is_refused_and_can_be_read(tmp_path):
    folder = shutil.copytree(FOLDER / "checkpoint", tmp_path / "saved")
    before, scenario = contents(folder), js.scenarios.univariate1()
    options = {"key": 3, "statistics": {"loss": lambda fit, x, y: fit.selection.loss}}
    with pytest.raises(ValueError, match=r"'ours' now gives another.*js\.load\(.*new folder"):
        run(scenario, {"ours": js.fit}, [50], 6, checkpoint=folder, **options)
    assert contents(folder) == before

    def as_it_was(x, y, key):
        """One half split, of the rows in the order that they came in."""
        return js.fit(x, y, split=js.Holdout().divide(key, np.ones(len(y), bool)).train[0])

    old = run(scenario, {"ours": as_it_was}, [50], 4, **options)
    assert_allclose(js.load(folder).mse["ours"], old.mse["ours"], rtol=1e-9)


def test_after_any_change_of_code_every_size_is_repeated(tmp_path, computed, monkeypatch):
    options = {"sizes": [20, 30], "checkpoint": tmp_path, "chunk": 9}
    run(**options)
    monkeypatch.setattr(_checkpoint, "_code_digest", lambda: "another")
    monkeypatch.setattr(_resume, "_MOST_REPEATED", 12)
    computed.clear()
    run(**options, replications=25)
    assert computed == [(0, 9), (9, 12)] * 2 + [(23, 25)] * 2

    # The other code differed in one replication of the larger size.
    (path,) = tmp_path.glob("n30-r0000000009-*")
    header, arrays = read_archive(path)
    (risk,) = (member for member, key in header["keys"].items() if key == ["mean", "risk"])
    arrays[risk][2] *= 1.001
    write_archive(path, header, arrays)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="at n = 30, estimator 'mean' now gives another result"):
        run(**options, replications=40)
    assert contents(tmp_path) == before


def test_the_digest_follows_the_source_and_jax(tmp_path, monkeypatch):
    digest, source = _checkpoint._code_digest.__wrapped__, tmp_path / "shapes" / "default.py"
    monkeypatch.setattr(_checkpoint, "__file__", str(tmp_path / "montecarlo" / "_checkpoint.py"))
    source.parent.mkdir()
    digests = []
    for text, version in ("a = 1", "1"), ("a = 1", "1"), ("a = 2", "1"), ("a = 2", "2"):
        source.write_text(text)
        monkeypatch.setattr(jax, "__version__", version)
        digests.append(digest())
    assert [digests.index(own) for own in digests] == [0, 0, 2, 3]


def test_an_unfinished_checkpoint_loads_as_a_study_of_what_has_run(tmp_path):
    whole = run(sizes=[30, 20, 10], checkpoint=tmp_path, chunk=10)
    for path in [*tmp_path.glob("n10-*"), *tmp_path.glob("n20-r0000000010-*")]:
        path.unlink()
    part, ran = js.load(tmp_path), [*range(10), 20, 21, 22]
    assert part.sizes == (30, 20)
    assert (part.status["mean"][1, 10:20] == js.Status.NOT_RUN).all()
    assert not part.failed["mean"].any()
    expected = whole.mse["mean"][0], whole.mse["mean"][1, ran]
    assert_allclose(part.means()["mean"][0], [own.mean() for own in expected], rtol=1e-14)
    assert_array_equal(part.to_pandas()["mse"], [*expected[0], *expected[1]])
    assert repr(part).splitlines()[-1].split() == ["not", "run", "10"]


def test_a_folder_of_no_study_or_of_two_is_not_loaded(tmp_path):
    with pytest.raises(ValueError, match="holds no chunk"):
        js.load(tmp_path)
    run(sizes=[20], checkpoint=tmp_path)
    run(LINE, sizes=[20], checkpoint=tmp_path / "other", chunk=9)
    shutil.copy(max((tmp_path / "other").iterdir()), tmp_path)
    with pytest.raises(ValueError, match="different studies"):
        js.load(tmp_path)


def crossed(**options):
    scenarios = {
        "flat": FLAT,
        "line": LINE,
        "heavy": js.Scenario(jnp.sin, noise=js.scenarios.pareto()),
    }
    statistics = {"both": lambda fit, x, y: {"estimate": y[0], "interval": (y.min(), y.max())}}
    settings = {"replications": 300, "statistics": statistics, "test_points": 10} | options
    return run(scenarios, {"mean": mean, "scaled": scaled}, **settings)


@pytest.mark.slow
def test_a_study_that_is_killed_at_random_moments_ends_with_the_same_numbers(tmp_path, rng):
    program = f"""
import jax; jax.config.update("jax_enable_x64", True)
from tests.montecarlo.test_checkpoint import crossed
crossed(chunk=1, checkpoint={str(tmp_path)!r})
"""
    for count in np.sort(rng.integers(1, 1500, 4)):
        with subprocess.Popen([sys.executable, "-c", program]) as process:
            try:
                wait_for(lambda count=count: len(os.listdir(tmp_path)) > count, process)
            finally:
                process.kill()
    assert len(js.load(tmp_path).to_pandas()) < 3600
    resumed, whole = (own.to_pandas() for own in (crossed(checkpoint=tmp_path), crossed()))
    pd.testing.assert_frame_equal(resumed, whole, check_exact=True)


def test_a_study_grows_by_computing_only_what_is_new(tmp_path, monkeypatch):
    work, job = [], Job.run
    monkeypatch.setattr(
        Job, "run", lambda self, *a: work.append((self._scenario, *a)) or job(self, *a)
    )
    old = run(LINE, sizes=[20], replications=9, checkpoint=tmp_path).mse["mean"]
    before, both = contents(tmp_path), {"scaled": scaled, "mean": mean}
    work.clear()
    arguments = {"flat": FLAT, "line": LINE}, both, [30, 20], 12
    grown = run(*arguments, checkpoint=tmp_path)
    assert work == [
        ("flat", 30, 0, 12, [*both]),
        ("line", 30, 0, 12, [*both]),
        ("flat", 20, 0, 12, [*both]),
        ("line", 20, 0, 9, ["scaled"]),
        ("line", 20, 9, 12, [*both]),
    ]
    assert before.items() < contents(tmp_path).items()
    assert_array_equal(grown["line"].mse["mean"][1:, :9], old)
    work.clear()
    part = run({"line": LINE}, {"scaled": scaled}, [30], 5, checkpoint=tmp_path)
    assert work == []
    assert_array_equal(part.mse["scaled"], grown.mse["scaled"][1:, :1, :5])
    for other in js.load(tmp_path), run(*arguments):
        pd.testing.assert_frame_equal(other.to_pandas(), grown.to_pandas(), check_exact=True)
    with pytest.raises(ValueError, match="give a dict of scenarios"):
        run(LINE, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="in scenario 'line', the scenario has changed"):
        run({"line": FLAT}, checkpoint=tmp_path)


def test_a_checkpoint_of_format_2_grows_if_its_numbers_repeat(tmp_path):
    old = run(sizes=[20], statistics=PAIR)
    data = np.abs([FLAT.replication(20, k) for k in range(23)]).mean(axis=2)
    arrays = {"data": data, "0.risk": old.mse["mean"][0], "0.L": old.L["mean"][0]}
    arrays |= {"0.status": old.status["mean"][0], "0.0": old.statistics["mean"]["ends"][0]}
    settings = {"precision": "float64", "test_points": "100000", "key": "[0, 0]", "sizes": "(20,)"}
    settings |= {"estimators": "['mean']", "statistics": "['ends']"}
    header = {"version": 2, "kind": "checkpoint", "settings": settings, "n": 20, "start": 0}
    write_archive(tmp_path / "n20-r0000000000.npz", header, arrays)
    arguments = {"flat": FLAT, "line": LINE}, {"mean": mean, "scaled": scaled}, [20], 30
    whole = run(*arguments, statistics=PAIR)
    for grown in run(*arguments, statistics=PAIR, checkpoint=tmp_path), js.load(tmp_path):
        pd.testing.assert_frame_equal(grown.to_pandas(), whole.to_pandas())
        assert set(grown.intervals) == set(whole.intervals)


@pytest.mark.parametrize("kept", [0, 0.01, 0.5, "zeros"])
def test_a_torn_file_is_reported_and_computed_again(tmp_path, computed, kept):
    expected = run(checkpoint=tmp_path, chunk=10).mse["mean"]
    last = max(tmp_path.iterdir())
    content = last.read_bytes()
    last.write_bytes(
        bytes(len(content)) if kept == "zeros" else content[: int(kept * len(content))]
    )
    computed.clear()
    with pytest.warns(RuntimeWarning, match=f"{last.name} is truncated"):
        assert_array_equal(run(checkpoint=tmp_path, chunk=10).mse["mean"], expected)
    assert computed == [(20, 23)]


def test_a_failing_write_stops_the_run_and_loses_nothing_saved(tmp_path, monkeypatch):
    writes = itertools.count(1)

    def fill_up(_):
        if next(writes) > 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        with pytest.raises(OSError, match=r"No space left.*n20-r0000000010"):
            run(checkpoint=tmp_path, chunk=5)
    assert len(list(tmp_path.iterdir())) == 2
    assert_array_equal(run(checkpoint=tmp_path).mse["mean"], run().mse["mean"])


def scaled(x, y, key, by=0.5):
    return lambda t: jnp.full(len(t), y.mean() / by)


def inverted(x, y, key, by=0.5):
    return lambda t: jnp.full(len(t), by / y.mean())


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        ({"key": 1}, r"key was \[0, 0\], and is now \[0, 1\]"),
        ({"test_points": 10}, "test_points was 100000"),
        (
            {"scenario": js.Scenario(LINE.truth, noise=js.scenarios.pareto())},
            "scenario has changed",
        ),
        ({"scenario": js.Scenario(lambda x: 3 - x)}, "scenario has changed"),
        ({"scenario": js.Scenario(lambda x: x - 2)}, "scenario has changed"),
        ({"estimators": {"b": scaled, "a": mean}}, "'a' has changed"),
        ({"estimators": {"a": functools.partial(scaled, by=0.5 + 1e-12)}}, "'a' has changed"),
        ({"estimators": {"a": inverted}}, "'a' has changed"),
        ({"statistics": {"s": lambda fit, x, y: y[0]}}, "or one of its statistics has changed"),
        ({"statistics": {"s": js.OnHost(lambda fit, x, y: y[0])}}, "one of its statistics"),
    ],
)
def test_another_study_is_refused_with_the_difference(tmp_path, change, difference):
    settings = {
        "scenario": LINE,
        "estimators": {"a": scaled},
        "sizes": [20],
        "checkpoint": tmp_path,
    }
    run(**settings)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=difference):
        run(**settings | change, replications=30)
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_another_shape_or_precision_is_refused(tmp_path):
    def study(shape):
        estimators = {"a": functools.partial(js.fit, shape=shape, L=1)}
        return run(estimators=estimators, sizes=[20], checkpoint=tmp_path)

    study(js.Monotone("increasing"))
    with pytest.raises(ValueError, match="estimator 'a' has changed"):
        study(js.Monotone("decreasing"))
    with jax.enable_x64(False), pytest.raises(ValueError, match="precision was float64"):
        study(js.Monotone("increasing"))


def test_a_host_estimator_is_known_by_its_parameters_and_its_results(tmp_path):
    limit = types.SimpleNamespace(value=np.inf)

    def clipped(x, y):
        return lambda t: np.full(len(t), min(y.mean(), limit.value))

    def study(constant=0.0):
        model = DummyRegressor(strategy="mean", constant=constant)
        estimators = {"own": js.OnHost(clipped), "model": js.OnHost(model)}
        return run(estimators=estimators, sizes=[20], checkpoint=tmp_path)

    assert_array_equal(study().mse["own"], study().mse["own"])
    with pytest.raises(ValueError, match="estimator 'model' has changed"):
        study(constant=1.0)
    # The new limit leaves the first replication as it was.
    means = [float(FLAT.replication(20, number)[1].mean()) for number in range(23)]
    limit.value = sorted(means)[-2]
    assert means[0] <= limit.value
    with pytest.raises(ValueError, match="estimator 'own' now gives another result"):
        study()


@pytest.mark.slow
def test_a_default_fit_has_the_same_fingerprint_in_another_process(tmp_path, computed):
    program = f"""
import jax; jax.config.update("jax_enable_x64", True)
import jaxshape as js
from tests.montecarlo.cheap import run
run(js.scenarios.univariate1(), {{"ours": js.fit}}, [50], 2, checkpoint={str(tmp_path)!r})
"""
    subprocess.run([sys.executable, "-c", program], check=True)
    with target(None):
        study = run(js.scenarios.univariate1(), {"ours": js.fit}, [50], 2, checkpoint=tmp_path)
    assert np.isfinite(study.mse["ours"]).all()
    assert computed == []


def test_a_file_is_not_a_checkpoint(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="must be a folder"):
        run(checkpoint=tmp_path / "file")
