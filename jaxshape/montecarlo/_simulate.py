"""Monte Carlo studies: any number of scenarios and replications, on all devices, resumable."""

import contextlib
import dataclasses
import itertools
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from jaxshape._compile.tracing import working_dtype
from jaxshape._io.checks import check_count
from jaxshape._io.progress import progress_bar
from jaxshape._io.status import Status
from jaxshape._io.warning import warn
from jaxshape.montecarlo._checkpoint import SETTINGS, Axes, Checkpoint
from jaxshape.montecarlo._frames import RESERVED
from jaxshape.montecarlo._host import OnHost
from jaxshape.montecarlo._job import Job
from jaxshape.montecarlo._meshes import no_mesh_set, read_mesh
from jaxshape.montecarlo._replay import Source
from jaxshape.montecarlo._replicate import Plan
from jaxshape.montecarlo._results import Results
from jaxshape.montecarlo._resume import Jobs, resume
from jaxshape.montecarlo._scenario import Scenario, read_seed
from jaxshape.montecarlo._study import Study


def simulate(
    scenario: Scenario | Mapping[str, Scenario],
    estimators: Mapping[str, Any],
    sizes: Sequence[int] = (1000,),
    replications: int = 300,
    key: Any = 0,
    *,
    statistics: Mapping[str, Callable[..., Any] | OnHost] | None = None,
    test_points: int = 100_000,
    mesh: Mesh | None = None,
    chunk: int | None = None,
    memory: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Study:
    """Fit each estimator to the same fresh data sets, and measure its risk.

    A replication depends only on its scenario, the key, its size and its number: not on the chunks,
    the devices, the rest of the study or an interruption.

    Args:
        scenario: What to draw. With a dict of scenarios by name, results have an axis for those.
        estimators: By name: traceable functions `(x, y, key=...)` that return a function that
            predicts, such as `js.fit` and `js.infer`; or `OnHost` wrappers.
        sizes: The numbers of rows.
        replications: How many data sets to draw, of each scenario at each size.
        key: An int or a JAX key.
        statistics: By name: functions `(fit, x, y)` whose results are to be recorded. One may also
            have the parameters `truth`, for the scenario's function, and `key`. It returns an
            array, an interval `(lower, upper)`, a `ShapeTest`, a dict of those, or None to record
            nothing. It is traced, unless it is wrapped in `OnHost`.
        test_points: The risk is at least as exact as the mean over this many fresh points.
        mesh: The devices to use. The default is those of `jax.set_mesh`, or else all of them, in
            all processes.
        chunk: The most replications in one call to the devices. The default adapts to their speed.
        memory: The bytes that each device may use. The default is nine tenths of what is free on an
            accelerator, or 1 GiB on a CPU.
        checkpoint: A folder in which to save each chunk. Only what it lacks is computed.
        progress: Whether to show a progress bar.

    >>> study = js.simulate(js.scenarios.univariate1(), {"ours": js.fit}, [100], 20, progress=False)
    >>> study.mse["ours"].shape
    (1, 20)
    """
    plans = _read_plans(scenario, estimators, statistics or {}, test_points)
    axes = Axes(tuple(plans), _read_sizes(sizes), tuple(estimators))
    for name, count in ("replications", replications), ("chunk", chunk), ("memory", memory):
        if count is not None or name == "replications":
            check_count(name, count, 1)
    mesh, results, plan = read_mesh(mesh), Results(axes, replications), plans[axes.scenarios[0]]
    for own in (*plan.estimators.values(), *plan.statistics.values()):
        if isinstance(own, OnHost):
            own._error.clear()
    with no_mesh_set():
        seed, folder = read_seed(key), None
        options = seed, mesh, replications, chunk, memory
        jobs = {name: Job(name, own, *options) for name, own in plans.items()}
        # A fault in the last scenario should come to light before the first is run.
        for job in jobs.values():
            job.stages(axes.sizes[0])
        if checkpoint is not None:
            settings = map(str, (working_dtype(), plan.test_points, seed.tolist()))
            folder = Checkpoint(Path(checkpoint), dict(zip(SETTINGS, settings, strict=True)), axes)
            resume(folder, results, jobs)
        _fill(results, jobs, mesh, folder, progress)
        sources = {
            name: Source(job.plan, seed, {n: job.stages(n).digests() for n in axes.sizes})
            for name, job in jobs.items()
        }
    for label, own in plan.host_statistics.items():
        if own._error:
            results.leave_undefined(label)
    study = dataclasses.replace(results.study(), _sources=sources)
    _warn_of_failures(study, plan)
    _warn_of_undefined(study, plan)
    return study


def _fill(
    results: Results, jobs: Jobs, mesh: Mesh, folder: Checkpoint | None, progress: bool
) -> None:
    """Sizes are the outer loop, since the scenarios of one size share programs."""
    leads = jax.process_index() == mesh.devices.flat[0].process_index
    done = results.done.all(axis=0)
    with (
        folder.writer() if folder is not None and leads else contextlib.nullcontext() as save,
        progress_bar(
            total=done.size, initial=int(done.sum()), unit="rep", disable=not (progress and leads)
        ) as bar,
    ):
        for n, (name, job) in itertools.product(results.axes.sizes, jobs.items()):
            bar.set_description(f"n = {n}" if name is None else f"{name}, n = {n}")
            for gap in list(results.gaps(name, n)):
                for finished in job.run(n, *gap):
                    # A chunk that does not fit the others is refused before it is saved.
                    results.add(finished)
                    if save is not None:
                        save(finished)
                    bar.update(finished.stop - finished.start)
    if folder is not None and mesh.is_multi_process:
        multihost_utils.sync_global_devices("the last chunk is saved")


def _read_plans(
    scenario: Any, estimators: Any, statistics: Any, test_points: int
) -> dict[str | None, Plan]:
    is_named = isinstance(scenario, Mapping)
    scenarios = dict(scenario) if is_named else {None: scenario}
    if is_named and not (scenarios and all(isinstance(name, str) for name in scenarios)):
        raise TypeError(f"The scenarios need names that are text, not {[*scenarios]}.")
    for name, own in scenarios.items():
        if not isinstance(own, Scenario):
            raise TypeError(
                f"scenario{f'[{name!r}]' * is_named} must be a js.Scenario, such as "
                f"js.scenarios.univariate1(){', or a dict of those' * (not is_named)}, not {own!r}."
            )
    for argument, named in ("estimators", estimators), ("statistics", statistics):
        if not isinstance(named, Mapping) or not all(isinstance(name, str) for name in named):
            raise TypeError(f"{argument} must be a dict from names to functions, not {named!r}.")
        for name, function in named.items():
            own = function.estimator if isinstance(function, OnHost) else function
            if not callable(own) and (own is function or named is statistics):
                raise TypeError(
                    f"{argument}[{name!r}] must be a function, not {function!r}. Give a shape with "
                    "functools.partial(js.fit, shape=...), and a scikit-learn model with js.OnHost."
                )
    if not estimators:
        raise ValueError('estimators is empty. Give at least one, as in {"ours": js.fit}.')
    if taken := [name for name in statistics if name in ("", *RESERVED, *["scenario"] * is_named)]:
        raise ValueError(f"statistics cannot be named {taken[0]!r}, which a study has a use for.")
    check_count("test_points", test_points, 1)
    rest = dict(estimators), dict(statistics), int(test_points)
    return {name: Plan(own, *rest) for name, own in scenarios.items()}


def _read_sizes(sizes: Any) -> tuple[int, ...]:
    sizes = np.atleast_1d(sizes).tolist()
    for n in sizes:
        check_count("Each of sizes", n, 1)
    if not sizes or len(set(sizes)) < len(sizes):
        raise ValueError(f"sizes must be one or more different numbers of rows, not {sizes}.")
    return tuple(sizes)


def _raised_by(function: Any) -> str:
    return "".join(function._error) if isinstance(function, OnHost) else ""


def _warn_of_failures(study: Study, plan: Plan) -> None:
    for name, failed in study.failed.items():
        if not failed.any():
            continue
        *scenario, size, number = first = np.unravel_index(failed.argmax(), failed.shape)
        status = Status(int(study.status[name][first]))
        cause = status.message if status else "Its risk is not finite."
        within = f" in {study.scenarios[scenario[0]]!r}" if study.scenarios else ""
        warn(
            f"{failed.sum()} of {failed.size} replications of {name!r} failed, the first being "
            f"number {number} at n = {study.sizes[size]}{within}. They are marked in study.failed, "
            f"and left out of means. {_raised_by(plan.estimators[name]) or cause}"
        )


def _warn_of_undefined(study: Study, plan: Plan) -> None:
    """A fit that failed has been reported already."""
    failed = study.failed
    for name, own in study.undefined.items():
        for label, flags in own.items():
            if (flags & ~failed[name]).any():
                warn(
                    f"Statistic {label!r} of {name!r} is NaN in {flags.sum()} of {flags.size} "
                    "replications, which are marked in study.undefined. A summary that skips them "
                    f"describes only the others. {_raised_by(plan.statistics[label])}".rstrip()
                )
