"""Coarse-to-fine search, for shapes that can only try one L at a time."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxshape._base.floats import divide
from jaxshape._base.ordering import argsort_few
from jaxshape._base.scans import following, indices, previous, select, take
from jaxshape._io.status import worst
from jaxshape.selection._selector import GRID_HIGH, GRID_LOW
from jaxshape.shapes.protocols._landscape import Landscape

# How many points a round puts in each gap that it fills in, from the most promising down.
_FILLING = (5, 5, 2, 2, 2)
_POINTS = sum(_FILLING)
_ROUNDS = 8
# The first so many rounds may look further out for want of a value that beats the benchmark.
_HOPEFUL_ROUNDS = 2


class _Search(NamedTuple):
    round: Array
    pending: Float[Array, " points"]  # the next values to try, as `arcsinh(L / unit)`
    finished: Array
    Ls: Float[Array, " J"]  # rising; infinite where nothing has been tried yet
    losses: Float[Array, " J"]
    status: Array
    kept: PyTree


def refine(
    losses_at: Callable[[Array], tuple[Array, Array, PyTree]],
    blank: PyTree,
    landscape: Landscape,
    lower: Array,
    upper: Array,
) -> tuple[Float[Array, " J"], Float[Array, " J"], Array, PyTree]:
    """Every L that was tried, in order (the last repeated, to a fixed size); its loss; a status.

    `losses_at` gives losses, a status, and for each L arrays like `blank`. Those of the best L are
    returned last.

    The first round is a coarse grid. While the best value is at an edge, or loses to the
    landscape's `benchmark`, the next looks further out. Otherwise it fills in the most promising
    gaps, as the loss may have several valleys. It ends when the best value's neighbours differ from
    it by no more than the share `resolution`, or no gap promises more than the `indifference`.
    """
    unit, benchmark = landscape.unit, landscape.benchmark
    floor, ceiling = jnp.arcsinh(lower / unit), jnp.arcsinh(upper / unit)
    span, size = GRID_HIGH - GRID_LOW, _ROUNDS * _POINTS

    def advance(search: _Search) -> _Search:
        grid = search.pending
        new = jnp.clip(unit * jnp.sinh(grid), lower, upper)
        new = jnp.where(grid <= floor, lower, jnp.where(grid >= ceiling, upper, new))
        new_losses, status, extras = losses_at(new)
        tried = search.Ls.at[-_POINTS:].set(new), search.losses.at[-_POINTS:].set(new_losses)
        order = argsort_few(tried[0])
        Ls, losses = take(tried, order)
        count = (search.round + 1) * _POINTS
        best, t = jnp.argmin(losses), jnp.arcsinh(Ls / unit)
        newest = order[best] - (size - _POINTS)
        varies = jnp.any((indices(size) < count) & (losses > losses[best]))
        go_down = (best == 0) & (Ls[best] > lower)
        go_up = (Ls[best] == Ls[count - 1]) & (Ls[best] < upper)
        edge = t[best]
        if benchmark is not None:
            hopeful = (search.round < _HOPEFUL_ROUNDS) & (Ls[count - 1] < upper)
            missed = hopeful & (losses[best] > benchmark)
            edge = jnp.where(missed, t[count - 1], edge)
            go_down, go_up = go_down & ~missed, go_up | missed
        far = jnp.clip(edge + jnp.where(go_down, -span, span), floor, ceiling)
        outward = jnp.linspace(edge, far, _POINTS + 1)[1:].at[-1].set(far)
        inward, settled = _fill_in(t, losses, count, best, landscape)
        return _Search(
            search.round + 1,
            jnp.where(go_down, outward[::-1], jnp.where(go_up, outward, inward)),
            ~varies | (settled & ~go_down & ~go_up),
            Ls,
            losses,
            worst(search.status, status),
            select(newest >= 0, take(extras, newest), search.kept),
        )

    low = jnp.maximum(jnp.minimum(GRID_LOW, ceiling - span), floor)
    high = jnp.minimum(jnp.maximum(GRID_HIGH, floor + span), ceiling)
    coarse, untried = jnp.linspace(low, high, _POINTS), jnp.full(size, jnp.inf, unit.dtype)
    # Always try L = 0, the plain cone: it alone fits a constant exactly between the data.
    coarse = coarse.at[1 + jnp.argmin(jnp.abs(coarse[1:-1]))].multiply((low > 0) | (high < 0))
    start = _Search(jnp.int32(0), coarse, jnp.array(False), untried, untried, jnp.int32(0), blank)
    search = lax.while_loop(lambda s: ~s.finished & (s.round < _ROUNDS), advance, start)
    tried = jnp.minimum(indices(size), search.round * _POINTS - 1)
    return search.Ls[tried], search.losses[tried], search.status, search.kept


def _fill_in(
    t: Float[Array, " J"],
    losses: Float[Array, " J"],
    count: Array,
    best: Array,
    landscape: Landscape,
) -> tuple[Float[Array, " points"], Array]:
    """Rising points in the most promising gaps; and whether the search may end.

    A gap's promise is how low the loss could fall in it, if its slope in the gaps on either side
    went on. So the foot of a cliff is searched, where the least L that fits the truth lies.
    """
    gap, after = indices(len(t)), following(losses, 0)
    width = jnp.where(gap < count - 1, following(t, 0) - t, 0)
    slope = divide(after - losses, width)
    from_left = losses + width * jnp.minimum(previous(slope, -jnp.inf), 0)
    from_right = after - width * jnp.maximum(following(slope, 0), 0)
    lowest = jnp.minimum(jnp.maximum(from_left, from_right), jnp.minimum(losses, after))
    coarse, beside = width > landscape.resolution, (gap == best) | (gap == best - 1)
    rank = jnp.where(coarse, jnp.where(beside, -jnp.inf, lowest), jnp.inf)
    chosen = argsort_few(rank)[np.repeat(np.arange(len(_FILLING)), _FILLING)]
    shares = jnp.array([(j + 1) / (m + 1) for m in _FILLING for j in range(m)], t.dtype)
    points = t[chosen] + shares * width[chosen]
    gain = losses[best] - jnp.where(coarse, lowest, jnp.inf).min()
    # The first grid is too coarse to tell.
    is_level = (count > _POINTS) & (gain < landscape.indifference * losses[best])
    return take(points, argsort_few(points)), ~jnp.any(coarse & beside) | is_level
