"""Coarse-to-fine search, for shapes that can only try one L at a time."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxshape._base.status import worst
from jaxshape.selection._selector import GRID_HIGH, GRID_LOW, smallest_of

_POINTS = 16
_ROUNDS = 8
# The search ends when neighbouring candidates differ by this fraction.
_FINEST = 0.02


class _Search(NamedTuple):
    round: Array
    low: Array
    high: Array
    finished: Array
    Ls: Float[Array, "rounds points"]
    losses: Float[Array, "rounds points"]
    status: Array


def refine(
    losses_at: Callable[[Array], tuple[Array, Array]], unit: Array, lower: Array, upper: Array
) -> tuple[Float[Array, " J"], Float[Array, " J"], Array]:
    """Every L that was tried, in order (some repeated, to a fixed size); its loss; and a status.

    A round lays a grid over its range. The next closes in on the best point or, if that is at an
    edge beyond which nothing has been tried, looks further out.
    """
    floor, ceiling = jnp.arcsinh(lower / unit), jnp.arcsinh(upper / unit)
    span = GRID_HIGH - GRID_LOW

    def advance(search: _Search) -> _Search:
        grid = jnp.linspace(search.low, search.high, _POINTS)
        Ls = jnp.clip(unit * jnp.sinh(grid), lower, upper)
        Ls = jnp.where(grid <= floor, lower, jnp.where(grid >= ceiling, upper, Ls))
        losses, status = losses_at(Ls)
        pending = jnp.arange(_ROUNDS)[:, None] >= search.round
        tried, scores = jnp.where(pending, Ls, search.Ls), jnp.where(pending, losses, search.losses)
        best = tried.ravel()[smallest_of(tried.ravel(), scores.ravel() == scores.min())]
        centre, step = jnp.arcsinh(best / unit), grid[1] - grid[0]
        varies = scores.max() > scores.min()
        go_down = varies & (best == tried.min()) & (best > lower)
        go_up = varies & (best == tried.max()) & (best < upper)
        low = jnp.maximum(centre - jnp.where(go_down, span, step), floor)
        high = jnp.minimum(centre + jnp.where(go_up, span, step), ceiling)
        finished = ~varies | (~go_down & ~go_up & (step < _FINEST))
        return _Search(
            search.round + 1, low, high, finished, tried, scores, worst(search.status, status)
        )

    low = jnp.maximum(jnp.minimum(GRID_LOW, ceiling - span), floor)
    high = jnp.minimum(jnp.maximum(GRID_HIGH, floor + span), ceiling)
    blank = jnp.zeros((_ROUNDS, _POINTS), unit.dtype)
    start = _Search(jnp.int32(0), low, high, jnp.array(False), blank, blank, jnp.int32(0))
    search = lax.while_loop(lambda s: ~s.finished & (s.round < _ROUNDS), advance, start)
    Ls, losses = lax.sort_key_val(search.Ls.ravel(), search.losses.ravel())
    return Ls, losses, search.status
