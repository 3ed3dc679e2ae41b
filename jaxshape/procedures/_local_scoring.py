"""Any least-squares procedure under another loss, by local scoring (Hastie and Tibshirani, 1986).

The procedure is applied whole, with its own choice of L, to the working problem at the last fit,
until the fit settles. That serves those which are not the optimum of a loss over a cone: penalised
terms, `Auto`, and the default search of a sum. Its candidates are fitted to the working problem,
but on held-out rows they compete by the loss itself, as `losses/_scoring.py` describes.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.floats import times_two_to
from jaxshape._base.sums import total
from jaxshape._base.units import Wide
from jaxshape._compile.placement import is_eager
from jaxshape._compile.sharding import shardable
from jaxshape._compile.staging import quick_jit
from jaxshape._io.status import Status, failed, flag, worst
from jaxshape.inputs._data import Sample
from jaxshape.losses._loss import LinearTails, rescaled, weighted_losses
from jaxshape.losses._objective import Objective
from jaxshape.losses._order_statistics import typical_size
from jaxshape.losses._quantile import Quantile
from jaxshape.losses._scoring import Scoring
from jaxshape.procedures._assembly import with_objective
from jaxshape.procedures._procedure import Procedure, procedure
from jaxshape.procedures._standard import Standard
from jaxshape.procedures._standard_loss import rough_residual
from jaxshape.procedures._working_response import Working, noise_scale, working_problem
from jaxshape.results._fit import Fit, Selection
from jaxshape.results._prediction import bare, predictor_at_rows
from jaxshape.shapes.protocols._shape import Shape

# A *move* is the mean square by which a round changes the fit, over the variance of the noise.
# With L given, the rounds converge. They end at this move, or after so many.
_CONVERGED, _MOST_ROUNDS = 1e-9, 30
# A choice of L can go back and forth for ever, so there they end once the next move would be far
# below the fit's own error: at a move of this size, or this number over the rows, or after so many.
_SMALL, _FEW_COEFFICIENTS, _MOST_SEARCHES = 0.01, 10, 10
# A last move above this is a failure of a search.
_UNSETTLED = 1
# The scale of the noise comes from the residuals of the first rounds alone.
_RESCALINGS = 2
# The first responses are within so many typical residuals of a rough fit.
_FIRST_REACH = 5
# Noise is taken to be at least this share of the spread of the responses.
_LEAST_NOISE = 1e-3


class _Round(NamedTuple):
    number: Int[Array, ""]
    predictor: Float[Array, " n"]  # in standard units, as all of these are
    scale: Float[Array, " n"]  # of the noise
    problem: Working  # the next to be fitted
    y: Wide  # its responses, in the user's units
    going: Bool[Array, ""]
    move: Float[Array, ""]  # the last one's mean square, as a share of the noise's variance
    scoring: Scoring  # of the next problem
    scored: tuple[Float[Array, ""], Float[Array, ""]]  # the last problem's `base` and `rate`


@procedure
class LocalScoring(Procedure):
    inner: Procedure  # under squared error

    def __call__(self, sample: Sample, shape: Shape) -> Fit:
        if not is_eager(sample, self):
            return _in_one_program(self.inner, sample, shape)
        # An eager call shares most of its compiled programs with least-squares fits.
        rows, state = _start(sample, shape)
        while True:
            state, fit = _one_round(self.inner, sample, shape, rows, state)
            if not state.going:
                return _finish(rows, state, fit, shifts=self.inner.scores_are_losses)


@jax.jit
@shardable
def _in_one_program(inner: Procedure, sample: Sample, shape: Shape) -> Fit:
    rows, first = _start(sample, shape)

    def advance(carry: tuple[_Round, Any]) -> tuple[_Round, Fit]:
        return _one_round(inner, sample, shape, rows, carry[0])

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(advance, (first, None))[1])
    state, fit = lax.while_loop(lambda carry: carry[0].going, advance, (first, blank))
    return _finish(rows, state, fit, shifts=inner.scores_are_losses)


def _one_round(
    inner: Procedure, sample: Sample, shape: Shape, rows: Standard, state: _Round
) -> tuple[_Round, Fit]:
    working = sample._replace(y=state.y, weights=state.problem.weights, loss=None, mass=None)
    fit = inner(working._replace(scoring=state.scoring) if inner.holds_out else working, shape)
    return _advance(rows, state, _essentials(fit)), fit


def _essentials(fit: Fit) -> Fit:
    """The curve, and whether its L was searched. Nothing else may cause a compilation."""
    return dataclasses.replace(bare(fit), selection=fit.selection and ())  # type: ignore[arg-type]


def _scoring(rows: Standard, problem: Working, predictor: Array) -> Scoring:
    """For the problem that stands in for the loss near this predictor."""
    objective, (responses, weights, curvature) = _objective(rows), problem
    error = total(weights * (responses - predictor) ** 2) / total(weights)
    loss = total(weighted_losses(objective, rows.y, predictor, rows.weights)) / total(rows.weights)
    line = loss - curvature / 2 * error, curvature / 2
    return Scoring(objective, rows.y, responses, rows.weights, *line, rows.y_unit.exponent)


def _in_user_units(rows: Standard, responses: Array) -> Wide:
    change = times_two_to(responses, rows.y_unit.exponent)
    rounded = lax.optimization_barrier(rows.y_unit.origin + change)
    rest = change - (rounded - rows.y_unit.origin)
    return Wide(rounded, rest if rest.dtype == jnp.float32 else None)


def _objective(rows: Standard) -> Objective:
    assert isinstance(rows.loss, Objective)
    return rows.loss


@quick_jit
@shardable
def _start(sample: Sample, shape: Shape) -> tuple[Standard, _Round]:
    rows = Standard.of(sample, shape)
    objective, zero = _objective(rows), jnp.zeros((), rows.y.dtype)
    guess, scale = objective.guess(rows.y), jnp.ones_like(rows.y)
    if isinstance(objective.loss, LinearTails):
        # Each round moves a row by a bounded step, so the first fit must not chase outliers.
        residual, inflation = rough_residual(rows.x, rows.y, rows.weights)
        far = _FIRST_REACH * inflation * typical_size(residual, rows.weights)
        guess = objective.within_reach(rows.y) - residual + jnp.clip(residual, -far, far)
        problem = Working(guess, rows.weights, zero)
    else:
        problem = working_problem(objective, rows.y, rows.weights, guess, scale)
    y = _in_user_units(rows, problem.responses)
    # The first guess follows y itself, so the loss is far from quadratic there. Squares will do.
    scoring = _scoring(rows, problem, guess)._replace(rate=zero)
    first = jnp.int32(0), guess, scale, problem, y, jnp.array(True)
    return rows, _Round(*first, zero, scoring, (zero, zero))


@quick_jit
@shardable
def _advance(rows: Standard, last: _Round, fit: Fit) -> _Round:
    objective, (responses, weights, _) = _objective(rows), last.problem
    fitted = times_two_to(predictor_at_rows(fit, rows.x, rows.y_unit.origin), -rows.y_unit.exponent)
    predictor = jnp.where(failed(fit.status), last.predictor, fitted)
    if objective.is_limited:
        predictor = jnp.clip(predictor, *objective.bracket)
    shares, number = weights / total(weights), last.number + 1
    error = total(shares * (responses - fitted) ** 2)
    noise = error + (_LEAST_NOISE * objective.spread) ** 2
    move = total(shares * (predictor - last.predictor) ** 2) / noise
    going = _goes_on(rows, number, move, searched=fit.selection is not None)
    if isinstance(objective.loss, Quantile):
        # Where few rows fix a quantile, whole steps go back and forth across it.
        predictor = jnp.where(number > _RESCALINGS, (predictor + last.predictor) / 2, predictor)
    # A scale that followed every fit's residuals would give up on a region that one fit had missed.
    scale = noise_scale(objective, rows.x, rows.y, rows.weights, predictor)
    scale = jnp.where(number <= _RESCALINGS, scale, last.scale)
    problem = working_problem(objective, rows.y, rows.weights, predictor, scale)
    y, going = _in_user_units(rows, problem.responses), going & ~failed(rows.status)
    scoring, scored = _scoring(rows, problem, predictor), (last.scoring.base, last.scoring.rate)
    return _Round(number, predictor, scale, problem, y, going, move, scoring, scored)


def _goes_on(rows: Standard, number: Array, move: Array, *, searched: bool) -> Bool[Array, ""]:
    if not searched:
        return (number < 2) | ((move > _CONVERGED) & (number < _MOST_ROUNDS))
    # Newton's method squares a small move. With linear tails, a round only shrinks it.
    small = 0 if isinstance(_objective(rows).loss, LinearTails) else _SMALL
    enough = jnp.clip(_FEW_COEFFICIENTS / rows.count, small, _UNSETTLED / 4)
    return (number < 2) | ((move > enough) & (number < _MOST_SEARCHES))


@functools.partial(jax.jit, static_argnames="shifts")
@shardable
def _finish(rows: Standard, state: _Round, fit: Fit, *, shifts: bool) -> Fit:
    selection, exponent = fit.selection, rows.y_unit.exponent
    allowed = _FEW_COEFFICIENTS / rows.count if selection is None else _UNSETTLED
    status = worst(fit.status, rows.status, flag(state.move > allowed, Status.NOT_CONVERGED))

    def as_losses(errors: Array, base: Array | float) -> Array:
        losses = base + state.scored[1] * times_two_to(errors, -2 * exponent)
        return rescaled(rows.loss, losses, exponent)

    if selection is not None:
        base = state.scored[0] + _objective(rows).left_out(rows.y, rows.weights)
        scores = as_losses(selection.scores, base if shifts else 0)
        selection = Selection(as_losses(selection.loss, base), selection.candidates, scores)
    L, selection = jax.tree.map(lambda a: jnp.where(failed(status), jnp.nan, a), (fit.L, selection))
    return with_objective(dataclasses.replace(fit, L=L, status=status, selection=selection), rows)
