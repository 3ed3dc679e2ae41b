"""A primal-dual interior-point loop, for cones that have no pooling algorithm.

It minimises a convex quadratic subject to `A v + b >= 0`, by Mehrotra's predictor and corrector.
A cone supplies its products with A, and a Newton solver that uses its structure.

Far more constraints bind than there are unknowns, so the multipliers are not unique. Each step
therefore holds them near their last values, as the proximal method of multipliers does. That
bounds the Newton matrix, which is what lets float32 work, and it does not move the solution.

A cone with too many constraints to hold gives a *working set* of them, and exchanges some before
each step. Multipliers for a subset are multipliers for the whole, so the dual bound stays valid.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxshape._base.floats import divide
from jaxshape._io.progress import tick

T = TypeVar("T")

_STEPS = 200
# Once its answer is acceptable, the loop ends after this many steps without progress.
_PATIENCE = 5
# In float32, single values were off by over 1e-3 of their range from this error up.
_ACCURATE = 1e-5
# An iterate this far from the solution is still central enough to start a nearby problem, when
# it is blended with this share of a cold start.
_RESTART_ERROR = 1e-2
_COLD_SHARE = 1e-3
# The most of its gap that a step aims to keep. Mehrotra's rule alone keeps nearly all whenever a
# few of very many constraints cut the predictor short, and takes a third more steps.
_CENTRING = 0.1
# A *bold* step lets this share of the groups of constraints overshoot, and stops each slack and
# multiplier at this share of its last value. That halves the steps, but has no guarantee, so plain
# ones follow after so many.
_OVERSHOOTING, _HELD, _BOLD_STEPS = 0.2, 0.05, 150
# Such steps and exchanges unbalance the multipliers, and a gap that closed first would jam the
# loop. So the gap aims at this share of the imbalance, but at most at this share of its last value.
_LAG, _MOST_KEPT = 0.3, 0.6


class Program(NamedTuple):
    """A problem whose data, weights and rows of A are all of about unit size."""

    gradient: Callable[[Array], Array]  # of the objective
    apply: Callable[[Array], Array]  # A v
    transpose: Callable[[Array], Array]
    # From a stiffness D for each constraint: a solver for the Hessian plus A' D A.
    factor: Callable[[Array], Callable[[Array], Array]]
    offset: Float[Array, "*constraints"]  # b
    real: Bool[Array, "*constraints"]  # the rest are padding
    mass: Float[Array, ""]  # the total weight
    force: Float[Array, ""] | float  # a typical multiplier
    give: float  # how far a constraint yields, in one step, to a unit change in its multiplier
    bold: bool = False  # if so, each column of the constraints is a group


class Iterate(NamedTuple):
    """Unknowns, and a positive slack and multiplier for each constraint. All zeros means none."""

    unknowns: Float[Array, "*v"]
    slack: Float[Array, "*constraints"]
    multipliers: Float[Array, "*constraints"]
    working_set: PyTree = None

    def moved(self, step: Self, length: Array, held: Array) -> Self:
        return self._replace(
            unknowns=self.unknowns + length * step.unknowns,
            slack=jnp.maximum(self.slack + length * step.slack, held * self.slack),
            multipliers=jnp.maximum(
                self.multipliers + length * step.multipliers, held * self.multipliers
            ),
        )


# From an iterate and the `doubt` in its multipliers: the iterate on a better working set, and the
# worst violation of any constraint of the whole problem.
Exchange = Callable[[Iterate, Array], tuple[Iterate, Float[Array, ""]]]


class Answer(NamedTuple):
    unknowns: Float[Array, "*v"]
    gap: Float[Array, ""]  # the objective less a dual bound on its minimum, over the total weight
    error: Float[Array, ""]  # the worst of the optimality conditions

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.error < min(_tolerances(self.error.dtype)[1], _ACCURATE)


class _Progress(NamedTuple):
    current: Iterate
    best: Answer
    give: Float[Array, ""]
    doubt: Float[Array, ""]
    idle: Int[Array, ""]
    steps: Int[Array, ""]


def _tolerances(dtype: Any) -> tuple[float, float]:
    """The error that the loop aims for, and the error below which it stops if it stalls."""
    return (1e-12, 1e-8) if dtype == jnp.float64 else (1e-6, 1e-3)


def _choose(condition: Array, chosen: T, other: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def _margins(program: Program, unknowns: Array) -> Array:
    return jnp.where(program.real, program.apply(unknowns) + program.offset, 1)


def _first(program: Program, start: Iterate) -> Iterate:
    slack = jnp.maximum(jnp.where(program.real, program.offset, 1), 1)
    cold = jnp.zeros_like(start.unknowns), slack, program.force / slack
    warm = start._replace(slack=jnp.maximum(_margins(program, start.unknowns), start.slack))
    share = jnp.where(start.slack.ravel()[0] > 0, _COLD_SHARE, 1).astype(slack.dtype)
    unknowns, slack, forces = (
        share * a + (1 - share) * b for a, b in zip(cold, warm[:3], strict=True)
    )
    return Iterate(unknowns, slack, jnp.where(program.real, forces, 0), start.working_set)


def _bold_length(shrinking: Float[Array, "size groups"], real: Array) -> Float[Array, ""]:
    """The length of step at which `_OVERSHOOTING` of the real groups have reached a bound."""
    rates = jnp.sort(jnp.where(real, shrinking, 0).max(axis=0), descending=True)
    rank = (_OVERSHOOTING * real[0].sum(dtype=jnp.float32)).astype(jnp.int32)
    return 1 / jnp.maximum(rates[rank] / 0.99, 1)


def minimise(program: Program, start: Iterate) -> tuple[Answer, Iterate]:
    """The solution, and an iterate from which to start a nearby problem."""
    none = jnp.zeros((), start.unknowns.dtype)
    return minimise_by_exchange(lambda _: program, lambda now, _: (now, none), start)


def minimise_by_exchange(
    program_on: Callable[[PyTree], Program], exchange: Exchange, start: Iterate
) -> tuple[Answer, Iterate]:
    """The same, for the programs on working sets, which all have the same places `real`."""
    initial = program_on(start.working_set)
    real, dtype = initial.real, start.unknowns.dtype
    aim, accept = _tolerances(dtype)
    count = jnp.maximum(real.sum(dtype=dtype), 1)

    def advance(progress: _Progress) -> _Progress:
        now, violation = exchange(progress.current, progress.doubt)
        program, (unknowns, slack, multipliers, _) = program_on(now.working_set), now
        margins = _margins(program, unknowns)
        imbalance = program.gradient(unknowns) - program.transpose(multipliers)
        gap = jnp.sum(multipliers * jnp.abs(margins)) / program.mass
        violation, doubt = jnp.maximum(violation, -margins.min()), jnp.abs(imbalance).max()
        error = jnp.maximum(jnp.maximum(gap, violation), doubt)
        tick(error)
        # The multipliers are dual feasible only to this imbalance, which the bound must pay for.
        gap += jnp.sum(jnp.abs(imbalance) * (1 + jnp.abs(unknowns))) / program.mass

        softness = 1 / (slack + progress.give * multipliers)
        solve = program.factor(multipliers * softness)

        def newton(target: Array | float) -> tuple[Iterate, Array, Array]:
            """The step that takes each slack times its multiplier to `target`.

            Also, the share by which it shrinks each of them, and whether rounding spared it.
            """
            pull = jnp.where(real, (target - multipliers * margins) * softness, 0)
            move = solve(program.transpose(pull) - imbalance)
            sound = jnp.isfinite(move).all()
            move = jnp.where(sound, move, 0)
            rise = jnp.where(real, program.apply(move), 0)
            push = pull - multipliers * softness * rise
            step = Iterate(move, margins - slack + rise + progress.give * push, push)
            shrink = jnp.maximum(-step.slack / slack, jnp.where(real, -push / multipliers, 0))
            return step, shrink, sound

        step, shrink, _ = newton(0)
        # A step of length t leaves 1 - t of the products, but for a term of second order.
        length, second = 1 / jnp.maximum(shrink.max(), 1), step.slack * step.multipliers
        products = jnp.sum(slack * multipliers)
        left = 1 - length + length**2 * divide(jnp.maximum(second.sum(), 0), products)
        target = jnp.maximum(jnp.minimum(left**3, _CENTRING) * products, 0.1 * aim * program.mass)
        if program.bold:
            lag = jnp.minimum(_LAG * jnp.abs(imbalance).sum(), _MOST_KEPT * products)
            target, second = jnp.maximum(target, lag), length * second
        step, shrink, sound = newton(target / count - second)
        best, length = progress.best, 1 / jnp.maximum(shrink.max() / 0.99, 1)
        bold = program.bold & (progress.steps < _BOLD_STEPS)
        if program.bold:
            length = jnp.where(bold, _bold_length(shrink, real), length)
        return _Progress(
            now.moved(step, jnp.where(sound, length, 0), bold * jnp.asarray(_HELD, dtype)),
            _choose(error < best.error, Answer(unknowns, gap, error), best),
            # Softer constraints mend a factorisation that rounding has broken.
            jnp.where(sound, 1, 10) * progress.give,
            jnp.maximum(doubt, min(accept, _ACCURATE) / 10),
            jnp.where(error < 0.95 * best.error, 0, progress.idle + 1),
            progress.steps + 1,
        )

    def stage(last: Array, state: tuple[_Progress, Iterate]) -> tuple[_Progress, Iterate]:
        def unfinished(progress: _Progress) -> Array:
            error = progress.best.error
            stalled = (error < accept) & (progress.idle >= _PATIENCE)
            short = error > jnp.where(last, aim, _RESTART_ERROR)
            return short & ~stalled & (progress.steps < _STEPS)

        return lax.while_loop(unfinished, advance, state[0]), state[0].current

    first, unknown = _first(initial, start), jnp.asarray(jnp.inf, dtype)
    none = Answer(first.unknowns, unknown, unknown)
    give, zero = jnp.asarray(initial.give, dtype), jnp.int32(0)
    progress = _Progress(first, none, give, unknown, zero, zero)
    progress, restart = lax.fori_loop(0, 2, stage, (progress, first))
    return progress.best, restart
