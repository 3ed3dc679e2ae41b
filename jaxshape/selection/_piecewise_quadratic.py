"""Evaluating and minimising a continuous piecewise quadratic that is given by its kinks."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxshape._base.floats import Sum, divide
from jaxshape._base.ordering import count_below
from jaxshape._base.scans import cumsum, following, indices, previous, select, take
from jaxshape._compile.dispatch import by_platform, either
from jaxshape._compile.scalar import Memory, at
from jaxshape.shapes.protocols._landscape import Pieces


def _sums_from_end(terms: Array) -> Array:
    return cumsum(terms[::-1])[::-1]


def _outward_at_once(rises: Float[Array, " m"]) -> Float[Array, " m"]:
    above = indices(len(rises)) < jnp.argmin(_sums_from_end(rises))
    below = previous(cumsum(jnp.where(above, 0, rises)), 0)
    return _sums_from_end(jnp.where(above, rises, 0)) - below


def _outward_in_turn(rises: Float[Array, " m"]) -> Float[Array, " m"]:
    memory, zero = Memory(), Sum.of(jnp.zeros((), rises.dtype))
    heights = memory.buffer(jnp.zeros_like(rises))

    def seek(i: Array, state: tuple[Sum, Array, Array]) -> tuple[Sum, Array, Array]:
        kink = len(rises) - 1 - i
        height = state[0].plus(Sum.of(at(rises, kink)))
        return height, *select(height.value <= state[1], (height.value, kink), state[1:])

    def add(kink: Array, rise: Array, height: Sum) -> Sum:
        height = height.plus(Sum.of(rise))
        heights[kink] = height.value
        return height

    least = memory.unrolled(len(rises), 4, seek, (zero, zero.value + jnp.inf, jnp.int32(0)))[2]
    memory.for_loop(1, least + 1, lambda i, h: add(least - i, at(rises, least - i), h), zero)
    memory.for_loop(least + 1, len(rises), lambda i, h: add(i, -at(rises, i - 1), h), zero)
    return heights.arrays


# Heights at the kinks, up to a constant, from each one's rise over the kink below it. Summed from
# one end, the small differences near the minimum drown, and a flat one is left uneven. So that only
# finds the minimum roughly, and the heights are summed outward from it.
_heights = by_platform(_outward_in_turn, _outward_at_once)


class Piecewise(NamedTuple):
    """Pieces by falling L. Each is expanded about its end nearer zero, as the other may be vast."""

    low: Float[Array, " pieces"]
    high: Float[Array, " pieces"]
    centre: Float[Array, " pieces"]
    height: Float[Array, " pieces"]
    slope: Float[Array, " pieces"]
    curvature: Float[Array, " pieces"]

    @classmethod
    def of(cls, pieces: Pieces) -> Self:
        L, slope_jumps, curvature_jumps = pieces.kinks
        # The kinks' share is summed apart from the top piece, which is vast at a vast L.
        bend = cumsum(curvature_jumps)
        turn = 2 * previous(bend, 0) * (L - previous(L, L[0]))
        tilt = cumsum(turn + slope_jumps)
        top = pieces.slope + 2 * pieces.curvature * L
        slope_below, slope_above = top + tilt, top + (previous(tilt, 0) + turn)
        height = _heights((L - following(L, L[-1])) * (slope_below + following(slope_above, 0)) / 2)

        def as_lower_end(values: Array, fill: float = 0) -> Array:
            return jnp.pad(values, (0, 1), constant_values=fill)

        def as_upper_end(values: Array, fill: float = 0) -> Array:
            return jnp.pad(values, (1, 0), constant_values=fill)

        low, high = as_lower_end(L, -jnp.inf), as_upper_end(L, jnp.inf)
        lower = jnp.abs(low) < jnp.abs(high)
        return cls(
            low,
            high,
            jnp.where(lower, low, high),
            jnp.where(lower, as_lower_end(height), as_upper_end(height)),
            jnp.where(lower, as_lower_end(slope_above), as_upper_end(slope_below)),
            jnp.maximum(pieces.curvature + as_upper_end(bend), 0),
        )

    def _own_value(self, L: Array) -> Array:
        step = L - self.centre
        return self.height + step * (self.slope + step * self.curvature)

    def __call__(self, Ls: Float[Array, " J"]) -> Float[Array, " J"]:
        return take(self, count_below(-self.low, -Ls))._own_value(Ls)

    def minimiser(self, lower: Array, upper: Array) -> Float[Array, ""]:
        """The least L of least value. On a flat piece without end, its finite end."""
        low, high = jnp.maximum(self.low, lower), jnp.minimum(self.high, upper)
        vertex = self.centre - divide(self.slope, 2 * self.curvature)
        best = jnp.where(self.curvature > 0, vertex, jnp.where(self.slope < 0, high, low))
        best = jnp.clip(jnp.where(jnp.isfinite(best), best, self.centre), low, high)
        values = jnp.where(low <= high, self._own_value(best), jnp.inf)
        return either(_least_in_two_passes, _least_of, values, best)


def _least_in_two_passes(values: Array, Ls: Array) -> Array:
    """The same as `_least_of`, which a CPU would run one element at a time."""
    least = jnp.min(jnp.where(values < jnp.inf, values, jnp.inf))
    return jnp.min(jnp.where(values == least, Ls, jnp.inf))


def _least_of(values: Array, Ls: Array) -> Array:
    """The smallest L among those of least value, in one pass."""

    def better(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, ...]:
        wins = (b[0] < a[0]) | ((b[0] == a[0]) & (b[1] < a[1]))
        return tuple(lax.select(wins, new, old) for old, new in zip(a, b, strict=True))

    worst = np.array(np.inf, values.dtype)
    return lax.reduce((values, Ls), (worst, worst), better, (0,))[1]
