"""An accelerator's batches: how wide they are, and that the host keeps them coming."""

import os
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshape as js
from jaxshape._compile.dispatch import parallel_kernels
from jaxshape.montecarlo._memory import _default_budget, choose_layout
from jaxshape.montecarlo._meshes import read_mesh
from jaxshape.montecarlo._programs import Stage
from jaxshape.montecarlo._replicate import Plan
from jaxshape.montecarlo._runner import Batch, Runner, Stages
from jaxshape.montecarlo._scenario import read_seed
from tests.compiled import compilations
from tests.montecarlo.cheap import FLAT, mean, run

N = 200
FULL = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")


@pytest.fixture(autouse=True)
def _as_on_an_accelerator():
    with parallel_kernels(True):
        yield


def pairwise(x, y, key):
    """Its scratch memory is a hundred times its draw."""
    return lambda t: jnp.full(len(t), jnp.sort(y[:, None] * x[None]).cumsum(axis=0).mean())


def stages_of(estimator):
    plan = Plan(FLAT, {"a": estimator}, {}, 10)
    return Stages.of(plan, N, plan.shared_inputs(read_seed(0)))


@pytest.mark.parametrize("estimator", [mean, pairwise])
def test_a_batch_fills_the_budget_and_no_more(estimator):
    stages, budget = stages_of(estimator), 10**8
    layout = choose_layout(stages, read_mesh(None), 10**7, budget)
    sizes = [stage.program(layout).memory_analysis() for stage in (stages.draw, stages.assess["a"])]
    outputs = sum(size.output_size_in_bytes for size in sizes)
    assert 0.85 * budget < 2 * outputs + max(size.temp_size_in_bytes for size in sizes) <= budget
    with compilations() as programs:
        assert choose_layout(stages, layout.mesh, 10**7, budget) == layout
    assert not programs


def test_a_study_just_too_large_for_one_batch_takes_two_halves():
    stages, mesh = stages_of(pairwise), read_mesh(None)
    widest = choose_layout(stages, mesh, 10**7, 10**8).width
    half = widest * 6 // 10
    assert choose_layout(stages, mesh, 2 * half, 10**8).width == half


def test_a_small_study_is_one_batch_whose_stages_compile_once_and_have_no_loop():
    stages = stages_of(lambda x, y, key: mean(x, y + 17, key))
    stages.draw.program(choose_layout(stages_of(mean), read_mesh(None), 300, None))
    with compilations() as programs:
        layout = choose_layout(stages, read_mesh(None), 300, None)
    assert (layout.width, len(programs)) == (300, 1)
    assert " while(" not in stages.assess["a"].program(layout).as_text()


def test_a_host_estimator_is_not_handed_a_whole_devices_draws():
    stages = stages_of(js.OnHost(lambda x, y: np.zeros_like))
    assert choose_layout(stages, read_mesh(None), 10**7, 10**10).width <= 1024


def test_the_default_budget_is_most_of_the_least_free_memory():
    def device(in_use):
        stats = {"bytes_limit": 64 * 10**9, "bytes_in_use": in_use}
        return types.SimpleNamespace(memory_stats=lambda: stats)

    assert 0.85 * 64e9 < _default_budget([device(0)]) < 0.95 * 64e9
    assert 0.85 * 24e9 < _default_budget([device(0), device(40 * 10**9)]) < 0.95 * 24e9
    assert _default_budget([device(10**6)]) == _default_budget([device(0)])


def test_a_compiler_that_refuses_a_wide_batch_gets_a_narrower_one(monkeypatch):
    memory = Stage.memory

    def limited(stage, layout):
        if layout.width > 100:
            raise FULL
        return memory(stage, layout)

    monkeypatch.setattr(Stage, "memory", limited)
    assert 25 <= choose_layout(stages_of(mean), read_mesh(None), 300, None).width <= 100


@pytest.mark.parametrize("full", [FULL, ValueError(str(FULL))], ids=["runtime", "value"])
@pytest.mark.parametrize("side_by_side", [True, False])
@pytest.mark.slow
def test_a_device_that_runs_out_of_memory_goes_on_with_half_the_batch(
    monkeypatch, full, side_by_side
):
    with parallel_kernels(side_by_side):
        assert_nothing_is_lost(monkeypatch, full)


def assert_nothing_is_lost(monkeypatch, full):
    expected, call = run(sizes=[20], chunk=8).mse["mean"], Runner.__call__

    def failing(widest, error):
        def begin(runner, start, stop):
            if runner.layout.capacity > widest and start >= 16:
                raise error
            return call(runner, start, stop)

        monkeypatch.setattr(Runner, "__call__", begin)

    failing(4, full)
    with pytest.warns(RuntimeWarning, match="ran out of memory with") as caught:
        assert_allclose(run(sizes=[20], chunk=8).mse["mean"], expected, rtol=1e-12)
    assert caught[0].filename.endswith("cheap.py")
    failing(4, jax.errors.JaxRuntimeError("INTERNAL: another fault"))
    with pytest.raises(jax.errors.JaxRuntimeError, match="another fault"):
        run(sizes=[20], chunk=8)


def test_the_next_batch_is_begun_before_the_last_is_collected(monkeypatch):
    events, call, records = [], Runner.__call__, Batch.records
    monkeypatch.setattr(Runner, "__call__", lambda *a: events.append("begin") or call(*a))
    monkeypatch.setattr(Batch, "records", lambda batch: events.append("wait") or records(batch))
    run(sizes=[20], chunk=8)
    assert events == ["begin", "begin", "wait", "begin", "wait", "wait"]


def test_a_slow_disk_does_not_hold_up_the_next_batch(monkeypatch, tmp_path):
    third_begun, in_time, call = threading.Event(), [], Runner.__call__

    def begin(runner, start, stop):
        if start == 16:
            third_begun.set()
        return call(runner, start, stop)

    monkeypatch.setattr(Runner, "__call__", begin)
    monkeypatch.setattr(os, "fsync", lambda _: in_time.append(third_begun.wait(20)))
    run(sizes=[20], chunk=8, checkpoint=tmp_path)
    assert in_time == [True] * 3
    assert len(list(tmp_path.glob("*.npz"))) == 3
