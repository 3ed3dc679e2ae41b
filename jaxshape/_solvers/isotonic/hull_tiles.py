"""The leaves of `hull_tree`: the blocks within each tile of rows, found directly.

Each row reads as many neighbours on either side as a tile has rows. That is dense arithmetic on
values that stay in registers, and costs some hundreds of operations a row.
"""

import functools
import itertools
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.scans import as_words, highest_bit, indices, lowest_bit, take


class Height(NamedTuple):
    """The monotone part of the fit to a span of rows, as a weighted mean."""

    total: Array
    weight: Array

    @property
    def mean(self) -> Array:
        return self.total / self.weight

    def excess_over(self, other: "Height") -> Array:
        """The weight times the difference of means. It is zero if there is no weight."""
        return self.total - self.weight * other.mean


class Span(Protocol):
    """A summary of neighbouring rows, as a pytree of floats. All zeros is the span of no rows.

    Heights are only compared across the cut between two spans, and each is measured from there.
    So a steep trend in the data, which `L` may set, costs no digits.

    Each field is a sum over the rows. If it depends on where the span's ends lie, the span has a
    method `measured(lead, tail)`. That gives a row's terms from its distances to the x before the
    span and to the span's last x.
    """

    def join(self, right: Self) -> Self:
        """The span of these rows and those that follow."""

    def opening(self, L: Any) -> Height:
        """The height, seen from the cut before the span."""

    def closing(self, L: Any) -> Height:
        """The height, seen from the cut after it."""


S = TypeVar("S", bound=Span)


def solve_tiles(
    rows: S, count: Array, L: Any, x: Float[Array, " n"] | None, tile: int
) -> tuple[Int[Array, " n"], Int[Array, " n"], tuple[S, S, S]]:
    """For each row, the first and last cut of its block within its tile.

    Also the spans before that block, of it, and after it. A tile's last row lies between its last
    cut and the next tile's first, and so belongs to none of these.
    """
    knots = _may_be_knot(rows, L, tile).reshape(-1, tile)
    origin, cut = (lax.broadcasted_iota(jnp.int32, knots.shape, axis) for axis in (0, 1))
    origin *= tile
    last = jnp.minimum(count - origin, tile - 1)
    # With a tile's knots as the bits of one word, those nearest to a row take a few operations.
    word, upto = as_words(knots | (cut == 0) | (cut >= last)), (2 << cut).astype(jnp.uint32) - 1
    first, end = highest_bit(word & upto), jnp.where(cut < last, lowest_bit(word & ~upto), cut)

    def terms_between(low: Array, high: Array) -> S:
        terms: Any = jax.tree.map(lambda a: a.reshape(-1, 1, tile), rows)
        if x is not None:
            before, final = (take(x, origin + a - 1)[..., None] for a in (low, high))
            own = x.reshape(-1, 1, tile)
            terms = terms.measured(own - before, final - own)
        place = indices(tile)[None, None]
        inside = (low[..., None] <= place) & (place < high[..., None])
        return jax.tree.map(lambda a: jnp.where(inside, a, 0), terms)

    # As one reduction, these share a pass and no mask is stored.
    cuts = 0 * cut, first, end, last
    terms = tuple(itertools.starmap(terms_between, itertools.pairwise(cuts)))
    zeros = jax.tree.map(lambda a: np.zeros((), a.dtype), terms)
    parts = lax.reduce(terms, zeros, functools.partial(jax.tree.map, lax.add), (2,))
    return jax.tree.map(jnp.ravel, (origin + first, origin + end, parts))


def _may_be_knot(rows: Span, L: Any, tile: int) -> Bool[Array, " n"]:
    """For each cut: whether every short span that ends there is below all that begin there.

    A span may leave the tile. A cut that it rules out is no knot of the whole fit, and what is left
    of the tile's hull is still convex.
    """
    n = len(jax.tree.leaves(rows)[0])
    padded = lax.optimization_barrier(jax.tree.map(lambda a: jnp.pad(a, tile), rows))

    def row(offset: int) -> Span:
        return jax.tree.map(lambda a: a[tile + offset : tile + offset + n], padded)

    behind = itertools.accumulate(map(row, range(-1, -tile, -1)), lambda span, new: new.join(span))
    ahead = itertools.accumulate(map(row, range(tile - 1)), lambda span, new: span.join(new))
    highest = functools.reduce(lax.max, (span.closing(L).mean for span in behind))
    # The compiler takes half as long over two kernels as over one that does the work of both.
    highest = lax.optimization_barrier(highest)
    return highest < functools.reduce(lax.min, (span.opening(L).mean for span in ahead))
