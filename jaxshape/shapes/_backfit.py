"""Least squares over a sum of cones: refit each term to what the others leave, until none moves.

Plain sweeps crawl when columns are correlated. Nesterov's momentum takes about the square root of
their number, but is stable only if a sweep is symmetric, so sweeps go there and back.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxshape._base.dispatch import by_platform
from jaxshape._base.scalar import at
from jaxshape._base.scans import maxima
from jaxshape._base.status import Status, flag, worst
from jaxshape._base.sums import row_total, total
from jaxshape.shapes._sketch import sketch
from jaxshape.shapes._terms import Grouped, Groups, Terms

# Most problems are solved within this many sweeps, and sooner if those go one way only.
_ONE_WAY_SWEEPS = 48


class Problem(NamedTuple):
    """What stays the same for every L and direction."""

    groups: Groups
    smoothers: Grouped  # from `Shape._smoother`
    mean: Float[Array, ""]
    y: Float[Array, " n"]  # less its mean
    weights: Float[Array, " n"]
    sketch: Float[Array, "d n"]

    @classmethod
    def of(cls, terms: Terms, y: Array, weights: Array, most: int | None = None) -> Self:
        """At most `most` rows have positive weight."""
        smoothers = terms.groups.map(
            lambda shape, design, x: shape._smoother(design, x, weights, most),
            terms.designs,
            terms.x,
        )
        mean = jnp.average(y, weights=weights)
        rough = sketch(*lax.stop_gradient((terms.groups.join(terms.x), y - mean, weights)))
        return cls(terms.groups, smoothers, mean, y - mean, weights, rough)

    def cold(self) -> "Backfit":
        """The start that depends on the data alone."""

        def curves(problem: Problem) -> Grouped:
            y, one = problem.y, jnp.int32(1)
            return self.groups.map(
                lambda shape, smoother: shape._smooth(smoother, None, y, y[0], one)[0].curve,
                problem.smoothers,
            )

        blanks = jax.tree.map(jnp.zeros_like, jax.eval_shape(curves, self))
        return Backfit(blanks, self.sketch, jnp.int32(Status.OK))

    def loss(self, values: Float[Array, "d n"]) -> Float[Array, ""]:
        return total(self.weights * (self.y - row_total(values)) ** 2)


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


def _sweep(
    problem: Problem, L: Array, direction: Array, fit: Backfit, there_and_back: Array
) -> Backfit:
    groups = problem.groups
    visits = [
        (group, slot, column)
        for group, columns in enumerate(groups.columns)
        for slot, column in enumerate(columns)
    ]
    # The first column is left out of the way back: the next sweep starts with it.
    route = jnp.array(visits + visits[-2:0:-1], jnp.int32)

    def visit(step: Array, carry: tuple[Backfit, Array]) -> tuple[Backfit, Array]:
        fit, residual = carry
        group, slot, column = at(route, step)
        partial = residual + at(fit.values, column)

        def refit(g: int) -> tuple[Grouped, Array, Array]:
            smoother, start = at((problem.smoothers[g], fit.curves[g]), slot)
            (curve, status), values = groups.shapes[g]._smooth(
                smoother, start, partial, *at((L, direction), column)
            )
            own = jax.tree.map(lambda a, new: _with_row(a, slot, new), fit.curves[g], curve)
            return (*fit.curves[:g], own, *fit.curves[g + 1 :]), values, worst(fit.status, status)

        branches = [lambda g=g: refit(g) for g in range(len(groups.shapes))]
        curves, values, status = lax.switch(group, branches)
        return Backfit(curves, _with_row(fit.values, column, values), status), partial - values

    steps = jnp.where(there_and_back, jnp.int32(len(route)), jnp.int32(len(visits)))
    start = fit._replace(status=jnp.int32(Status.OK)), problem.y - row_total(fit.values)
    return lax.fori_loop(jnp.int32(0), steps, visit, start)[0]


def _with_row(rows: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)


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
    slack = stop.tolerance * total(weights * problem.y**2)

    def advance(state: _Progress) -> _Progress:
        origin = state.fit._replace(values=state.ahead)
        fit = _sweep(problem, L, direction, origin, state.sweeps >= _ONE_WAY_SWEEPS)
        move, stride = fit.values - state.ahead, fit.values - state.fit.values
        # The problem is convex and its constraints are separate, so a sweep that moves no term
        # has met the optimality conditions. A small change in the loss would prove nothing.
        moved, size = maxima(*(jnp.where(used, jnp.abs(a), 0).ravel() for a in (move, fit.values)))
        moving = moved > stop.tolerance * jnp.maximum(size, size_of_y)
        loss = problem.loss(fit.values)
        overshot = (total(weights * move * stride) < 0) | (loss > state.loss + slack)
        streak = jnp.where(overshot, 0, state.streak)
        ahead = fit.values + streak / (streak + 3) * stride
        return _Progress(fit, ahead, loss, streak + 1, state.sweeps + 1, moving)

    zero = jnp.zeros_like(slack)
    state = _Progress(start, start.values, zero + jnp.inf, zero, jnp.int32(0), jnp.array(True))
    state = lax.while_loop(lambda s: s.moving & (s.sweeps < stop.sweeps), advance, state)
    return state.fit._replace(
        status=worst(state.fit.status, flag(state.moving, Status.NOT_CONVERGED))
    )


# (problem, L, direction, start, stop). On a CPU, no member of a batch waits for the slowest.
backfit = by_platform(_iterate, _iterate, scalar=False)
