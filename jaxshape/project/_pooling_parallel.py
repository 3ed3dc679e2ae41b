"""The accelerator kernel of `pool`: rounds that each merge every block they can."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxshape._base.floats import divide
from jaxshape._base.scans import indices, previous, run_bounds, run_scan, take


class Span(NamedTuple):
    """Neighbouring rows, summarised by distances that never need a subtraction."""

    weight: Array
    mean: Array  # of y
    lead: Array | None  # from the x before the span to the span's mean x
    tail: Array | None  # from that mean to the span's last x

    @classmethod
    def of_rows(cls, y: Array, weights: Array, x: Array | None) -> Self:
        if x is None:
            return cls(weights, y, None, None)
        return cls(weights, y, x - previous(x, x[0]), jnp.zeros_like(x))

    def shares(self, right: "Span") -> tuple[Array, Array]:
        """The two spans' fractions of their joint weight."""
        weight = self.weight + right.weight
        return jnp.where(weight > 0, divide(self.weight, weight), 1), divide(right.weight, weight)

    def run_to(self, right: "Span") -> Array:
        """The distance between the two spans' means of x."""
        assert self.tail is not None
        assert right.lead is not None
        return self.tail + right.lead

    def join(self, right: "Span") -> "Span":
        own, other = self.shares(right)
        weight, mean = self.weight + right.weight, own * self.mean + other * right.mean
        if self.lead is None or right.tail is None:
            return Span(weight, mean, None, None)
        run = self.run_to(right)
        return Span(weight, mean, self.lead + other * run, right.tail + own * run)


class _Round(NamedTuple):
    starts: Bool[Array, " n"]
    blocks: Span  # for each row, its block as the round found it
    changed: Bool[Array, ""]


def pool_in_rounds(
    y: Array, weights: Array | None, x: Array | None, L: Array | None, starts: Array | None = None
) -> tuple[Array, Array, Array | None]:
    """Rounds of wide scans. Each removes a boundary or is the last, so there are at most n.

    A boundary is no knot if any span that ends there lies above any span that starts there.
    Testing adjacent blocks alone would let an outlier eat its neighbours one round at a time, so
    each block also meets the span that reaches to the nearest violation on either side.
    `starts` gives blocks to begin from, if some are known.
    """
    n = len(y)
    weights = jnp.ones_like(y) if weights is None else weights
    rows = Span.of_rows(y, weights, x)
    before = indices(n) - 1

    def rises(left: Span, right: Span) -> Array:
        rise = right.mean - left.mean
        if L is not None:
            rise += L * left.run_to(right)
        return (rise > 0) & (left.weight > 0)

    def merge(state: _Round) -> _Round:
        first, last = run_bounds(state.starts)
        own = take(run_scan(Span.join, rows, state.starts), last)
        prior = take(own, before)
        violated = state.starts & ~rises(prior, own) & (before >= 0)
        after_violator = state.starts & take(violated, take(first, before))
        before_violator = state.starts & take(violated, last + 1)
        ahead = run_scan(Span.join, rows, after_violator, reverse=True)
        behind = take(run_scan(Span.join, rows, before_violator), before)
        kept = state.starts & ~violated & rises(prior, ahead) & rises(behind, own)
        return _Round(kept, own, jnp.any(kept != state.starts))

    start = _Round(
        (weights > 0 if starts is None else starts) & (before >= 0), rows, jnp.array(True)
    )
    starts, own, _ = lax.while_loop(lambda state: state.changed, merge, start)
    lever = None if x is None or own.tail is None else take(x, run_bounds(starts)[1]) - x - own.tail
    return starts | (before < 0), own.mean, lever
