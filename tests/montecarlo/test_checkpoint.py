import errno
import functools
import itertools
import os
import shutil
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from jaxshape._base.archive import read_archive, write_archive
from jaxshape.montecarlo._runner import Runner
from tests.interop.format1 import FOLDER
from tests.montecarlo.cheap import mean, run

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
    # The first replication is always run again, to check that nothing has changed.
    assert computed == [(0, 1), (23, 40)]
    assert_array_equal(
        run(sizes=[20], replications=9, checkpoint=tmp_path).mse["mean"], expected[:, :9]
    )


@pytest.mark.slow
def test_a_checkpoint_of_the_first_release_goes_on_with_its_own_procedure(tmp_path, computed):
    folder, scenario = (
        shutil.copytree(FOLDER / "checkpoint", tmp_path / "saved"),
        js.scenarios.univariate1(),
    )
    options = {"key": 3, "chunk": 4, "statistics": {"loss": lambda fit, x, y: fit.selection.loss}}
    for replications, new in (4, []), (6, [(4, 6)]), (6, []):
        computed.clear()
        with pytest.warns(RuntimeWarning, match="earlier release, .* 'ours' now gives"):
            resumed = run(
                scenario, {"ours": js.fit}, [50], replications, checkpoint=folder, **options
            )
        assert computed == [(0, 1), (0, 1), *new]
    both = {"old": functools.partial(js.fit, split=js.Holdout()), "new": js.fit}
    fresh = run(scenario, both, [50], 6, **options).mse
    assert_allclose(resumed.mse["ours"], fresh["old"], rtol=1e-9)
    assert (abs(resumed.mse["ours"] / fresh["new"] - 1) > 1e-3).all()


def test_chunks_of_two_procedures_are_never_mixed(tmp_path):
    run(sizes=[20], checkpoint=tmp_path, chunk=9)
    path = min(tmp_path.iterdir())
    header, arrays = read_archive(path)
    del header["procedure"]
    write_archive(path, header, arrays)
    with pytest.raises(ValueError, match="chooses L otherwise"):
        run(sizes=[20], checkpoint=tmp_path)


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
    assert computed == [(0, 1), (20, 23)]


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
            {"scenario": js.Scenario(lambda x: 2 - x, noise=js.scenarios.pareto())},
            "scenario.noise was unset, and is now Pareto",
        ),
        ({"scenario": js.Scenario(lambda x: 3 - x)}, "truth.code was '- 2', and is now '- 3'"),
        ({"scenario": js.Scenario(lambda x: x - 2)}, "the scenario now gives another result"),
        ({"estimators": {"a": scaled, "b": mean}}, r"estimators was \['a'\]"),
        (
            {"estimators": {"a": functools.partial(scaled, by=0.4)}},
            r"estimators\['a'\].by was unset",
        ),
        ({"estimators": {"a": inverted}}, "estimator 'a' now gives another result"),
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
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=difference):
        run(**settings | change, replications=30)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.slow
def test_another_shape_or_precision_is_refused(tmp_path):
    def study(shape):
        estimators = {"a": functools.partial(js.fit, shape=shape, L=1)}
        return run(estimators=estimators, sizes=[20], checkpoint=tmp_path)

    study(js.Monotone("increasing"))
    with pytest.raises(
        ValueError, match=r"shape\.direction was 'increasing', and is now 'decreasing'"
    ):
        study(js.Monotone("decreasing"))
    with jax.enable_x64(False), pytest.raises(ValueError, match="precision was float64"):
        study(js.Monotone("increasing"))


def test_a_file_is_not_a_checkpoint(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="must be a folder"):
        run(checkpoint=tmp_path / "file")
