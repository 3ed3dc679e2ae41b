"""Monte Carlo studies: any number of replications, on all devices, resumable."""

import contextlib
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from jaxshape._io.checks import check_count
from jaxshape._io.progress import progress_bar
from jaxshape._io.status import Status
from jaxshape._io.warning import warn
from jaxshape.montecarlo._checkpoint import Checkpoint
from jaxshape.montecarlo._host import OnHost
from jaxshape.montecarlo._job import Job
from jaxshape.montecarlo._meshes import no_mesh_set, read_mesh
from jaxshape.montecarlo._replicate import Plan
from jaxshape.montecarlo._results import Results
from jaxshape.montecarlo._resume import resume
from jaxshape.montecarlo._scenario import Scenario, read_seed
from jaxshape.montecarlo._study import RESERVED, Study


def simulate(
    scenario: Scenario,
    estimators: Mapping[str, Any],
    sizes: Sequence[int] = (1000,),
    replications: int = 300,
    key: Any = 0,
    *,
    statistics: Mapping[str, Callable[..., Any]] | None = None,
    test_points: int = 100_000,
    mesh: Mesh | None = None,
    chunk: int | None = None,
    memory: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Study:
    """Fit each estimator to the same fresh data sets, and measure its risk.

    A replication depends only on the key, its size and its number: not on the chunks, the devices,
    the other replications or an interruption.

    Args:
        scenario: What to draw.
        estimators: By name: traceable functions `(x, y, key=...)` that return a function that
            predicts, such as `js.fit`; or `OnHost` wrappers.
        sizes: The numbers of rows.
        replications: How many data sets to draw at each size.
        key: An int or a JAX key.
        statistics: By name: traceable functions `(fit, x, y)` whose results are to be recorded.
        test_points: The risk is at least as exact as the mean over this many fresh points.
        mesh: The devices to use. The default is those of `jax.set_mesh`, or else all of them, in
            all processes.
        chunk: The most replications in one call to the devices. The default adapts to their speed.
        memory: The bytes that each device may use. The default is nine tenths of what is free on an
            accelerator, or 1 GiB on a CPU.
        checkpoint: A folder in which to save each chunk, and from which to resume.
        progress: Whether to show a progress bar.

    >>> study = js.simulate(js.scenarios.univariate1(), {"ours": js.fit}, [100], 20, progress=False)
    >>> study.mse["ours"].shape
    (1, 20)
    """
    plan = _read_plan(scenario, estimators, statistics or {}, test_points)
    sizes = _read_sizes(sizes)
    for name, count in ("replications", replications), ("chunk", chunk), ("memory", memory):
        if count is not None or name == "replications":
            check_count(name, count, 1)
    mesh = read_mesh(mesh)
    with no_mesh_set():
        job = Job(plan, read_seed(key), mesh, replications, chunk, memory)
        results = _run(job, sizes, replications, checkpoint, progress)
    study = results.study(list(estimators), list(statistics or {}))
    _warn_of_failures(study, plan)
    _warn_of_undefined(study)
    return study


def _run(
    job: Job,
    sizes: tuple[int, ...],
    replications: int,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool,
) -> Results:
    results, saved = Results(sizes, replications), None
    if checkpoint is not None:
        saved = Checkpoint(Path(checkpoint), job.settings | {"sizes": str(sizes)})
        resume(saved, results, job)
    leads = jax.process_index() == job.mesh.devices.flat[0].process_index
    with (
        saved.writer() if saved is not None and leads else contextlib.nullcontext() as save,
        progress_bar(
            total=results.done.size,
            initial=int(results.done.sum()),
            unit="rep",
            disable=not (progress and leads),
        ) as bar,
    ):
        for n in sizes:
            bar.set_description(f"n = {n}")
            for gap in results.gaps(n):
                for finished in job.run(n, *gap):
                    results.add(finished)
                    if save is not None:
                        save(finished)
                    bar.update(finished.stop - finished.start)
    if saved is not None and job.mesh.is_multi_process:
        multihost_utils.sync_global_devices("the last chunk is saved")
    return results


def _read_plan(scenario: Any, estimators: Any, statistics: Any, test_points: int) -> Plan:
    if not isinstance(scenario, Scenario):
        raise TypeError(
            f"scenario must be a js.Scenario, such as js.scenarios.univariate1(), not {scenario!r}."
        )
    for argument, named in ("estimators", estimators), ("statistics", statistics):
        if not isinstance(named, Mapping) or not all(isinstance(name, str) for name in named):
            raise TypeError(f"{argument} must be a dict from names to functions, not {named!r}.")
        for name, function in named.items():
            if not callable(function) and not (
                isinstance(function, OnHost) and named is estimators
            ):
                raise TypeError(
                    f"{argument}[{name!r}] must be a function, not {function!r}. Give a shape with "
                    "functools.partial(js.fit, shape=...), and a scikit-learn model with js.OnHost."
                )
    if not estimators:
        raise ValueError('estimators is empty. Give at least one, as in {"ours": js.fit}.')
    if taken := [name for name in statistics if name in RESERVED]:
        raise ValueError(f"statistics cannot be named {taken[0]!r}, which a study already records.")
    check_count("test_points", test_points, 1)
    return Plan(scenario, tuple(estimators.items()), tuple(statistics.items()), int(test_points))


def _read_sizes(sizes: Any) -> tuple[int, ...]:
    sizes = np.atleast_1d(sizes).tolist()
    for n in sizes:
        check_count("Each of sizes", n, 1)
    if not sizes or len(set(sizes)) < len(sizes):
        raise ValueError(f"sizes must be one or more different numbers of rows, not {sizes}.")
    return tuple(sizes)


def _warn_of_failures(study: Study, plan: Plan) -> None:
    for (name, estimator), failed in zip(plan.estimators, study.failed.values(), strict=True):
        if not failed.any():
            continue
        size, number = np.argwhere(failed)[0]
        status = Status(int(study.status[name][size, number]))
        raised = estimator._error if isinstance(estimator, OnHost) else []
        cause = "".join(raised) or (status.message if status else "Its risk is not finite.")
        warn(
            f"{failed.sum()} of {failed.size} replications of {name!r} failed, the first being "
            f"number {number} at n = {study.sizes[size]}. They are marked in study.failed, and "
            f"left out of means. {cause}"
        )


def _warn_of_undefined(study: Study) -> None:
    """A fit that failed has been reported already."""
    for name, own in study.undefined.items():
        for label, flags in own.items():
            if (flags & ~study.failed[name]).any():
                warn(
                    f"Statistic {label!r} of {name!r} is NaN in {flags.sum()} of {flags.size} "
                    "replications, which are marked in study.undefined. A summary that skips them "
                    "describes only the others."
                )
