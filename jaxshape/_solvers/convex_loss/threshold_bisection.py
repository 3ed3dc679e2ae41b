"""A monotone function minus a line, under any convex loss, by bisection on the function's value.

Write the fit as `g - L x`, with g not decreasing. The rows at which g exceeds a threshold are the
suffix whose losses have the least sum of slopes there (Hochbaum and Queyranne, 2003). So one pass
halves the interval that holds g at every row, and the rows that share an interval form a block that
is a problem of its own. A row's *position* is the lower end of its interval.

Arrays have a row for each observation, and a *lane* for each L. A CPU passes over the rows with all
the lanes at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxshape._base.floats import from_limits
from jaxshape._base.ordering import argsort
from jaxshape._base.scans import cumsum, following, indices, maxima, previous, shifted, take
from jaxshape._compile.dispatch import by_platform
from jaxshape._compile.scalar import Memory, at
from jaxshape.losses._loss import LinearTails
from jaxshape.losses._objective import Objective
from jaxshape.losses._quantile import Quantile

Lanes = Float[Array, "n lanes"]

# So many bits are enough to compare candidates.
_ROUGH_BITS = 20


class Chain(NamedTuple):
    """Rows by rising x. Each row's predictor is its offset plus the fit."""

    x: Float[Array, " n"]
    y: Float[Array, " n"]
    weights: Float[Array, " n"]
    offset: Float[Array, " n"]


def minimise_on_chain(
    objective: Objective, chain: Chain, Ls: Float[Array, " J"], direction: Array, *, rough: bool
) -> Float[Array, "n J"]:
    """The fit at each row and each L. Of several best fits, it is midway between the extremes."""
    sign, used = direction.astype(Ls.dtype), chain.weights > 0
    ends = sign * (objective.bracket[None] - chain.offset[:, None])
    minus_low, high = maxima(*(jnp.where(used, a.max(axis=1), -jnp.inf) for a in (-ends, ends)))
    # A fall that spans the whole range never binds, and a larger one would only cost digits.
    gaps = chain.x - previous(chain.x, chain.x[0])
    line = lax.map(lambda L: cumsum(jnp.minimum(L * gaps, high + minus_low)), Ls).T
    # Only linear tails can leave a loss flat. A slight tilt each way finds the ends of the flat.
    tilts = np.repeat([-1, 1] if isinstance(objective.loss, LinearTails) else [0], len(Ls))
    tilt = tilts[None].astype(Ls.dtype) * from_limits(Ls.dtype, lambda limits: 32 * limits.eps)
    cuts = following(chain.x, jnp.inf) > chain.x

    def bisected(
        slopes: Callable[[Array], Lanes], start: float, width: float, rounds: int
    ) -> Lanes:
        largest = from_limits(Ls.dtype, lambda limits: limits.max**0.45)

        def halve(state: tuple[Lanes, Array], _: None) -> tuple[tuple[Lanes, Array], None]:
            position, step = state
            own = jnp.where(used[:, None], jnp.clip(slopes(position + step), -largest, largest), 0)
            own = chain.weights[:, None] * (own + tilt * jnp.abs(own))
            return (_advance(own, position, cuts, step), step / 2), None

        first = jnp.full((len(used), len(tilts)), start, Ls.dtype), jnp.asarray(width / 2, Ls.dtype)
        return lax.scan(halve, first, None, rounds)[0][0]

    if isinstance(objective.loss, Quantile):
        level = jnp.where(sign > 0, objective.loss.level, 1 - objective.loss.level)
        return sign * _over_ranks(bisected, sign * (chain.y - chain.offset), used, line, level)

    line = jnp.tile(line - line[-1:] / 2, (1, len(tilts) // len(Ls)))
    stretch = jnp.abs(line[:1])
    lowest, highest = -minus_low - stretch, high + stretch

    def fit_at(position: Lanes) -> Lanes:
        if not isinstance(objective.loss, LinearTails):
            return sign * ((highest + lowest) / 2 + (highest - lowest) / 2 * position - line)
        # An outlier widens the range, so these thresholds are even only near the bulk of the data.
        centre, scale = sign * objective.centre, objective.spread + stretch
        reach = jnp.arcsinh(jnp.maximum(highest - centre, centre - lowest) / scale)
        return sign * (
            jnp.clip(centre + scale * jnp.sinh(reach * position), lowest, highest) - line
        )

    def slopes(position: Lanes) -> Lanes:
        y = jnp.broadcast_to(chain.y[:, None], position.shape)
        return sign * objective.loss.derivatives(y, chain.offset[:, None] + fit_at(position))[0]

    bits = jnp.finfo(Ls.dtype).nmant + 4
    fits = fit_at(bisected(slopes, -1, 2, min(bits, _ROUGH_BITS) if rough else bits))
    return fits.reshape(len(fits), -1, len(Ls)).mean(axis=1)


def _over_ranks(
    bisected: Callable[..., Lanes], y: Array, used: Array, line: Lanes, level: Array
) -> Lanes:
    """A quantile's g takes only the values of `y + L x`, so the thresholds are their ranks."""
    n, lanes = line.shape
    order = lax.map(argsort, jnp.where(used[:, None], y[:, None] + line, jnp.inf).T)
    ranks = jax.vmap(lambda own: jnp.zeros_like(own).at[own].set(indices(n)))(order).T
    ranks, rounds = jnp.tile(ranks, (1, 2)).astype(y.dtype), max(n - 1, 1).bit_length()
    found = bisected(lambda rank: jnp.where(rank > ranks, 1 - level, -level), 0, 2**rounds, rounds)

    def fit(order: Array, line: Array, ranks: Array) -> Array:
        # The line is differenced first, so a fit that passes through a row does so exactly.
        rows = take(order, jnp.minimum(ranks.astype(jnp.int32), used.sum(dtype=jnp.int32) - 1))
        return (take(y, rows) + (take(line, rows) - line[:, None])).mean(axis=1)

    return jax.vmap(fit, (0, 1, 2), 1)(order, line, found.reshape(n, 2, lanes))


def _advance_serially(
    slopes: Lanes, position: Lanes, cuts: Bool[Array, " n"], step: Array
) -> Lanes:
    n, memory = len(cuts), Memory()
    gains, moved = memory.buffer(jnp.zeros_like(slopes)), memory.buffer(jnp.zeros_like(position))

    def backward(count: Array, later: Array) -> Array:
        row = n - 1 - count
        later = jnp.where(at(cuts, row), jnp.maximum(later, 0), later)
        gain = at(slopes, row) + jnp.where(at(position, row) == at(position, row + 1), later, 0)
        gains[row] = gain
        return gain

    def forward(row: Array, earlier: Array) -> Array:
        rises = at(cuts, row - 1) & (gains.peek(row) < 0)
        own = jnp.maximum(earlier, at(position, row) + jnp.where(rises, step, 0))
        moved[row] = own
        return own

    memory.for_loop(0, n, backward, jnp.zeros_like(slopes[0]))
    memory.for_loop(0, n, forward, position[0])
    return moved.arrays


def _advance_in_parallel(slopes: Lanes, position: Lanes, cuts: Array, step: Array) -> Lanes:
    # Each row is the map `later -> max(carried + later, own)`, and such maps compose.
    never = from_limits(slopes.dtype, lambda limits: -(limits.max**0.7))
    joined = position == shifted(position, -1, np.inf, axis=0)
    maps = jnp.where(joined, slopes, never), jnp.where(cuts[:, None] | ~joined, slopes, never)

    def compose(later: tuple[Lanes, Lanes], row: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
        return row[0] + later[0], jnp.maximum(row[1], row[0] + later[1])

    gains = lax.associative_scan(compose, maps, reverse=True)[1]
    rises = previous(cuts, True)[:, None] & (gains < 0)
    return lax.associative_scan(lax.max, position + jnp.where(rises, step, 0))


# (slopes, position, cuts, step): the positions, raised by a step on each block's best suffix.
# `cuts` says whether a row may differ from the next. A row's gain is the sum of the slopes from it
# on, less the least such sum from a later cut. The best suffix starts at the first negative gain.
_advance = by_platform(_advance_serially, _advance_in_parallel)
