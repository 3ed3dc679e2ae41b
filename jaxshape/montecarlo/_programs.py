"""A stage of a replication as a program for every device, compiled once.

Every study traces its functions anew, and so sees the values that they read now. Stages whose
traces have the same fingerprint share their compiled program.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxshape.montecarlo._fingerprint import fingerprint
from jaxshape.montecarlo._meshes import without_explicit_axes

# Compiled code takes memory maps, of which a process may have only some 65,000.
_MOST_STAGES = 48


class Layout(NamedTuple):
    """Where replications run: each device takes `width` side by side, or `steps` one after another.

    One of the two is 1. An array of results has axes (steps, stride, ...), and the second is spread
    over the devices.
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

    @property
    def spread(self) -> NamedSharding:
        return NamedSharding(self.mesh, PartitionSpec(None, self.mesh.axis_names))

    @property
    def everywhere(self) -> NamedSharding:
        return NamedSharding(self.mesh, PartitionSpec())

    def halved(self) -> "Layout":
        return Layout(self.mesh, max(self.width // 2, 1), max(self.steps // 2, 1))

    def placed(self, values: PyTree) -> PyTree:
        """Host values on every device. All processes hold the same, so each fills its own."""

        def place(value: Any) -> Array:
            return jax.make_array_from_callback(np.shape(value), self.everywhere, lambda _: value)

        return jax.tree.map(place, values)


class MemoryUse(NamedTuple):
    """A program's bytes on each device."""

    output: int
    scratch: int


@dataclasses.dataclass
class _Compiled:
    """The latest program of a stage, and what each layout that was tried takes."""

    program: tuple[Layout, jax.stages.Compiled] | None = None
    memory: dict[Layout, MemoryUse] = dataclasses.field(default_factory=dict)


@functools.lru_cache(_MOST_STAGES)
def _compiled_for(digest: str) -> _Compiled:
    return _Compiled()


class Stage:
    """`function(own, *shared)` for inputs like `examples`, where `own` is one replication's."""

    def __init__(self, function: Callable[..., PyTree], *examples: PyTree) -> None:
        forms = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), examples)
        # A new function has no trace in JAX's cache.
        jitted = jax.jit(lambda *arguments: function(*arguments))
        self._function, self._forms = without_explicit_axes(jitted, forms), forms
        self.output = jax.eval_shape(jitted, *forms)
        # JAX reads this setting only when it compiles, and then draws other numbers.
        setting = jax.config.values["jax_threefry_partitionable"]
        self.digest, self.calls_host = fingerprint(
            (jitted.trace(*forms).jaxpr, str(jax.tree.structure((forms, self.output))), setting)
        )
        self._compiled = _Compiled() if self.calls_host else _compiled_for(self.digest)

    def program(self, layout: Layout) -> jax.stages.Compiled:
        """From `(count, own, *shared)` to the results of the first `count` replications or more.

        The count is an argument, so any number share the program.
        """
        if self._compiled.program is None or self._compiled.program[0] != layout:
            self._compiled.program = layout, self._compile(layout)
        return self._compiled.program[1]

    def memory(self, layout: Layout) -> MemoryUse:
        if layout not in self._compiled.memory:
            sizes: Any = self.program(layout).memory_analysis()
            self._compiled.memory[layout] = MemoryUse(
                sizes.output_size_in_bytes, sizes.temp_size_in_bytes
            )
        return self._compiled.memory[layout]

    def side_by_side(self, own: PyTree, *shared: PyTree) -> PyTree:
        """An accelerator's whole program. It has no loop, so it writes each result only once."""
        rows = jax.tree.map(lambda a: a[0], own)
        results = jax.vmap(lambda row: self._function(row, *shared))(rows)
        return jax.tree.map(lambda a: a[None], results)

    def _one_by_one(self, layout: Layout, count: Array, own: PyTree, *shared: PyTree) -> PyTree:
        def record(step: Array, results: PyTree) -> PyTree:
            result = self._function(jax.tree.map(lambda a: a[step, 0], own), *shared)
            return jax.tree.map(lambda all, new: all.at[step].set(new[None]), results, result)

        blank = jax.tree.map(
            lambda form: jnp.zeros((layout.steps, 1, *form.shape), form.dtype), self.output
        )
        first = lax.axis_index(layout.mesh.axis_names)
        steps = (count - first + layout.stride - 1) // layout.stride
        return lax.fori_loop(jnp.int32(0), steps, record, blank)

    def _compile(self, layout: Layout) -> jax.stages.Compiled:
        def on_one_device(count: Array, *inputs: PyTree) -> PyTree:
            if layout.width == 1:
                return self._one_by_one(layout, count, *inputs)
            return self.side_by_side(*inputs)

        def spread(form: Any) -> jax.ShapeDtypeStruct:
            shape = layout.steps, layout.stride, *form.shape
            return jax.ShapeDtypeStruct(shape, form.dtype, sharding=layout.spread)

        def same(form: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(form.shape, form.dtype, sharding=layout.everywhere)

        own, *shared = self._forms
        inputs = same(np.int32(0)), jax.tree.map(spread, own), *jax.tree.map(same, shared)
        sharded = jax.shard_map(
            on_one_device,
            mesh=layout.mesh,
            in_specs=jax.tree.map(lambda form: form.sharding.spec, inputs),
            out_specs=layout.spread.spec,
            check_vma=False,
        )
        return jax.jit(sharded, out_shardings=layout.spread).lower(*inputs).compile()
