"""A stage of a replication as a program for every device, traced and compiled once."""

import collections
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxshape._base.dispatch import parallel_kernels
from jaxshape._base.floats import working_dtype
from jaxshape.montecarlo._describe import describe

# Compiled code takes memory maps, of which a process may have only some 65,000.
_MOST_STAGES = 48


class Layout(NamedTuple):
    """Where replications run: each device takes `width` side by side, for at most `steps` steps.

    An array of results has axes (steps, stride, ...), and the second is spread over the devices.
    """

    mesh: Mesh
    width: int
    steps: int

    @property
    def stride(self) -> int:
        return self.width * self.mesh.size

    @property
    def capacity(self) -> int:
        return self.stride * self.steps

    def placed(self, values: PyTree) -> PyTree:
        """Host values on every device. All processes hold the same, so each fills its own."""
        everywhere = NamedSharding(self.mesh, PartitionSpec())

        def place(value: Any) -> Array:
            return jax.make_array_from_callback(np.shape(value), everywhere, lambda _: value)

        return jax.tree.map(place, values)


class Stage:
    """`function(own, *shared)`, where `own` is one replication's input."""

    def __init__(self, function: Callable[..., PyTree], forms: tuple[PyTree, ...]) -> None:
        self._function = jax.jit(lambda *arguments: function(*arguments))
        self._traced = self._function.trace(*forms)
        self._program: tuple[Layout, Callable[..., PyTree]] | None = None
        self._scratch: dict[Any, int] = {}
        self.output = jax.eval_shape(self._function, *forms)

    def scratch_bytes(self, device: Any) -> int:
        if device not in self._scratch:
            with jax.default_device(device):
                analysis = self._traced.lower().compile().memory_analysis()
            self._scratch[device] = analysis.temp_size_in_bytes
        return self._scratch[device]

    def run(self, layout: Layout, count: Array, own: PyTree, *shared: PyTree) -> PyTree:
        """The first `count` replications. It is an argument, so any number share the program."""
        if self._program is None or self._program[0] != layout:
            spread, same = PartitionSpec(None, layout.mesh.axis_names), PartitionSpec()
            sharded = jax.shard_map(
                functools.partial(self._on_one_device, layout),
                mesh=layout.mesh,
                in_specs=(same, spread, same),
                out_specs=spread,
                check_vma=False,
            )
            self._program = layout, jax.jit(sharded).lower(count, own, shared).compile()
        return self._program[1](count, own, shared)

    def _on_one_device(self, layout: Layout, count: Array, own: PyTree, shared: PyTree) -> PyTree:
        def one(row: PyTree) -> PyTree:
            return self._function(row, *shared)

        def side_by_side(step: Array) -> PyTree:
            if layout.width == 1:
                return jax.tree.map(lambda a: a[None], one(jax.tree.map(lambda a: a[step, 0], own)))
            return jax.vmap(one)(jax.tree.map(lambda a: a[step], own))

        def record(step: Array, results: PyTree) -> PyTree:
            return jax.tree.map(lambda all, new: all.at[step].set(new), results, side_by_side(step))

        blank = jax.tree.map(
            lambda form: jnp.zeros((layout.steps, layout.width, *form.shape), form.dtype),
            self.output,
        )
        first = lax.axis_index(layout.mesh.axis_names) * layout.width
        steps = (count - first + layout.stride - 1) // layout.stride
        return lax.fori_loop(jnp.int32(0), steps, record, blank)


# Recently used stages, oldest first.
_stages: collections.deque[tuple[Any, Stage]] = collections.deque(maxlen=_MOST_STAGES)


def stage(function: Callable[..., PyTree], identity: Any, *examples: PyTree) -> Stage:
    """The stage for inputs like `examples`, which is a known one if `identity` is.

    The key has the values that `identity` reads as well as itself, so a global variable that has
    changed since is not silently ignored.
    """
    forms = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), examples)
    key = forms, working_dtype(), parallel_kernels.value, dict(describe(identity, "")), identity
    place = next((i for i, (known, _) in enumerate(_stages) if known == key), None)
    if place is None:
        found = Stage(function, forms)
    else:
        found = _stages[place][1]
        del _stages[place]
    _stages.append((key, found))
    return found
