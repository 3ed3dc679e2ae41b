"""Checks that need four devices, and so a process of their own."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxshape as js
from jaxshape._compile.dispatch import parallel_kernels, target
from tests import compiling
from tests.emulation import equations
from tests.entry_points import CALLS, arguments

BATCH = 12
COLLECTIVES = "all-gather|all-reduce|all-to-all|collective-permute"
UP = js.Monotone("increasing")


def set_up():
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    # No other test could use these programs.
    jax.config.update("jax_enable_compilation_cache", False)
    compiling.collect_garbage_seldom()


def mesh_of(kind, shape=(4,)):
    names = ("a", "b")[: len(shape)]
    if kind == "automatic":
        return Mesh(np.reshape(jax.devices(), shape), names)
    return jax.make_mesh(shape, names, axis_types=(AxisType.Explicit,) * len(shape))


def settings(shape=(4,)):
    """Each kind of mesh, without `jax.set_mesh` and then under it."""
    for kind in "explicit", "automatic":
        mesh = mesh_of(kind, shape)
        for context in contextlib.nullcontext, jax.set_mesh:
            with context(mesh):
                yield mesh


def on_one_device(function, *data):
    return jax.device_get(jax.jit(function)(*data))


def assert_sharded(results, expected, sharding):
    for result, value in zip(*map(jax.tree.leaves, (results, expected)), strict=True):
        assert result.sharding.is_equivalent_to(sharding, result.ndim), result.sharding
        assert_allclose(result, value, rtol=0, atol=1e-9, equal_nan=False)


def compiled_for(function, data, sharding):
    """A function that runs on sharded data, in which no device hears from another; and its text."""
    compiled = jax.jit(function).lower(*jax.device_put(data, sharding)).compile()
    text = compiled.as_text()
    assert not re.findall(COLLECTIVES, text)
    # Batched factorisations on several CPU devices can wait for each other for ever.
    assert not re.findall(r"\w\[\d+,\d+,\d.* custom-call.*lapack_", text)
    return lambda data: compiled(*jax.device_put(data, sharding)), text


def check(function, data, expected, sharding):
    """The results are right, and sharded as the data are."""
    run, text = compiled_for(function, data, sharding)
    assert_sharded(run(data), expected, sharding)
    return text


def projections():
    _, y, w = jax.device_get(arguments(0, BATCH, 2)[:3])
    isotonic, shared = js.project.isotonic, w[0]
    for function in (lambda y: isotonic(y, shared, lower=0)), jax.vmap(lambda y: isotonic(y[0])):
        expected = on_one_device(function, y)
        for mesh in settings():
            sharding = NamedSharding(mesh, P("a"))
            text = check(function, (y,), expected, sharding)
            assert f"[{BATCH}," not in re.sub(r"metadata=.*|frontend_attr.*", "", text)
        assert_sharded(function(jax.device_put(y, sharding)), expected, sharding)
        assert_sharded(jax.jit(function, in_shardings=sharding)(y), expected, sharding)

    nested = jax.vmap(jax.vmap(isotonic))
    expected = on_one_device(nested, y)
    for kind in "explicit", "automatic":
        for spec in P("b"), P("b", "a"):
            check(nested, (y,), expected, NamedSharding(mesh_of(kind, (2, 2)), spec))
        # The rows of one sequence are gathered.
        rows = jax.device_put(y[0, 0], NamedSharding(mesh_of(kind), P("a")))
        assert_allclose(isotonic(rows), expected[0, 0], rtol=0, atol=1e-12)


def derivatives():
    _, y, w = jax.device_get(arguments(0, BATCH)[:3])

    def loss(y, w):
        return jnp.sum(js.project.isotonic(y, w) ** 3)

    each, shared = jax.vmap(jax.grad(loss, (0, 1))), jax.grad(loss, 1)
    expected = on_one_device(each, y, w), on_one_device(shared, y, w[0])
    # Without this, the reference would pass through the rules that are under test.
    with jax.set_mesh(mesh_of("explicit")):
        plain = jax.shard_map(each, out_specs=P(), check_vma=False)
        assert_allclose(jax.jit(plain)(y, w), expected[0], rtol=0, atol=1e-12)
        plain = jax.shard_map(shared, out_specs=P(), check_vma=False)
        assert_allclose(jax.jit(plain)(y, w[0]), expected[1], rtol=0, atol=1e-12)
    for kind in "explicit", "automatic":
        sharding = NamedSharding(mesh_of(kind), P("a"))
        check(each, (y, w), expected[0], sharding)
        total = jax.jit(shared)(jax.device_put(y, sharding), w[0])
        assert_allclose(total, expected[1], rtol=0, atol=1e-9)


def fits():
    x, y, _, keys = arguments(0, BATCH)
    t = np.linspace(0, 1, 5)
    fit = jax.vmap(lambda x, y, key: js.fit(x, y, UP, key=key))
    alone = jax.jit(fit)(x, y, keys)
    expected = np.asarray(alone(t))
    for kind, parallel in ("explicit", False), ("automatic", True):
        sharding = NamedSharding(mesh_of(kind), P("a"))
        with parallel_kernels(parallel):
            check(lambda *data: fit(*data)(t), (x, y, keys), expected, sharding)
        assert_sharded(jax.device_put(alone, sharding)(t), expected, sharding)

    # With no mesh, an accelerator's program holds its loops in plain sight.
    with target("accelerator"):
        names = {e.primitive.name for e in equations(jax.make_jaxpr(fit)(x, y, keys).jaxpr, "cuda")}
    assert "sort" in names
    assert not names & {"over_members", "shard_map", "custom_partitioning"}


def call(name):
    """Results do not depend on a member's device, on the kind of mesh, or on the kernels.

    The checks above compare those with one device's.
    """
    compiling.make_room()
    (columns, function), size = CALLS[name], 8
    function, data = jax.vmap(function), arguments(columns, size)
    sharding, order = NamedSharding(mesh_of("explicit"), P("a")), 5 * np.arange(1, size + 1) % size
    # Each run traces only the kernels that it uses. `fits` checks a trace that holds both.
    with target("cpu"):
        run, _ = compiled_for(function, data, sharding)
    expected = jax.device_get(run(data))
    moved = jax.tree.map(lambda a: a[order], (data, expected))
    assert_sharded(run(moved[0]), moved[1], sharding)
    mesh = mesh_of("automatic")
    with jax.set_mesh(mesh), parallel_kernels(True):
        check(function, data, expected, NamedSharding(mesh, P("a")))
