"""Solving and scoring many values of L: the interface for a fast way, and the plain way."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxshape._base.mapping import map_in_batches, over_folds
from jaxshape._base.scans import indices, select, take
from jaxshape._compile.dispatch import either
from jaxshape._io.status import worst
from jaxshape.losses._loss import weighted_losses
from jaxshape.shapes.protocols._landscape import (
    Blocks,
    Landscape,
    Trial,
    block_sums,
    in_blocks,
    rounding_share,
    scored_losses,
    scored_weights,
)
from jaxshape.shapes.protocols._shape import Rows, Shape, Solution
from jaxshape.shapes.protocols._typical_L import spreads, typical_L

T = TypeVar("T")


class Solver(NamedTuple):
    """What `AlongL.solver` returns: a way to fit one data set at one L after another.

    Attributes:
        step: From `(state, L, direction)` to a `Solution` and the state for the next L.
        start: The first state: any pytree of arrays, or None if there is no warm start.
        falling: Whether to take the values of L from the largest down. Otherwise they rise.
        abreast: How many values an accelerator should solve at once, each from `start`. With
            zero it takes them in turn, as a CPU does.

    >>> js.extend.Solver(lambda state, L, direction: (js.Solution(L), state)).start is None
    True
    """

    step: Callable[[PyTree, Array, Array], tuple[Solution, PyTree]]
    start: PyTree = None
    falling: bool = False
    abreast: int = 0


class AlongL(Shape):
    """A shape with a faster way along L than one `solve` after another. Override either method.

    >>> isinstance(js.Convex(), js.extend.AlongL)
    True
    """

    def solver(self, design: PyTree, y: Array, weights: Array) -> Solver:
        """Do the work that every L shares, and say how one solution starts the next."""
        return _plain_solver(self, design, y, weights)

    def landscape(self, trial: Trial) -> Landscape:
        """Held-out loss as a function of L. By default `solver` fits and `evaluate` predicts."""
        return _plain_landscape(self, trial)


def solver_of(shape: Shape, design: PyTree, y: Array, weights: Array) -> Solver:
    if isinstance(shape, AlongL):
        return shape.solver(design, y, weights)
    return _plain_solver(shape, design, y, weights)


def landscape_of(shape: Shape, trial: Trial) -> Landscape:
    return shape.landscape(trial) if isinstance(shape, AlongL) else _plain_landscape(shape, trial)


def _plain_solver(shape: Shape, design: PyTree, y: Array, weights: Array) -> Solver:
    return Solver(lambda _, L, direction: (shape.solve(design, y, weights, L, direction), None))


def along(
    solver: Solver,
    summarise: Callable[[PyTree], T],
    Ls: Float[Array, "J *L"],
    direction: Array,
) -> tuple[T, Int[Array, " J"]]:
    """A summary of the curve at each L, and each status. Only the summaries are kept."""

    def step(state: PyTree, L: Array) -> tuple[PyTree, tuple[T, Array]]:
        (curve, status), state = solver.step(state, L, direction)
        return lax.stop_gradient(state), (summarise(curve), jnp.asarray(status, jnp.int32))

    def in_turn() -> tuple[T, Array]:
        if solver.start is None or len(Ls) == 1:
            return lax.scan(step, solver.start, Ls)[1]
        sizes = lax.stop_gradient(Ls).reshape(len(Ls), -1).sum(axis=1)
        order = jnp.argsort(-sizes if solver.falling else sizes)
        places = jnp.zeros(len(Ls), jnp.int32).at[order].set(indices(len(Ls)))
        return take(lax.scan(step, solver.start, take(Ls, order))[1], places)

    def side_by_side() -> tuple[T, Array]:
        return map_in_batches(lambda L: step(solver.start, L)[1], Ls, solver.abreast)

    return either(in_turn, side_by_side) if solver.abreast else in_turn()


def _plain_landscape(shape: Shape, trial: Trial) -> Landscape:
    def totals(Ls: Array, direction: Array, blocks: Blocks | None) -> tuple[Array, Array]:
        def fold(train: Array, test: Array) -> tuple[Array, Array]:
            (x, y), weights = in_blocks((trial.x, trial.y), test, blocks)

            def score(curve: PyTree) -> Array:
                if trial.scoring is not None:
                    return totals_by_row(trial, shape.evaluate(curve, trial.x), test, blocks)
                predictions = shape.evaluate(curve, x.reshape(-1, *x.shape[2:])).reshape(y.shape)
                return block_sums(weighted_losses(trial.loss, y, predictions, weights))

            return along(solver_of(shape, trial.design, trial.y, train), score, Ls, direction)

        losses, statuses = over_folds(fold, trial.train, trial.test)
        return losses.sum(axis=0), worst(statuses)

    unit = typical_L_by_column(trial, shape.order or 1).min()
    weights = scored_weights(trial, trial.test).sum(axis=0)
    return Landscape(shape.directions, unit, trial.exponent, weights, trial.test_rows, totals)


def totals_by_row(
    trial: Trial, predictions: Float[Array, " n"], test: Array, blocks: Blocks | None
) -> Float[Array, " blocks"]:
    """Each block's total. Rows are scored in their own order, as a `Scoring` needs."""
    losses, weights = in_blocks(scored_losses(trial, trial.y, predictions, test), test, blocks)
    return block_sums(jnp.where(weights > 0, losses, 0))


def typical_L_by_column(trial: Trial, order: int) -> Float[Array, " d"]:
    columns, used = trial.x.reshape(len(trial.y), -1).T, trial.used
    return over_folds(lambda x: typical_L(spreads(x, trial.y, used), order), columns)


class _Attempt(NamedTuple):
    curves: PyTree
    losses: Float[Array, " J"]
    directions: Int[Array, "J *L"]


def fit_best_direction(
    shape: Shape,
    design: PyTree,
    rows: Rows,
    Ls: Float[Array, "J *L"],
    options: Sequence[Any],
    fitted: Callable[[PyTree], Float[Array, " n"]] | None = None,
    margin: Array | float = 0,
) -> tuple[Solution, Int[Array, "J *L"]]:
    """The solution at each L, in the direction of least training loss; and that direction.

    A later option must win by more than rounding, and by `margin`. `fitted` gives a curve's values
    at the rows, in place of `evaluate`.
    """
    directions, solver = (
        jnp.array(options, jnp.int32),
        solver_of(shape, design, rows.y, rows.weights),
    )

    def summarise(curve: PyTree) -> tuple[PyTree, Array]:
        values = shape.evaluate(curve, rows.x) if fitted is None else fitted(curve)
        return curve, weighted_losses(rows.loss, rows.y, values, rows.weights).sum()

    # Under `jit`, finding the form of an attempt costs no second trace.
    @jax.jit
    def attempt(direction: Array) -> tuple[_Attempt, Array]:
        (curves, losses), statuses = along(solver, summarise, Ls, direction)
        return _Attempt(curves, losses, jnp.broadcast_to(direction, Ls.shape)), statuses

    def keep_better(best: _Attempt, option: Array) -> tuple[_Attempt, Array]:
        new, statuses = attempt(take(directions, option))
        lead = margin + rounding_share(Ls.dtype) * jnp.abs(new.losses)
        return select((option == 0) | (new.losses + lead < best.losses), new, best), statuses

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, directions[0])[0])
    best, statuses = lax.scan(keep_better, blank, indices(len(directions)))
    return Solution(best.curves, statuses.max(axis=0)), best.directions
