"""The search for a spline's knots on an accelerator: the rules of `active_set`, in one flat loop.

Each step refits, and then both drops knots and, wherever none is in doubt, adds them. So no part of
the curve waits for another, and no member of a batch waits inside a round of another's. A search
from no knots takes about 2 log n steps for k = 2, whatever the noise.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxshape._base.scans import (
    cumsum,
    following,
    indices,
    previous,
    scan_within_runs,
    select,
    take,
)
from jaxshape._solvers.spline import active_set
from jaxshape._solvers.spline.active_set import Progress, Trials
from jaxshape._solvers.spline.pieces import Pieces, Rows, is_certain, violation_of

# After this many steps knots are added only to a feasible fit, where a cycle would be noticed.
# From order 3 on, eager steps often fall into one, so they end after 2 log n.
_EAGER_STEPS = 64
# Surplus knots may peel off one at a time. A start that has not paid by this step is given up.
_WARM_STEPS, _WARM_STEPS_OF_NEWTON = 6, 64


class Knots(NamedTuple):
    """A set of knots, seen from the rows and as a list. The first row counts as one."""

    piece: Int[Array, " n"]  # of each row
    starts: Int[Array, " n"]  # of each piece, and then the end of the rows

    @classmethod
    def of(cls, rows: Rows, chosen: Bool[Array, " n"]) -> "Knots":
        n, piece = len(chosen), cumsum(chosen) - 1
        slots = jnp.where(chosen, piece, n)
        return cls(piece, jnp.full(n, rows.count).at[slots].set(indices(n), mode="drop"))


class LeastSquares(Protocol):
    """The least squares on any knots, for given rows and a given coefficient of degree k."""

    def blank(self) -> PyTree:
        """A solution that means nothing."""

    def solve(
        self, knots: Knots, last: PyTree
    ) -> tuple[PyTree, Float[Array, " n"], tuple[Array, Array]]:
        """The solution; each piece's jump at its start; each row's multiplier, and its size.

        It takes a fixed number of steps. `last` is the solution before, or the blank.
        """

    def is_unfinished(self, solution: PyTree) -> Bool[Array, ""] | bool:
        """Whether `solve` must go on from this solution, on the same knots."""

    def coefficients(self, knots: Knots, solution: PyTree) -> Float[Array, "n k+1"]:
        """The solution, as in `Pieces`."""


Solver = Callable[[Rows, Array], LeastSquares]


def _as_mask(starts: Int[Array, " n"], count: Array) -> Bool[Array, " n"]:
    n = len(starts)
    listed = jnp.where(indices(n) < count, starts, 0)
    return (indices(n) == 0).at[listed].set(True)


def _as_pieces(rows: Rows, solver: LeastSquares, knots: Knots, solution: PyTree) -> Pieces:
    count = jnp.sum(knots.starts < rows.count, dtype=jnp.int32)
    return Pieces(knots.starts, solver.coefficients(knots, solution), count)


def refit(solver_for: Solver, rows: Rows, leading: Array, old: Pieces) -> Pieces:
    """The least squares on the same knots."""
    solver, knots = solver_for(rows, leading), Knots.of(rows, _as_mask(old.starts, old.count))

    def advance(state: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        solution = solver.solve(knots, state[1])[0]
        return jnp.asarray(solver.is_unfinished(solution)), solution

    solution = lax.while_loop(lambda state: state[0], advance, (jnp.bool_(True), solver.blank()))[1]
    return _as_pieces(rows, solver, knots, solution)


class _Search(NamedTuple):
    steps: Int[Array, ""]
    progress: Progress
    chosen: Bool[Array, " n"]  # the rows that are knots
    held: Float[Array, " n"]  # by row: each knot's jump in the last feasible fit
    solution: PyTree


def search(
    solver_for: Solver,
    trials: Trials,
    rows: Rows,
    leading: Float[Array, ""],
    sign: Float[Array, ""],
    starts: Int[Array, " n"],
    count: Int[Array, ""],
) -> tuple[Pieces, Bool[Array, ""]]:
    """The best spline, sought from the first `count` of `starts`; and whether it was found."""
    solver, row = solver_for(rows, leading), indices(len(starts))
    warm_steps = _WARM_STEPS_OF_NEWTON if active_set.is_newton_step.value else _WARM_STEPS
    eager_steps = _EAGER_STEPS if rows.k < 3 else 2 * len(row).bit_length()

    def advance(state: _Search) -> _Search:
        piece, starts = knots = Knots.of(rows, state.chosen)
        solution, jumps, (multipliers, sizes) = solver.solve(knots, state.solution)
        reaches = active_set.reach(held := take(state.held, starts), sign * jumps)
        reaches = jnp.where(rows.may_start_piece(starts), reaches, 2)
        padded = jnp.pad(reaches, rows.k, constant_values=2)
        nearby = [padded[offset : offset + len(row)] for offset in range(2 * rows.k + 1)]
        held, stays = active_set.step(
            held, sign * jumps, nearby, reaches.min(), state.progress.careful
        )

        on_trial = trials.turns == state.progress.turn()
        violations = violation_of(sign * multipliers, sizes, on_trial)
        free = rows.may_start_piece(row) & ~state.chosen & (trials.turns != active_set.BARRED)
        violations = jnp.where(free, violations, 0)
        # A piece's worst violator is the last row at which its running maximum rises.
        records = scan_within_runs(violations, piece, largest=True)
        worst = take(records, following(starts, rows.count) - 1)
        proposed = (records > previous(records, 0)) & (records == take(worst, piece))

        # XLA may compute a comparison once for each of its uses, and near a tie those could round
        # differently. So each decision is read from a scan, which is computed once.
        dropped = cumsum(~stays)
        stays, feasible = dropped == previous(dropped, 0), dropped[-1] == 0
        certain = is_certain(records)
        hashes = jnp.where(state.chosen, active_set.fingerprint(row), 0).sum(dtype=jnp.uint32)
        after = state.progress.after_round(certain.any(), hashes, trials)
        progress = select(feasible, after, state.progress)
        eager, firm = (state.steps < eager_steps) & ~progress.careful, reaches > 1
        allowed = feasible | (eager & certain & take(firm & following(firm, True), piece))
        staying = state.chosen & take(stays, piece)
        afresh = (count > 1) & (state.steps == warm_steps) & progress.unfinished()
        moved = _Search(
            state.steps + 1,
            select(afresh, Progress.start(), progress),
            jnp.where(afresh, row == 0, staying | (proposed & allowed & progress.unfinished())),
            jnp.where(staying & ~afresh, take(held, piece), 0),
            solution,
        )
        waiting = jnp.asarray(solver.is_unfinished(solution))
        return select(waiting, state._replace(solution=solution), moved)

    chosen = _as_mask(starts, count)
    start = _Search(jnp.int32(0), Progress.start(), chosen, jnp.zeros_like(rows.y), solver.blank())
    # Bounded: past the eager steps, each step that does not wait ends a round, or only drops knots.
    end = lax.while_loop(lambda state: state.progress.unfinished(), advance, start)
    pieces = _as_pieces(rows, solver, Knots.of(rows, end.chosen), end.solution)
    return pieces.cleared(), end.progress.converged
