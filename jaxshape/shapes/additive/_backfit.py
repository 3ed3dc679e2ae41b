"""Least squares over a sum of cones: refit each term to what the others leave, until none moves.

Plain sweeps crawl when columns are correlated. Nesterov's momentum takes about the square root of
their number, but is stable only if a sweep is symmetric, so sweeps go there and back.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxshape._base.mapping import over_columns, with_row
from jaxshape._base.scans import maxima
from jaxshape._base.sums import row_total, total
from jaxshape._compile.dispatch import by_platform
from jaxshape._compile.scalar import at
from jaxshape._io.status import Status, flag, worst
from jaxshape.losses._loss import Loss
from jaxshape.shapes.additive._ridge_start import ridge_start
from jaxshape.shapes.additive._terms import Grouped, Groups, Terms
from jaxshape.shapes.protocols._term import smooth, smoother_of

State = TypeVar("State")

# Most problems are solved within this many sweeps, and sooner if those go one way only.
_ONE_WAY_SWEEPS = 48


class Problem(NamedTuple):
    """What stays the same for every L and direction."""

    groups: Groups
    smoothers: Grouped  # from `Term.smoother`
    mean: Float[Array, ""]
    y: Float[Array, " n"]  # less its mean
    weights: Float[Array, " n"]
    start: Float[Array, "d n"]  # a rough fit
    loss: Loss

    @classmethod
    def of(
        cls, terms: Terms, y: Array, weights: Array, loss: Loss, most: int | None = None
    ) -> Self:
        """At most `most` rows have positive weight."""
        smoothers = terms.groups.map(
            lambda shape, design, x: smoother_of(shape, design, x, weights, most),
            terms.designs,
            terms.x,
        )
        mean = jnp.average(y, weights=weights)
        rough = ridge_start(*lax.stop_gradient((terms.groups.join(terms.x), y - mean, weights)))
        return cls(terms.groups, smoothers, mean, y - mean, weights, rough, loss)

    def cold(self) -> "Backfit":
        """The start that depends on the data alone."""

        def curves(problem: Problem) -> Grouped:
            y, one = problem.y, jnp.int32(1)
            return self.groups.map(
                lambda shape, smoother: smooth(shape, smoother, None, y, y[0], one)[0].curve,
                problem.smoothers,
            )

        blanks = jax.tree.map(jnp.zeros_like, jax.eval_shape(curves, self))
        return Backfit(blanks, self.start, jnp.int32(Status.OK))

    def training_loss(self, values: Float[Array, "d n"]) -> Float[Array, ""]:
        """The weighted sum over the rows, given each term's values at them."""
        return total(self.weights * self.loss.value(self.y, row_total(values)))

    def constant_loss(self) -> Float[Array, ""]:
        """The same for the mean alone, which gives tolerances their scale."""
        return self.training_loss(jnp.zeros_like(self.y)[None])


class Backfit(NamedTuple):
    curves: Grouped
    values: Float[Array, "d n"]  # each curve at every row, weightless ones too
    status: Int[Array, ""]


class Stop(NamedTuple):
    """When to stop sweeping."""

    tolerance: Float[Array, ""]  # on the largest move in a sweep, as a share of the largest value
    sweeps: Int[Array, ""]

    @classmethod
    def exact(cls, dtype: np.dtype, sweeps: int) -> Self:
        return cls(jnp.asarray(jnp.finfo(dtype).eps ** 0.8, dtype), jnp.int32(sweeps))

    @classmethod
    def rough(cls, dtype: np.dtype, tolerance: float) -> Self:
        """For a fit that only guides a search, and whose status is ignored."""
        return cls(jnp.asarray(tolerance, dtype), jnp.int32(200))


def sweep(
    refit: Callable[[State, Array, Array], tuple[State, Array]],
    state: State,
    y: Float[Array, "*n"],
    values: Float[Array, "d *n"],
    route: Callable[[Array], Array],
    steps: ArrayLike,
) -> tuple[State, Float[Array, "d *n"]]:
    """Refit the terms `route(0), ..., route(steps - 1)`, each to what the others leave of y.

    `refit(state, term, target)` gives the next state, and the term's new values.
    """

    def visit(step: Array, carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        (state, values, residual), term = carry, route(step)
        target = residual + at(values, term)
        state, own = refit(state, term, target)
        return state, with_row(values, term, own), target - own

    return lax.fori_loop(np.int32(0), steps, visit, (state, values, y - row_total(values)))[:2]


def sweep_once(
    problem: Problem, L: Array, direction: Array, fit: Backfit, there_and_back: Array
) -> Backfit:
    groups = problem.groups
    columns = [column for own in groups.columns for column in own]
    kinds = groups.join([jnp.full(len(own), g, jnp.int32) for g, own in enumerate(groups.columns)])

    def refit(state: tuple[Grouped, Array], column: Array, target: Array) -> tuple[Any, Array]:
        curves, (kind, slot) = state[0], at((kinds, jnp.asarray(groups.slots)), column)

        def in_group(g: int) -> tuple[Any, Array]:
            smoother, start = at((problem.smoothers[g], curves[g]), slot)
            (curve, status), values = smooth(
                groups.shapes[g], smoother, start, target, *at((L, direction), column)
            )
            changed = (*curves[:g], with_row(curves[g], slot, curve), *curves[g + 1 :])
            return (changed, worst(state[1], status)), values

        return lax.switch(kind, [functools.partial(in_group, g) for g in range(len(curves))])

    def route(step: Array) -> Array:
        return at(jnp.array(columns, jnp.int32), jnp.minimum(step, back - step))

    # The first column is left out of the way back: the next sweep starts with it.
    back = 2 * groups.count - 2
    steps = jnp.where(there_and_back, jnp.maximum(back, 1), groups.count).astype(jnp.int32)
    start = fit.curves, jnp.int32(Status.OK)
    (curves, status), values = sweep(refit, start, problem.y, fit.values, route, steps)
    return Backfit(curves, values, status)


class _Progress(NamedTuple):
    fit: Backfit
    ahead: Float[Array, "d n"]  # the values, carried on by momentum: where the next sweep starts
    loss: Float[Array, ""]
    streak: Float[Array, ""]  # sweeps since the momentum was last dropped
    sweeps: Int[Array, ""]
    moving: Array


@jax.jit
def _iterate(problem: Problem, L: Array, direction: Array, start: Backfit, stop: Stop) -> Backfit:
    weights, used = problem.weights, problem.weights > 0
    size_of_y = jnp.max(jnp.where(used, jnp.abs(problem.y), 0))
    slack = stop.tolerance * problem.constant_loss()
    if any(getattr(shape, "role_of_L", "") == "penalty" for shape in problem.groups.shapes):
        # The loss leaves out the penalties, so its rise is no sign of an overshoot.
        slack += jnp.inf

    def measure(new: Array, ahead: Array, old: Array) -> tuple[Array, ...]:
        """A term's largest move and value, and how far the move agrees with its whole stride."""
        move, zeros = new - ahead, (np.zeros((), new.dtype),) * 3
        terms = *(jnp.where(used, jnp.abs(a), 0) for a in (move, new)), weights * move * (new - old)
        # One reduction compiles to one kernel, and makes one pass.
        return lax.reduce(
            terms, zeros, lambda a, b: (lax.max(a[0], b[0]), lax.max(a[1], b[1]), a[2] + b[2]), (0,)
        )

    def advance(state: _Progress) -> _Progress:
        origin = state.fit._replace(values=state.ahead)
        fit = sweep_once(problem, L, direction, origin, state.sweeps >= _ONE_WAY_SWEEPS)
        moves, sizes, turns = over_columns(measure, fit.values, state.ahead, state.fit.values)
        # The problem is convex and its constraints are separate, so a sweep that moves no term
        # has met the optimality conditions. A small change in the loss would prove nothing.
        moved, size = maxima(moves, sizes)
        moving = moved > stop.tolerance * jnp.maximum(size, size_of_y)
        loss = problem.training_loss(fit.values)
        overshot = (turns.sum() < 0) | (loss > state.loss + slack)
        streak = jnp.where(overshot, 0, state.streak)
        momentum = streak / (streak + 3)
        ahead = over_columns(
            lambda new, old: new + momentum * (new - old), fit.values, state.fit.values
        )
        return _Progress(fit, ahead, loss, streak + 1, state.sweeps + 1, moving)

    zero = jnp.zeros_like(slack)
    state = _Progress(start, start.values, zero + jnp.inf, zero, jnp.int32(0), jnp.array(True))
    state = lax.while_loop(lambda s: s.moving & (s.sweeps < stop.sweeps), advance, state)
    return state.fit._replace(
        status=worst(state.fit.status, flag(state.moving, Status.NOT_CONVERGED))
    )


# (problem, L, direction, start, stop). On a CPU, no member of a batch waits for the slowest.
backfit = by_platform(_iterate, _iterate, scalar=False)
