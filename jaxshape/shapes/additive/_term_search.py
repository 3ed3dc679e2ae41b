"""The search of a sum's L: each term's in turn, on what the other terms leave."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PyTree

from jaxshape._base.mapping import over_folds, with_row
from jaxshape._base.scans import select
from jaxshape._base.sums import row_total, total
from jaxshape._compile.scalar import at
from jaxshape._compile.staging import stage
from jaxshape._io.status import worst
from jaxshape.shapes.additive._backfit import Backfit, Problem, Stop, backfit
from jaxshape.shapes.additive._terms import Terms
from jaxshape.shapes.protocols._along_L import landscape_of
from jaxshape.shapes.protocols._landscape import (
    Blocks,
    Choice,
    Landscape,
    Pieces,
    Trial,
    scored_losses,
    scored_weights,
)
from jaxshape.shapes.protocols._shape import Shape
from jaxshape.shapes.protocols._term import smooth
from jaxshape.shapes.protocols._vector_L import Descent

_MOST_ROUNDS = 8
# The search ends when a round moves the fit by less than this share of its training error.
_SETTLED = 1e-2


class _State(NamedTuple):
    rounds: Int[Array, ""]
    fits: Backfit  # one for each fold
    residual: Float[Array, "folds n"]
    moved: Float[Array, ""]  # the weighted sum of squares of this round's changes


class TermByTerm(Descent):
    """A round chooses each term's L and refits that term. Between rounds the sum is backfitted.

    The arrays of `terms` have a leading axis of folds.
    """

    def __init__(self, terms: Terms, trial: Trial, sweeps: int) -> None:
        self._terms, self._trial, self._sweeps = terms, trial, sweeps
        self._groups = jax.tree.map(lambda a: a[0], terms.groups)
        self._problems = _problems(terms, dataclasses.replace(trial, design=None))
        self._cold = over_folds(Problem.cold, self._problems)
        unknown = jnp.zeros(trial.exponent.shape, trial.y.dtype), jnp.ones_like(trial.exponent)
        self.start = self._state(jnp.int32(0), self._cold), *unknown

    def visits(self, state: _State) -> list[tuple[Array, Array | int]]:
        return [(jnp.array(own, jnp.int32), len(own)) for own in self._groups.columns]

    def line(self, state: _State, choice: Choice, group: int, entry: Array) -> Partial:
        own = self._terms.designs[group], self._terms.x[group], self._problems.smoothers[group]
        (design, x, smoothers), exponent = self._own(own, entry), at(self._trial.exponent, entry)
        y = state.residual + _term(state.fits.values, entry)
        folds = dataclasses.replace(
            self._trial, design=design, x=x, y=y, exponent=exponent, smoothers=smoothers
        )
        return Partial(pooled_landscape, self._groups.shapes[group], folds)

    def accept(self, state: _State, choice: Choice, group: int, entry: Array) -> _State:
        groups, (curves, values, status) = self._groups, state.fits
        old = _term(values, entry)
        target, chosen = state.residual + old, at((choice.L, choice.direction), entry)
        smoothers, starts = self._own((self._problems.smoothers[group], curves[group]), entry)
        curve, new = _refit(groups.shapes[group], smoothers, starts, target, *chosen)
        changed = with_row(curves[group], self._slot(entry), curve, axis=1)
        curves = (*curves[:group], changed, *curves[group + 1 :])
        fits = Backfit(curves, with_row(values, entry, new, axis=1), status)
        moved = state.moved + total(self._trial.train * (new - old) ** 2)
        return _State(state.rounds, fits, target - new, moved)

    def review(self, state: _State, choice: Choice) -> tuple[_State, Array]:
        error = over_folds(Problem.training_loss, self._problems, state.fits.values).sum()
        # The first round only replaces the rough start, however little that moves the fit.
        settled = (state.rounds > 0) & ~(state.moved > _SETTLED * error)
        finished = settled | (state.rounds + 1 == _MOST_ROUNDS)
        # The last backfit starts cold, so that the loss is that of the very fit that `solve` gives.
        last = self._cold, Stop.exact(error.dtype, self._sweeps)
        starts, stop = select(finished, last, (state.fits, Stop.rough(error.dtype, 1e-3)))
        fits = over_folds(
            lambda problem, start: backfit(problem, choice.L, choice.direction, start, stop),
            self._problems,
            starts,
        )
        return self._state(state.rounds + 1, fits), finished

    def conclude(self, state: _State, choice: Choice) -> Choice:
        trial = self._trial
        losses = scored_losses(trial, self._problems.y, _sum_of_terms(state.fits), trial.test)
        loss = losses.sum() / scored_weights(trial, trial.test).sum()
        return choice._replace(loss=loss, status=worst(choice.status, state.fits.status))

    def _state(self, rounds: Array, fits: Backfit) -> _State:
        residual = self._problems.y - _sum_of_terms(fits)
        return _State(rounds, fits, residual, jnp.zeros((), residual.dtype))

    def _slot(self, entry: Array) -> Array:
        return at(jnp.asarray(self._groups.slots), entry)

    def _own(self, of_group: PyTree, entry: Array) -> PyTree:
        return _term(of_group, self._slot(entry))


@stage
def _problems(terms: Terms, trial: Trial) -> Problem:
    def of_fold(terms: Terms, train: Array) -> Problem:
        return Problem.of(terms, trial.y, train, trial.loss, trial.train_rows)

    return over_folds(of_fold, terms, trial.train)


def _term(arrays: PyTree, index: Array) -> PyTree:
    """One term's part, in every fold."""
    return jax.tree.map(
        lambda a: lax.dynamic_index_in_dim(a, index, 1, False, allow_negative_indices=False), arrays
    )


def _sum_of_terms(fits: Backfit) -> Float[Array, "folds n"]:
    return row_total(fits.values.swapaxes(0, 1))


def _refit(
    shape: Shape, smoothers: PyTree, starts: PyTree, targets: Array, L: Array, direction: Array
) -> tuple[PyTree, Float[Array, "folds n"]]:
    def of_fold(smoother: PyTree, start: PyTree, target: Array) -> tuple[PyTree, Array]:
        solution, values = smooth(shape, smoother, start, target, L, direction)
        return solution.curve, values

    return over_folds(of_fold, smoothers, starts, targets)


def pooled_landscape(shape: Shape, folds: Trial) -> Landscape:
    """The landscape of a trial in which each fold has a design, x and y of its own."""
    each = folds.design, folds.x, folds.y, folds.train, folds.test, folds.smoothers

    def of(design: PyTree, x: Array, y: Array, *rest: PyTree) -> Landscape:
        train, test, smoothers = jax.tree.map(lambda a: a[None], rest)
        fold = dataclasses.replace(
            folds, design=design, x=x, y=y, train=train, test=test, smoothers=smoothers
        )
        return landscape_of(shape, fold)

    def totals(Ls: Array, direction: Array, blocks: Blocks | None) -> tuple[Array, Array]:
        losses, statuses = over_folds(lambda *own: of(*own).totals(Ls, direction, blocks), *each)
        return losses.sum(axis=0), worst(statuses)

    def pieces(*which: Array | None) -> Pieces:
        return over_folds(lambda *own: of(*own).pieces(*which), *each).summed()  # type: ignore[misc]

    first = of(*jax.tree.map(lambda a: a[0], each))
    if len(folds.y) == 1:
        return first
    weights = scored_weights(folds, folds.test).sum(axis=0)
    return first._replace(weights=weights, totals=totals, pieces=first.pieces and pieces)
