"""The default search: start from the linear fit, leave it on evidence, and average over splits.

One half split is too noisy to choose L from few rows, or for many columns. So for a sum of
one-column shapes, or for one such shape:

1. A ridge regression gives each column a line.
2. On a random half of the rows, each column in turn gets a *departure* from its line: its shape's
   fit to what the rest leave, at the L that suits the other half best. The departure is kept in
   the *share* that the other half supports, which is zero for a column that is straight.
3. That is repeated for more halves, the fewer the rows are. The results are averaged.
4. Each departure is fitted again to all the rows, at the mean L and share, and is then moved
   toward the mean of the halves' departures, which is smoother.

Several columns start from a rough joint fit, if that is far better than the line. A `Linear` term
is only its line, with no ridge. Other penalised terms, and those whose L is known, have no line and
are kept whole: see `_whole_terms.py`.

The result is a denoised value of each term at each row, and an L whose class holds it. Projecting
those values gives the fit. With many rows and a clear curve, there is one split, the share is one,
and the fit is the least squares at the chosen L.

The constants were set on the development half of `benchmarks/real_tables.py`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxshape._base.dispatch import either, for_accelerator
from jaxshape._base.floats import divide
from jaxshape._base.mapping import with_row
from jaxshape._base.scalar import at
from jaxshape._base.scans import maxima, select
from jaxshape._base.staging import as_stage, is_brief, minor_stage, only_if, stage
from jaxshape._base.status import Status, worst
from jaxshape._base.sums import row_total, totals
from jaxshape._solvers.ties import Axis
from jaxshape.estimators._averaged_start import Table, is_line, orders_of, table_of
from jaxshape.estimators._line import Line
from jaxshape.estimators._whole_terms import tunes_itself, whole_fit
from jaxshape.losses._loss import Loss
from jaxshape.losses._scoring import Scoring
from jaxshape.selection._mean import Mean, choice_and_fit
from jaxshape.selection._selector import GRID_SIZE
from jaxshape.selection._shuffle import shuffle
from jaxshape.selection._splits import MANY_ROWS
from jaxshape.shapes._univariate import OnPoints
from jaxshape.shapes.additive._ridge_start import ridge_start
from jaxshape.shapes.additive._terms import Terms
from jaxshape.shapes.protocols._landscape import Choice, TotalsWithFits, Trial, rounding_share
from jaxshape.shapes.protocols._shape import Rows, Shape, Solution

# Below `MANY_ROWS` the halves come in complementary pairs, which together hold about so many rows
# for one column, and for several.
_ROWS_IN_PAIRS = 1000, 4000
_MOST_PAIRS = 8
# A departure needs a squared z-score above this to be kept at all.
_EVIDENCE = 3
# With one column and one split, one that leaves under this share of the line's error is kept whole.
_DECISIVE = 0.75
# Several columns start from a rough joint fit if that leaves under this share of the line's error.
_ROUGH_START = 0.5
# A fit to all the rows is less noisy than the half's on which its share is measured.
_BENEFIT_OF_ALL_ROWS = 1.15
# The last fit goes this far toward the halves' mean. Tukey's biweight cancels a move of more than
# so many standard deviations of the noise, as the halves disagree on a jump and would blur it.
_AVERAGING, _FARTHEST_MOVE = 0.7, 1.5
# The most rounds over the columns, and the share of the error that a round must remove to be
# followed by another: in the search on a half, and in the fit to all the rows.
_SEARCH_ROUNDS, _FIT_ROUNDS = (8, 0.05), (30, 1e-3)


class Denoised(NamedTuple):
    """What the search finds. None of it is differentiated."""

    choice: Choice  # with an entry for each column
    residual: Float[Array, " n"]  # y less the denoised values
    terms: Float[Array, "d n"]  # each column's centred part of those values


class _Picks(NamedTuple):
    """For each column. L bounds the departure before it is cut to its share."""

    L: Float[Array, " d"]
    direction: Int[Array, " d"]
    share: Float[Array, " d"]
    candidates: Float[Array, "d J"]
    scores: Float[Array, "d J"]


class _Fitting(NamedTuple):
    departures: Float[Array, "d n"]
    residual: Float[Array, " n"]
    picks: _Picks
    error: Float[Array, ""]  # the mean square of the residual, on the rows that score it
    change: Float[Array, ""]  # by how much this round has improved or moved the fit
    status: Int[Array, ""]


class _Tally(NamedTuple):
    """Sums over the halves. Those with an axis of two are kept apart for the two directions."""

    departures: Float[Array, "d n"]
    error: Float[Array, ""]
    wins: Float[Array, "2 d"]
    shares: Float[Array, "2 d"]
    Ls: Float[Array, "2 d"]  # on a scale that is logarithmic far from zero, weighted by the shares
    candidates: Float[Array, "2 d J"]  # the latest, not a sum
    scores: Float[Array, "2 d J"]


class Search(NamedTuple):
    """What the halves have found."""

    table: Table
    picks: _Picks
    mean: Float[Array, "d n"]  # of their departures
    error: Float[Array, ""]  # the mean of theirs
    averaged: Bool[Array, ""]  # whether there were several


def averaged_search(terms: Terms, rows: Rows, key: PRNGKeyArray, known: Array | None) -> Search:
    """Steps 1 to 3. At least three of the rows must have weight."""
    table = table_of(*lax.stop_gradient((terms, rows, known)))
    pairs = jnp.clip(_ROWS_IN_PAIRS[not table.alone] // table.rows, 1, _MOST_PAIRS)
    halves = jnp.where(table.rows < MANY_ROWS, 2 * pairs, 1).astype(jnp.int32)

    def add_half(number: Array, tally: _Tally) -> _Tally:
        train, test = _half(table.line.weights, key, number)
        half = _search_half(table, train, test)
        if table.scoring is not None:
            half = half._replace(error=table.scoring.mean(half.residual, test))
        return _tallied(tally, half, table)

    blank = _unfitted(table)
    twice = jax.tree.map(lambda a: jnp.stack([a, a]), blank.picks)
    start = _Tally(blank.departures, blank.change, twice.L, twice.L, twice.L, *twice[3:])
    tally = lax.fori_loop(jnp.int32(0), halves, add_half, start)
    picks = _consensus(tally, halves, table)
    return Search(table, picks, tally.departures / halves, tally.error / halves, halves > 1)


def _unfitted(table: Table) -> _Fitting:
    (d, n), dtype = table.line.columns.shape, table.y.dtype
    zeros, curves, zero = jnp.zeros(d, dtype), jnp.zeros((d, GRID_SIZE), dtype), dtype.type(0)
    picks = _Picks(zeros, jnp.ones(d, jnp.int32), zeros, curves, curves)
    departures = jnp.zeros((d, n), dtype) if table.wholes is None else table.wholes[1]
    return _Fitting(departures, table.residual, picks, zero, zero, jnp.int32(Status.OK))


@minor_stage
def _half(weights: Array, key: PRNGKeyArray, number: Array) -> tuple[Array, Array]:
    """The weights that train and those that score. An odd half is the last one's complement."""
    used = weights > 0
    place, count = shuffle(key, used, (number // 2).astype(jnp.uint32))
    # With a single row the fit is void, but no solver may meet an empty half.
    train = ((2 * place < count) == (number % 2 == 0)) | (count < 2)
    return jnp.where(train, weights, 0), jnp.where(train, 0, weights)


def _in_rounds(
    table: Table,
    visit: Callable[[OnPoints, Axis, Array, Array, Array, _Fitting], _Fitting],
    start: _Fitting,
    limits: tuple[int, float],
    weights: tuple[Array, Array],
) -> _Fitting:
    """Call `visit(shape, design, x, column, target, state)` for each column, until that settles.

    The target is what the line and the other columns' departures leave. A term that is kept whole
    needs no visit: it is fitted with the first of the `weights`, and scored with the second.
    """
    terms, groups = table.terms, table.terms.groups
    if table.alone:
        design, x = jax.tree.map(lambda a: a[0], (terms.designs[0], terms.x[0]))
        return visit(groups.shapes[0], design, x, jnp.int32(0), table.residual, start)  # type: ignore[arg-type]

    def in_group(group: int, slot: Array, state: _Fitting) -> _Fitting:
        columns = jnp.array(groups.columns[group], jnp.int32)
        design, x, column = at((terms.designs[group], terms.x[group], columns), slot)
        target = state.residual + table.line.residual(at(state.departures, column))
        own: Any = groups.shapes[group], design, x, column, target, state
        if tunes_itself(own[0]):
            return _kept_whole(table, weights, *own)
        if table.known is None:
            return visit(*own)
        chosen = jnp.isnan(at(table.known, column))
        return lax.cond(chosen, lambda: visit(*own), lambda: _kept_whole(table, weights, *own))

    def one_round(carry: tuple[Array, _Fitting]) -> tuple[Array, _Fitting]:
        state = carry[1]._replace(change=jnp.zeros_like(start.change))
        for group, columns in enumerate(groups.columns):
            if is_line(groups.shapes[group]):
                continue
            count = len(columns) if groups.real is None else groups.real
            state = lax.fori_loop(np.int32(0), count, functools.partial(in_group, group), state)
        return carry[0] + 1, state

    def unsettled(carry: tuple[Array, _Fitting]) -> Bool[Array, ""]:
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
    state: _Fitting,
) -> _Fitting:
    # The line has no part in this term, so the term's own straight part belongs in what it fits.
    own = state.residual + at(state.departures, column)
    solution, departure, choice = whole_fit(
        shape, design, x, own, weights[0], at(table.known, column)
    )
    residual, test = target - table.line.residual(departure), weights[1]
    mass, error, moved = totals(test, test * residual**2, test * (residual - state.residual) ** 2)
    pick = _Picks(choice.L, choice.direction, jnp.ones_like(choice.L), *choice[3:5])
    return _Fitting(
        with_row(state.departures, column, departure),
        residual,
        with_row(state.picks, column, pick),
        divide(error, mass),
        state.change + divide(moved, mass),
        worst(state.status, solution.status),
    )


def _search_half(table: Table, train: Array, test: Array) -> _Fitting:
    # In a brief call, a half's arrays are as long as the whole's, and share their programs.
    shared, most = is_brief.value and table.alone, -(-len(train) // 2)

    def visit(
        shape: OnPoints, design: Axis, x: Array, column: Array, target: Array, state: _Fitting
    ) -> _Fitting:
        smoother = (
            _smoother(shape, design, x, train) if shared else shape.smoother(design, x, train, most)
        )
        light = shared and shape.order == 1 and len(train) < MANY_ROWS
        choice, fitted = (_chosen_lightly if light else _chosen_fast)(
            shape, design, smoother, x, target, train, test, table.loss, table.scoring
        )

        def weighed() -> _Fitting:
            def smoothed() -> Array:
                return _smooth(shape, smoother, target, choice.L, choice.direction)[1]

            departure = smoothed() if fitted is None else either(smoothed, lambda: fitted)
            return _accepted(table.line, test, target, departure, choice, column, state)

        if not table.alone or len(train) < MANY_ROWS or table.scoring is not None:
            return weighed()
        # A single split's departure is not averaged, so a decisive one need not even be formed.
        mass, before = totals(test, test * target**2)
        decisive = (table.rows >= MANY_ROWS) & (mass * choice.loss < _DECISIVE * before)
        pick = _Picks(choice.L, choice.direction, jnp.ones_like(choice.L), *choice[3:5])
        whole = state._replace(picks=with_row(state.picks, column, pick), error=choice.loss)
        return only_if(~decisive, weighed, whole)

    start = _unfitted(table) if table.alone else _rough_start(table, train, test)
    return _in_rounds(table, visit, start, _SEARCH_ROUNDS, (train, test))


@minor_stage
def _smoother(shape: OnPoints, design: Axis, x: Array, weights: Array) -> PyTree:
    return shape.smoother(design, x, weights, None)


@minor_stage
def _smooth(
    shape: OnPoints, smoother: PyTree, y: Array, L: Array, direction: Array
) -> tuple[Solution, Float[Array, " n"]]:
    return shape.smooth(smoother, None, y, L, direction)


def refitted(
    shape: OnPoints, design: Axis, x: Array, y: Array, weights: Array, L: Array, direction: Array
) -> tuple[Solution, Float[Array, " n"]]:
    """One column's fit to all the rows, and its values at them."""
    return _smooth(shape, _smoother(shape, design, x, weights), y, L, direction)


def _chosen(
    shape: OnPoints,
    design: Axis,
    smoother: PyTree,
    x: Array,
    y: Array,
    train: Array,
    test: Array,
    loss: Loss,
    scoring: Scoring | None,
) -> tuple[Choice, Float[Array, " n"] | None]:
    """The choice; and its fit at every row, if an accelerator has that at hand."""
    most = -(-len(y) // 2)
    train, test, smoother = jax.tree.map(lambda a: a[None], (train, test, smoother))
    trial = Trial(design, x, y, train, test, jnp.int32(0), most, most, loss, smoother, scoring)
    landscape = shape.landscape(trial)
    choose = functools.partial(Mean().choose, landscape, None)  # type: ignore[arg-type]
    if not isinstance(own := for_accelerator(lambda: landscape.totals), TotalsWithFits):
        return choose(), None
    return either(lambda: (choose(), jnp.zeros_like(y)), lambda: choice_and_fit(landscape, own))


# The exact path of one short column takes a millisecond, even if its code is not optimised.
_chosen_fast, _chosen_lightly = stage(_chosen), stage(_chosen, optimised=False)


@minor_stage
def _accepted(
    line: Line,
    test: Array,
    target: Array,
    departure: Array,
    choice: Choice,
    column: Array,
    state: _Fitting,
) -> _Fitting:
    """The state with this column's new departure, cut to its share."""
    share, residual, error, old = _supported(line, test, target, departure, state.residual)
    pick = _Picks(choice.L, choice.direction, share, choice.candidates, choice.scores)
    return state._replace(
        departures=with_row(state.departures, column, share * departure),
        residual=residual,
        picks=with_row(state.picks, column, pick),
        error=error,
        change=state.change + old - error,
    )


@minor_stage
def _rough_start(table: Table, train: Array, test: Array) -> _Fitting:
    """Smooth departures of all the columns at once, which the first round then replaces.

    From none, a date would take a season that belongs to the day of the year.
    """
    line, target = table.line, table.residual
    columns = line.columns if table.wholes is None else table.wholes[0]
    rough = ridge_start(columns, target - jnp.average(target, weights=train), train)
    share, residual, error, old = _supported(line, test, target, row_total(rough), target)
    none = _unfitted(table)
    start = none._replace(departures=none.departures + share * rough, residual=residual)
    return select(error < _ROUGH_START * old, start, none)


def _supported(
    line: Line, test: Array, target: Array, departure: Array, rival: Array
) -> tuple[Float[Array, ""], Float[Array, " n"], Float[Array, ""], Float[Array, ""]]:
    """The share of a departure to keep, the residual, its held-out error, and that of a `rival`."""
    # Its straight part is no evidence: the lines take that over.
    bend = line.residual(departure)
    mass, rows, size, pull, before, old = totals(
        test,
        (test > 0).astype(test.dtype),
        *(test * a for a in (bend**2, bend * target, target**2, rival**2)),
    )

    def error_at(share: Array) -> Array:
        return jnp.maximum(before - share * (2 * pull - share * size), 0)

    # The held-out rows' regression on the bend: its slope, and the variance of that.
    slope = jnp.maximum(divide(pull, size), 0)
    variance = divide(error_at(jnp.minimum(slope, 1)), rows * size)
    trust = jnp.maximum(1 - _EVIDENCE * divide(variance, slope**2), 0) * (slope > 0)
    share = jnp.minimum((_BENEFIT_OF_ALL_ROWS * slope + jnp.sqrt(variance)) * trust, 1)
    # Never keep so much that the held-out rows are fitted worse than by the line.
    share = jnp.minimum(share, 2 * slope)
    residual = target - share * bend
    return share, residual, divide(totals(test * residual**2)[0], mass), divide(old, mass)


def _tallied(tally: _Tally, half: _Fitting, table: Table) -> _Tally:
    picks = half.picks
    won = picks.direction[None] == np.array([[1], [-1]], np.int32)
    share = jnp.where(won, picks.share[None], 0)
    return _Tally(
        tally.departures + half.departures,
        tally.error + half.error,
        tally.wins + won,
        tally.shares + share,
        tally.Ls + share * jnp.arcsinh(divide(picks.L, table.units))[None],
        jnp.where(won[..., None], picks.candidates[None], tally.candidates),
        jnp.where(won[..., None], picks.scores[None], tally.scores),
    )


def _consensus(tally: _Tally, halves: Array, table: Table) -> _Picks:
    """The direction with the most evidence, its mean L, and the mean share in either direction."""
    votes = tally.shares + tally.wins / 1024
    down = votes[1] > votes[0]
    shares, Ls, *curves = (select(down, a[1], a[0]) for a in tally[3:])
    L = table.units * jnp.sinh(divide(Ls, shares))
    direction = jnp.where(down, -1, 1).astype(jnp.int32)
    return _Picks(L, direction, tally.shares.sum(axis=0) / halves, *curves)


def denoised(search: Search) -> Denoised:
    """Step 4."""
    table, weights = search.table, search.table.line.weights

    def visit(
        shape: OnPoints, design: Axis, x: Array, column: Array, target: Array, state: _Fitting
    ) -> _Fitting:
        refit = refitted(shape, design, x, target, weights, *at(search.picks[:2], column))
        return _blended(search, column, target, state, *refit)

    def fit_all(start: _Fitting) -> _Fitting:
        return _in_rounds(table, visit, start, _FIT_ROUNDS, (weights, weights))

    if table.alone:
        needed, start = _without_refit(search)
        return _concluded(search, only_if(needed, lambda: fit_all(start), start))
    residual = table.line.residual(table.y - row_total(search.mean))
    start = _unfitted(table)._replace(picks=search.picks, departures=search.mean, residual=residual)
    return _concluded(search, fit_all(start))


def denoised_and_projected(search: Search, weights: Array) -> tuple[Solution, Choice]:
    """Step 4 and the last projection, of one column, on an accelerator. It is not differentiated.

    The two are turns of one loop. So their solver compiles once, and a batch skips the first if no
    member needs it.
    """
    table, (needed, start) = search.table, _without_refit(search)
    column, shape = jnp.int32(0), cast(OnPoints, table.terms.groups.shapes[0])
    design, x = jax.tree.map(lambda a: a[0], (table.terms.designs[0], table.terms.x[0]))

    @jax.jit
    def turn(is_last: Array, fit: _Fitting) -> tuple[_Fitting, tuple[Solution, Choice]]:
        choice, residual, _ = _concluded(search, fit)
        y, L = select(is_last, (table.y - residual, choice.L), (table.residual, search.picks.L))
        solution, departure = refitted(shape, design, x, y, weights, L[0], choice.direction[0])
        return _blended(search, column, y, fit, solution, departure), (solution, choice)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(turn, needed, start)[1])
    first = (~needed).astype(jnp.int32)
    return lax.fori_loop(first, jnp.int32(2), lambda i, own: turn(i > 0, own[0]), (start, blank))[1]


def _without_refit(search: Search) -> tuple[Bool[Array, ""], _Fitting]:
    """Whether a lone column needs step 4, and its state if not.

    With nothing to average or to guard against, the last projection does that step's work too.
    """
    table, picks = search.table, search.picks
    return search.averaged | (picks.L[0] < 0), _unfitted(table)._replace(
        picks=picks,
        departures=picks.share[:, None] * table.residual[None],
        residual=(1 - picks.share[0]) * table.residual,
    )


def _blended(
    search: Search,
    column: Array,
    target: Array,
    state: _Fitting,
    solution: Solution,
    departure: Array,
) -> _Fitting:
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
    return _Fitting(
        with_row(state.departures, column, departure),
        residual,
        state.picks._replace(share=with_row(state.picks.share, column, share)),
        error,
        state.change + moved,
        worst(state.status, solution.status),
    )


def _concluded(search: Search, fit: _Fitting) -> Denoised:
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
