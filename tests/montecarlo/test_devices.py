"""Several devices, and several processes, give the results of one."""

import socket
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshape as js
from tests.montecarlo.cheap import mean, run

PROGRAM = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", {devices})
{setup}
from tests.montecarlo.test_devices import study
{calls}
"""


def known(x, y, key):
    return js.fit(x, y, js.Monotone("increasing"), L=3)


ESTIMATORS = {"mean": mean, "known": known, "host": js.OnHost(lambda x, y: np.poly1d(y[:2]))}


def study(**options):
    scenarios = {"zigzag": js.scenarios.univariate1(), "sine": js.scenarios.univariate3()}
    statistics = {"middle": js.OnHost(lambda fit, x, y: fit(np.array([0.5]))[0])}
    found = run(scenarios, ESTIMATORS, [20], statistics=statistics, **options)
    return np.array([*found.mse.values(), *(own["middle"] for own in found.statistics.values())])


@pytest.mark.slow
def test_six_devices_and_counts_that_do_not_divide(tmp_path):
    calls = """
mesh = jax.sharding.Mesh(np.array(jax.devices()[2:]).reshape(2, 2), ("a", "b"))
np.save(sys.argv[1], [study(chunk=7), study(mesh=mesh)])
"""
    program = PROGRAM.format(devices=6, setup="", calls=calls)
    subprocess.run([sys.executable, "-c", program, tmp_path / "risks.npy"], check=True, timeout=200)
    assert_allclose(np.load(tmp_path / "risks.npy"), [study(), study()], rtol=1e-12)


@pytest.mark.slow
def test_a_host_estimator_with_large_arrays_and_every_thread_busy_does_not_hang():
    calls = """
import jaxshape as js
zero = js.OnHost(lambda x, y: lambda t: np.zeros(len(t)))
scenario = js.Scenario(lambda x: x[:, 0], dim=5)
risks = js.simulate(scenario, {"zero": zero}, [20], 64, chunk=64, progress=False).mse["zero"]
np.testing.assert_allclose(risks, 1 / 3, atol=0.01)
"""
    pin = """
import os
if sys.platform == "linux":
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
"""
    program = PROGRAM.format(devices=2, setup=pin, calls=calls)
    subprocess.run([sys.executable, "-c", program], check=True, timeout=200)


def in_two_processes(calls):
    """Each has two devices, and its rank in `sys.argv[1]`."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    setup = f"""
jax.distributed.initialize(
    {address!r}, 2, int(sys.argv[1]), cluster_detection_method="deactivate",
    coordinator_bind_address={address!r},
)
# Left alone, the collectives would listen on whatever address the host's name has.
import functools, jaxlib._jax as runtime
runtime.make_gloo_tcp_collectives = functools.partial(
    runtime.make_gloo_tcp_collectives, hostname="127.0.0.1"
)
assert jax.device_count() == 4
"""
    program = PROGRAM.format(devices=2, setup=setup, calls=calls)
    processes = [subprocess.Popen([sys.executable, "-c", program, rank]) for rank in "01"]
    try:
        assert [process.wait(timeout=200) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_two_processes_with_different_memory_agree_on_their_batches(tmp_path):
    in_two_processes(f"""
from jaxshape._compile.dispatch import parallel_kernels
from tests.montecarlo.cheap import run
risks = []
for wide in False, True:
    with parallel_kernels(wide):
        memory = [10**9, 2 * 10**5][int(sys.argv[1])]
        risks.append(run(sizes=[20], replications=50, memory=memory).mse["mean"])
np.save({str(tmp_path)!r} + "/" + sys.argv[1], risks)
""")
    expected = run(sizes=[20], replications=50).mse["mean"]
    for rank in "01":
        assert_allclose(np.load(tmp_path / f"{rank}.npy"), [expected, expected], rtol=1e-12)


@pytest.mark.slow
def test_two_processes_share_a_study_and_its_checkpoint(tmp_path):
    in_two_processes(f"""
study(replications=9, checkpoint={str(tmp_path / "saved")!r})
np.save({str(tmp_path)!r} + "/" + sys.argv[1], study(checkpoint={str(tmp_path / "saved")!r}))
""")
    for rank in "01":
        assert_allclose(np.load(tmp_path / f"{rank}.npy"), study(), rtol=1e-12)
    # One process can carry on what two began.
    assert_allclose(
        study(replications=30, checkpoint=tmp_path / "saved"), study(replications=30), rtol=1e-12
    )
