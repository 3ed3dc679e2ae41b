"""Running ranges of replications in chunks, with programs that are compiled once."""

import collections
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from jaxshape._base.dispatch import parallel_kernels
from jaxshape._base.floats import working_dtype
from jaxshape.montecarlo._checkpoint import Chunk
from jaxshape.montecarlo._describe import describe
from jaxshape.montecarlo._replicate import MOST_IN_A_CALL, Plan, Runner, runs_singly
from jaxshape.montecarlo._scenario import replication_keys

# A chunk lasts a twentieth of the time so far, within these seconds. That is all a kill can lose.
_SHORTEST, _LONGEST = 0.5, 30.0
_MOST_RUNNERS = 16
# Recent programs, oldest first. They are keyed by the settings as well as by the functions, so a
# global variable that has changed since is not silently ignored.
_runners: collections.deque[tuple[Any, Runner]] = collections.deque(maxlen=_MOST_RUNNERS)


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
        # A wide device should not spend its time on replications that nobody asked for.
        self._most = (
            MOST_IN_A_CALL * mesh.size
            if runs_singly(mesh)
            else min(chunk or replications, replications)
        )
        self._description = dict(_describe_plan(plan))
        self.settings = self._description | {"key": str(seed.tolist())}
        quantiles = plan.scenario._quantiles(replication_keys(seed, 0, 0)[0], plan.test_points)
        self._shared = seed, None if quantiles is None else np.asarray(quantiles)
        self._began = time.perf_counter()

    def run(self, n: int, start: int, stop: int) -> Iterator[Chunk]:
        """Replications `start` to `stop` of size n, as they finish."""
        runner = self._runner(n)
        count = self._chunk or runner.stride
        while start < stop:
            count = min(count, runner.capacity, stop - start)
            before = time.perf_counter()
            records = runner(start, start + count, *self._shared)
            spent = time.perf_counter() - before
            yield Chunk(n, start, records)
            start += count
            count = self._chunk or runner.stride * self._strides(count / runner.stride, spent)

    def _strides(self, last: float, spent: float) -> int:
        """The length of the next chunk, from that of the last and the seconds it took."""
        wanted = np.clip((time.perf_counter() - self._began) / 20, _SHORTEST, _LONGEST)
        strides = np.int32(np.clip(last * wanted / max(spent, 1e-6), 1, MOST_IN_A_CALL))
        # Clocks differ, but every process must make the same calls.
        return int(
            multihost_utils.broadcast_one_to_all(strides) if self.mesh.is_multi_process else strides
        )

    def _runner(self, n: int) -> Runner:
        key = (
            self._description,
            n,
            self.mesh,
            self._most,
            self._memory,
            parallel_kernels.value,
            self.plan,
        )
        for known, runner in _runners:
            if known == key:
                return runner
        runner = Runner(self.plan, n, self.mesh, self._most, self._memory, *self._shared)
        _runners.append((key, runner))
        return runner


def _describe_plan(plan: Plan) -> Iterator[tuple[str, str]]:
    yield "precision", str(working_dtype())
    yield "test_points", str(plan.test_points)
    yield from describe(plan.scenario, "scenario")
    for argument, named in ("estimators", plan.estimators), ("statistics", plan.statistics):
        yield argument, str([name for name, _ in named])
        for name, function in named:
            yield from describe(function, f"{argument}[{name!r}]")
