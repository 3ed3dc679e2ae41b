"""Running ranges of replications: batches keep the devices busy, and are gathered into chunks."""

import time
from collections.abc import Iterator

import jax
import numpy as np
from jax.sharding import Mesh

from jaxshape._io.warning import warn
from jaxshape.montecarlo._checkpoint import Chunk
from jaxshape.montecarlo._cluster import least_of_all
from jaxshape.montecarlo._memory import choose_layout, is_out_of_memory
from jaxshape.montecarlo._programs import Layout
from jaxshape.montecarlo._replicate import DATA, Plan, Records, joined
from jaxshape.montecarlo._runner import Runner, Stages

# A chunk lasts a twentieth of the time so far, within these seconds, and ends with a whole batch.
_SHORTEST, _LONGEST = 0.5, 30.0
# Where the length of a batch can vary, as on a CPU, a chunk is about this many of them.
_BATCHES_IN_A_CHUNK = 2


class Job:
    """The work of one scenario."""

    def __init__(
        self,
        scenario: str | None,
        plan: Plan,
        seed: np.ndarray,
        mesh: Mesh,
        replications: int,
        chunk: int | None,
        memory: int | None,
    ) -> None:
        self.plan, self.mesh, self._chunk, self._memory = plan, mesh, chunk, memory
        self._scenario, self._most = scenario, min(chunk or replications, replications)
        self._stages: dict[int, Stages] = {}
        self._shared = plan.shared_inputs(seed)
        self._smaller: dict[int, Layout] = {}  # by n, once memory has run out
        self._began = time.perf_counter()

    def stages(self, n: int) -> Stages:
        if n not in self._stages:
            self._stages[n] = Stages.of(self.plan, n, self._shared)
        return self._stages[n]

    def run(self, n: int, start: int, stop: int, estimators: list[str]) -> Iterator[Chunk]:
        """Replications `start` to `stop` of size n, as they finish."""
        stages = self.stages(n).only(estimators)
        layout = self._smaller.get(n) or choose_layout(stages, self.mesh, self._most, self._memory)
        digests = stages.digests()
        while start < stop:
            try:
                for records in self._chunks(Runner(stages, layout), start, stop):
                    yield (chunk := Chunk(self._scenario, n, start, records, digests))
                    start = chunk.stop
            # JAX raises a failed allocation as either, depending on how the program was called.
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                each = layout.width * layout.steps
                # Other processes would not learn of the failure, and so could not follow.
                if each == 1 or self.mesh.is_multi_process or not is_out_of_memory(error):
                    raise
                warn(
                    f"A device ran out of memory with {each} replications in a batch, so the "
                    "study goes on with half as many. To avoid this, give a lower memory=."
                )
                layout = self._smaller[n] = layout.halved()

    def _chunks(self, runner: Runner, start: int, stop: int) -> Iterator[Records]:
        batches, end, opened = [], start, time.perf_counter()
        for records in self._batches(runner, start, stop):
            batches.append(records)
            end += len(records[DATA])
            is_late = time.perf_counter() - opened >= self._chunk_seconds()
            if end == stop or (end - start == self._chunk if self._chunk else is_late):
                yield joined(batches)
                batches, start, opened = [], end, time.perf_counter()

    def _batches(self, runner: Runner, start: int, stop: int) -> Iterator[Records]:
        """Each batch is begun before the last is collected, so the devices always have work."""
        layout, began = runner.layout, time.perf_counter()
        steps = layout.steps if self._chunk else 1
        first, under_way = start, None
        while first < stop:
            end = min(first + steps * layout.stride, stop)
            if self._chunk:
                end = min(end, first + self._chunk - (first - start) % self._chunk)
            begun = runner(first, end)
            if under_way is not None:
                yield under_way.records()
                if steps < layout.steps:
                    # This understates the pace, since the latest batch is not counted as done.
                    pace = (first - start) / layout.stride / max(time.perf_counter() - began, 1e-6)
                    wanted = pace * self._chunk_seconds() / _BATCHES_IN_A_CHUNK
                    steps = least_of_all(self.mesh, int(np.clip(wanted, steps, layout.steps)))
            first, under_way = end, begun
        yield begun.records()

    def _chunk_seconds(self) -> float:
        return min(max((time.perf_counter() - self._began) / 20, _SHORTEST), _LONGEST)
