"""A stage of a replication as a program for every device, compiled once.

Every study traces its functions anew, and so sees the values that they read now. Stages whose
traces differ only in their floats share their compiled program.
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
from jaxshape.montecarlo._meshes import without_a_mesh
from jaxshape.montecarlo._numbers import without_its_numbers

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

    def dealt(self, values: np.ndarray) -> Array:
        """An array with a row for each place. A process need fill only those of its devices."""
        values = values.reshape(self.steps, self.stride, *values.shape[1:])
        return jax.make_array_from_callback(values.shape, self.spread, values.__getitem__)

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


def _form(value: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(value.shape, value.dtype)


class Stage:
    """`function(own, *shared)`, where `own` is like `example` and belongs to one replication.

    Its program sees flat lists. All that the replications share are its `constants`.
    """

    def __init__(self, function: Callable[..., PyTree], example: PyTree, *shared: PyTree) -> None:
        forms = jax.tree.map(_form, (example, *shared))
        # A new function has no trace in JAX's cache.
        traced, self.output = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*forms)
        opened, numbers = without_its_numbers(without_a_mesh(traced))
        given = len(jax.tree.leaves(shared))
        self.constants = [*jax.tree.leaves(shared), *numbers]
        self._forms = jax.tree.leaves(forms[0]), [*map(_form, self.constants)]
        self._function = jax.jit(lambda own, rest: opened(own + rest[:given], rest[given:]))
        # JAX reads this setting only when it compiles, and then draws other numbers.
        setting = jax.config.values["jax_threefry_partitionable"]
        program = self._function.trace(*self._forms).jaxpr
        kind, self.calls_host = fingerprint((program, len(self._forms[0]), setting))
        self.digest = fingerprint((kind, numbers)).digest
        self._compiled = _Compiled() if self.calls_host else _compiled_for(kind)

    def on(self, layout: Layout) -> Callable[[Array, PyTree], PyTree]:
        """From a count and a batch, to the results of its first `count` replications or more."""
        program, constants = self.program(layout), layout.placed(self.constants)
        structure = jax.tree.structure(self.output)
        return lambda count, own: jax.tree.unflatten(
            structure, program(count, jax.tree.leaves(own), constants)
        )

    def program(self, layout: Layout) -> jax.stages.Compiled:
        """The count is an argument, so any number of replications share the program."""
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
            lambda form: jnp.zeros((layout.steps, 1, *form.shape), form.dtype),
            jax.tree.leaves(self.output),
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
