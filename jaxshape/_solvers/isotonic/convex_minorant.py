"""The accelerator kernel of `pool`: the convex hull of spans that keep y and x apart."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxshape._base.cumulative import running
from jaxshape._base.scans import cumsum, indices, positions, previous, take
from jaxshape._solvers.isotonic.hull_tiles import Height
from jaxshape._solvers.isotonic.hull_tree import hull_blocks


class Moments(NamedTuple):
    """A `Span` of `y + L x`, in which x may be absent.

    x is summarised by distances, which are only ever added.
    """

    weight: Array
    y: Array  # the weighted sum
    width: Array | None  # from the x before the span to its last x
    lead: Array | None  # the weighted sum of distances from the x before the span
    tail: Array | None  # and of distances to its last x

    @classmethod
    def of_rows(cls, weights: Array, y: Array, steps: Array | None) -> Self:
        """`steps` lead from each x to the next."""
        total = weights * y
        if steps is None:
            return cls(weights, total, None, None, None)
        return cls(weights, total, steps, weights * steps, jnp.zeros_like(steps))

    def join(self, right: "Moments") -> "Moments":
        both = jax.tree.map(jnp.add, self, right)
        if self.width is None or right.width is None:
            return both
        return both._replace(
            lead=both.lead + right.weight * self.width, tail=both.tail + self.weight * right.width
        )

    def measured(self, lead: Array, tail: Array) -> "Moments":
        return self._replace(lead=self.weight * lead, tail=self.weight * tail)

    def opening(self, L: Array | float) -> Height:
        return self._height(L, self.lead)

    def closing(self, L: Array | float) -> Height:
        return self._height(-L, self.tail)

    def _height(self, slope: Array | float, distances: Array | None) -> Height:
        return Height(self.y if distances is None else self.y + slope * distances, self.weight)


def pool_by_hull(
    y: Array, weights: Array | None, x: Array | None, L: Array | None
) -> tuple[Array, Array, Array | None]:
    """A fixed number of steps, whatever the data."""
    if weights is None:
        return _pool_prefix(y, jnp.ones_like(y), x, L)
    if x is not None:
        return _pool_prefix(y, weights, x, L)
    used = weights > 0
    (rows, count), rank, row = positions(used), cumsum(used) - 1, indices(len(y))
    packed = take(y, rows), jnp.where(row < count, take(weights, rows), 0)
    starts, level, _ = take(_pool_prefix(*packed, None, None), rank)
    return (starts & used & (rank > 0)) | (row == 0), level, None


def _pool_prefix(
    y: Array, weights: Array, x: Array | None, L: Array | None
) -> tuple[Array, Array, Array | None]:
    """`pool`, where the weightless rows are the last."""
    count = jnp.sum(weights > 0, dtype=jnp.int32)
    steps = None if x is None else x - previous(x, x[0])
    starts, last, blocks = hull_blocks(
        Moments.of_rows(weights, y, steps), count, 0 if L is None else L, x
    )
    level = blocks.y / blocks.weight
    if x is None or blocks.tail is None:
        # Neighbouring means that are equal may round either way.
        return starts, running(lax.max, level), None
    return starts, level, take(x, last) - x - blocks.tail / blocks.weight
