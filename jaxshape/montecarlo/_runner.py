"""A batch of replications of one size, whose draws all the estimators share."""

import functools
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxshape.montecarlo._host import OnHost, predict_on_host
from jaxshape.montecarlo._programs import Layout, Stage
from jaxshape.montecarlo._replicate import Plan, Records, draw


class Stages(NamedTuple):
    """A plan's stages at one size, and the inputs that all of its replications have in common."""

    draw: Stage
    shared: tuple[Any, ...]
    # These have an entry for each estimator.
    assess: tuple[Stage, ...]
    options: tuple[dict[str, np.ndarray], ...]
    hosted: tuple[OnHost | None, ...]

    @classmethod
    def of(cls, plan: Plan, n: int, shared: tuple[Any, ...]) -> Self:
        drawing = functools.partial(draw, plan.scenario, n, plan.test_points)
        first = Stage(drawing, np.int32(0), *shared)
        drawn = first.output[0]
        assessors, options = zip(*plan.assessors(), strict=True)
        hosted = tuple(a.estimator if isinstance(a.estimator, OnHost) else None for a in assessors)
        predicted = drawn._replace(predictions=drawn.truth)
        assess = tuple(
            Stage(a, predicted if on_host else drawn, own)
            for a, on_host, own in zip(assessors, hosted, options, strict=True)
        )
        return cls(first, shared, assess, options, hosted)

    @property
    def untraced(self) -> tuple[str, ...]:
        """The beginnings of the names of the records that depend on a function on the host."""
        if self.draw.calls_host:
            return ("",)
        each = enumerate(zip(self.hosted, self.assess, strict=True))
        return tuple(f"{i}." for i, (hosted, stage) in each if hosted or stage.calls_host)


class Batch(NamedTuple):
    """The records of replications that the devices may still be working on."""

    arrays: dict[str, Array]
    size: int

    def records(self) -> Records:
        """Wait for them."""
        return {
            name: np.asarray(a).reshape(a.shape[0] * a.shape[1], *a.shape[2:])[: self.size]
            for name, a in self.arrays.items()
        }


class Runner:
    """The stages, compiled for one layout."""

    def __init__(self, stages: Stages, layout: Layout) -> None:
        self.layout, self._hosted = layout, stages.hosted
        self._draw = stages.draw.program(layout)
        self._assess = [assess.program(layout) for assess in stages.assess]
        self._shared, self._options = layout.placed((stages.shared, stages.options))

    def __call__(self, start: int, stop: int) -> Batch:
        """Begin these replications, at most the layout's capacity. Only `OnHost` waits for them."""
        layout, count = self.layout, stop - start
        # Spare places beside the last replication repeat it.
        order = start + np.minimum(np.arange(layout.capacity, dtype=np.int32), count - 1)
        order = order.reshape(layout.steps, layout.stride)
        numbers = jax.make_array_from_callback(order.shape, layout.spread, order.__getitem__)
        size = layout.placed(np.int32(count))
        drawn, summary = self._draw(size, numbers, *self._shared)
        records = {"data": summary}
        for i, (assess, hosted) in enumerate(zip(self._assess, self._hosted, strict=True)):
            predictions = hosted and predict_on_host(hosted, drawn, count)
            own = drawn._replace(predictions=predictions)
            record = assess(size, own, self._options[i])
            records |= {f"{i}.{name}": values for name, values in record.items()}
        if layout.mesh.is_multi_process:
            records = jax.jit(_same, out_shardings=layout.everywhere)(records)
        for values in records.values():
            values.copy_to_host_async()
        return Batch(records, count)


def _same(values: PyTree) -> PyTree:
    return values
