"""The search for a spline's knots: Lawson and Hanson's active set, with many changes a step.

A round adds the worst violator of every piece. It then refits, and drops knots whose jump is not
positive, until there are none. The classical rule drops only the knot that vanishes first on the
way from the last feasible fit. That always lowers the error, but takes a refit for each knot. So
the search starts boldly, and drops each knot that vanishes before its neighbours do. It falls back
on the classical rule if it ever repeats itself.

Beside much heavier rows, rounding can hide the sign of a light row's multiplier, but not that of
its jump in a refit. Such rows take turns as knots on trial.
"""

import functools
from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxshape._base.scans import any_of, indices, maxima
from jaxshape._compile.scalar import Memory

BOLD_ROUNDS = 150
MOST_ROUNDS = 2000
_TURNS = 8
# In place of a row's turn: it may not be a knot at all.
BARRED = -2
_MOST_TRIAL_ROUNDS = 32 * _TURNS
# Surplus knots may peel off one at a time. An accelerator gives up a start that has not paid by
# the first of these steps, or by the second if it is a Newton step's, whose knots are nearly right.
_WARM_STEPS, _WARM_STEPS_OF_NEWTON = 6, 64


class Kernel(Protocol):
    """A CPU's set of knots, each with its jump in the last feasible fit, all kept in `memory`."""

    memory: Memory

    def refit(self) -> None:
        """Solve the least squares on the knots."""

    def drop(self, careful: Array) -> Bool[Array, ""]:
        """Take a `step` toward the new fit. Whether it dropped any knot."""

    def propose(self, turns: Array, turn: Array) -> tuple[Bool[Array, ""], UInt32[Array, ""]]:
        """Find each piece's worst violator; failing that, a doubtful row whose turn it is.

        Returns whether there is a certain violator, and the present knots' `fingerprint`.
        """

    def accept(self, wanted: Array) -> None:
        """Make knots of the violators, if `wanted`."""


def reach(held: Array, jump: Array) -> Float[Array, "..."]:
    """The share of the way from `held` to `jump` at which a knot vanishes; 2 if it does not."""
    return jnp.where(jump > 0, 2, jnp.where(held > 0, held / (held - jump), 0))


def step(
    held: Array, jump: Array, nearby: list[Array], least: Array, careful: Array
) -> tuple[Array, Array]:
    """A knot's jump after the longest feasible step, and whether the knot stays.

    `nearby` holds the `reach` of the knot between those of k neighbours a side, and `least` is the
    least of all. With fewer neighbours, bold rounds often cycle for k > 2.
    """
    share = jnp.where(careful, least, functools.reduce(jnp.minimum, nearby))
    moved = jnp.where(share > 1, jump, jnp.maximum(held + share * (jump - held), 0))
    return moved, nearby[len(nearby) // 2] > jnp.minimum(share, 1)


def fingerprint(row: Array) -> UInt32[Array, "..."]:
    """A hash of a knot. Their sum identifies the set."""
    bits = row.astype(jnp.uint32) * jnp.uint32(0x9E3779B1)
    bits = (bits ^ (bits >> 15)) * jnp.uint32(0x85EBCA6B)
    return bits ^ (bits >> 13)


class Trials(NamedTuple):
    """When each row may be a knot on trial (-1 for never), and the rounds that give all a turn."""

    turns: Int[Array, " n"]
    period: Int[Array, ""]
    warm_steps: Int[Array, ""]

    @classmethod
    def of(cls, weights: Float[Array, " n"], k: int) -> Self:
        n = len(weights)
        (heaviest,) = maxima(weights)
        light = (weights > 0) & (weights < jnp.finfo(weights.dtype).eps ** (1 / 3) * heaviest)
        padded = jnp.pad(light, (1, k))
        near = functools.reduce(jnp.logical_or, (padded[r : r + n] for r in range(k + 1)))
        turns = jnp.where(near, indices(n) % _TURNS, -1).astype(jnp.int8)
        return cls(turns, any_of(light) * jnp.int32(_TURNS), jnp.int32(_WARM_STEPS))

    @classmethod
    def of_newton_step(cls, n: int) -> Self:
        """None, since a multiplier that rounding hides cannot move the duality gap.

        Under the pinball loss nearly all rows are light, and would otherwise be on trial.
        """
        return cls(jnp.full(n, -1, jnp.int8), jnp.int32(0), jnp.int32(_WARM_STEPS_OF_NEWTON))

    def barring(self, rows: Bool[Array, " n"]) -> Self:
        return self._replace(turns=jnp.where(rows, BARRED, self.turns))


class Progress(NamedTuple):
    """How a search stands. A round ends each time that it reaches a feasible fit."""

    rounds: Int[Array, ""]
    trial_rounds: Int[Array, ""]  # those with no certain violator
    idle: Int[Array, ""]  # how many of those in a row have changed nothing
    knots: UInt32[Array, ""]
    landmark: UInt32[Array, ""]  # an earlier set of knots, to notice a cycle by
    careful: Bool[Array, ""]
    converged: Bool[Array, ""]
    stuck: Bool[Array, ""]

    @classmethod
    def start(cls) -> Self:
        zero, no_knots, no = jnp.int32(0), jnp.uint32(0), jnp.bool_(False)
        return cls(zero, zero, zero - 1, no_knots, no_knots, no, no, no)

    def unfinished(self) -> Bool[Array, ""]:
        return ~self.converged & ~self.stuck & (self.rounds < MOST_ROUNDS)

    def turn(self) -> Int[Array, ""]:
        """Which rows are on trial in this round."""
        return (self.rounds % _TURNS).astype(jnp.int8)

    def after_round(self, violated: Array, knots: Array, trials: Trials) -> "Progress":
        """Given whether the fit has a certain violator, and the `fingerprint` of its knots."""
        repeated = violated & (self.rounds > 0) & (knots == self.landmark)
        idle = jnp.where(violated, -1, jnp.where(knots == self.knots, self.idle + 1, 0))
        tried = (idle >= trials.period) | (self.trial_rounds >= _MOST_TRIAL_ROUNDS)
        return Progress(
            rounds=self.rounds + 1,
            trial_rounds=jnp.where(violated, self.trial_rounds, self.trial_rounds + 1),
            idle=idle,
            knots=knots,
            landmark=jnp.where(self.rounds % _patience(self.rounds) == 0, knots, self.landmark),
            careful=self.careful | repeated | (self.rounds >= BOLD_ROUNDS),
            converged=~violated & tried,
            # In exact arithmetic careful rounds cannot repeat: the refits have run out of digits.
            stuck=repeated & self.careful,
        )


def search(kernel: Kernel, trials: Trials) -> Bool[Array, ""]:
    """Leave the kernel at a feasible fit, and return whether it is the best."""

    def one_round(state: Progress) -> Progress:
        def prune(_: Array) -> Array:
            kernel.refit()
            return kernel.drop(state.careful)

        # Bounded: every pass but the last drops a knot.
        kernel.memory.while_loop(lambda dropped: dropped, prune, jnp.bool_(True))
        state = state.after_round(*kernel.propose(trials.turns, state.turn()), trials)
        kernel.accept(state.unfinished())
        return state

    return kernel.memory.while_loop(Progress.unfinished, one_round, Progress.start()).converged


def _patience(rounds: Array) -> Array:
    """The longest cycle to look for. It grows, so that every cycle is found in the end."""
    return jnp.where(rounds < 64, 4, jnp.where(rounds < 256, 24, 240))
