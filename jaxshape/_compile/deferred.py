"""Put off tracing a function until a program that needs it is lowered.

A program holds a kernel for each kind of device, and JAX picks one only when it lowers. Tracing
them all would double a first call. So all but the likely one are left as a single opaque operation.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import Array

from jaxshape._compile.promotion import with_standard_promotion

T = TypeVar("T")

_contexts: list[Any] = []


def tracing_context(default: Any) -> Any:
    """A value that steers tracing. It keys every jit cache, and `as_of_now` restores it."""
    _contexts.append(jax.make_user_context(default))
    return _contexts[-1]


def as_of_now(function: Callable[..., T]) -> Callable[..., T]:
    """The same function, which is traced under the present settings whenever it is called."""
    settings = [(context, context.value) for context in _contexts]
    for name in "enable_x64", "default_matmul_precision":
        settings.append((getattr(jax, name), jax.config.values[f"jax_{name}"]))

    @with_standard_promotion
    def call(*args: Any) -> T:
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            return function(*args)

    return call


def deferred(function: Callable[..., T], form: T) -> Callable[..., T]:
    """`function`, whose result has the shapes and types of `form`. It is not differentiated."""
    forms, result_structure = jax.tree.flatten(form)

    def call(*args: Any) -> T:
        leaves, structure = jax.tree.flatten(args)
        flat = as_of_now(lambda *a: jax.tree.leaves(function(*jax.tree.unflatten(structure, a))))
        types = tuple((a.shape, a.dtype) for a in forms)
        wide = jax.config.values["jax_enable_x64"]
        return jax.tree.unflatten(result_structure, _opaque(flat, types, wide)(*leaves))

    return call


def _opaque(
    function: Callable[..., Sequence[Array]], types: tuple[Any, ...], wide: bool
) -> Callable[..., Any]:
    opaque = custom_vmap(lambda *a: _later.bind(*a, function=function, types=types, wide=wide))

    @opaque.def_vmap
    def batch(size: int, is_batched: list[bool], *arrays: Array) -> tuple[Any, list[bool]]:
        batched = jax.vmap(function, tuple(0 if flag else None for flag in is_batched))
        wider = tuple(((size, *shape), dtype) for shape, dtype in types)
        return _opaque(as_of_now(batched), wider, wide)(*arrays), [True] * len(types)

    return opaque


def _run(*arrays: Array, function: Callable[..., Sequence[Array]], **_: Any) -> Sequence[Array]:
    return function(*arrays)


def _lower(context: Any, *arrays: Any, function: Callable[..., Any], types: Any, wide: bool) -> Any:
    # Some of JAX's own lowering rules trace, and would otherwise round their constants.
    with jax.enable_x64(wide):
        return mlir.lower_fun(function, multiple_results=True)(context, *arrays)


_later = Primitive("deferred")
_later.multiple_results = True
_later.def_impl(_run)
_later.def_abstract_eval(lambda *_, types, **__: [jax.core.ShapedArray(*own) for own in types])
mlir.register_lowering(_later, _lower)
