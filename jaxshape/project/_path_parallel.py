"""The accelerator kernel of the isotonic path: split blocks in rounds, then merge them in rounds.

Going up in L each block splits on its own, which yields every gap's critical value. Knowing those,
merges that are not neighbours can be replayed together. Either takes as many rounds as the tree of
blocks is deep: some tens on noisy data, and up to n on a smooth curve without noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxshape._base.scans import following, indices, positions, previous, run_scan, take
from jaxshape.project._merges import Kinks, Link, critical_value, merge


class _Span(NamedTuple):
    """Neighbouring points. Each offset is a pair: in y, and in x."""

    weight: Array
    lead: tuple[Array, Array]  # from the point before the span to its mean
    tail: tuple[Array, Array]  # from that mean to its last point

    def step_to(self, right: "_Span") -> tuple[Array, Array]:
        return self.tail[0] + right.lead[0], self.tail[1] + right.lead[1]

    def join(self, right: "_Span") -> "_Span":
        weight, step = self.weight + right.weight, self.step_to(right)
        lead = jax.tree.map(lambda a, d: a + right.weight / weight * d, self.lead, step)
        tail = jax.tree.map(lambda a, d: a + self.weight / weight * d, right.tail, step)
        return _Span(weight, lead, tail)


class _Splitting(NamedTuple):
    starts: Bool[Array, " n"]
    critical: Float[Array, " n"]
    floor: Float[Array, " n"]  # the L at which each point's block came to be


def _critical_values(links: Link, count: Array) -> Float[Array, " n"]:
    n = len(links.rise)
    position, zero = indices(n), jnp.zeros_like(links.rise)
    points = _Span(links.weight, (links.rise, links.run), (zero, zero))

    def split(state: _Splitting) -> _Splitting:
        left = take(run_scan(_Span.join, points, state.starts), position - 1)
        right = run_scan(_Span.join, points, state.starts, reverse=True)
        value = jnp.where(state.starts, jnp.inf, critical_value(*left.step_to(right)))
        # Rounding must not let a block split before it exists.
        value = jnp.maximum(value, state.floor)
        block = jnp.cumsum(state.starts, dtype=jnp.int32) - 1
        least = take(jax.ops.segment_min(value, block, n, indices_are_sorted=True), block)
        cut = ~state.starts & ~(value > least)
        return _Splitting(state.starts | cut, jnp.where(cut, value, state.critical), least)

    lowest = jnp.full_like(zero, -jnp.inf)
    start = _Splitting((position == 0) | (position >= count), lowest, lowest)
    return lax.while_loop(lambda state: ~state.starts.all(), split, start).critical


class _Merging(NamedTuple):
    links: Link  # the surviving ones, packed to the front
    turn: Array  # when each one's gap closes; n for what is no gap
    kinks: Kinks


def merge_in_rounds(links: Link, count: Array) -> Kinks:
    """Every merge. Each round makes at least the earliest one left, so there are fewer than n."""
    n = len(links.rise)
    critical = _critical_values(links, count)
    # Equal values may go in any order. A scrambled one keeps neighbours from waiting in a chain.
    scramble = indices(n).astype(jnp.uint32) * jnp.uint32(0x9E3779B1)
    falling, _, order = lax.sort((-critical, scramble, indices(n)), num_keys=2)
    turn = jnp.where(critical > -jnp.inf, jnp.zeros_like(order).at[order].set(indices(n)), n)

    def from_before(link: Link) -> Link:
        return jax.tree.map(lambda a: previous(a, 0), link)

    def from_after(link: Link) -> Link:
        return jax.tree.map(lambda a: following(a, 0), link)

    def replay(state: _Merging) -> _Merging:
        links, turn = state.links, state.turn
        # A merge changes the blocks next to the pair, so it waits for those up to two gaps away.
        near = jnp.pad(turn, 2, constant_values=n)
        due = turn < jnp.min(jnp.stack([near[k : k + n] for k in (0, 1, 3, 4)]), axis=0)
        result = merge(from_before(links), links, from_after(links).coupling, -take(falling, turn))
        joined, to_previous, to_next, kink = jax.tree.map(lambda a: jnp.where(due, a, 0), result)
        grows = following(due, False)
        links = jax.tree.map(lambda a, b: jnp.where(grows, a, b), from_after(joined), links)
        links = links.plus(from_after(from_after(to_previous))).plus(from_before(to_next))
        kept, remaining = positions(~due)
        real = indices(n) < remaining
        slot = jnp.where(due, turn, n)
        return _Merging(
            jax.tree.map(lambda a: jnp.where(real, a, 0), take(links, kept)),
            jnp.where(real, take(turn, kept), n),
            jax.tree.map(lambda old, new: old.at[slot].set(new, mode="drop"), state.kinks, kink),
        )

    start = _Merging(links, turn, Kinks(*jnp.zeros((3, n), critical.dtype)))
    return lax.while_loop(lambda state: jnp.any(state.turn < n), replay, start).kinks
