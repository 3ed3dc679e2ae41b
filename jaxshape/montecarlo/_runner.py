"""Any range of replications of one size, in batches whose draws all the estimators share."""

import functools
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxshape._base.dispatch import parallel_kernels
from jaxshape.montecarlo._host import OnHost, predict_on_host
from jaxshape.montecarlo._programs import Layout, stage
from jaxshape.montecarlo._replicate import Plan, Records, draw

_DEFAULT_BUDGET = 1 << 30
# The most replications that a device runs in one batch, unless it runs more than this side by side.
_MOST_IN_A_BATCH = 1024
# Larger batches of draws would leave a CPU's cache, and take fresh pages each time.
_BATCH_BYTES = 1 << 24


def _bytes(forms: PyTree) -> int:
    return sum(form.size * form.dtype.itemsize for form in jax.tree.leaves(forms))


class Runner:
    """Its memory depends on the `most` replications that it may be asked for, up to a budget."""

    def __init__(
        self, plan: Plan, n: int, mesh: Mesh, most: int, memory: int | None, *shared: Any
    ) -> None:
        source = plan.scenario, n, plan.test_points
        self._draw = stage(functools.partial(draw, *source), source, np.int32(0), *shared)
        drawn = self._draw.output[0]
        assessors, options = zip(*plan.assessors(), strict=True)
        self._hosted = [a.estimator if isinstance(a.estimator, OnHost) else None for a in assessors]
        predicted = drawn._replace(predictions=drawn.truth)
        self._assess = [
            stage(a, (a.estimator, a.statistics, a.risk), predicted if hosted else drawn, own)
            for a, hosted, own in zip(assessors, self._hosted, options, strict=True)
        ]
        self.layout = self._fit_to_memory(mesh, most, memory)
        self._shared, self._options = self.layout.placed((shared, options))
        self._spread = NamedSharding(mesh, PartitionSpec(None, mesh.axis_names))

    def _fit_to_memory(self, mesh: Mesh, most: int, memory: int | None) -> Layout:
        device = mesh.local_devices[0]
        limit = (device.memory_stats() or {}).get("bytes_limit")
        budget = memory or (limit // 4 if limit else _DEFAULT_BUDGET)
        # Two batches are under way at once, and in the end each device may hold all the records.
        drawn = _bytes(self._draw.output)
        each = 2 * (drawn + (mesh.size + 1) * _bytes([s.output for s in self._assess]))
        # A CPU is fastest with one replication at a time, which stays in its cache.
        if device.platform == "cpu" and not parallel_kernels.value:
            steps = min(_MOST_IN_A_BATCH, _BATCH_BYTES // drawn, budget // (2 * each))
            return Layout(mesh, 1, max(steps, 1))
        scratch = max(s.scratch_bytes(device) for s in {self._draw, *self._assess})
        # A wide device should not spend its time on replications that nobody asked for.
        return Layout(mesh, max(min(budget // (scratch + each), -(-most // mesh.size)), 1), 1)

    def __call__(self, start: int, stop: int) -> Records:
        batches: list[Any] = []
        for first in range(start, stop, self.layout.capacity):
            batches.append(self._begin(first, min(stop - first, self.layout.capacity)))
            # The devices work on this batch while the host collects the one before it.
            batches[-2:-1] = map(self._collect, batches[-2:-1])
        batches[-1] = self._collect(batches[-1])
        return {
            name: np.concatenate([batch[name] for batch in batches])[: stop - start]
            for name in batches[0]
        }

    def _begin(self, first: int, count: int) -> dict[str, Array]:
        layout = self.layout
        # Spare places beside the last replication repeat it.
        order = first + np.minimum(np.arange(layout.capacity, dtype=np.int32), count - 1)
        order = order.reshape(layout.steps, layout.stride)
        numbers = jax.make_array_from_callback(order.shape, self._spread, order.__getitem__)
        size = layout.placed(np.int32(count))
        drawn, summary = self._draw.run(layout, size, numbers, *self._shared)
        records = {"data": summary}
        for i, (assess, hosted) in enumerate(zip(self._assess, self._hosted, strict=True)):
            own = drawn._replace(predictions=hosted and predict_on_host(hosted, drawn, count))
            record = assess.run(layout, size, own, self._options[i])
            records |= {f"{i}.{name}": values for name, values in record.items()}
        if layout.mesh.is_multi_process:
            return jax.jit(_same, out_shardings=size.sharding)(records)
        return records

    def _collect(self, records: dict[str, Array]) -> Records:
        return {
            name: np.asarray(values).reshape(self.layout.capacity, *values.shape[2:])
            for name, values in records.items()
        }


def _same(values: PyTree) -> PyTree:
    return values
