"""Running ranges of replications in chunks, whose length adapts to the devices' speed."""

import time
from collections.abc import Iterator

import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from jaxshape._base.floats import working_dtype
from jaxshape.montecarlo._checkpoint import Chunk
from jaxshape.montecarlo._describe import describe
from jaxshape.montecarlo._replicate import Plan
from jaxshape.montecarlo._runner import Runner
from jaxshape.montecarlo._scenario import replication_keys

# A chunk lasts a twentieth of the time so far, within these seconds. That is all a kill can lose.
_SHORTEST, _LONGEST = 0.5, 30.0
_MOST_STRIDES = 1 << 14


class Job:
    def __init__(
        self,
        plan: Plan,
        seed: np.ndarray,
        mesh: Mesh,
        replications: int,
        chunk: int | None,
        memory: int | None,
    ) -> None:
        self.plan, self.mesh, self._chunk, self._memory = plan, mesh, chunk, memory
        self._most = min(chunk or replications, replications)
        self.settings = dict(_describe_plan(plan)) | {"key": str(seed.tolist())}
        quantiles = plan.scenario._quantiles(replication_keys(seed, 0, 0)[0], plan.test_points)
        self._shared = seed, None if quantiles is None else np.asarray(quantiles)
        self._began = time.perf_counter()

    def run(self, n: int, start: int, stop: int) -> Iterator[Chunk]:
        """Replications `start` to `stop` of size n, as they finish."""
        runner = Runner(self.plan, n, self.mesh, self._most, self._memory, *self._shared)
        stride = runner.layout.stride
        count = self._chunk or stride
        while start < stop:
            count = min(count, stop - start)
            before = time.perf_counter()
            records = runner(start, start + count)
            spent = time.perf_counter() - before
            yield Chunk(n, start, records)
            start += count
            count = self._chunk or stride * self._strides(count / stride, spent)

    def _strides(self, last: float, spent: float) -> int:
        """The length of the next chunk, from that of the last and the seconds it took."""
        wanted = np.clip((time.perf_counter() - self._began) / 20, _SHORTEST, _LONGEST)
        strides = np.int32(np.clip(last * wanted / max(spent, 1e-6), 1, _MOST_STRIDES))
        # Clocks differ, but every process must make the same calls.
        return int(
            multihost_utils.broadcast_one_to_all(strides) if self.mesh.is_multi_process else strides
        )


def _describe_plan(plan: Plan) -> Iterator[tuple[str, str]]:
    yield "precision", str(working_dtype())
    yield "test_points", str(plan.test_points)
    yield from describe(plan.scenario, "scenario")
    for argument, named in ("estimators", plan.estimators), ("statistics", plan.statistics):
        yield argument, str([name for name, _ in named])
        for name, function in named:
            yield from describe(function, f"{argument}[{name!r}]")
