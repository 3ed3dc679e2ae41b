"""Step 4 of the default search: each column is fitted to all the rows, at the halves' mean L."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxshape._base.floats import divide
from jaxshape._base.mapping import with_row
from jaxshape._base.scans import maxima, select
from jaxshape._base.sums import row_total, totals
from jaxshape._compile.scalar import at
from jaxshape._compile.staging import only_if
from jaxshape._io.status import worst
from jaxshape._solvers.ties import Axis
from jaxshape.procedures.averaged._rounds import (
    Fitting,
    in_rounds,
    refitted,
    unfitted,
)
from jaxshape.procedures.averaged._search import Search
from jaxshape.procedures.averaged._start import Table, orders_of
from jaxshape.selection._halves import MANY_ROWS
from jaxshape.shapes._univariate import OnPoints
from jaxshape.shapes.protocols._landscape import Choice, rounding_share
from jaxshape.shapes.protocols._shape import Solution

# The last fit goes this far toward the halves' mean. Tukey's biweight cancels a move of more than
# so many standard deviations of the noise, as the halves disagree on a jump and would blur it.
_AVERAGING, _FARTHEST_MOVE = 0.7, 1.5
# The limits of `in_rounds`, on all the rows.
_FIT_ROUNDS = 30, 1e-3


class Denoised(NamedTuple):
    """What the search finds."""

    choice: Choice  # with an entry for each column
    residual: Float[Array, " n"]  # y less the denoised values
    terms: Float[Array, "d n"]  # each column's centred part of those values


def denoised(search: Search) -> Denoised:
    """Step 4."""
    table, weights = search.table, search.table.line.weights

    def visit(
        shape: OnPoints, design: Axis, x: Array, column: Array, target: Array, state: Fitting
    ) -> Fitting:
        refit = refitted(shape, design, x, target, weights, *at(search.picks[:2], column))
        return _blended(search, column, target, state, *refit)

    def fit_all(start: Fitting) -> Fitting:
        return in_rounds(table, visit, start, _FIT_ROUNDS, (weights, weights))

    if table.alone:
        needed, start = _without_refit(search)
        return _concluded(search, only_if(needed, lambda: fit_all(start), start))
    residual = table.line.residual(table.y - row_total(search.mean))
    start = unfitted(table)._replace(picks=search.picks, departures=search.mean, residual=residual)
    return _concluded(search, fit_all(start))


def denoised_and_projected(search: Search, weights: Array) -> tuple[Solution, Choice]:
    """Step 4 and the last projection, of one column, on an accelerator.

    The two are turns of one loop. So their solver compiles once, and a batch skips the first if no
    member needs it.
    """
    table, (needed, start) = search.table, _without_refit(search)
    column, shape = jnp.int32(0), cast(OnPoints, table.terms.groups.shapes[0])
    design, x = jax.tree.map(lambda a: a[0], (table.terms.designs[0], table.terms.x[0]))

    @jax.jit
    def turn(is_last: Array, fit: Fitting) -> tuple[Fitting, tuple[Solution, Choice]]:
        choice, residual, _ = _concluded(search, fit)
        y, L = select(is_last, (table.y - residual, choice.L), (table.residual, search.picks.L))
        solution, departure = refitted(shape, design, x, y, weights, L[0], choice.direction[0])
        return _blended(search, column, y, fit, solution, departure), (solution, choice)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(turn, needed, start)[1])
    first = (~needed).astype(jnp.int32)
    return lax.fori_loop(first, jnp.int32(2), lambda i, own: turn(i > 0, own[0]), (start, blank))[1]


def _without_refit(search: Search) -> tuple[Bool[Array, ""], Fitting]:
    """Whether a lone column needs step 4, and its state if not.

    With nothing to average or to guard against, the last projection does that step's work too.
    """
    table, picks = search.table, search.picks
    return search.averaged | (picks.L[0] < 0), unfitted(table)._replace(
        picks=picks,
        departures=picks.share[:, None] * table.residual[None],
        residual=(1 - picks.share[0]) * table.residual,
    )


def _blended(
    search: Search,
    column: Array,
    target: Array,
    state: Fitting,
    solution: Solution,
    departure: Array,
) -> Fitting:
    """The state with this column's refit, cut to its share and moved toward the halves' mean."""
    line, weights, picks = search.table.line, search.table.line.weights, search.picks
    L, share, own, halves = at((picks.L, picks.share, line.columns, search.mean), column)
    bend = line.residual(departure)
    size, pull, before = totals(*(weights * a for a in (bend**2, bend * target, target**2)))
    # A negative L can force a swing on rows that the halves' choices never met.
    share = jnp.where(L < 0, jnp.clip(divide(pull, size), 0, share), share)
    noise = jnp.sqrt(jnp.maximum(before - share * (2 * pull - share * size), 0))
    move = halves - share * departure
    level, tilt = totals(weights * move, weights * own * move)
    move -= level + tilt * own
    move *= jnp.maximum(1 - divide(move, _FARTHEST_MOVE * noise) ** 2, 0) ** 2 * (noise > 0)
    departure = share * departure + jnp.where(search.averaged, _AVERAGING * move, 0)
    residual = target - line.residual(departure)
    error, moved = totals(weights * residual**2, weights * (residual - state.residual) ** 2)
    return Fitting(
        with_row(state.departures, column, departure),
        residual,
        state.picks._replace(share=with_row(state.picks.share, column, share)),
        error,
        state.change + moved,
        worst(state.status, solution.status),
    )


def _concluded(search: Search, fit: Fitting) -> Denoised:
    table, error = search.table, search.error
    line, picks = table.line, fit.picks
    coefficients = line.coefficients(line.centred(table.y - row_total(fit.departures)))
    terms = fit.departures + coefficients[:, None] * line.columns
    # Adding a line moves a bound on the slope, and none on a higher derivative.
    shift = jnp.where(orders_of(table.terms) == 1, divide(coefficients, line.spreads), 0)
    shift *= picks.direction
    # The lines were fitted to the held-out rows too. Generalised cross-validation allows for that.
    inflation = jnp.maximum(1 - line.freedom / table.rows, 1 / table.rows) ** -2
    # One line through many rows needs no allowance, so its loss compares with any split's.
    inflation = jnp.where(table.alone & (table.rows >= MANY_ROWS), 1, inflation)
    inflation = inflation.astype(error.dtype)
    choice = Choice(
        picks.share * picks.L - shift,
        picks.direction,
        inflation * error,
        picks.candidates - shift[:, None],
        inflation * picks.scores,
        fit.status,
    )
    found = Denoised(choice, fit.residual, jax.vmap(line.centred)(terms))
    held = table.alone and orders_of(table.terms).tolist() == [1]
    return _within_range(found, table, search.averaged) if held else found


def _within_range(found: Denoised, table: Table, averaged: Array) -> Denoised:
    """A lone curve of order 1, held within the range of y, which its line can overshoot."""
    high, minus_low = maxima(table.y, -table.y)
    values = table.y - found.residual
    held = jnp.where(averaged, jnp.clip(values, -minus_low, high), values)
    # Where the curve is held level, its slope is zero.
    excess = maxima(jnp.where(table.line.weights > 0, jnp.abs(held - values), 0))[0]
    levelled = excess > rounding_share(held.dtype) * (high + minus_low)
    L = jnp.where(levelled, jnp.maximum(found.choice.L, 0), found.choice.L)
    return found._replace(
        choice=found.choice._replace(L=L), residual=found.residual + values - held
    )
