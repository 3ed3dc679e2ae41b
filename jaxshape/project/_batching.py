"""What the public projections share: reading arguments, batching, and reporting bad rows."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxshape._compile.padding import pad_rows, padded_size, trimmed
from jaxshape._compile.promotion import with_standard_promotion
from jaxshape._compile.sharding import may_be_sharded, over_members
from jaxshape._compile.tracing import Numbers, working_dtype
from jaxshape._io.reading import read_numbers

T = TypeVar("T")

_PADDED_UNTIL = 1 << 14


def read_rows(name: str, value: Any) -> Numbers:
    """An argument with the observations on its last axis."""
    values = read_numbers(name, value)
    if values.ndim == 0:
        raise ValueError(f"{name} is a single number, but must have an axis of observations.")
    if values.shape[-1] == 0:
        raise ValueError(f"{name} is empty: its last axis has no observations.")
    return values


def result_dtype(y: Numbers) -> np.dtype:
    """Float32 stays float32, as elsewhere in JAX. All else takes the default float type."""
    return np.dtype(np.float32) if y.dtype == np.float32 else working_dtype()


def _listing(arguments: dict[str, Numbers | None]) -> str:
    return ", ".join(
        f"{name} has shape {a.shape}" for name, a in arguments.items() if a is not None
    )


def check_broadcast(**arguments: Numbers | None) -> None:
    """Raise unless the arguments broadcast together."""
    try:
        np.broadcast_shapes(*(a.shape for a in arguments.values() if a is not None))
    except ValueError:
        raise ValueError(f"The batch axes do not broadcast: {_listing(arguments)}.") from None


def check_aligned(**arguments: Numbers | None) -> None:
    """Raise unless the arguments have equally long last axes, and batch axes that broadcast."""
    if len({a.shape[-1] for a in arguments.values() if a is not None}) > 1:
        raise ValueError(f"Unequal lengths: {_listing(arguments)}. The last axes must match.")
    check_broadcast(**arguments)


@with_standard_promotion
def over_batch(function: Callable[..., T], *arguments: Any) -> T:
    """Apply a function of vectors across the leading axes of its arguments, which broadcast."""
    leaves, structure = jax.tree.flatten(arguments)
    batch = np.broadcast_shapes(*(leaf.shape[:-1] for leaf in leaves))
    if may_be_sharded(leaves):
        return _over_sharded_batch(function, arguments, batch)
    if not batch:
        return function(*arguments)
    axes = jax.tree.unflatten(structure, [0 if leaf.ndim > 1 else None for leaf in leaves])

    def flatten(leaf: Array) -> Array:
        n = leaf.shape[-1]
        return jnp.broadcast_to(leaf, (*batch, n)).reshape(-1, n) if leaf.ndim > 1 else leaf

    if math.prod(batch) == 1:
        # The loop over a batch has buffers of its own, and fresh pages cost as much as the work.
        results = function(*jax.tree.map(jnp.ravel, arguments))
        return jax.tree.map(lambda a: a.reshape((*batch, *a.shape)), results)
    results = jax.vmap(function, axes)(*jax.tree.map(flatten, arguments))
    return jax.tree.map(lambda a: a.reshape(*batch, *a.shape[1:]), results)


def _over_sharded_batch(function: Callable[..., T], arguments: Any, batch: tuple[int, ...]) -> T:
    """The batch axes stay apart, since merging them would move data between devices."""
    leaves, structure = jax.tree.flatten(arguments)
    leaves = [lax.broadcast_to_rank(leaf, len(batch) + 1) for leaf in leaves]
    levels = tuple(
        tuple(leaf.shape[axis] == size for leaf in leaves) for axis, size in enumerate(batch)
    )
    leaves = [
        leaf.squeeze([axis for axis, flags in enumerate(levels) if not flags[i]])
        for i, leaf in enumerate(leaves)
    ]
    return over_members(function, jax.tree.unflatten(structure, leaves), levels)


def with_padding(
    function: Callable[..., tuple[Array, T]], weights: Numbers | None, *rows: Numbers
) -> tuple[Array, T]:
    """Call `function(weights, *rows)`, with small host arrays padded so that sizes share code.

    JAX arrays stay as they are: a trip to the host would cost them more than the projection does.
    """
    n, given = rows[0].shape[-1], [a for a in (weights, *rows) if a is not None]
    if not all(isinstance(a, np.ndarray) and a.size <= _PADDED_UNTIL for a in given):
        return function(weights, *rows)
    arrays = np.ones(n) if weights is None else weights, *rows
    size = padded_size(n, tight=any(a.ndim > 1 for a in given))
    result, rest = function(*(pad_rows(np.asarray(a).T, size).T for a in arrays))
    return trimmed(result, (n,)), rest
