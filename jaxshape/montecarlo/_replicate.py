"""One replication, and the compiled program that runs many on every device."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PRNGKeyArray

from jaxshape._base.dispatch import parallel_kernels
from jaxshape._base.status import Status
from jaxshape.montecarlo._host import OnHost
from jaxshape.montecarlo._scenario import Scenario, replication_keys

# Arrays by name, with a row for each replication. See `Plan.replicate` for the names.
Records = dict[str, np.ndarray]

_DEFAULT_BUDGET = 1 << 30
# The most replications that a device runs in one call, unless it runs more than this side by side.
MOST_IN_A_CALL = 4096


@dataclasses.dataclass(frozen=True)
class Plan:
    """All that decides a replication, but for the seed, the size and its number."""

    scenario: Scenario
    estimators: tuple[tuple[str, Any], ...]
    statistics: tuple[tuple[str, Callable[..., Any]], ...]
    test_points: int

    def replicate(
        self, n: int, seed: Array, quantiles: Array | None, number: Array
    ) -> dict[str, Array]:
        """`"data"` summarises the draw. Estimator i has `"i.risk"`, `"i.L"` and `"i.status"`.

        Its statistic j is `"i.j"`.
        """
        data_key, fit_key, test_key = replication_keys(seed, n, number)
        data = self.scenario.sample(data_key, n)
        points = self.scenario._test_points(test_key, n, self.test_points, quantiles)
        record = {"data": jnp.stack([jnp.abs(column).mean() for column in data])}
        for i, (name, estimator) in enumerate(self.estimators):
            fit: Any = None
            if isinstance(estimator, OnHost):
                predictions = estimator._predictions(data, points, fit_key)
            else:
                fit, predictions = _traced(name, estimator, data, points, fit_key)
                for j, (_, statistic) in enumerate(self.statistics):
                    record[f"{i}.{j}"] = jnp.asarray(statistic(fit, *data))
            record[f"{i}.risk"] = self.scenario._risk(points, predictions)
            record[f"{i}.L"] = jnp.asarray(getattr(fit, "L", np.nan), float)
            record[f"{i}.status"] = (
                jnp.asarray(getattr(fit, "status", Status.OK)).max().astype(jnp.int8)
            )
        return record

    def source_of(self, name: str) -> str:
        """What produces the array of a record that has this name."""
        if name == "data":
            return "the scenario"
        i, field = name.split(".")
        estimator = f"estimator {self.estimators[int(i)][0]!r}"
        if field.isdigit():
            return f"statistic {self.statistics[int(field)][0]!r} of {estimator}"
        return estimator


def _traced(
    name: str, estimator: Any, data: tuple[Array, ...], points: Array, key: PRNGKeyArray
) -> tuple[Any, Array]:
    try:
        fit = estimator(*data, key=key)
        predictions = jnp.asarray(fit(points))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"JAX cannot trace estimator {name!r}. Write it in jax.numpy, or wrap it in js.OnHost."
        ) from error
    if predictions.shape != points.shape[:1]:
        raise ValueError(
            f"The fit of estimator {name!r} must predict shape {points.shape[:1]}, one value a "
            f"point, but gave shape {predictions.shape}."
        )
    return fit, predictions


class Runner:
    """Runs any range of replications of one size, in one compiled program.

    Each device loops over its share, `width` at a time. The loop's length is an argument, so calls
    of any length share the program, and its memory does not depend on them.
    """

    def __init__(
        self, plan: Plan, n: int, mesh: Mesh, most: int, memory: int | None, *shared: Any
    ) -> None:
        self._mesh, self._devices = mesh, mesh.size
        replicate = jax.jit(functools.partial(plan.replicate, n))
        share = -(-most // self._devices)
        limit = (mesh.local_devices[0].memory_stats() or {}).get("bytes_limit")
        budget = memory or (limit // 4 if limit else _DEFAULT_BUDGET)
        traced = replicate.trace(*shared, np.int32(0))
        # Every device ends up with every device's records, and its own twice.
        record = (self._devices + 1) * sum(
            a.size * a.dtype.itemsize for a in traced.jaxpr.out_avals
        )
        self.width = 1
        if not runs_singly(mesh):
            with jax.default_device(mesh.local_devices[0]):
                scratch = traced.lower().compile().memory_analysis().temp_size_in_bytes
            self.width = max(min(budget // (scratch + record), share), 1)
        self._steps = -(-max(min(share, MOST_IN_A_CALL, budget // (2 * record)), 1) // self.width)
        self.stride = self.width * self._devices
        self.capacity = self.stride * self._steps
        axes = PartitionSpec(None, mesh.axis_names)
        local = functools.partial(self._on_one_device, replicate)
        sharded = jax.shard_map(
            local, mesh=mesh, in_specs=PartitionSpec(), out_specs=axes, check_vma=False
        )
        self._everywhere = NamedSharding(mesh, PartitionSpec())
        program = jax.jit(sharded, out_shardings=self._everywhere)
        self._program = program.lower(*self._placed(0, 0, *shared)).compile()

    def _on_one_device(
        self, replicate: Any, start: Array, stop: Array, *shared: Any
    ) -> dict[str, Array]:
        first = start + lax.axis_index(self._mesh.axis_names) * self.width

        def side_by_side(step: Array) -> dict[str, Array]:
            numbers = jnp.minimum(
                first + step * self.stride + jnp.arange(self.width, dtype=jnp.int32), stop - 1
            )
            if self.width == 1:
                return jax.tree.map(lambda a: a[None], replicate(*shared, numbers[0]))
            return jax.vmap(lambda number: replicate(*shared, number))(numbers)

        def record(step: Array, records: dict[str, Array]) -> dict[str, Array]:
            return jax.tree.map(lambda all, new: all.at[step].set(new), records, side_by_side(step))

        forms = jax.eval_shape(side_by_side, jnp.int32(0))
        blank = jax.tree.map(lambda form: jnp.zeros((self._steps, *form.shape), form.dtype), forms)
        return lax.fori_loop(
            jnp.int32(0), (stop - first + self.stride - 1) // self.stride, record, blank
        )

    def _placed(self, start: int, stop: int, *shared: Any) -> Any:
        # Every process holds the same values, so each fills its own devices.
        def place(value: Any) -> Array:
            return jax.make_array_from_callback(np.shape(value), self._everywhere, lambda _: value)

        return jax.tree.map(place, (np.int32(start), np.int32(stop), *shared))

    def __call__(self, start: int, stop: int, *shared: Any) -> Records:
        results = self._program(*self._placed(start, stop, *shared))
        on_host = {name: np.asarray(a.addressable_data(0)) for name, a in results.items()}
        return {
            name: a.reshape(self.capacity, *a.shape[2:])[: stop - start]
            for name, a in on_host.items()
        }


def runs_singly(mesh: Mesh) -> bool:
    """A CPU is fastest with one replication at a time, which stays in its cache."""
    return mesh.local_devices[0].platform == "cpu" and not parallel_kernels.value
