"""Keeping a curve near the data in the gaps between its points.

A cone constrains a fit at its points alone. Between two of them the curve follows `-h_L`, which in
a wide gap and at a large L swings without limit. No held-out row need lie there to object.
"""

import functools
import itertools
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxshape._base.floats import divide, from_limits, held_within
from jaxshape._base.scans import take

# Where a gap is inspected, as shares of its width. A step function swings most at the start.
_PLACES = (0, 0.25, 0.5, 0.75)


def restrained(
    value: Array,
    place: Array,
    curve: Callable[[float], Array],
    ends: tuple[Array, Array],
    leeway: Array,
) -> Array:
    """The curve's `value` at a `place` in a gap, drawn toward the chord if the curve swings there.

    `curve` gives the value at any place, and `ends` those at the two points. A curve that stays
    within `leeway` of the range of its ends is left as it is. One that would go r times too far
    goes 1 / r times as far as it may, so a wild one becomes the chord, and nothing jumps.
    """
    before, after = ends
    low, high = jnp.minimum(before, after) - leeway, jnp.maximum(before, after) + leeway

    def chord(place: Array | float) -> Array:
        return after + (1 - place) * (before - after)

    def allowed(place: float) -> Array:
        swing = curve(place) - chord(place)
        room = jnp.where(swing > 0, high, low) - chord(place)
        wild = jnp.abs(swing) > jnp.abs(room)
        return jnp.where(wild, room, 1) / jnp.where(wild, swing, 1)

    share = functools.reduce(jnp.minimum, map(allowed, _PLACES))
    return jnp.where(share < 1, chord(place) + share**2 * (value - chord(place)), value)


def bulge(x: Float[Array, " m"], values: Float[Array, " m"], t: Array, cell: Array) -> Array:
    """What to add at `t` to the chord of its gap, to follow the bend of the four nearest points.

    The gap takes the lesser of the bends at its two ends, and none if they differ in sign. So a
    jump or a kink bends no gap, and neither does an end of the data. `cell` is the first point at
    or after t. The bulge is at most half the mean change across the two neighbouring gaps.
    """
    knots, heights = zip(*(take((x, values), cell + k) for k in range(-2, 2)), strict=True)
    widths, rises = ([b - a for a, b in itertools.pairwise(own)] for own in (knots, heights))
    # In units of the gap's own width, nothing can overflow.
    ratios = divide(widths[0], widths[1]), divide(widths[2], widths[1])
    least = from_limits(x.dtype, lambda limits: limits.eps)
    left, right = (
        jnp.where(ratio > least, divide(sign * (rise - ratio * rises[1]), ratio * (1 + ratio)), 0)
        for sign, rise, ratio in zip((-1, 1), rises[::2], ratios, strict=True)
    )
    size = jnp.minimum(jnp.abs(left), jnp.abs(right))
    size = jnp.minimum(size, jnp.abs(rises[0]) + jnp.abs(rises[2]))
    place = divide(held_within(t, knots[1], knots[2]) - knots[1], widths[1])
    return (jnp.sign(left) + jnp.sign(right)) / 2 * size * place * (place - 1)
