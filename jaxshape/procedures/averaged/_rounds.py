"""Backfitting in the default search: rounds over the columns, on a half or on all the rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxshape._base.floats import divide
from jaxshape._base.mapping import with_row
from jaxshape._base.sums import totals
from jaxshape._compile.scalar import at
from jaxshape._compile.staging import as_stage, minor_stage
from jaxshape._io.status import Status, worst
from jaxshape._solvers.ties import Axis
from jaxshape.procedures.averaged._start import Table, is_line
from jaxshape.procedures.penalised._whole_terms import tunes_itself, whole_fit
from jaxshape.selection._selector import GRID_SIZE
from jaxshape.shapes._univariate import OnPoints
from jaxshape.shapes.protocols._shape import Shape, Solution
from jaxshape.shapes.protocols._term import smoother_of


class Picks(NamedTuple):
    """For each column. L bounds the departure before it is cut to its share."""

    L: Float[Array, " d"]
    direction: Int[Array, " d"]
    share: Float[Array, " d"]
    candidates: Float[Array, "d J"]
    scores: Float[Array, "d J"]


class Fitting(NamedTuple):
    departures: Float[Array, "d n"]
    residual: Float[Array, " n"]
    picks: Picks
    error: Float[Array, ""]  # the mean square of the residual, on the rows that score it
    change: Float[Array, ""]  # by how much this round has improved or moved the fit
    status: Int[Array, ""]


def unfitted(table: Table) -> Fitting:
    (d, n), dtype = table.line.columns.shape, table.y.dtype
    zeros, curves, zero = jnp.zeros(d, dtype), jnp.zeros((d, GRID_SIZE), dtype), dtype.type(0)
    picks = Picks(zeros, jnp.ones(d, jnp.int32), zeros, curves, curves)
    departures = jnp.zeros((d, n), dtype) if table.wholes is None else table.wholes[1]
    return Fitting(departures, table.residual, picks, zero, zero, jnp.int32(Status.OK))


def in_rounds(
    table: Table,
    visit: Callable[[OnPoints, Axis, Array, Array, Array, Fitting], Fitting],
    start: Fitting,
    limits: tuple[int, float | Array],
    weights: tuple[Array, Array],
) -> Fitting:
    """Call `visit(shape, design, x, column, target, state)` for each column, until that settles.

    The target is what the line and the other columns' departures leave. A term that is kept whole
    needs no visit: it is fitted with the first of the `weights`, and scored with the second.

    The `limits` are the most rounds, and the share of the error that a round must remove to be
    followed by another.
    """
    terms, groups = table.terms, table.terms.groups
    if table.alone:
        design, x = jax.tree.map(lambda a: a[0], (terms.designs[0], terms.x[0]))
        return visit(groups.shapes[0], design, x, jnp.int32(0), table.residual, start)  # type: ignore[arg-type]

    def in_group(group: int, slot: Array, column: Array, state: Fitting) -> Fitting:
        if is_line(groups.shapes[group]):
            return state
        design, x = at((terms.designs[group], terms.x[group]), slot)
        target = state.residual + table.line.residual(at(state.departures, column))
        own: Any = groups.shapes[group], design, x, column, target, state
        if tunes_itself(own[0]):
            return _kept_whole(table, weights, *own)
        if table.known is None:
            return visit(*own)
        chosen = jnp.isnan(at(table.known, column))
        return lax.cond(chosen, lambda: visit(*own), lambda: _kept_whole(table, weights, *own))

    def one_round(carry: tuple[Array, Fitting]) -> tuple[Array, Fitting]:
        state = carry[1]._replace(change=jnp.zeros_like(start.change))
        return carry[0] + 1, groups.in_turn(in_group, state)

    def unsettled(carry: tuple[Array, Fitting]) -> Bool[Array, ""]:
        rounds, state = carry
        return (rounds == 0) | ((rounds < limits[0]) & (state.change > limits[1] * state.error))

    return as_stage(lambda: lax.while_loop(unsettled, one_round, (jnp.int32(0), start))[1])


def _kept_whole(
    table: Table,
    weights: tuple[Array, Array],
    shape: Shape,
    design: PyTree,
    x: Array,
    column: Array,
    target: Array,
    state: Fitting,
) -> Fitting:
    # The line has no part in this term, so the term's own straight part belongs in what it fits.
    own = state.residual + at(state.departures, column)
    smoother = smoother_of(shape, design, x, weights[0], None)
    solution, departure, choice = whole_fit(
        shape, smoother, own, weights[0], at(table.known, column)
    )
    residual, test = target - table.line.residual(departure), weights[1]
    mass, error, moved = totals(test, test * residual**2, test * (residual - state.residual) ** 2)
    pick = Picks(choice.L, choice.direction, jnp.ones_like(choice.L), *choice[3:5])
    return Fitting(
        with_row(state.departures, column, departure),
        residual,
        with_row(state.picks, column, pick),
        divide(error, mass),
        state.change + divide(moved, mass),
        worst(state.status, solution.status),
    )


@minor_stage
def staged_smoother(shape: OnPoints, design: Axis, x: Array, weights: Array) -> PyTree:
    return shape.smoother(design, x, weights, None)


@minor_stage
def staged_smooth(
    shape: OnPoints, smoother: PyTree, y: Array, L: Array, direction: Array
) -> tuple[Solution, Float[Array, " n"]]:
    return shape.smooth(smoother, None, y, L, direction)


def refitted(
    shape: OnPoints, design: Axis, x: Array, y: Array, weights: Array, L: Array, direction: Array
) -> tuple[Solution, Float[Array, " n"]]:
    """One column's fit to all the rows, and its values at them."""
    return staged_smooth(shape, staged_smoother(shape, design, x, weights), y, L, direction)
