"""Choosing an L and a direction for each term of a sum, with no grid over all of them at once."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxshape._base.ordering import argsort
from jaxshape._base.scalar import at
from jaxshape._base.scans import take
from jaxshape._base.status import worst
from jaxshape._base.sums import row_total, total
from jaxshape.project._merges import Kinks
from jaxshape.shapes._backfit import Backfit, Problem, Stop, backfit
from jaxshape.shapes._landscape import Blocks, Choice, Landscape, Pieces, Trial, over_folds
from jaxshape.shapes._shape import Shape
from jaxshape.shapes._terms import Terms

_MOST_ROUNDS = 8
# The search ends when a round moves the fit by less than this share of its training error.
_SETTLED = 1e-2
# With no more directions to choose than this, every combination is tried.
_EXHAUSTIVE = 4


class _Fold(NamedTuple):
    """One term's own regression problem, on one fold."""

    design: PyTree
    x: Float[Array, " n"]
    y: Float[Array, " n"]  # what the other terms leave, which differs from fold to fold
    train: Float[Array, " n"]
    test: Float[Array, " n"]


def _pooled_landscape(shape: Shape, trial: Trial, folds: _Fold, exponent: Array) -> Landscape:
    def of(fold: _Fold) -> Landscape:
        rows = fold.train[None], fold.test[None], trial.train_rows, trial.test_rows
        return shape._landscape(Trial(fold.design, fold.x, fold.y, *rows, exponent))

    def totals(Ls: Array, direction: Array, blocks: Blocks | None) -> tuple[Array, Array]:
        losses, statuses = over_folds(lambda fold: of(fold).totals(Ls, direction, blocks), folds)
        return losses.sum(axis=0), worst(statuses)

    def pieces(direction: Array) -> Pieces:
        each = over_folds(lambda fold: of(fold).pieces(direction), folds)  # type: ignore[misc]
        kinks = Kinks(*(a.ravel() for a in each.kinks))
        return Pieces(each.slope.sum(), each.curvature.sum(), take(kinks, argsort(-kinks.L)))

    first = of(jax.tree.map(lambda a: a[0], folds))
    if len(folds.y) == 1:
        return first
    return first._replace(
        weights=folds.test.sum(axis=0), totals=totals, pieces=first.pieces and pieces
    )


class _Round(NamedTuple):
    number: Int[Array, ""]
    finished: Array
    fits: Backfit  # one for each fold
    choice: Choice  # one for each term


def choose_by_terms(
    terms: Terms, trial: Trial, choose: Callable[[Landscape], Choice], sweeps: int
) -> Choice:
    """Search one term's L at a time, over its whole range, on what the other terms leave.

    The arrays of `terms` have a leading axis of folds. Between rounds the terms are backfitted.
    """
    groups, dtype = terms.groups, trial.y.dtype
    problems = over_folds(
        lambda terms, train: Problem.of(terms, trial.y, train, trial.train_rows), terms, trial.train
    )
    cold = over_folds(Problem.cold, problems)

    def choose_one(shape: Shape, residual: Array, term: tuple) -> tuple[Array, tuple]:
        (design, x, smoothers, starts), values, exponent = term
        partial = residual + values
        folds = _Fold(design, x, partial, trial.train, trial.test)
        choice = choose(_pooled_landscape(shape, trial, folds, exponent))

        def refit(smoother: PyTree, start: PyTree, y: Array) -> tuple[PyTree, Array]:
            solution, values = shape._smooth(smoother, start, y, choice.L, choice.direction)
            return solution.curve, values

        curves, values = over_folds(refit, smoothers, starts, partial)
        return partial - values, (choice, curves, values)

    # The loop goes under `jit` so that finding the form of its result costs no second trace.
    @jax.jit
    def choose_each(fits: Backfit) -> tuple[Choice, Backfit]:
        residual, results = problems.y - row_total(_swapped(fits.values)), []
        by_term = _swapped((terms.designs, terms.x, problems.smoothers, fits.curves))
        shared = groups.split((_swapped(fits.values), trial.exponent))
        for shape, own, rest in zip(groups.shapes, zip(*by_term, strict=True), shared, strict=True):
            residual, result = lax.scan(
                functools.partial(choose_one, shape), residual, (own, *rest)
            )
            results.append(result)
        choices, curves, values = zip(*results, strict=True)
        fits = fits._replace(curves=_swapped(curves), values=_swapped(groups.join(values)))
        return groups.join(choices), fits

    def advance(state: _Round) -> _Round:
        choice, fits = choose_each(state.fits)
        moved = total(trial.train[:, None] * (fits.values - state.fits.values) ** 2)
        error = over_folds(Problem.loss, problems, fits.values).sum()
        # The first round only replaces the sketch, however little that moves the fit.
        settled = (state.number > 0) & ~(moved > _SETTLED * error)
        finished = settled | (state.number + 1 == _MOST_ROUNDS)
        # The last backfit starts cold, so that the loss is that of the very fit that `solve` gives.
        starts, stop = jax.tree.map(
            lambda last, other: jnp.where(finished, last, other),
            (cold, Stop.exact(dtype, sweeps)),
            (fits, Stop.rough(dtype, 1e-3)),
        )
        fits = over_folds(
            lambda problem, start: backfit(problem, choice.L, choice.direction, start, stop),
            problems,
            starts,
        )
        return _Round(state.number + 1, finished, fits, choice)

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(choose_each, cold)[0])
    start = _Round(jnp.int32(0), jnp.array(False), cold, nothing)
    *_, fits, choice = lax.while_loop(lambda state: ~state.finished, advance, start)
    loss = jnp.average((problems.y - row_total(_swapped(fits.values))) ** 2, weights=trial.test)
    return choice._replace(loss=loss, status=worst(choice.status, fits.status))


def _swapped(arrays: PyTree) -> PyTree:
    """From folds first to terms first, and back."""
    return jax.tree.map(lambda a: jnp.swapaxes(a, 0, 1), arrays)


class _Best(NamedTuple):
    tries: Int[Array, ""]
    idle: Int[Array, ""]  # tries since the last that was better
    direction: Int[Array, " d"]
    loss: Float[Array, ""]
    fit: Backfit


def best_directions(problem: Problem, L: Float[Array, " d"]) -> Int[Array, " d"]:
    """The directions of least training loss; among many, those that no one reversal improves.

    Each try is a whole backfit: with the other terms held still, a wrong direction often wins,
    as they have bent to make up for it.
    """
    options = {
        column: shape.directions
        for shape, columns in zip(problem.groups.shapes, problem.groups.columns, strict=True)
        for column in columns
    }
    first = jnp.array([options[j][0] for j in range(len(L))], jnp.int32)
    free = [j for j in range(len(L)) if len(options[j]) > 1]
    if not free:
        return first
    exhaustive = len(free) <= _EXHAUSTIVE
    if exhaustive:
        patterns = (np.arange(2 ** len(free))[:, None] >> np.arange(len(free))) & 1
        most = patience = len(patterns)
    else:
        patterns, most, patience = np.eye(len(free), dtype=int), _MOST_ROUNDS * len(free), len(free)
    signs = np.ones((len(patterns), len(L)), np.int32)
    signs[:, free] = 1 - 2 * patterns

    problem, L = lax.stop_gradient((problem, L))
    stop = Stop.rough(L.dtype, 1e-5)
    # Neither rounding nor an early stop may decide a direction.
    share = 32 * jnp.finfo(L.dtype).eps + stop.tolerance / 100
    floor = (10 * stop.tolerance) ** 2 * jnp.sum(problem.weights * problem.y**2)

    def attempt(best: _Best) -> _Best:
        reversal = at(jnp.asarray(signs), best.tries % len(signs))
        direction = (first if exhaustive else best.direction) * reversal
        direction = jnp.where(best.tries == 0, first, direction)
        fit = backfit(problem, L, direction, best.fit, stop)
        loss = problem.loss(fit.values)
        better = loss + floor < (1 - share) * best.loss
        found = _Best(best.tries + 1, jnp.int32(0), direction, loss, fit)
        kept = best._replace(tries=best.tries + 1, idle=best.idle + 1)
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), found, kept)

    start = _Best(jnp.int32(0), jnp.int32(0), first, jnp.array(jnp.inf, L.dtype), problem.cold())
    return lax.while_loop(
        lambda b: (b.tries < most) & (b.idle < patience), attempt, start
    ).direction
