"""The jump, kink or level end that a smooth curve may have rounded off.

Intervals fail at these, since a fit rounds them off always in the same direction. So some draws are
*sharpened*: near one gap, each side of the curve gives way to its own extension from further off,
either level or straight. That turns a steep rise into a jump, and a bend into a kink, which is as
far as a monotone or a convex curve can go. The chance of each sharpening is its prior odds times
its likelihood ratio, so few draws are sharpened where the rows object.

The odds trade width on smooth curves for coverage at features that are too weak to be sure of.
They were set on other curves than those of `benchmarks/accuracy_inference.py`.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxshape._base.floats import divide, from_limits, largest_size
from jaxshape._base.ordering import count_below
from jaxshape._base.scans import indices, take
from jaxshape.inference._chances import chosen, uniform
from jaxshape.inference._evidence import Evidence
from jaxshape.inference._grid import Grid

# Among fewer distinct x, a jump cannot be told from a rise, nor an end from the middle.
_LEAST_POINTS, _LEAST_AT_AN_EDGE = 12, 5
# How far a sharpening reaches on each side, as a share of the range.
_WIDTHS = np.array([0.015, 0.04, 0.08, 0.14, 0.22, 0.35])
# The kinds are a level jump, a straight jump and a kink. Each one's chord ends so many widths off.
_CHORDS, _MEETS = np.array([1, 1.6, 1.6]), np.array([False, False, True])
# A chord that an edge has cut short is extended so many times its length, or else not at all.
_FURTHEST = 5
# The chances are those of the draws' mean. A draw is left alone if, for it, the log likelihood
# ratio is lower by this much, as it is where the draw wanders between few distinct x.
_LEEWAY = 8
# A draw may get a kink and a jump in each of so many parts of the range.
_PARTS = 3
# A jump is placed up to so many points of the grid from its gap.
_JITTER = 2
# The prior odds of a kink and of a jump, over the whole range of a curve that hardly bends.
_KINKS, _JUMPS = 60, 90
# Whoever states a constraint expects narrower intervals, so there a jump has these odds.
_JUMPS_IF_CONSTRAINED = 10
# They are halved for a sharpening whose sum of squares is this many variances.
_MATTERS = 16
_ODDS_AT_A_JUMP, _ODDS_AT_AN_EDGE = 6, 8


class _Sharpening(NamedTuple):
    """Points of the grid. Each side is extended from its `near` point, on the chord from `far`."""

    last: Int[Array, " k"]  # before the gap
    near: Int[Array, "k 2"]
    far: Int[Array, "k 2"]
    meets: Bool[Array, " k"]  # whether the sides meet where they cross, and not in a jump

    @classmethod
    def every(cls, grid: Grid) -> Self:
        """By gap, from before the first point to after the last; then by width, and by kind."""
        place, size = grid.place[:-1], len(grid.x) - 1
        offsets = jnp.asarray(np.multiply.outer(np.outer(_WIDTHS, _CHORDS), [-1, 1]), place.dtype)
        last = indices(size + 1) - 1
        middle = (take(place, last) + take(place, last + 1)) / 2
        after = count_below(place, middle[:, None, None, None] + offsets[None])
        far = jnp.clip(after - np.array([[[[1, 0]]]], np.int32), 0, size - 1)
        return cls(
            jnp.repeat(last, _WIDTHS.size * _CHORDS.size),
            jnp.broadcast_to(far[:, :, :1], far.shape).reshape(-1, 2),
            far.reshape(-1, 2),
            jnp.broadcast_to(_MEETS, far.shape[:-1]).ravel(),
        )

    def applied(self, grid: Grid, values: Float[Array, "k G"]) -> Float[Array, "k G"]:
        x, points, last = grid.unit, indices(values.shape[1])[None], self.last[:, None]
        near, far = (values[indices(len(own))[:, None], own] for own in (self.near, self.far))
        start = take(x, self.near)
        run, reach = start - take(x, self.far), take(x, jnp.clip(last, 0, len(x) - 2)) - start
        slope = divide(near - far, jnp.where(_FURTHEST * jnp.abs(run) > jnp.abs(reach), run, 0))
        (before, after), meets = jnp.split(slope, 2, axis=1), self.meets[:, None]
        left = near[:, :1] + before * (x[None] - start[:, :1])
        right = near[:, 1:] + after * (x[None] - start[:, 1:])

        inside = (points > self.near[:, :1]) & (points < self.near[:, 1:])
        inside |= ((last < 0) & (points == 0)) | ((last == len(x) - 2) & (points == last))
        # The sides cross between their two points only if the chord's slope is between theirs.
        chord = divide(jnp.diff(near), jnp.diff(start))
        # An earlier sharpening can make two of them equal, so that must hold by more than rounding.
        margin = from_limits(x.dtype, lambda limits: limits.eps**0.5) * largest_size(values[0])
        bend = jnp.sign(after - before)
        inside &= ~meets | (jnp.minimum(bend * (chord - before), bend * (after - chord)) > margin)
        is_left = jnp.where(meets, bend * (left - right) > 0, points <= last)
        return jnp.where(inside, jnp.where(is_left, left, right), values)


def sharpened(
    grid: Grid,
    evidence: Evidence,
    freedom: Array,
    draws: Float[Array, "B G"],
    key: PRNGKeyArray,
    *,
    is_free: bool,
) -> Float[Array, "B G"]:
    """`freedom` is the pilot's. A curve that clearly bends is more likely to hide a feature."""
    every, centre, end = _Sharpening.every(grid), draws.mean(axis=0), len(grid.x) - 2
    values = jnp.broadcast_to(centre, (len(every.last), len(centre)))
    gain, energy = evidence.gain(centre[None], every.applied(grid, values) - values)

    is_jump = (grid.x[:, None] == grid.jumps[None]).any(axis=1) & (grid.gaps > 0)
    is_jump, is_end = (
        take(is_jump, every.last) & ~every.meets,
        (every.last < 0) | (every.last == end),
    )
    # One that changes little would only take the place of one that matters.
    odds = (
        jnp.where(every.meets, _KINKS, _JUMPS if is_free else _JUMPS_IF_CONSTRAINED)
        * energy
        / (energy + _MATTERS)
    )
    odds *= take(grid.gaps, every.last) * (jnp.maximum(freedom, 1) - 0.5) ** 1.5
    odds = jnp.where(grid.count < _LEAST_POINTS, 0, odds)
    # At an edge or a known jump, a constraint pushes a level curve's end always the same way.
    at_an_edge = _ODDS_AT_AN_EDGE * (grid.count >= _LEAST_AT_AN_EDGE).astype(odds.dtype)
    odds = jnp.where(is_end, at_an_edge, odds + _ODDS_AT_A_JUMP * is_jump.astype(odds.dtype))
    logs = jnp.log(odds / (_WIDTHS.size * _CHORDS.size)) + gain

    # The kinks of each part have a turn, then the jumps of each part, and then each end.
    turn = jnp.minimum((_PARTS * take(grid.place, every.last)).astype(jnp.int32), _PARTS - 1)
    turn = jnp.where(every.meets, turn, _PARTS + turn)
    turn = jnp.where(is_end, 2 * _PARTS + (every.last == end), turn)
    jitter = indices(len(draws)) % (2 * _JITTER + 1) - _JITTER

    def sharpen(draws: Array, own: tuple[Array, Array]) -> tuple[Array, None]:
        number, chances = own
        # The first choice, with odds of one, is to leave the draw alone.
        at = chosen(jnp.pad(jnp.where(turn == number, logs, -jnp.inf), (1, 0)), chances) - 1
        picked = take(every, at)
        nearby = jnp.clip(picked.last + jitter, 0, end - 1)
        moved = jnp.where(take(is_jump, at), _own_jumps(picked, draws), nearby)
        picked = picked._replace(last=jnp.where(number < 2 * _PARTS, moved, picked.last))
        changes = picked.applied(grid, draws) - draws
        suits = evidence.gain(draws, changes)[0] > take(gain, at) - _LEEWAY
        return draws + jnp.where(((at >= 0) & suits)[:, None], changes, 0), None

    chances = uniform(key, (2 * _PARTS + 2, len(draws)), draws.dtype)
    return lax.scan(sharpen, draws, (indices(len(chances)), chances))[0]


def _own_jumps(picked: _Sharpening, draws: Float[Array, "B G"]) -> Int[Array, " B"]:
    """Where each draw has a known jump. Rounding must not choose, if the draw is level there."""
    rises, gaps = jnp.abs(jnp.diff(draws[:, :-1])), indices(draws.shape[1] - 2)[None]
    rises = jnp.where((picked.near[:, :1] <= gaps) & (gaps < picked.near[:, 1:]), rises, 0)
    rounding = from_limits(draws.dtype, lambda limits: limits.eps**0.75) * largest_size(draws[0])
    found = jnp.argmax(rises > rises.max(axis=1, keepdims=True) - rounding, axis=1)
    return jnp.where(rises.max(axis=1) > 2 * rounding, found.astype(jnp.int32), picked.last)
