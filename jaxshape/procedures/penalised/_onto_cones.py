"""The last step of a penalised fit: each stand-in's values are projected on its term's cone.

A `Monotone` term takes the least L whose class holds the values. A higher derivative of them is
huge wherever two of the spline's pieces meet, so there L rises from zero until the projection is
nearer to the values than one coefficient's noise.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from jaxshape._base.floats import divide, from_limits, largest_size
from jaxshape._base.scans import select
from jaxshape._base.sums import total
from jaxshape._compile.staging import stage
from jaxshape._io.status import Status, worst
from jaxshape.procedures.penalised._smooth_or_steps import Denoised
from jaxshape.procedures.penalised._terms import Sum
from jaxshape.shapes._with_missing import CurveWithMissing, unwrapped
from jaxshape.shapes.additive._terms import Terms
from jaxshape.shapes.protocols._penalised import Penalised
from jaxshape.shapes.protocols._shape import Shape, Solution
from jaxshape.shapes.protocols._term import smooth, smoother_of

# Each try doubles the number of turns that L allows. So many resolve nine decades of x.
_MOST_TRIES = 32
# The projection may miss the values by this share of one coefficient's variance.
_NEAR_ENOUGH = 0.25


def on_the_cones(terms: Terms, state: Sum, weights: Array, working: Array) -> Sum:
    """Each stand-in gives way to its own term. The `working` weights say which rows are precise."""
    if all(isinstance(unwrapped(shape), Penalised) for shape in terms.groups.shapes):
        return state
    return _projected(terms, state, weights, working)


@stage
def _projected(terms: Terms, state: Sum, weights: Array, working: Array) -> Sum:
    def project(
        shape: Shape, design: PyTree, x: Array, curve: Any, own: tuple[Array, ...]
    ) -> PyTree:
        values, L, direction, candidates = own
        if isinstance(unwrapped(shape), Penalised):
            return curve, jnp.int32(Status.OK), L, direction, candidates
        denoised = curve.own if isinstance(curve, CurveWithMissing) else curve
        smoother = smoother_of(shape, design, x, weights, None)
        if shape.order == 1:
            L, direction = _least_bound(denoised, shape.directions)
            solution = smooth(shape, smoother, None, values, L, direction)[0]
        else:
            solution, L, direction = _first_near(shape, smoother, denoised, values, working)
        return solution.curve, jnp.asarray(solution.status, jnp.int32), L, direction, candidates + L

    groups, fit, choice = terms.groups, state.fit, state.choice
    own = groups.split((fit.values, choice.L, choice.direction, choice.candidates))
    curves, statuses, *chosen = zip(
        *groups.map(project, terms.designs, terms.x, fit.curves, own), strict=True
    )
    L, direction, candidates = map(groups.join, chosen)
    choice = choice._replace(L=L, direction=direction, candidates=candidates)
    return state._replace(
        fit=fit._replace(curves=curves, status=worst(fit.status, *statuses)), choice=choice
    )


def _least_bound(curve: Denoised, directions: tuple[int, ...]) -> tuple[Array, Int[Array, ""]]:
    """The least L in any of these directions, less what rounding may have added in a tiny gap."""
    signs, runs, rises = jnp.array(directions, jnp.int32), jnp.diff(curve.x), jnp.diff(curve.values)
    rounding = from_limits(runs.dtype, lambda limits: 8 * limits.eps) * largest_size(curve.values)
    falls = divide(-signs[:, None].astype(runs.dtype) * rises[None] - rounding, runs[None])
    Ls = jnp.max(jnp.where(runs[None] > 0, falls, -jnp.inf), axis=1, initial=-jnp.inf)
    Ls = jnp.where(runs.any(), Ls, 0)
    return Ls.min(), signs[jnp.argmin(Ls)]


def _first_near(
    shape: Shape, smoother: PyTree, denoised: Denoised, values: Array, weights: Array
) -> tuple[Solution, Array, Int[Array, ""]]:
    """The projection at the first L and direction that come near enough, and those two."""
    order, signs = shape.order or 1, jnp.array(shape.directions, jnp.int32)
    height, span = jnp.ptp(denoised.values), denoised.x[-1] - denoised.x[0]
    unit = divide(math.factorial(order) * height, span**order)
    rounding = from_limits(values.dtype, lambda limits: 64 * limits.eps) * largest_size(values)
    allowed = _NEAR_ENOUGH * denoised.noise + rounding**2
    largest = from_limits(values.dtype, lambda limits: limits.max**0.5)

    @jax.jit
    def attempt(number: Array) -> tuple[Array, tuple[Solution, Array, Array]]:
        level, direction = (number // len(signs)).astype(values.dtype), signs[number % len(signs)]
        L = jnp.where(level > 0, jnp.minimum(unit * jnp.exp2(order * (level - 1)), largest), 0)
        (curve, status), fitted = smooth(shape, smoother, None, values, L, direction)
        misfit = total(weights * (fitted - values) ** 2) / total(weights)
        return misfit, (Solution(curve, jnp.asarray(status, jnp.int32)), L, direction)

    def too_far(state: tuple[Array, PyTree]) -> Bool[Array, ""]:
        number, (misfit, _) = state
        return (number == 0) | ((misfit > allowed) & (number < _MOST_TRIES * len(signs)))

    def advance(state: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        (number, best), new = state, attempt(state[0])
        return number + 1, select((number == 0) | (new[0] < best[0]), new, best)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, jnp.int32(0)))
    return lax.while_loop(too_far, advance, (jnp.int32(0), blank))[1][1]
