"""The accelerator kernel of `pool`: rounds that each merge every block they can."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array

from jaxshape._base.floats import divide
from jaxshape._base.scans import previous, run_bounds, take
from jaxshape.project._violators import merge_violators


class _Span(NamedTuple):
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

    def shares(self, right: "_Span") -> tuple[Array, Array]:
        """The two spans' fractions of their joint weight."""
        weight = self.weight + right.weight
        return jnp.where(weight > 0, divide(self.weight, weight), 1), divide(right.weight, weight)

    def run_to(self, right: "_Span") -> Array:
        """The distance between the two spans' means of x."""
        assert self.tail is not None
        assert right.lead is not None
        return self.tail + right.lead

    def join(self, right: "_Span") -> "_Span":
        own, other = self.shares(right)
        weight, mean = self.weight + right.weight, own * self.mean + other * right.mean
        if self.lead is None or right.tail is None:
            return _Span(weight, mean, None, None)
        run = self.run_to(right)
        return _Span(weight, mean, self.lead + other * run, right.tail + own * run)


def pool_in_rounds(
    y: Array, weights: Array | None, x: Array | None, L: Array | None, starts: Array | None = None
) -> tuple[Array, Array, Array | None]:
    """`starts` gives blocks to begin from, if some are known."""
    weights = jnp.ones_like(y) if weights is None else weights

    def rises(left: _Span, right: _Span) -> Array:
        rise = right.mean - left.mean
        if L is not None:
            rise += L * left.run_to(right)
        return (rise > 0) & (left.weight > 0)

    rows = _Span.of_rows(y, weights, x)
    starts, own = merge_violators(
        rows, weights > 0 if starts is None else starts, _Span.join, rises
    )
    if x is None or own.tail is None:
        return starts, own.mean, None
    return starts, own.mean, take(x, run_bounds(starts)[1]) - x - own.tail
