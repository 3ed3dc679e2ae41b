"""A batch of replications of one scenario and size, whose draws all the estimators share."""

import functools
from collections.abc import Collection
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxshape.montecarlo._cluster import from_all
from jaxshape.montecarlo._fingerprint import fingerprint
from jaxshape.montecarlo._host import HostWork, OnHost, on_each
from jaxshape.montecarlo._programs import Layout, Stage
from jaxshape.montecarlo._replicate import DATA, Plan, Records, draw, joined, source_of
from jaxshape.montecarlo._scenario import Draw
from jaxshape.montecarlo._statistics import Path


class Stages(NamedTuple):
    """A plan's stages at one size. The dicts are by estimator."""

    draw: Stage
    assess: dict[str, Stage]
    hosted: dict[str, HostWork]  # for those that need the host

    @classmethod
    def of(cls, plan: Plan, n: int, shared: tuple[Any, ...]) -> Self:
        drawing = functools.partial(draw, plan.scenario, n, plan.test_points)
        first = Stage(drawing, np.int32(0), *shared)
        drawn, assess, hosted = first.output[0], {}, {}
        for name, estimator in plan.estimators.items():
            own = drawn._replace(predictions=drawn.truth if isinstance(estimator, OnHost) else None)
            assess[name] = Stage(functools.partial(plan.assess, name), own)
            if isinstance(estimator, OnHost) or plan.host_statistics:
                hosted[name] = HostWork(estimator, plan.host_statistics, plan.scenario.truth)
        return cls(first, assess, hosted)

    def only(self, names: Collection[str]) -> "Stages":
        hosted = {name: own for name, own in self.hosted.items() if name in names}
        return Stages(self.draw, {name: self.assess[name] for name in names}, hosted)

    def digests(self) -> dict[str, str]:
        """The fingerprints of all that decides a replication, by what to call each."""
        found = {source_of(DATA): self.draw.digest}
        for name, stage in self.assess.items():
            host = self.hosted[name].settings() if name in self.hosted else None
            found[source_of((name,))] = fingerprint((stage.digest, [*stage.output[0]], host)).digest
        return found

    @property
    def untraced(self) -> set[str]:
        """The estimators whose records depend on a function on the host."""
        each = self.assess.items()
        return {*self.hosted, *(k for k, own in each if own.calls_host or self.draw.calls_host)}


class Batch(NamedTuple):
    """The records of replications that the devices may still be working on."""

    arrays: dict[Path, Array]
    from_host: Records
    size: int

    def records(self) -> Records:
        """Wait for them."""
        return self.from_host | {
            key: np.asarray(a).reshape(a.shape[0] * a.shape[1], *a.shape[2:])[: self.size]
            for key, a in self.arrays.items()
        }


class Runner:
    """The stages, compiled for one layout."""

    def __init__(self, stages: Stages, layout: Layout) -> None:
        self.layout, self._hosted = layout, stages.hosted
        self._draw = stages.draw.on(layout)
        self._assess = {name: stage.on(layout) for name, stage in stages.assess.items()}

    def __call__(self, start: int, stop: int) -> Batch:
        """Begin these replications, at most the layout's capacity. Only `OnHost` waits for them."""
        layout, count = self.layout, stop - start
        # Spare places beside the last replication repeat it.
        order = start + np.minimum(np.arange(layout.capacity, dtype=np.int32), count - 1)
        size = layout.placed(np.int32(count))
        drawn, summary = self._draw(size, layout.dealt(order))
        arrays: dict[Path, Array] = {DATA: summary}
        from_host: Records = {}
        for name, assess in self._assess.items():
            host = self._hosted.get(name)
            if host is not None and host.fits:
                predictions, rows = self._fitted(host, drawn, count)
                record = assess(size, drawn._replace(predictions=predictions))[0]
            else:
                record, fits = assess(size, drawn)
                rows = {} if host is None else on_each(host.summarised, (drawn, fits), count)
            arrays |= {(name, *path): values for path, values in record.items()}
            if host is not None and host.statistics:
                from_host |= _stacked(name, from_all(layout.mesh, rows))
        if layout.mesh.is_multi_process:
            whole = jax.jit(_same, out_shardings=layout.everywhere)([*arrays.values()])
            arrays = dict(zip(arrays, whole, strict=True))
        for values in arrays.values():
            values.copy_to_host_async()
        return Batch(arrays, from_host, count)

    def _fitted(self, host: HostWork, drawn: Draw, count: int) -> tuple[Array, dict[int, Records]]:
        predictions = np.zeros((self.layout.capacity, drawn.truth.shape[-1]), drawn.truth.dtype)
        rows = {}
        for number, found in on_each(host.fitted, drawn, count).items():
            predictions[number], rows[number] = found
        return self.layout.dealt(predictions), rows


def _stacked(name: str, rows: dict[int, Records]) -> Records:
    each = [{(name, *path): a[None] for path, a in rows[k].items()} for k in sorted(rows)]
    records = joined([own | {DATA: np.zeros(1)} for own in each])
    del records[DATA]
    return records


def _same(values: PyTree) -> PyTree:
    return values
