"""Many small systems `I + hessian` on a CPU, by one Cholesky factorisation with a lane for each.

LAPACK takes one matrix at a time, and at some tens of unknowns its calls cost more than their
arithmetic. Here the last axis runs over the systems, so every operation is a wide one.

The matrix has more rows beneath it: the right-hand side, and then the identity. Factorising column
by column turns those into the forward solution and the inverse of the factor. Column j is zero
above row j and below row j of the identity, so each step works on a window of one length.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxshape._compile.scalar import Memory, native, stored

# The lanes are a multiple of the first, and so many earlier columns are taken off in one pass.
_WIDTH, _AT_ONCE = 8, 4


def _factorised(table: Float[Array, "r r+1 lanes"]) -> tuple[Array, Array, Array]:
    """From each column's rows, the solution, the pivots, and the inverse's diagonal."""
    rank, _, lanes = table.shape
    memory, zero, length = Memory(), np.uint32(0), rank + 2
    table = stored(jnp.pad(table, [(0, 0), (0, rank), (0, 0)]))
    factor = memory.zeros(table[0], rank + _AT_ONCE)
    pivots = memory.buffer(jnp.ones((rank, lanes), table.dtype))
    is_last = np.arange(length)[:, None] == length - 1

    def windows(columns: Array, first: Array, row: Array, count: int) -> Array:
        start = first.astype(jnp.uint32), row.astype(jnp.uint32), zero
        return lax.dynamic_slice(columns, start, (count, length, lanes))

    def eliminate(j: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        def take_off(group: Array, column: Array) -> Array:
            earlier = windows(factor.arrays, group * _AT_ONCE, j, _AT_ONCE)
            return functools.reduce(lambda left, own: left - own * own[:1], earlier, column)

        column = jnp.where(is_last, 1, windows(table, j, j, 1)[0])
        column = memory.for_loop(
            0, lax.div(j + (_AT_ONCE - 1), np.int32(_AT_ONCE)), take_off, column
        )
        # No pivot is below one, except by rounding.
        pivots[j] = pivot = stored(jnp.maximum(column[0], 1))
        column = column * stored(lax.rsqrt(pivot))[None]
        place = j.astype(jnp.uint32)
        factor.arrays = lax.dynamic_update_slice(factor.arrays, column[None], (place, place, zero))
        own = factor[j]
        forward, inverse = own[rank : rank + 1], own[rank + 1 :]
        return sums[0] + inverse * forward, sums[1] + inverse**2

    none = jnp.zeros((rank, lanes), table.dtype)
    solution, diagonal = memory.for_loop(0, rank, eliminate, (none, none))
    return solution, pivots.arrays, diagonal


def solved_in_lanes(
    hessians: Float[Array, "m r r"], rights: Float[Array, "m r"]
) -> tuple[Float[Array, "m r"], Float[Array, " m"], Float[Array, " m"]]:
    """For each: the solution, the log determinant, and the trace of the inverse."""
    count, rank = rights.shape
    # The diagonal is raised by its rounding, so that no pivot can be negative.
    raised = 1 + (1 + 4 * jnp.finfo(rights.dtype).eps) * hessians
    matrices = stored(jnp.where(np.eye(rank, dtype=bool)[None], raised, hessians))
    table = stored(jnp.concatenate([matrices, rights[..., None]], axis=2))
    table = stored(jnp.pad(table, [(0, -count % _WIDTH), (0, 0), (0, 0)])).transpose(1, 2, 0)
    solution, pivots, diagonal = (a[:, :count] for a in native(_factorised)(table))
    return solution.T, jnp.log(pivots).sum(axis=0), diagonal.sum(axis=0)
