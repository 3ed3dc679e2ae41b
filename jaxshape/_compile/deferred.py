"""Put off tracing a function until a program that needs it is lowered.

A program holds a kernel for each kind of device, and JAX picks one only when it lowers. Tracing
them all would double a first call. So all but the likely one are left as a single opaque operation.
"""

import contextlib
import functools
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
        return jax.tree.unflatten(result_structure, _opaque(flat, types)(*leaves))

    return call


def _opaque(function: Callable[..., Sequence[Array]], types: tuple[Any, ...]) -> Callable[..., Any]:
    opaque = custom_vmap(lambda *arrays: _later.bind(*arrays, function=function, types=types))

    @opaque.def_vmap
    def batch(size: int, is_batched: list[bool], *arrays: Array) -> tuple[Any, list[bool]]:
        batched = jax.vmap(function, tuple(0 if flag else None for flag in is_batched))
        wider = tuple(((size, *shape), dtype) for shape, dtype in types)
        return _opaque(as_of_now(batched), wider)(*arrays), [True] * len(types)

    return opaque


def _run(*arrays: Array, function: Callable[..., Sequence[Array]], types: Any) -> Sequence[Array]:
    return function(*arrays)


_later = Primitive("deferred")
_later.multiple_results = True
_later.def_impl(lambda *arrays, **params: jax.jit(functools.partial(_run, **params))(*arrays))
_later.def_abstract_eval(lambda *_, function, types: [jax.core.ShapedArray(*own) for own in types])
mlir.register_lowering(_later, mlir.lower_fun(_run, multiple_results=True))
