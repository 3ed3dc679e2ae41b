"""Fisher scoring: refit a working least squares at the last fit, until that settles.

A *search* is a round in which the fit may choose its own L. Choices can go back and forth for ever,
so searches end once a round moves the fit by less than its own error. Rounds at a fixed L converge
to the optimum of the loss. This is the performance iteration of Gu (1992).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.floats import largest_size, times_two_to
from jaxshape._base.sums import total
from jaxshape._compile.staging import minor_stage, stage
from jaxshape._io.status import Status, failed, flag, worst
from jaxshape._solvers.marginal_likelihood import Noise
from jaxshape.losses._loss import Likelihood, LinearTails, rescaled, weighted_losses
from jaxshape.losses._objective import Objective
from jaxshape.losses._order_statistics import typical_size
from jaxshape.losses._quantile import Quantile
from jaxshape.losses._scoring import Scoring
from jaxshape.procedures._assembly import with_objective
from jaxshape.procedures._standard import Standard
from jaxshape.procedures._standard_loss import rough_residual
from jaxshape.procedures.other_losses._working_response import Working, noise_scale, working_problem
from jaxshape.results._fit import Fit
from jaxshape.results._record import Selection

State = TypeVar("State")

# A *move* is the mean square by which a round changes the fit, over the variance of the noise.
# Rounds at a fixed L end at this move. All rounds end after so many.
_CONVERGED, _MOST_ROUNDS = 1e-9, 40
# Searches end at a move of this size, or of this number over the rows, or after so many.
_SMALL, _FEW_COEFFICIENTS, _MOST_SEARCHES = 0.01, 10, 10
# A last move above this is a failure of a search.
_UNSETTLED = 1
# The scale of the noise comes from the residuals of the first rounds alone.
_RESCALINGS = 2
# The first responses are within so many typical residuals of a rough fit.
_FIRST_REACH = 5
# Noise is taken to be at least this share of the spread of the responses.
_LEAST_NOISE = 1e-3
# Where no optimum is finite, the last round still moves some log odds or log rate by this much.
_RUNAWAY = 0.05
# The shares of a step that are tried, from the longest down.
_LENGTHS = 2.0 ** -np.array([0, 1, 2, 4, 7, 11])


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Rounds:
    """Which kinds of round a fit has. With both they take turns, and a fixed L has the last.

    The working problem of a loss with linear tails is smoothed, so it has no optimum to reach.
    There, rounds at a fixed L only end searches that have not settled.
    """

    searches: bool
    at_fixed_L: bool


class Round(NamedTuple):
    """A least squares to be fitted, in standard units; and what led to it."""

    responses: Float[Array, " n"]
    weights: Float[Array, " n"]  # of which the largest is one
    noise: Noise
    scoring: Scoring
    is_search: Bool[Array, ""]
    predictor: Float[Array, " n"]  # near which it stands in for the loss
    scale: Float[Array, " n"]  # from `noise_scale`
    move: Float[Array, ""]  # that of the last round
    step: Float[Array, ""]  # its root mean square; under a likelihood, not over the noise's
    drift: Float[Array, ""]  # the most by which the last round moved any row
    number: Int[Array, ""]
    searches_left: Int[Array, ""]
    is_needed: Bool[Array, ""]

    def with_its_loss(self, rows: Standard) -> Standard:
        """The rows, with whatever their loss has estimated by this round."""
        return rows._replace(loss=self.scoring.objective)


class Fitted(NamedTuple):
    """What a round's least squares gives."""

    predictor: Float[Array, " n"]
    leverage: Float[Array, ""]  # the effective number of coefficients, over the number of rows


def fisher_scoring(
    rows: Standard,
    rounds: Rounds,
    refit: Callable[[State, Round], tuple[State, Fitted]],
    start: Callable[[Round], State],
) -> tuple[State, Round]:
    """The last state; and the round that gave it, with its own move."""

    def advance(carry: tuple[State, Round, Round]) -> tuple[State, Round, Round]:
        state, _, this = carry
        state, fitted = refit(state, this)
        return state, this, _next_round(rows, rounds, this, fitted)

    first = _first_round(rows, rounds)
    carry = start(first), first, first
    state, last, after = lax.while_loop(lambda carry: carry[2].is_needed, advance, carry)
    return state, last._replace(move=after.move, drift=after.drift)


def _objective(rows: Standard) -> Objective:
    assert isinstance(rows.loss, Objective)
    return rows.loss


def _posed(
    rows: Standard, problem: Working, predictor: Array
) -> tuple[Array, Array, Noise, Scoring]:
    objective, (responses, weights, curvature) = _objective(rows), problem
    error = total(weights * (responses - predictor) ** 2) / total(weights)
    loss = total(weighted_losses(objective, rows.y, predictor, rows.weights)) / total(rows.weights)
    line = loss - curvature / 2 * error, curvature / 2
    scoring = Scoring(objective, rows.y, responses, rows.weights, *line, jnp.int32(0))
    noise = Noise(*objective.dispersions).of_mean(total(rows.weights) * weights.max())
    return responses, weights / weights.max(), noise, scoring


@stage
def _first_round(rows: Standard, rounds: Rounds) -> Round:
    objective, zero = _objective(rows), jnp.zeros((), rows.y.dtype)
    guess, scale = objective.guess(rows.y), jnp.ones_like(rows.y)
    if isinstance(objective.loss, LinearTails):
        # Each round moves a row by a bounded step, so the first fit must not chase outliers.
        residual, inflation = rough_residual(rows.x, rows.y, rows.weights)
        far = _FIRST_REACH * inflation * typical_size(residual, rows.weights)
        guess = objective.within_reach(rows.y) - residual + jnp.clip(residual, -far, far)
        problem = Working(guess, rows.weights, zero)
    else:
        problem = working_problem(objective, rows.y, rows.weights, guess, scale, zero)
    responses, weights, noise, scoring = _posed(rows, problem, guess)
    return Round(
        responses,
        weights,
        noise,
        # The guess follows y itself, so the loss is far from quadratic there. Squares will do.
        scoring._replace(rate=zero),
        is_search=jnp.array(rounds.searches),
        predictor=guess,
        scale=scale,
        move=zero + 1,
        step=zero + 1,
        drift=zero + 1,
        number=jnp.int32(1),
        searches_left=jnp.int32(_MOST_SEARCHES * rounds.searches),
        is_needed=jnp.array(True),
    )


@stage
def _next_round(rows: Standard, rounds: Rounds, last: Round, found: Fitted) -> Round:
    rows = last.with_its_loss(rows)
    objective, mass, fitted = _objective(rows), total(last.weights), found.predictor
    error = total(last.weights * (last.responses - fitted) ** 2)
    variance = jnp.maximum(error, rows.count * last.noise.least) / mass
    change = total(last.weights * (fitted - last.predictor) ** 2) / mass
    move = change / (variance + (_LEAST_NOISE * objective.spread) ** 2)

    # Newton's method squares a small move. With linear tails, a round only shrinks it.
    is_smoothed = isinstance(objective.loss, LinearTails)
    small = 0 if is_smoothed else _SMALL
    enough, is_first = (
        jnp.clip(_FEW_COEFFICIENTS / rows.count, small, _UNSETTLED / 4),
        last.number == 1,
    )
    left = jnp.where(is_first | (move > enough), last.searches_left - 1, 0)
    left = jnp.where(last.is_search, left, last.searches_left)
    converged = enough if is_smoothed and rounds.searches else _CONVERGED
    # Log odds and log rates have no units. Their change does not depend on how rows are grouped.
    size = change if isinstance(objective.loss, Likelihood) else move
    unconverged = rounds.at_fixed_L & (is_first | (size > converged))

    predictor = last.predictor + _length(rows, last, fitted) * (fitted - last.predictor)
    # A scale that followed every fit's residuals would give up on a region that one fit had missed.
    scale = noise_scale(objective, rows.x, rows.y, rows.weights, predictor)
    scale = jnp.where(last.number <= _RESCALINGS, scale, last.scale)
    objective = objective.refined(rows.y, rows.weights, predictor, found.leverage)
    problem = working_problem(objective, rows.y, rows.weights, predictor, scale, found.leverage)
    return Round(
        *_posed(rows._replace(loss=objective), problem, predictor),
        is_search=(left > 0) & ~(last.is_search & (rounds.at_fixed_L and not is_smoothed)),
        predictor=predictor,
        scale=scale,
        move=move,
        step=jnp.sqrt(size),
        drift=largest_size(jnp.where(rows.used, fitted - last.predictor, 0)),
        number=last.number + 1,
        searches_left=left,
        is_needed=((left > 0) | unconverged) & (last.number < _MOST_ROUNDS) & ~failed(rows.status),
    )


def _length(rows: Standard, last: Round, fitted: Array) -> Array | float:
    """The share of a round's step to take."""
    loss, step = _objective(rows).loss, fitted - last.predictor
    if isinstance(loss, Quantile):
        # Where few rows fix a quantile, whole steps go back and forth across it.
        return jnp.where(last.number > _RESCALINGS, 0.5, 1).astype(step.dtype)
    if isinstance(loss, LinearTails):
        return 1

    def slope(length: Array) -> Array:
        own = loss.derivatives(rows.y, last.predictor + length * step)[0]
        return total(jnp.where(rows.weights > 0, rows.weights * own * step, 0)) / total(
            rows.weights
        )

    # The step overshoots if the loss's slope along it grows twice as much as the parabola's does.
    # That needs no knowledge of the penalty.
    lengths = jnp.asarray(np.append(_LENGTHS, 0), step.dtype)
    slopes = lax.map(slope, lengths)
    expected = 2 * last.scoring.rate * total(last.weights * step**2) / total(last.weights)
    sound = (slopes - slopes[-1] <= 2 * expected) | (last.number == 1)
    return jnp.max(jnp.where(sound, lengths, lengths[-2]).at[-1].set(0))


@minor_stage
def within_limits(rows: Standard, last: Round) -> Round:
    """If no optimum is finite, the least squares at the limits. Beyond them rows have no weight."""
    rows = last.with_its_loss(rows)
    objective, zero = _objective(rows), jnp.zeros((), rows.y.dtype)
    if not objective.is_limited:
        return last
    held = jnp.clip(last.predictor, *objective.limits)
    held = jnp.where(last.drift < _RUNAWAY, last.predictor, held)
    problem = working_problem(objective, rows.y, rows.weights, held, last.scale, zero)
    responses, weights, noise, _ = _posed(rows, problem, held)
    return last._replace(responses=responses, weights=weights, noise=noise, predictor=held)


def under_the_loss(
    rows: Standard, last: Round, fit: Fit, *, is_free: bool, shifts: bool = True
) -> Fit:
    """The fit of the last round, with its squared errors turned into losses.

    If it `is_free`, and the last round has moved no row, it is not held at the limits of the loss.
    `shifts` is False for scores that are differences of errors.
    """
    rows = last.with_its_loss(rows)
    selection, exponent = fit.selection, rows.y_unit.exponent
    allowed = jnp.where(last.is_search, _UNSETTLED, _FEW_COEFFICIENTS / rows.count)
    status = worst(fit.status, rows.status, flag(~(last.move <= allowed), Status.NOT_CONVERGED))

    def as_losses(errors: Array, base: Array | float) -> Array:
        losses = base + last.scoring.rate * times_two_to(errors, -2 * exponent)
        return rescaled(rows.loss, losses, exponent)

    if selection is not None:
        base = last.scoring.base + _objective(rows).left_out(rows.y, rows.weights)
        scores = as_losses(selection.scores, base if shifts else 0)
        selection = Selection(as_losses(selection.loss, base), selection.candidates, scores)
    L, selection = jax.tree.map(lambda a: jnp.where(failed(status), jnp.nan, a), (fit.L, selection))
    fit = dataclasses.replace(fit, L=L, status=status, selection=selection)
    return with_objective(fit, rows, is_free & (last.drift < _RUNAWAY))
