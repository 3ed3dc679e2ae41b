"""Choosing an L and a direction for each axis, one axis at a time, with no grid over them all."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxshape._base.scans import indices
from jaxshape._base.status import worst
from jaxshape.shapes._landscape import Blocks, Choice, Landscape

_MOST_SWEEPS = 3
# A search of one axis that changes the held-out loss by less than this share has settled it.
_SETTLED = 5e-3


class _Search(NamedTuple):
    visits: Int[Array, ""]
    settled: Int[Array, ""]  # how many axes in a row are at their best, given the others
    choice: Choice


def choose_by_axes(
    whole: Landscape,
    choose: Callable[[Landscape], Choice],
    L: Float[Array, " d"],
    directions: Int[Array, " d"],
) -> Choice:
    """Search each axis in turn over its whole range, from `L` and `directions`.

    The `totals` of `whole` takes vectors for L and for the direction. Its `unit` and `exponent`
    have an entry for each axis. Its `directions` are factors on those given here.
    """
    d = len(L)

    @jax.jit
    def choose_on(axis: Array, L: Array, current: Array) -> Choice:
        own = indices(d) == axis

        def totals(Ls: Array, factor: Array, blocks: Blocks | None) -> tuple[Array, Array]:
            signs = jnp.where(own, factor * directions, current)
            return whole.totals(jnp.where(own, Ls[:, None], L), signs, blocks)

        line = whole._replace(unit=whole.unit[axis], exponent=whole.exponent[axis], totals=totals)
        choice = choose(line)
        return choice._replace(direction=choice.direction * directions[axis])

    def visit(search: _Search) -> _Search:
        axis, old = search.visits % d, search.choice
        new = choose_on(axis, old.L, old.direction)
        choice = Choice(
            old.L.at[axis].set(new.L),
            old.direction.at[axis].set(new.direction),
            new.loss,
            old.candidates.at[axis].set(new.candidates),
            old.scores.at[axis].set(new.scores),
            worst(old.status, new.status),
        )
        moved = jnp.abs(new.loss - old.loss) > _SETTLED * new.loss
        return _Search(search.visits + 1, jnp.where(moved, 1, search.settled + 1), choice)

    zero = jnp.int32(0)
    # Under `jit`, finding the form of a choice costs no second trace.
    form = jax.eval_shape(choose_on, zero, L, directions)
    blank = jnp.zeros((d, *form.scores.shape), form.scores.dtype)
    start = Choice(L, directions, blank[0, 0], blank, blank, zero)
    return lax.while_loop(
        lambda search: (search.settled < d) & (search.visits < _MOST_SWEEPS * d),
        visit,
        _Search(zero, zero, start),
    ).choice
