"""The search for a spline's knots on an accelerator: the rules of `active_set`, in one flat loop.

Each step refits, and then both drops knots and, wherever none is in doubt, adds them. So no part of
the curve waits for another, and no member of a batch waits inside a round of another's. A search
from no knots takes about 2 log n steps for k = 2, whatever the noise.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from jaxshape._base.mapping import batched_with
from jaxshape._base.scans import (
    as_words,
    cumsum,
    gather,
    indices,
    previous,
    run_bounds,
    scan_within_runs,
    select,
)
from jaxshape._solvers.spline import active_set
from jaxshape._solvers.spline.active_set import Progress, Trials
from jaxshape._solvers.spline.pieces import Pieces, Rows, is_certain, violation_of

# After this many steps knots are added only to a feasible fit, where a cycle would be noticed.
# From order 3 on, eager steps often fall into one, so they end after 2 log n.
_EAGER_STEPS = 64


class Knots(NamedTuple):
    """A set of knots, as each row sees them. The first row counts as one."""

    first: Int[Array, " n"]  # the first row of its piece
    end: Int[Array, " n"]  # and the row after the last

    @classmethod
    def of(cls, rows: Rows, chosen: Bool[Array, " n"]) -> "Knots":
        first, last = run_bounds(chosen)
        # Every pass of a step reads these, so they are stored in as few bytes as will do.
        narrow = jnp.int16 if len(chosen) < jnp.iinfo(jnp.int16).max else jnp.int32
        ends = [a.astype(narrow) for a in (first, jnp.minimum(last + 1, rows.count))]
        return cls(*(a.astype(jnp.int32) for a in lax.optimization_barrier(ends)))

    def listed(self, rows: Rows) -> tuple[Int[Array, " n"], Int[Array, " n"]]:
        """The number of each row's piece; and the start of each piece, then the end of the rows."""
        return _listed(rows, self.first == indices(len(self.first)))


def _listed(rows: Rows, chosen: Bool[Array, " n"]) -> tuple[Int[Array, " n"], Int[Array, " n"]]:
    n, piece = len(chosen), cumsum(chosen) - 1
    slots = jnp.where(chosen, piece, n)
    return piece, jnp.full(n, rows.count).at[slots].set(indices(n), mode="drop")


class LeastSquares(Protocol):
    """The least squares on any knots, for given rows and a given coefficient of degree k."""

    def blank(self) -> PyTree:
        """A solution that means nothing."""

    def solve(
        self, knots: Knots, last: PyTree
    ) -> tuple[PyTree, Float[Array, " n"], tuple[Array, Array]]:
        """The solution; the jump at each row that is a knot; each row's multiplier, and its size.

        It takes a fixed number of steps. `last` is the solution before, or the blank.
        """

    def is_unfinished(self, solution: PyTree) -> Bool[Array, ""] | bool:
        """Whether `solve` must go on from this solution, on the same knots."""

    def coefficients(self, starts: Array, solution: PyTree) -> Float[Array, "n k+1"]:
        """The solution, as in `Pieces`, for the pieces with these `starts`."""


Solver = Callable[[Rows, Array], LeastSquares]


def _as_mask(starts: Int[Array, " n"], count: Array) -> Bool[Array, " n"]:
    n = len(starts)
    listed = jnp.where(indices(n) < count, starts, n)
    return jnp.zeros(n, bool).at[listed].set(True, mode="drop") | (indices(n) == 0)


def _as_pieces(rows: Rows, solver: LeastSquares, chosen: Array, solution: PyTree) -> Pieces:
    piece, starts = _listed(rows, chosen)
    return Pieces(starts, solver.coefficients(starts, solution), piece[-1] + 1)


def refit(solver_for: Solver, rows: Rows, leading: Array, old: Pieces) -> Pieces:
    """The least squares on the same knots."""
    chosen = _as_mask(old.starts, old.count)
    solver, knots = solver_for(rows, leading), Knots.of(rows, chosen)

    def advance(state: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        solution = solver.solve(knots, state[1])[0]
        return jnp.asarray(solver.is_unfinished(solution)), solution

    solution = lax.while_loop(lambda state: state[0], advance, (jnp.bool_(True), solver.blank()))[1]
    return _as_pieces(rows, solver, chosen, solution)


def _of_neighbours(reaches: Float[Array, " n"], knots: Knots, rows: Rows) -> list[Array]:
    """For each row that is a knot: its `reach`, between those of the k knots on either side."""
    nearby, before, after = [reaches], indices(len(reaches)), indices(len(reaches))
    for _ in range(rows.k):
        before, after = gather(knots.first, before - 1), gather(knots.end, after)
        ahead = jnp.where(after < rows.count, gather(reaches, after), 2)
        nearby = [gather(reaches, before), *nearby, ahead]
    return nearby


def _packed(flags: Bool[Array, " n"]) -> UInt32[Array, "words 1"]:
    return as_words(jnp.pad(flags, (0, -len(flags) % 32)).reshape(-1, 32))


def _unpacked(words: UInt32[Array, "words 1"], n: int) -> Bool[Array, " n"]:
    return ((words >> jnp.arange(32, dtype=words.dtype)[None]) & 1 > 0).ravel()[:n]


class _Search(NamedTuple):
    steps: Int[Array, ""]
    progress: Progress
    chosen: UInt32[Array, "words 1"]  # a bit for each row, which is set at a knot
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
    eager_steps = _EAGER_STEPS if rows.k < 3 else 2 * len(row).bit_length()

    def advance(state: _Search) -> _Search:
        chosen = _unpacked(state.chosen, len(row))
        first, end = knots = Knots.of(rows, chosen)
        solution, jumps, (multipliers, sizes) = solver.solve(knots, state.solution)
        jumps = jnp.where(chosen & rows.may_start_piece(row), sign * jumps, jnp.inf)
        jumps, reaches = lax.optimization_barrier((jumps, active_set.reach(state.held, jumps)))
        nearby = _of_neighbours(reaches, knots, rows)
        held, stays = active_set.step(
            state.held, jumps, nearby, reaches.min(), state.progress.careful
        )
        held = jnp.where(stays & chosen & (row > 0), held, 0)
        firm = (gather(reaches, first) > 1) & ((gather(reaches, end) > 1) | (end == rows.count))

        on_trial = trials.turns == state.progress.turn()
        violations = violation_of(sign * multipliers, sizes, on_trial)
        free = rows.may_start_piece(row) & ~chosen & (trials.turns != active_set.BARRED)
        violations = jnp.where(free, violations, 0)
        # A piece's worst violator is the last row at which its running maximum rises.
        records = scan_within_runs(violations, first, largest=True)
        proposed = (records > previous(records, 0)) & (records == gather(records, end - 1))

        # XLA may compute a comparison once for each of its uses, and near a tie those could round
        # differently. So each decision is packed into words, by a sum that is computed once.
        flags = stays, firm, proposed, is_certain(records)
        stays, firm, proposed, certain = map(_packed, flags)
        feasible = (state.chosen & ~stays).max() == 0
        hashes = active_set.fingerprint(state.chosen + active_set.fingerprint(places))
        after = state.progress.after_round(certain.max() > 0, hashes.sum(dtype=jnp.uint32), trials)
        progress = select(feasible, after, state.progress)
        eager = (state.steps < eager_steps) & ~progress.careful
        added = jnp.where(feasible, proposed, jnp.where(eager, proposed & certain & firm, 0))
        kept = (state.chosen & stays) | jnp.where(progress.unfinished(), added, 0)
        afresh = (count > 1) & (state.steps == trials.warm_steps) & progress.unfinished()
        moved = _Search(
            state.steps + 1,
            select(afresh, Progress.start(), progress),
            jnp.where(afresh, (places == 0).astype(kept.dtype), kept),
            held,
            solution,
        )
        waiting = jnp.asarray(solver.is_unfinished(solution))
        return select(waiting, state._replace(solution=solution), moved)

    chosen = _packed(_as_mask(starts, count))
    places = indices(len(chosen))[:, None]
    start = _Search(jnp.int32(0), Progress.start(), chosen, jnp.zeros_like(rows.y), solver.blank())
    start = batched_with(start, (rows, leading, sign, starts, count, trials))
    # Bounded: past the eager steps, each step that does not wait ends a round, or only drops knots.
    end = lax.while_loop(lambda state: state.progress.unfinished(), advance, start)
    pieces = _as_pieces(rows, solver, _unpacked(end.chosen, len(row)), end.solution)
    return pieces.cleared(), end.progress.converged
