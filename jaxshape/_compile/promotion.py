"""JAX's standard rules of promotion inside the library, whatever a user has set outside it."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
T = TypeVar("T")


def with_standard_promotion(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """The same function, traced with NumPy's broadcasting and JAX's usual mixing of types.

    Entry points need this, and so does every rule of `custom_jvp` or `custom_vmap`, since JAX may
    call a rule after its entry point has returned.
    """

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> T:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return call
