"""The CPU kernel that scores a spline of order 1 or 2 at each of many L, in one scalar program.

Each search begins where the last one ended, in the same memory. Clearing that memory and reading
the fit out of it would cost as much as the search.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxshape._base.floats import Sum, held_within
from jaxshape._base.scans import indices
from jaxshape._compile.scalar import at, stored, window
from jaxshape._solvers.spline import active_set, newton_basis
from jaxshape._solvers.spline.active_set_serial import SerialKernel
from jaxshape._solvers.spline.projection import SplineProblem, harmless_error, stretch_of

# So many rows are scored in one step, each into a sum of its own.
_LANES = 16


class HeldOut(NamedTuple):
    """Rows in order of x."""

    x: Float[Array, " n"]
    own: PyTree  # whatever else each row's loss depends on
    below: Int[Array, " m+2"]  # for each point, how many rows are in the cells before its own


def sweep(
    loss: Callable[[Array, PyTree, Any], Array],
    problem: SplineProblem,
    Ls: Float[Array, " J"],
    direction: Array,
    held_out: HeldOut,
    shared: Any,
) -> tuple[Float[Array, "J lanes"], Bool[Array, " J"]]:
    """At each L in turn: parts of the sum of `loss(fit, own, shared)`, and whether it converged."""
    rows, n, dtype = problem.rows, len(held_out.x), Ls.dtype
    sign = direction.astype(dtype)
    leadings = stored(problem.leading(Ls, sign))
    x = held_within(held_out.x * stretch_of(rows.k, dtype), rows.x[0], rows.x[-1])
    padded = stored(jax.tree.map(lambda a: jnp.pad(a, (0, _LANES)), (x, held_out.own)))

    no_knots = jnp.zeros(len(rows.y), jnp.int32), jnp.int32(1)
    kernel = SerialKernel(rows, problem.table, leadings[0], sign, *no_knots)
    memory, nothing = kernel.memory, jnp.zeros(_LANES, dtype)
    results = memory.zeros((nothing, jnp.bool_(False)), len(Ls))

    def score_piece(piece: Array, total: Sum) -> Sum:
        # At order 2 the gap before a piece's first point belongs to the piece before.
        first, last = (at(held_out.below, row + rows.k - 1) for row in kernel.bounds(piece))
        first = jnp.where(piece == 0, 0, first)
        last = jnp.where(piece + 1 == kernel.count.peek(0), n, last)

        def score(state: tuple[Array, Sum]) -> tuple[Array, Sum]:
            row, total = state
            x, own = window(padded, row, _LANES)
            losses = loss(_value(kernel, piece, x), own, shared)
            losses = jnp.where(row + indices(_LANES) < last, losses, 0)
            return row + _LANES, total.plus(Sum.of(losses))

        return memory.while_loop(lambda state: state[0] < last, score, (first, total))[1]

    def visit(j: Array) -> None:
        kernel.leading = at(leadings, j)
        converged = active_set.search(kernel, problem.trials)
        total = memory.for_loop(0, kernel.count[0], score_piece, Sum.of(nothing))
        results[j] = total.value, _is_finished(kernel, converged)

    memory.each(0, len(Ls), visit)
    return results.arrays


def _value(kernel: SerialKernel, piece: Array, x: Array) -> Array:
    nodes = kernel.rows.nodes(kernel.bounds(piece)[0])
    return newton_basis.evaluate(kernel.solved.peek(piece).coefficients, nodes, x)


def _is_finished(kernel: SerialKernel, converged: Array) -> Bool[Array, ""]:
    """A search that has stalled does no harm if the fit already matches the data."""
    rows, memory = kernel.rows, kernel.memory

    def check_piece(piece: Array, good: Array) -> Array:
        def check(row: Array, good: Array) -> Array:
            error = _value(kernel, piece, at(rows.x, row)) - at(rows.y, row)
            return good & (jnp.abs(error) <= harmless_error(error.dtype))

        return memory.for_loop(*kernel.bounds(piece), check, good)

    pieces = jnp.where(converged, 0, kernel.count[0])
    return memory.for_loop(0, pieces, check_piece, jnp.bool_(True))
