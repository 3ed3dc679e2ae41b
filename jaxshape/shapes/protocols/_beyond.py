"""What lies beyond a curve's data, and how the curve would go on there along a straight line.

A curve of one column takes part by having `points`, the sorted x that it was fitted to. It may also
have `end_slopes`. Any other curve may have a method `beyond(shape, x)`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxshape._base.floats import divide, from_limits, held_within
from jaxshape.shapes.protocols._shape import Shape

# The last gap of a broken line says little, so its slope is taken over this share of the range.
_OUTER_SHARE = 0.2
# A limited course ends at this share of the range. On the development half of
# `benchmarks/real_tables.py` the error falls up to 0.3, and rises slowly from there.
_REACH = 0.3


class Beyond(NamedTuple):
    """For each term of a sum, or for the only one. The points are on the last axis."""

    outside: Bool[Array, "*terms m"]
    rise: Float[Array, "*terms m"]  # what the straight line adds to the edge value
    limited: Float[Array, "*terms m"]  # what a more cautious line adds, which ends at `_REACH`


def beyond(shape: Shape, curve: PyTree, x: Float[Array, "m *d"]) -> Beyond:
    if hasattr(curve, "beyond"):
        return curve.beyond(shape, x)
    if not hasattr(curve, "points"):
        raise ValueError(
            f"A fit of {type(getattr(shape, 'shape', shape)).__name__} has no edges to go on from, "
            "so it takes only extrapolate='edge'. A curve of your own needs `points`."
        )
    chords = outer_chords(shape, curve)
    if hasattr(curve, "end_slopes"):
        slopes = curve.end_slopes(shape)
    else:
        slopes = chords if shape.order == 1 else end_tangents(shape, curve)
    # A tangent can be very steep if the last gap is small. The lesser of the two slopes is safe.
    gentle = held_within(slopes, jnp.minimum(chords, 0), jnp.maximum(chords, 0))
    past = x - held_within(x, curve.points[0], curve.points[-1])
    reach = _REACH * (curve.points[-1] - curve.points[0])

    def rise(slopes: Array, run: Array) -> Array:
        slope = jnp.where(past < 0, slopes[0], slopes[1])
        return slope * jnp.where(slope == 0, 0, run)

    return Beyond(past != 0, rise(slopes, past), rise(gentle, held_within(past, -reach, reach)))


def _ends(curve: PyTree) -> Float[Array, " 2"]:
    return jnp.stack([curve.points[0], curve.points[-1]])


def outer_chords(shape: Shape, curve: PyTree) -> Float[Array, " 2"]:
    """The mean slope over the first and over the last part of the range."""
    ends = _ends(curve)
    inner = ends + _OUTER_SHARE * (ends[::-1] - ends)
    return divide(
        jnp.subtract(*shape.evaluate(curve, jnp.append(ends, inner)).reshape(2, 2)), ends - inner
    )


def end_tangents(shape: Shape, curve: PyTree) -> Float[Array, " 2"]:
    """The slope just inside each end."""
    ends = _ends(curve)
    inside = ends.at[0].set(just_after(ends[0]))
    return jax.jvp(lambda x: shape.evaluate(curve, x), (inside,), (jnp.ones_like(ends),))[1]


def just_after(x: Array) -> Array:
    """The least step to the right. At its first point itself, a curve's slope is the left one."""
    return x + from_limits(x.dtype, lambda limits: limits.eps) * jnp.maximum(jnp.abs(x), 1e-20)
