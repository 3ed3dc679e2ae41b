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
are kept whole: see `penalised/_whole_terms.py`.

The result is a denoised value of each term at each row, and an L whose class holds it. Projecting
those values gives the fit. With many rows and a clear curve, there is one split, the share is one,
and the fit is the least squares at the chosen L.

The constants were set on the development half of `benchmarks/real_tables.py`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxshape._base.floats import divide
from jaxshape._base.mapping import with_row
from jaxshape._base.scans import select
from jaxshape._base.sums import row_total, total, totals
from jaxshape._compile.dispatch import either, for_accelerator
from jaxshape._compile.staging import minor_stage, only_if, shares_stages, stage
from jaxshape._solvers.ties import Axis
from jaxshape.losses._loss import Loss
from jaxshape.losses._scoring import Scoring
from jaxshape.procedures._line import Line
from jaxshape.procedures.averaged._rounds import (
    Fitting,
    Picks,
    in_rounds,
    staged_smooth,
    staged_smoother,
    unfitted,
)
from jaxshape.procedures.averaged._start import Table, table_of
from jaxshape.selection._halves import MANY_ROWS, count_halves, half
from jaxshape.selection._mean import Mean, choice_and_fit
from jaxshape.shapes._univariate import OnPoints
from jaxshape.shapes.additive._ridge_start import ridge_start
from jaxshape.shapes.additive._terms import Terms
from jaxshape.shapes.protocols._landscape import Choice, TotalsWithFits, Trial
from jaxshape.shapes.protocols._shape import Rows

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
# The limits of `in_rounds`, on a half.
_MOST_ROUNDS, _LEAST_GAIN = 8, 0.05
# Those were set on tables of up to about so many columns. Each further one can remove a row's worth
# of the error by chance, which is no reason for another round.
_NARROW = 20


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
    picks: Picks
    mean: Float[Array, "d n"]  # of their departures
    error: Float[Array, ""]  # the mean of theirs
    averaged: Bool[Array, ""]  # whether there were several


def averaged_search(terms: Terms, rows: Rows, key: PRNGKeyArray, known: Array | None) -> Search:
    """Steps 1 to 3. At least three of the rows must have weight."""
    table = table_of(terms, rows, known)
    halves = count_halves(table.rows, _ROWS_IN_PAIRS[not table.alone], _MOST_PAIRS)

    def add_half(number: Array, tally: _Tally) -> _Tally:
        train, test = _half(table.line.weights, table.rows, key, number)
        found = _search_half(table, train, test)
        if table.scoring is not None:
            found = found._replace(error=table.scoring.mean(found.residual, test))
        return _tallied(tally, found, table)

    blank = unfitted(table)
    twice = jax.tree.map(lambda a: jnp.stack([a, a]), blank.picks)
    start = _Tally(blank.departures, blank.change, twice.L, twice.L, twice.L, *twice[3:])
    tally = lax.fori_loop(jnp.int32(0), halves, add_half, start)
    picks = _consensus(tally, halves, table)
    return Search(table, picks, tally.departures / halves, tally.error / halves, halves > 1)


@minor_stage
def _half(weights: Array, rows: Array, key: PRNGKeyArray, number: Array) -> tuple[Array, Array]:
    """The weights that train and those that score. An odd half is the last one's complement."""
    used = weights > 0
    # With a single row the fit is void, but no solver may meet an empty half.
    train = (half(key, used, number // 2) == (number % 2 == 0)) | (rows < 2)
    return jnp.where(train, weights, 0), jnp.where(train, 0, weights)


def _search_half(table: Table, train: Array, test: Array) -> Fitting:
    # In a small eager call, a half's arrays are as long as the whole's, and share their programs.
    shared, most = shares_stages() and table.alone, -(-len(train) // 2)

    def visit(
        shape: OnPoints, design: Axis, x: Array, column: Array, target: Array, state: Fitting
    ) -> Fitting:
        smoother = (
            staged_smoother(shape, design, x, train)
            if shared
            else shape.smoother(design, x, train, most)
        )
        light = shared and shape.order == 1 and len(train) < MANY_ROWS
        choice, fitted = (_chosen_lightly if light else _chosen_fast)(
            shape, design, smoother, x, target, train, test, table.loss, table.scoring
        )

        def weighed() -> Fitting:
            def smoothed() -> Array:
                return staged_smooth(shape, smoother, target, choice.L, choice.direction)[1]

            departure = smoothed() if fitted is None else either(smoothed, lambda: fitted)
            return _accepted(table.line, test, target, departure, choice, column, state)

        if not table.alone or len(train) < MANY_ROWS or table.scoring is not None:
            return weighed()
        # A single split's departure is not averaged, so a decisive one need not even be formed.
        mass, before = totals(test, test * target**2)
        decisive = (table.rows >= MANY_ROWS) & (mass * choice.loss < _DECISIVE * before)
        pick = Picks(choice.L, choice.direction, jnp.ones_like(choice.L), *choice[3:5])
        whole = state._replace(picks=with_row(state.picks, column, pick), error=choice.loss)
        return only_if(~decisive, weighed, whole)

    start = unfitted(table) if table.alone else _rough_start(table, train, test)
    chance = jnp.maximum(table.terms.groups.count - _NARROW, 0) / table.rows
    limits = _MOST_ROUNDS, _LEAST_GAIN + chance.astype(train.dtype)
    return in_rounds(table, visit, start, limits, (train, test))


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
    # A gain of one held-out row's mean loss is no evidence, so the search does not chase it.
    landscape = shape.landscape(trial)._replace(indifference=1 / total((test > 0).astype(y.dtype)))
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
    state: Fitting,
) -> Fitting:
    """The state with this column's new departure, cut to its share."""
    share, residual, error, old = _supported(line, test, target, departure, state.residual)
    pick = Picks(choice.L, choice.direction, share, choice.candidates, choice.scores)
    return state._replace(
        departures=with_row(state.departures, column, share * departure),
        residual=residual,
        picks=with_row(state.picks, column, pick),
        error=error,
        change=state.change + old - error,
    )


@minor_stage
def _rough_start(table: Table, train: Array, test: Array) -> Fitting:
    """Smooth departures of all the columns at once, which the first round then replaces.

    From none, a date would take a season that belongs to the day of the year.
    """
    line, target = table.line, table.residual
    columns = line.columns if table.wholes is None else table.wholes[0]
    rough = ridge_start(columns, target - jnp.average(target, weights=train), train)
    share, residual, error, old = _supported(line, test, target, row_total(rough), target)
    none = unfitted(table)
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
    share = jnp.minimum((slope + jnp.sqrt(variance)) * trust, 1)
    residual = target - share * bend
    return share, residual, divide(totals(test * residual**2)[0], mass), divide(old, mass)


def _tallied(tally: _Tally, found: Fitting, table: Table) -> _Tally:
    picks = found.picks
    won = picks.direction[None] == np.array([[1], [-1]], np.int32)
    share = jnp.where(won, picks.share[None], 0)
    return _Tally(
        tally.departures + found.departures,
        tally.error + found.error,
        tally.wins + won,
        tally.shares + share,
        tally.Ls + share * jnp.arcsinh(divide(picks.L, table.units))[None],
        jnp.where(won[..., None], picks.candidates[None], tally.candidates),
        jnp.where(won[..., None], picks.scores[None], tally.scores),
    )


def _consensus(tally: _Tally, halves: Array, table: Table) -> Picks:
    """The direction with the most evidence, its mean L, and the mean share in either direction."""
    votes = tally.shares + tally.wins / 1024
    down = votes[1] > votes[0]
    shares, Ls, *curves = (select(down, a[1], a[0]) for a in tally[3:])
    L = table.units * jnp.sinh(divide(Ls, shares))
    direction = jnp.where(down, -1, 1).astype(jnp.int32)
    return Picks(L, direction, tally.shares.sum(axis=0) / halves, *curves)
