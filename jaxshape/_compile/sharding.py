"""Batches that are sharded over devices: each device works on its own members, and on no others.

Left to itself, JAX would carry a sharding through every operation of a solver. With explicit mesh
axes many operations refuse that. With automatic ones XLA gathers the whole batch on each device
wherever it meets a loop over members. So where a mesh is in use, an entry point becomes a single
primitive. Each `vmap` adds a level of batching to it, and it is lowered as the vectorised function
inside one `shard_map`. The solvers thus see only local arrays, and need not know of meshes.

On one device none of this takes part: the function is called as it is.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.custom_partitioning import ArrayMapping, SdyShardingRule, custom_partitioning
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxshape._compile.deferred import as_of_now, tracing_context
from jaxshape._compile.promotion import with_standard_promotion

T = TypeVar("T")
Flat = Callable[..., Sequence[Array]]
# For each batch axis, outermost first, whether each argument has it. Batch axes lead, in that
# order, and every result has them all.
Levels = tuple[tuple[bool, ...], ...]
# For each batch axis, the mesh axes that it is sharded over.
Placement = list[tuple[str, ...]]

# Whether the code being traced already has its members to itself.
is_local = tracing_context(False)


def shardable(function: Callable[..., T]) -> Callable[..., T]:
    """The same function of one member, which `vmap` can apply to a sharded batch.

    Positional arguments are pytrees of arrays, and keyword arguments are static. It must not close
    over traced values. The arrays of a single member are never divided among devices. It is traced
    with standard promotion.
    """

    @functools.wraps(function)
    def call(*args: Any, **static: Any) -> T:
        return over_members(functools.partial(function, **static), args, ())

    return call


@with_standard_promotion
def over_members(function: Callable[..., T], args: tuple[Any, ...], levels: Levels) -> T:
    """Nested `vmap` of a `shardable` function. `levels` has a flag for each leaf of `args`."""
    leaves, structure = jax.tree.flatten(args)
    if not may_be_sharded(leaves):
        of_leaves = _vectorised(lambda *a: function(*jax.tree.unflatten(structure, a)), levels)
        return of_leaves(*leaves)

    # XLA's partitioner knows nothing of typed keys, so they travel as their words.
    kinds = [jax.random.key_impl(a) if _is_key(a) else None for a in leaves]
    leaves = [jax.random.key_data(a) if _is_key(a) else jnp.asarray(a) for a in leaves]
    result_structures = []

    @jax.jit
    @with_standard_promotion
    def member(*arrays: Array) -> list[Array]:
        typed = (
            a if kind is None else jax.random.wrap_key_data(a, impl=kind)
            for a, kind in zip(arrays, kinds, strict=True)
        )
        with is_local(True):
            result = function(*jax.tree.unflatten(structure, typed))
        results, result_structure = jax.tree.flatten(result)
        result_structures.append(result_structure)
        return results

    def divided(*arrays: Array) -> Sequence[Array]:
        return _bind(member, levels, arrays)

    if _mesh_of(leaves) is None:
        results = lax.platform_dependent(*leaves, cpu=divided, default=_vectorised(member, levels))
    else:
        results = divided(*leaves)
    return jax.tree.unflatten(result_structures[0], results)


def may_be_sharded(arrays: Sequence[Any]) -> bool:
    """Whether the program that is being traced on these arrays may span several devices."""
    if is_local.value:
        return False
    if _mesh_of(arrays) is not None:
        return True
    # The `in_shardings` of a `jit` do not show in types. XLA can divide an accelerator's kernels
    # unaided, but not the CPU's.
    no_mesh = jax.sharding.get_abstract_mesh().empty
    return no_mesh and jax.default_backend() == "cpu" and jax.device_count() > 1


def _is_key(array: Any) -> bool:
    return jnp.issubdtype(jax.typeof(array).dtype, jax.dtypes.prng_key)


def _axes(mesh: AbstractMesh, kind: AxisType) -> list[str]:
    return [name for name, own in zip(mesh.axis_names, mesh.axis_types, strict=True) if own == kind]


def _mesh_of(arrays: Sequence[Any]) -> AbstractMesh | None:
    """The mesh in use, unless there is none or a `shard_map` has taken all of its axes."""
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    return None if mesh is None or mesh.are_all_axes_manual else mesh


def _vectorised(function: Callable[..., T], levels: Levels) -> Callable[..., T]:
    for flags in reversed(levels):
        function = jax.vmap(function, tuple(0 if flag else None for flag in flags))
    return function


def _levels_of(levels: Levels, argument: int) -> list[int]:
    """Which batch axis each leading axis of an argument is."""
    return [level for level, flags in enumerate(levels) if flags[argument]]


def _batch_shape(levels: Levels, arrays: Sequence[Any]) -> list[int]:
    sizes = {
        level: size
        for i, array in enumerate(arrays)
        for level, size in zip(_levels_of(levels, i), array.shape, strict=False)
    }
    return [sizes[level] for level in range(len(levels))]


def _placement(levels: Levels, shardings: Sequence[NamedSharding]) -> Placement:
    """Each batch axis is sharded as in the first argument that shards it."""
    placement: Placement = [()] * len(levels)
    for i, sharding in enumerate(shardings):
        for level, entry in zip(_levels_of(levels, i), sharding.spec, strict=False):
            names = (entry,) if isinstance(entry, str) else tuple(entry or ())
            if not placement[level] and not any(set(names) & set(taken) for taken in placement):
                placement[level] = names
    return placement


def _specs(
    levels: Levels, placement: Placement, count: int
) -> tuple[tuple[PartitionSpec, ...], PartitionSpec]:
    """The spec of each of `count` arguments, and that of all the results."""
    entries = [names or None for names in placement]
    own = (
        PartitionSpec(*(entries[level] for level in _levels_of(levels, i))) for i in range(count)
    )
    return tuple(own), PartitionSpec(*entries)


def _by_shard_map(function: Flat, levels: Levels, mesh: AbstractMesh, *arrays: Array) -> Any:
    """Explicit axes stay where the types have them. Automatic ones go to the first that fits."""
    placement = _placement(levels, [jax.typeof(a).sharding for a in arrays])
    if _axes(mesh, AxisType.Explicit):
        specs = _specs(levels, placement, len(arrays))[0]
        arrays = tuple(
            jax.sharding.reshard(a, NamedSharding(mesh, spec))
            for a, spec in zip(arrays, specs, strict=True)
        )
    for name in _axes(mesh, AxisType.Auto):
        for level, size in enumerate(_batch_shape(levels, arrays)):
            if size % math.prod(mesh.shape[axis] for axis in (*placement[level], name)) == 0:
                placement[level] += (name,)
                break
    in_specs, out_specs = _specs(levels, placement, len(arrays))
    local = _vectorised(function, levels)
    # An outer `vmap` may have taken every axis, and from JAX 0.12 `shard_map` needs one.
    if mesh.are_all_axes_explicit and not any(placement):
        with jax.sharding.use_abstract_mesh(mesh):
            return local(*arrays)
    return jax.shard_map(local, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False)(
        *arrays
    )


def _by_partitioner(function: Flat, levels: Levels, *arrays: Array) -> Any:
    """Ask XLA, while it compiles, how it has sharded the batch axes."""
    local = _vectorised(function, levels)
    on_one_device = as_of_now(local)

    def partition(mesh: Any, forms: Any, result_forms: Any) -> tuple[Any, ...]:
        sizes = _batch_shape(levels, forms)
        placement = [
            names if size % math.prod(mesh.shape[name] for name in names) == 0 else ()
            for names, size in zip(
                _placement(levels, [a.sharding for a in forms]), sizes, strict=True
            )
        ]
        in_specs, out_spec = _specs(levels, placement, len(forms))
        results = [NamedSharding(mesh, out_spec)] * len(result_forms)
        return mesh, on_one_device, results, tuple(NamedSharding(mesh, spec) for spec in in_specs)

    def factors(label: str, own: Sequence[int], rank: int) -> ArrayMapping:
        rest = (f"{label}_{axis}" for axis in range(len(own), rank))
        return ArrayMapping(*(f"batch{level}" for level in own), *rest)

    def rule(mesh: Any, types: Any, result_types: Any) -> SdyShardingRule:
        every = range(len(levels))
        return SdyShardingRule(
            tuple(factors(f"in{i}", _levels_of(levels, i), a.rank) for i, a in enumerate(types)),
            tuple(factors(f"out{i}", every, a.rank) for i, a in enumerate(result_types)),
        )

    # A partitioned function may hold no constant arrays, unless they are inside a `jit`.
    whole = jax.jit(local)
    divided = custom_partitioning(lambda *a: whole(*a))
    divided.def_partition(partition, sharding_rule=rule)
    return divided(*arrays)


def _bind(function: Flat, levels: Levels, arrays: Sequence[Array]) -> Sequence[Array]:
    mesh = _mesh_of(arrays)
    # Types do not tell what automatic axes shard. Asking XLA keeps a program out of the persistent
    # cache, so that is done only where there is more than one possibility.
    ask = mesh is not None and (
        mesh.are_all_axes_auto and len(levels) * sum(size > 1 for size in mesh.axis_sizes) > 1
    )
    if mesh is None or ask:
        divided = functools.partial(_by_partitioner, function, levels)
    else:
        divided = functools.partial(_by_shard_map, function, levels, mesh)
    program = jax.make_jaxpr(divided)(*arrays)
    return _members.bind(*arrays, function=function, levels=levels, program=program)


def _run(*arrays: Array, program: Any, **_: Any) -> Sequence[Array]:
    return jaxpr_as_fun(program)(*arrays)


def _batch(
    _: Any, arrays: Sequence[Array], axes: Sequence[int | None], **params: Any
) -> tuple[Sequence[Array], list[int | None]]:
    if all(k is None for k in axes):
        results = _members.bind(*arrays, **params)
        return results, [None] * len(results)
    function, levels = params["function"], params["levels"]
    moved = [a if k is None else jnp.moveaxis(a, k, 0) for a, k in zip(arrays, axes, strict=True)]
    results = _bind(function, (tuple(k is not None for k in axes), *levels), moved)
    return results, [0] * len(results)


def _replaced(items: Sequence[Any], places: Sequence[int], others: Sequence[Any]) -> list[Any]:
    new = dict(zip(places, others, strict=True))
    return [new.get(i, item) for i, item in enumerate(items)]


def _jvp(
    arrays: Sequence[Array],
    tangents: Sequence[Any],
    *,
    function: Flat,
    levels: Levels,
    program: Any,
) -> tuple[Sequence[Array], list[Any]]:
    results = _members.bind(*arrays, function=function, levels=levels, program=program)
    # What does not move gets no tangent, as solvers refuse derivatives in some of their arguments.
    moving = [i for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    real = [i for i, a in enumerate(results) if jnp.issubdtype(a.dtype, jnp.inexact)]
    count = len(arrays)

    def derivative(*both: Array) -> list[Array]:
        def moved(*new: Array) -> list[Array]:
            values = function(*_replaced(both[:count], moving, new))
            return [values[i] for i in real]

        return jax.jvp(moved, tuple(both[i] for i in moving), both[count:])[1]

    wider = tuple((*flags, *(flags[i] for i in moving)) for flags in levels)
    changes = _bind(derivative, wider, [*arrays, *(tangents[i] for i in moving)])
    zeros = [ad.Zero(jax.typeof(a).to_tangent_aval()) for a in results]
    return results, _replaced(zeros, real, changes)


def _transpose(
    cotangents: Sequence[Any], *arrays: Any, function: Flat, levels: Levels, **_: Any
) -> list[Any]:
    linear = [i for i, a in enumerate(arrays) if ad.is_undefined_primal(a)]
    known = [i for i in range(len(arrays)) if i not in linear]
    given = [i for i, cotangent in enumerate(cotangents) if type(cotangent) is not ad.Zero]
    forms = [arrays[i].aval for i in linear]
    shapes = [
        form.shape[len(_levels_of(levels, i)) :] for i, form in zip(linear, forms, strict=True)
    ]
    blank = [None] * len(arrays)
    if not given:
        return blank

    def pull_back(*both: Array) -> list[Array]:
        def forward(*new: Array) -> list[Array]:
            values = function(*_replaced(blank, [*known, *linear], [*both[: len(known)], *new]))
            return [values[i] for i in given]

        zeros = (jnp.zeros(shape, form.dtype) for shape, form in zip(shapes, forms, strict=True))
        return list(jax.vjp(forward, *zeros)[1](list(both[len(known) :])))

    def summed(i: int, pulled: Array) -> Array:
        """Members that share an argument all contribute to its cotangent."""
        total = pulled.sum([level for level, flags in enumerate(levels) if not flags[i]])
        wanted = arrays[i].aval.sharding
        same = jax.typeof(total).sharding.spec == wanted.spec
        return total if same or wanted.mesh.empty else jax.sharding.reshard(total, wanted)

    turned = tuple((*(flags[i] for i in known), *[True] * len(given)) for flags in levels)
    pulled = _bind(
        pull_back, turned, [*(arrays[i] for i in known), *(cotangents[i] for i in given)]
    )
    return _replaced(blank, linear, list(map(summed, linear, pulled)))


# `function` and `levels` say what it computes, for transformations. `program` is what runs.
_members = Primitive("over_members")
_members.multiple_results = True
_members.def_impl(lambda *arrays, **params: jax.jit(functools.partial(_run, **params))(*arrays))
_members.def_abstract_eval(lambda *_, program, **__: program.out_avals)
mlir.register_lowering(_members, mlir.lower_fun(_run, multiple_results=True))
batching.fancy_primitive_batchers[_members] = _batch
ad.primitive_jvps[_members] = _jvp
ad.primitive_transposes[_members] = _transpose
