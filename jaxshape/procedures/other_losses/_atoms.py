"""From a smoothed quantile to the optimum of the pinball loss itself, where y has an atom.

An *atom* is a value that many rows share, such as a claim of zero. A smoothed loss lets the rows on
one side pull the fit off it, and the true loss has a corner that holds it there. Douglas-Rachford
splitting (Lions and Mercier, 1979) reaches that optimum by refitting the last least squares, with
its weights and penalties, to new responses. At an atom it converges geometrically.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.floats import divide, largest_size
from jaxshape._base.ordering import argsort
from jaxshape._base.scans import indices, take
from jaxshape._base.sums import total
from jaxshape._compile.staging import minor_stage
from jaxshape.losses._objective import Objective
from jaxshape.losses._quantile import Quantile
from jaxshape.procedures._standard import Standard
from jaxshape.procedures.other_losses._fisher_scoring import Fitted, Round, State

# A fit that is nearly at an end at every row, but still short of it at some, has the second limit.
_MOST_STEPS, _MOST_STEPS_NEAR_AN_END = 100, 1000
# As shares of the most that a step can move a row: how far the fit aims past an end, the move at
# which the steps stop, and what is near an end.
_PAST, _SETTLED, _NEAR = 1e-3, 1e-6, 0.02
# An atom has one in so many of the rows, and two more. Rounded measurements seldom make one.
_ROWS_TO_AN_ATOM = 10
# The allowance for new rows takes at most this share of the smaller tail.
_MOST_OF_TAIL = 0.75


class Atoms(NamedTuple):
    are_present: Bool[Array, ""]
    ends: Float[Array, " 2"]  # the least and the greatest y if they are atoms, or else infinite


def atoms_of(rows: Standard) -> Atoms | None:
    """None, unless the loss is a quantile's."""
    return _atoms(rows) if isinstance(getattr(rows.loss, "loss", None), Quantile) else None


@minor_stage
def _atoms(rows: Standard) -> Atoms:
    y = take(rows.y, argsort(jnp.where(rows.used, rows.y, jnp.inf)))
    later = indices(len(y)) + 1 + (rows.count + _ROWS_TO_AN_ATOM - 1) // _ROWS_TO_AN_ATOM
    in_atom = (y == take(y, later)) & (later < rows.count)
    ends = take(y, jnp.stack([0, rows.count - 1]))
    held = jnp.any(in_atom[None] & (y[None] == ends[:, None]), axis=1)
    return Atoms(in_atom.any(), jnp.where(held, ends, jnp.array([-jnp.inf, jnp.inf], y.dtype)))


def held_at_atoms(
    rows: Standard,
    atoms: Atoms,
    last: Round,
    start: tuple[State, Fitted],
    refit: Callable[[State, Float[Array, " n"]], tuple[State, Fitted]],
) -> State:
    """`refit` fits other responses as the `last` round did, which gave the `start`.

    The fit aims just past the `atoms.ends`, so that it is exactly those when it is clipped to them.
    """

    def advance(carry: tuple[Array, State, Array, Array]) -> tuple[Array, State, Array, Array]:
        number, state, responses, _ = carry
        state, fitted = refit(state, responses)
        responses, most = _step(rows, atoms, last._replace(responses=responses), fitted)
        return number + 1, state, responses, number < most

    first = jnp.int32(1), start[0], _step(rows, atoms, last, start[1])[0], atoms.are_present
    return lax.while_loop(lambda carry: carry[3], advance, first)[1]


@minor_stage
def _step(
    rows: Standard, atoms: Atoms, last: Round, fitted: Fitted
) -> tuple[Array, Int[Array, ""]]:
    """The next responses, and the limit on the steps, which is zero once those have settled."""
    objective, predictor = rows.loss, fitted.predictor
    assert isinstance(objective, Objective)
    assert isinstance(objective.loss, Quantile)
    level = _level_for_new_rows(objective.loss.level, fitted.leverage)
    # A row's slope of the loss, over the curvature that the least squares gives it.
    reach = last.scale * total(rows.weights / last.scale) / total(rows.weights)
    reach /= 2 * last.scoring.rate
    outward = (rows.y == atoms.ends[1]).astype(reach.dtype) - (rows.y == atoms.ends[0])
    pull = rows.y + _PAST * reach.min() * outward - 2 * predictor + last.responses
    responses = predictor + jnp.clip(pull, (level - 1) * reach, level * reach)
    change = largest_size(jnp.where(rows.used, responses - last.responses, 0) / reach)
    inward = jnp.stack([predictor - atoms.ends[0], atoms.ends[1] - predictor]) / reach[None]
    short = jnp.where(rows.used[None], inward, 0).max(axis=1).min()
    most = jnp.where((short > 0) & (short < _NEAR), _MOST_STEPS_NEAR_AN_END, _MOST_STEPS)
    return responses, jnp.where(change > _SETTLED, most, 0).astype(jnp.int32)


def _level_for_new_rows(level: Array, leverage: Array) -> Array:
    """The level to fit, so that a share `level` of new rows lies below the fit.

    An exact fit with d coefficients passes through d of its n rows. So the share of new rows below
    it is nearer to a half, by the `leverage` d / n of its distance from there.
    """
    tail = jnp.minimum(level, 1 - level)
    outward = jnp.clip(divide((0.5 - tail) * leverage, 1 - leverage), 0, _MOST_OF_TAIL * tail)
    return level + jnp.sign(level - 0.5) * outward
