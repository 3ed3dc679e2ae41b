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
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.dummy import DummyRegressor

import jaxshape as js
from jaxshape._compile.dispatch import target
from jaxshape._io.archive import read_archive, write_archive
from jaxshape.montecarlo import _checkpoint, _resume
from jaxshape.montecarlo._runner import Runner
from tests.interop.format1 import FOLDER
from tests.montecarlo.cheap import FLAT, mean, run

LINE = js.Scenario(lambda x: 2 - x)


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
    path = tmp_path / "n30-r0000000009.npz"
    header, arrays = read_archive(path)
    arrays["0.risk"][2] *= 1.001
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
    for path in [*tmp_path.glob("n10-*"), tmp_path / "n20-r0000000010.npz"]:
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
    run(sizes=[30], checkpoint=tmp_path / "other")
    shutil.copytree(tmp_path / "other", tmp_path, dirs_exist_ok=True)
    with pytest.raises(ValueError, match="different studies"):
        js.load(tmp_path)


@pytest.mark.slow
def test_resumes_after_sigkill(tmp_path):
    program = f"""
import jax; jax.config.update("jax_enable_x64", True)
from tests.interop.format1 import FOLDER
from tests.montecarlo.cheap import run
run(sizes=[20], replications=10**7, chunk=3, checkpoint={str(tmp_path)!r})
"""
    with subprocess.Popen([sys.executable, "-c", program]) as process:
        try:
            wait_for(lambda: len(list(tmp_path.glob("*.npz"))) > 5, process)
        finally:
            process.kill()
    total = 3 * len(list(tmp_path.glob("*.npz"))) + 50
    resumed = run(sizes=[20], replications=total, checkpoint=tmp_path)
    assert_array_equal(resumed.mse["mean"], run(sizes=[20], replications=total).mse["mean"])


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
        ({"sizes": [21]}, r"sizes was \(20,\), and is now \(21,\)"),
        ({"test_points": 10}, "test_points was 100000"),
        (
            {"scenario": js.Scenario(LINE.truth, noise=js.scenarios.pareto())},
            "scenario has changed",
        ),
        ({"scenario": js.Scenario(lambda x: 3 - x)}, "scenario has changed"),
        ({"scenario": js.Scenario(lambda x: x - 2)}, "scenario has changed"),
        ({"estimators": {"a": scaled, "b": mean}}, r"estimators was \['a'\]"),
        ({"estimators": {"a": functools.partial(scaled, by=0.5 + 1e-12)}}, "'a' has changed"),
        ({"estimators": {"a": inverted}}, "'a' has changed"),
        ({"statistics": {"s": lambda fit, x, y: y[0]}}, "statistics was"),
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
