"""Any convex loss over any convex set, by damped Newton steps that are weighted projections.

A step projects the *working response* `z = predictor - slope / curvature`, with the curvatures as
weights. The projection's own optimality makes `curvature * (z - fit)` a feasible dual variable, so
each step comes with a duality gap, and needs no knowledge of the set.

The pinball loss has no curvature. It is smoothed to a hyperbola whose width shrinks as the steps
succeed, and the curvature is that of the primal-dual method of Chan, Golub and Mulet (1999). A
hyperbola lets a fit stray from a value that many rows share, so the last steps take the true
corner, as the alternating direction method of multipliers does.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxshape._base.floats import divide, from_limits, largest_size
from jaxshape._base.scans import select, take
from jaxshape._base.sums import total
from jaxshape.losses._objective import Objective
from jaxshape.losses._quantile import Quantile

State = TypeVar("State")

_MOST_STEPS = 200
# While the gap is above this a projection may be rough, and so cannot be the last.
ROUGH_GAP = 0.01
# The curvature is raised until the working response is within so many typical residuals.
_REACH = 64
# The lengths of step among which the line search interpolates.
_LENGTHS = np.array([1, 0.7, 0.5, 0.35, 2**-2, 2**-3, 2**-4, 2**-5, 2**-7, 2**-10, 2**-16, 0])
# After a step of at least this length the hyperbola's width shrinks by this factor.
_SUCCESS, _SHRINK = 0.2, 2.5
# The estimate of the dual variable goes at most this share of the way to its bound.
_TOWARD_BOUND = 0.8
_SHARP_STEPS = 3
# Where no optimum is finite, a step beyond the tolerance still moves some row by about one.
_RUNAWAY = 0.3


class Outcome(NamedTuple):
    converged: Bool[Array, ""]  # whether the relative duality gap is within the tolerance
    is_finite: Bool[Array, ""]  # whether every row's predictor has come to rest


class _Iterate(NamedTuple):
    steps: Int[Array, ""]
    problem: tuple[
        Float[Array, " n"], Float[Array, " n"]
    ]  # the latest working response and weights
    projection: PyTree
    predictor: Float[Array, " n"]
    gap: Float[Array, ""]  # of the latest projection, as a share of its loss
    width: Float[Array, ""]  # the hyperbola's
    side: Float[Array, " n"]  # the dual variable of the pinball loss, scaled to (-1, 1)
    drift: Float[Array, ""]  # the most by which the latest step moved a row
    last_steps: Int[Array, ""]  # those left to take once the gap is within the tolerance


class _Rows(NamedTuple):
    objective: Objective
    y: Float[Array, " n"]
    shares: Float[Array, " n"]

    def mean(self, terms: Array) -> Array:
        return total(jnp.where(self.shares > 0, self.shares * terms, 0))

    def distances(self, predictor: Array) -> tuple[Float[Array, ""], Float[Array, " n"]]:
        """The typical residual; and a scale for each row's step, which no outlier inflates."""
        objective, spread = self.objective, self.objective.spread
        size = jnp.abs(objective.within_reach(self.y) - predictor)
        least = spread * jnp.finfo(spread.dtype).eps ** 0.5
        typical = self.mean(jnp.minimum(size, spread)) + least
        return typical, typical + jnp.minimum(size, spread + jnp.abs(predictor - objective.centre))

    def model(self, state: _Iterate, predictor: Array) -> tuple[Array, Array]:
        """The slope and the curvature of the loss, or of the hyperbola."""
        loss, y = self.objective.loss, jnp.broadcast_to(self.y, predictor.shape)
        if not isinstance(loss, Quantile):
            return loss.derivatives(y, predictor)
        far = from_limits(y.dtype, lambda limits: limits.max**0.45)
        residual = jnp.clip(y - predictor, -far, far)
        inverse = lax.rsqrt(residual**2 + state.width**2)
        sine, side = residual * inverse, jnp.broadcast_to(state.side, y.shape)
        return 0.5 - loss.level - sine / 2, (1 - side * sine) * inverse / 2

    def bounded_model(self, state: _Iterate, predictor: Array) -> tuple[Array, Array]:
        """The same, with a curvature that keeps the working response within reach."""
        slope, curvature = self.model(state, predictor)
        size = jnp.abs(slope)
        if isinstance(self.objective.loss, Quantile):
            size += 0.01
        curvature = jnp.maximum(curvature, size / (_REACH * self.distances(predictor)[1]))
        # A row must keep some weight, or it would drop out of the projection's points.
        least = jnp.finfo(slope.dtype).eps * self.mean(curvature)
        return slope, jnp.maximum(
            curvature, least + from_limits(slope.dtype, lambda of: of.tiny**0.5)
        )

    def gap(self, state: _Iterate, fit: Array, dual: Array) -> Float[Array, ""]:
        """How far the loss of a projection can be above the least, as a share of that loss."""
        objective, (typical, near) = self.objective, self.distances(fit)
        loss, residual = objective.loss, jnp.clip(self.y - fit, -near, near)
        # Residuals count as at least this large, so that a perfect fit ends.
        least = jnp.finfo(fit.dtype).eps ** 0.25 * objective.spread
        if isinstance(loss, Quantile):
            # Where the curvature was raised, the dual variable may stray from its range.
            held = jnp.clip(dual, loss.level - 1, loss.level)
            values = loss.value(residual, jnp.zeros_like(residual))
            excess = values - held * residual + jnp.abs(dual - held) * typical
            size = self.mean(values) + least
        else:
            # The loss's conjugate is taken to second order. A user's loss has no natural zero, so
            # its size is that of a typical residual's.
            slope, curvature = self.bounded_model(state, fit)
            excess = (slope + dual) ** 2 / curvature / 2
            size = self.mean(jnp.abs(slope) * near + curvature * least**2)
            # Under separation the loss itself tends to zero.
            size += objective.is_limited * self.mean(self.shares)
        return divide(self.mean(excess), size)

    def length(self, state: _Iterate, move: Array, dual: Array) -> Float[Array, ""]:
        """The step along a move that minimises the loss plus the dual variable's linear term."""
        lengths = jnp.asarray(_LENGTHS, move.dtype)
        slopes = self.model(state, state.predictor[None] + lengths[:, None] * move[None])[0]
        terms = (self.shares * move)[None] * (slopes + dual[None])
        rates = jnp.where(self.shares[None] > 0, terms, 0).sum(axis=1)
        first = jnp.argmax(rates <= 0).astype(jnp.int32)
        (short, falling), (long, rising) = (take((lengths, rates), first - k) for k in (0, 1))
        share = divide(falling, falling - rising)
        return short + (long - short) * jnp.where(jnp.isnan(share), 0, share)


def minimise(
    objective: Objective,
    y: Float[Array, " n"],
    weights: Float[Array, " n"],
    project: Callable[[State, Array, Array, Array], tuple[State, Float[Array, " n"]]],
    blank: State,
    tolerance: Float[Array, ""],
    *,
    rough: bool,
) -> tuple[State, Outcome]:
    """The last projection, and how the search ended. A `rough` one ends at the tolerance.

    `project(last, z, weights, gap)` gives the next projection, and its predictor at every row. It
    may start from the last, which at first is `blank`, and be rough above `ROUGH_GAP`.
    """
    rows = _Rows(objective, y, weights / total(weights))
    level = objective.loss.level if isinstance(objective.loss, Quantile) else None

    def unfinished(state: _Iterate) -> Bool[Array, ""]:
        return (~(state.gap <= tolerance) | (state.last_steps > 0)) & (state.steps < _MOST_STEPS)

    def advance(state: _Iterate) -> _Iterate:
        first, (slope, curvature) = state.steps == 0, rows.bounded_model(state, state.predictor)
        # The first step is the plain projection of the guess.
        slope, curvature = jnp.where(first, 0, slope), jnp.where(first, 1, curvature)
        within = state.gap <= tolerance
        if level is not None:
            pull = level + (state.side - 1) / 2 + curvature * (y - state.predictor)
            slope = jnp.where(within, -jnp.clip(pull, level - 1, level), slope)
        z = jnp.where(weights > 0, state.predictor - slope / curvature, objective.centre)
        working = jnp.where(weights > 0, weights * curvature, 0)
        # Under `vmap` a finished member steps on, in vain. A solved problem holds up no other.
        problem = select(unfinished(state), (z, working / working.max()), state.problem)
        projection, fit = project(state.projection, *problem, state.gap)
        fit = jnp.where(weights > 0, fit, objective.centre)
        move = fit - state.predictor
        dual = -slope - curvature * move
        length = jnp.where(
            first | (within & (level is not None)), 1, rows.length(state, move, dual)
        )
        gap = jnp.where(first, 1, rows.gap(state, fit, dual))
        gap = jnp.where(state.gap > ROUGH_GAP, jnp.maximum(gap, 2 * tolerance), gap)
        predictor, width, side = state.predictor + length * move, state.width, state.side
        if level is not None:
            typical = rows.distances(predictor)[0]
            width = jnp.where(length > _SUCCESS, width / _SHRINK, width)
            width = jnp.where(first, typical / 2, jnp.maximum(width, tolerance * typical / 10))
            room = side - _TOWARD_BOUND * (1 + side), side + _TOWARD_BOUND * (1 - side)
            side = jnp.where(first, 0, jnp.clip(2 * (dual - level) + 1, *room))
        new = state._replace(
            steps=state.steps + 1,
            problem=problem,
            projection=projection,
            predictor=predictor,
            gap=gap,
            width=width,
            side=side,
            drift=largest_size(jnp.where(weights > 0, move, 0)),
        )
        # A step beyond the tolerance is kept only if it narrows the gap. Otherwise the search ends.
        spoilt = state._replace(last_steps=jnp.int32(1), drift=new.drift)
        new = select(within & ~(gap < state.gap), spoilt, new)
        return new._replace(last_steps=new.last_steps - within)

    guess, one = objective.guess(y), jnp.ones((), y.dtype)
    last_steps = jnp.int32(0 if rough else objective.is_limited if level is None else _SHARP_STEPS)
    start = _Iterate(
        jnp.int32(0), (guess, weights), blank, guess, one, one, jnp.zeros_like(y), one, last_steps
    )
    end = lax.while_loop(unfinished, advance, start)
    return end.projection, Outcome(end.gap <= tolerance, end.drift < _RUNAWAY)
