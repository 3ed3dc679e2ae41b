"""Run a solver in float64 on a CPU, whatever the precision of the program around it.

An accelerator keeps to float32, as its float64 may be tens of times slower.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxshape._compile.deferred import deferred
from jaxshape._compile.dispatch import either, one_by_one

T = TypeVar("T")


def in_float64(function: Callable[..., T]) -> Callable[..., T]:
    """A function of float32 arrays that works in float64, and rounds its results.

    It is not differentiated. To keep a result whole, return its bits as integers.
    """

    @jax.jit
    def widened(*arguments: Any) -> T:
        results = function(*_cast(arguments, jnp.float32, jnp.float64))
        return _cast(results, jnp.float64, jnp.float32)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        # As one opaque operation, it is neither transformed nor lowered where float64 is off.
        with jax.enable_x64(True):
            return deferred(widened, jax.eval_shape(widened, *arguments))(*arguments)

    return call


def float64_on_cpu(solver: Callable[..., T]) -> Callable[..., T]:
    """The same solver, for either precision. `vmap` calls it for one member at a time."""
    on_cpu = in_float64(solver)

    @jax.jit
    def solve(*arguments: Any) -> T:
        if all(leaf.dtype != jnp.float32 for leaf in jax.tree.leaves(arguments)):
            return solver(*arguments)
        return either(on_cpu, solver, *arguments)

    return one_by_one(solve)


def _cast(arrays: T, old: Any, new: Any) -> T:
    return jax.tree.map(lambda a: a.astype(new) if a.dtype == old else a, arrays)
