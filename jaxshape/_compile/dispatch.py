"""One function, two kernels: serial on a CPU, data-parallel on an accelerator."""

import functools
import importlib.metadata
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jaxshape._compile.deferred import deferred, tracing_context
from jaxshape._compile.kernel_check import serial_kernels_work
from jaxshape._compile.promotion import with_standard_promotion
from jaxshape._compile.scalar import named_as, native

T = TypeVar("T")

# Runs the accelerator's kernels on any device. Tests enter it with `parallel_kernels(True)`; the
# variable is a way out for users whose JAX miscompiles the serial ones. It keys every jit cache.
parallel_kernels = tracing_context(os.environ.get("JAXSHAPE_KERNELS") == "parallel")
# "cpu" or "accelerator", where it is known what will run the code that is being traced. The other
# device's kernels are then left out, which saves about half of the tracing.
target = tracing_context(None)


def _aimed_at(device: str, function: Callable[..., T]) -> Callable[..., T]:
    def call(*args: Any) -> T:
        with target(device):
            return function(*args)

    return call


def either(on_cpu: Callable[..., T], elsewhere: Callable[..., T], *args: Any) -> T:
    """Call the function that suits the device. Both give the same, and may be differentiated."""
    if parallel_kernels.value or target.value == "accelerator" or not serial_kernels_work():
        return elsewhere(*args)
    if target.value == "cpu":
        return on_cpu(*args)
    return lax.platform_dependent(
        *args, cpu=_aimed_at("cpu", on_cpu), default=_aimed_at("accelerator", elsewhere)
    )


@functools.cache
def _has_an_accelerator() -> bool:
    """Whether JAX can compile for one here, which is so even if this process only models it."""
    plugins = importlib.metadata.entry_points(group="jax_plugins")
    return bool(plugins) or jax.default_backend() != "cpu"


def _likely_first(on_cpu: Callable[..., T], elsewhere: Callable[..., T], *args: Any) -> T:
    """`either`, with no derivative. The less likely function is traced only if it is lowered."""
    if parallel_kernels.value or target.value is not None or not serial_kernels_work():
        return either(on_cpu, elsewhere, *args)
    kernels = {"cpu": _aimed_at("cpu", on_cpu), "default": _aimed_at("accelerator", elsewhere)}
    likely, other = ("default", "cpu") if _has_an_accelerator() else ("cpu", "default")
    kernels[likely] = jax.jit(kernels[likely])
    kernels[other] = deferred(kernels[other], jax.eval_shape(kernels[likely], *args))
    return lax.platform_dependent(*args, **kernels)


def for_accelerator(function: Callable[[], T]) -> T | None:
    """What only the second function of `either` reads. It is None if that will not be called."""
    if target.value == "cpu" and not parallel_kernels.value and serial_kernels_work():
        return None
    return function()


def unless_on_tpu(usual: Callable[..., T], on_tpu: Callable[..., T], *args: Any) -> T:
    """Call `usual`, or on a TPU a stand-in for what its compiler lacks."""
    if target.value == "cpu":
        return usual(*args)
    return lax.platform_dependent(*args, tpu=on_tpu, default=usual)


def one_by_one(function: Callable[..., T], *, scalar: bool = False) -> Callable[..., T]:
    """Make `vmap`, however nested, run `function` on one batch member after another.

    Vectorised, a loop runs as long as its slowest member and rewrites its whole state at each
    step. With `scalar`, the function and the loop over the batch are compiled by `native`.
    """
    looped = custom_vmap(native(function) if scalar else function)

    @looped.def_vmap
    @with_standard_promotion
    def batch(size: int, is_batched: list[Any], *args: Any) -> tuple[T, Any]:
        del size
        flags = jax.tree.leaves(is_batched)
        structure = jax.tree.structure(args)

        def loop(*leaves: Any) -> T:
            def member(rows: list[Any]) -> T:
                own = iter(rows)
                merged = [next(own) if f else a for a, f in zip(leaves, flags, strict=True)]
                return looped(*jax.tree.unflatten(structure, merged))

            return lax.map(member, [a for a, f in zip(leaves, flags, strict=True) if f])

        result = one_by_one(named_as(function, loop), scalar=scalar)(*jax.tree.leaves(args))
        return result, jax.tree.map(lambda _: True, result)

    return looped


def _for_cpu(serial: Callable[..., T], *, scalar: bool) -> Callable[..., T]:
    # `vmap` calls it again later, and would then trace the other device's kernels inside it.
    return one_by_one(named_as(serial, _aimed_at("cpu", serial)), scalar=scalar)


def cpu_kernel(serial: Callable[..., T], *, scalar: bool = True) -> Callable[..., T]:
    """A scalar program with no parallel twin, for the first function of `either` to call.

    It takes its arguments as the kernels of `by_platform` do, and is not differentiated.
    """
    jitted = jax.jit(_for_cpu(serial, scalar=scalar))
    return lambda *args: jitted(*lax.stop_gradient(args))


def by_platform(
    serial: Callable[..., T], parallel: Callable[..., T], *, scalar: bool = True
) -> Callable[..., T]:
    """Join two kernels that agree, to be chosen when the program is lowered for a device.

    The kernels take pytrees of arrays by position and must not close over traced values. They
    are not differentiated: callers supply a derivative of their own. Pass `scalar=False` for a
    serial kernel that is not one scalar program (it sorts, scatters or calls a library).
    """
    on_cpu = _for_cpu(serial, scalar=scalar)

    def kernel(*args: Any) -> T:
        return _likely_first(on_cpu, parallel, *args)

    jitted = jax.jit(named_as(serial, kernel))
    return lambda *args: jitted(*lax.stop_gradient(args))


def looped_on_cpu(
    function: Callable[..., T], *, serial: Callable[..., T] | None = None
) -> Callable[..., T]:
    """The same function, which on a CPU `vmap` runs for one member at a time, to stay in cache.

    Unlike a kernel, it may be differentiated: derivatives come from the function as it is.
    `serial` is a scalar program that gives the same values on a CPU.
    """
    function = jax.jit(function)
    value = named_as(function, lambda *args: function(*args))
    looped = by_platform(serial or value, value, scalar=serial is not None)
    # The value comes from `looped` under a derivative too, or `vmap` would batch the two apart.
    return with_derivative_of(function, looped, keeps_value=True)


def with_derivative_of(
    model: Callable[..., T], function: Callable[..., T], *, keeps_value: bool = False
) -> Callable[..., T]:
    """`function`, for which `model` stands in under a derivative, and is traced only then.

    What does not move gets no tangent, which a solver might refuse. With `keeps_value`, only the
    tangent is the model's.
    """
    wrapped = jax.custom_jvp(function)

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    @with_standard_promotion
    def derivative(at: tuple[Any, ...], along: tuple[Any, ...]) -> tuple[T, T]:
        leaves, structure = jax.tree.flatten(at)
        moves = {i: t for i, t in enumerate(jax.tree.leaves(along)) if type(t) is not SymbolicZero}

        def of_moving(moving: dict[int, Any]) -> T:
            merged = [moving.get(i, leaf) for i, leaf in enumerate(leaves)]
            return model(*jax.tree.unflatten(structure, merged))

        value, tangent = jax.jvp(of_moving, ({i: leaves[i] for i in moves},), (moves,))
        return wrapped(*at) if keeps_value else value, tangent

    return wrapped
