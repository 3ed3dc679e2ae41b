"""Ways to apply a function along a leading axis, each of which traces and compiles it once."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from jaxshape._base.scans import indices, take
from jaxshape._compile.dispatch import either
from jaxshape._compile.scalar import at
from jaxshape._compile.staging import undivided

T = TypeVar("T")


def over_folds(function: Callable[..., T], *arguments: Any) -> T:
    """`vmap` over the leading axis, which compiles faster without the loop for just one."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        with undivided():
            return jax.vmap(function)(*arguments)
    return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], arguments)))


def over_columns(function: Callable[..., T], *arguments: Any) -> T:
    """The same, but on a CPU a loop.

    One column at a time stays in cache and on one thread, and a stage serves any number.
    """
    return either(
        lambda: map_first(None, function, *arguments), lambda: over_folds(function, *arguments)
    )


def over_directions(
    function: Callable[[Array], T], directions: tuple[int, ...], *, abreast: bool = False
) -> T:
    """Stack the function's results for each direction. An accelerator may take them `abreast`."""
    if len(directions) > 1 and abreast:
        return over_columns(function, jnp.array(directions, jnp.int32))
    if len(directions) > 1:
        return lax.map(function, jnp.array(directions, jnp.int32))
    return jax.tree.map(lambda a: jnp.asarray(a)[None], function(jnp.int32(directions[0])))


def map_in_batches(function: Callable[[Array], T], items: Array, most: int) -> T:
    """`vmap`, over at most so many items at once. Spare places repeat the last item."""
    count = len(items)
    if count == 0:
        return jax.vmap(function)(items)
    batches = -(-count // most)
    width = -(-count // batches)
    rows = take(items, indices(batches * width).reshape(batches, width))
    results = lax.map(jax.vmap(function), rows)
    return jax.tree.map(lambda a: a.reshape(batches * width, *a.shape[2:])[:count], results)


def map_first(count: Array | None, function: Callable[..., T], *arguments: Any) -> T:
    """Loop over the first `count` rows (None for all), and leave zeros in the other results."""
    if count is None:
        return lax.map(lambda own: function(*own), arguments)
    # Under `jit`, finding the form of a result costs no second trace.
    one = jax.jit(lambda i: function(*at(arguments, i)))
    length, form = len(jax.tree.leaves(arguments)[0]), jax.eval_shape(one, np.int32(0))
    blank = jax.tree.map(lambda a: jnp.zeros((length, *a.shape), a.dtype), form)
    return lax.fori_loop(np.int32(0), count, lambda i, done: with_row(done, i, one(i)), blank)


def once_if(condition: Array, function: Callable[..., T], arguments: Any, otherwise: T) -> T:
    """`lax.cond`, as a loop of one step or none, which a batch skips and an eager call can cut."""

    def step(number: Array, _: T) -> T:
        # XLA would hoist a body that ignores the loop's state.
        return function(*lax.optimization_barrier((number, arguments))[1])

    return lax.fori_loop(np.int32(0), condition.astype(jnp.int32), step, otherwise)


@custom_vmap
def batched_with(start: T, inputs: PyTree) -> T:
    """A loop's first state, which `vmap` gives to each member if it batches any of the `inputs`.

    JAX would otherwise batch the loop's body several times, to find which parts of the state vary.
    It is not differentiated.
    """
    return start


@batched_with.def_vmap
def _for_each_member(size: int, is_batched: list[Any], start: T, inputs: PyTree) -> tuple[T, Any]:
    def spread(part: Array, has_axis: bool) -> Array:
        return part if has_axis else lax.broadcast(part, (size,))

    start = jax.tree.map(spread, start, is_batched[0])
    return batched_with(start, inputs), jax.tree.map(lambda _: True, start)


def with_row(rows: PyTree, index: Array, row: PyTree, axis: int = 0) -> PyTree:
    """The same arrays, with one row of each replaced."""
    update = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda a, new: update(a, new, index, axis), rows, row)
