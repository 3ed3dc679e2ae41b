"""Which device runs an eager call: the CPU, if the work is small and nothing names another.

An accelerator takes tens of seconds to compile a fit that a CPU compiles in a few, and then runs in
milliseconds. The call is made under `jax.default_device`, which commits no array to the CPU. So
JAX moves the results to any device that later needs them.
"""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxshape._compile.tracing import is_emulated, is_traced, working_dtype

Arguments = ParamSpec("Arguments")
T = TypeVar("T")

# The most numbers in any one argument. On so many, a CPU compiles the default fit in about five
# seconds and runs it in 30 ms, while a GPU takes half a minute to compile a batch of them.
MOST_ON_HOST = 100_000


def host_device() -> Any:
    """The first CPU of this process, or None if the user's `jax_platforms` leaves it out."""
    allowed = jax.config.values["jax_platforms"] or "cpu"
    return jax.local_devices(backend="cpu")[0] if "cpu" in allowed else None


@jax.jit
def _constant() -> int:
    return 0


def is_eager(*args: Any) -> bool:
    """Whether a call on these arguments gives values. Inside a user's `jit` no call does."""
    return not is_traced(args) and not is_traced(_constant())


def on_host_if_small(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """A public function, which leaves an accelerator out of a small eager call on host data."""

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> T:
        data = [*args, *(value for name, value in options.items() if name != "key")]
        if _is_ours_to_choose() and _suit_the_host(data) and _is_movable(options.get("key")):
            with jax.default_device(host_device()):
                if is_eager():
                    moved = {"key": _on_host(options["key"])} if "key" in options else {}
                    return function(*args, **(options | moved))
        return function(*args, **options)

    return call


def _is_ours_to_choose() -> bool:
    return (
        jax.default_backend() != "cpu"
        and jax.config.values["jax_default_device"] is None
        and jax.sharding.get_abstract_mesh().empty
        and host_device() is not None
        # A CPU's float64 splines hold numbers that a TPU's float64 cannot.
        and not is_emulated(working_dtype())
    )


def _suit_the_host(arguments: list[Any]) -> bool:
    parts = list(_parts(arguments))
    arrays = [a for a in parts if isinstance(a, jax.Array)]
    shapes = [a.shape for a in parts if hasattr(a, "shape") and not isinstance(a, jax.Array)]
    rows = max((shape[0] for shape in shapes if shape), default=0)
    return (
        all(_is_movable(a) and a.devices() == {host_device()} for a in arrays)
        and all(math.prod(shape) <= MOST_ON_HOST for shape in shapes)
        and not any(a.is_slow(rows) for a in parts if hasattr(type(a), "is_slow"))
    )


def _parts(value: Any) -> Iterator[Any]:
    """The arrays, frames and settings in an argument. A list also stands for one of its length."""
    if isinstance(value, list | tuple | range):
        yield jax.ShapeDtypeStruct((len(value),), bool)
        for item in value if len(value) <= MOST_ON_HOST else ():
            yield from _parts(item)
    elif isinstance(value, Mapping):
        yield from _parts(list(value.values()))
    else:
        yield from jax.tree.leaves(value) or [value]


def _is_movable(value: Any) -> bool:
    return not isinstance(value, jax.Array) or not (is_traced(value) or value.committed)


def _on_host(key: Any) -> Any:
    """A key is not data. It lies on the accelerator only because JAX makes everything there."""
    if not isinstance(key, jax.Array):
        return key
    if not jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        return np.asarray(key)
    words = jax.device_put(np.asarray(jax.random.key_data(key)))
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))
