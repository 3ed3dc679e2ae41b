"""The rows of the accelerator table and a study, on the device and on all of the CPU's cores.

A process is given one row. It compiles beside the others, in `prepare`, and is timed alone, in
`run`.
"""

import dataclasses
import functools
import pathlib
import re
import statistics
import time
from typing import NamedTuple

import jax
import numpy as np

import jaxshape as js
from benchmarks.accelerator.workloads import USUAL, WORKLOADS, Fits
from benchmarks.device.worker import CORES, on_the_cpu, on_the_device

_SPEED_PAGE = pathlib.Path(__file__).parents[2] / "docs" / "reference" / "speed.md"
_REPEATS = 3
STUDY = "simulate, one column"
ROWS = {name: work for name, work in WORKLOADS if isinstance(work, Fits) or name == STUDY}

# By place: a function that does the work once, and returns numbers that both places should share.
_ready = {}


class Timing(NamedTuple):
    seconds: dict[str, float]  # by place
    difference: float  # between the two results, as a root mean square


def modelled_rate(name):
    """The meter's figure on the speed page. Metering it here would take too long."""
    row = re.search(rf"^\| {re.escape(name)}, n = .*\| ([\d,]+) \|$", _SPEED_PAGE.read_text(), re.M)
    return row[1]


def _batch_on(devices, work, batch):
    mesh = jax.sharding.Mesh(devices, ("batch",))
    place = devices[0] if len(devices) == 1 else jax.NamedSharding(mesh, jax.P("batch"))
    data = jax.device_put(work.sample(USUAL, batch), place)
    fit_all = jax.jit(jax.vmap(work.function)).lower(*data).compile()
    return functools.partial(fit_all, *data)


def _study_on(devices, work, batch):
    mesh = jax.sharding.Mesh(devices, ("batch",))

    def study():
        options = {"mesh": mesh, "progress": False}
        return js.simulate(work.scenario, {"ours": js.fit}, [work.n], batch, **options).mse["ours"]

    study()
    return study


def _places():
    return {
        "device": (on_the_device, jax.devices()[:1]),
        "cpu": (on_the_cpu, jax.devices("cpu")[:CORES]),
    }


def prepare(name, n, batch):
    """Compile a row. Gives the seconds that this took for the device: waited, and of processor."""
    work, spent = dataclasses.replace(ROWS[name], n=n), {}
    for place, (context, devices) in _places().items():
        start = np.array([time.perf_counter(), time.process_time()])
        with context():
            _ready[place] = (_study_on if name == STUDY else _batch_on)(devices, work, batch)
        spent[place] = np.array([time.perf_counter(), time.process_time()]) - start
    return spent["device"].tolist()


def run(profile):
    """Time the row that was prepared. `profile` is None, or a folder for a trace of the device."""
    seconds, results = {}, []
    for place, (context, _) in _places().items():
        with context():
            results.append(_summary(_ready[place]()))
            seconds[place] = statistics.median(_timed(_ready[place]) for _ in range(_REPEATS))
    if profile is not None:
        with on_the_device(), jax.profiler.trace(profile, create_perfetto_trace=True):
            _timed(_ready["device"])
        if isinstance(_ready["device"], functools.partial):
            # The trace names kernels, and the program's text says where each came from.
            (profile / "program.txt").write_text(_ready["device"].func.as_text())
    return Timing(seconds, float(np.sqrt(np.mean(np.subtract(*results) ** 2))))


def _summary(result):
    return np.asarray(result.selection.loss if isinstance(result, js.Fit) else result)


def _timed(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start
