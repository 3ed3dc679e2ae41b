"""The points at which inference holds a term. Between them the term is a straight line.

A curve's grid has four points in each piece of its spline, some of the rows' own x, and all those
near a jump. A factor's is its levels. The last point of every grid stands for a missing x.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.floats import divide
from jaxshape._base.ordering import count_below
from jaxshape._base.scans import following, indices, take
from jaxshape._solvers.constrained.penalised_spline import PIECES, Layout, unit_range
from jaxshape._solvers.ties import Points, sort_column
from jaxshape.inference._plan import JUMPS
from jaxshape.shapes._with_missing import MISSING
from jaxshape.shapes.constrained._spline import around, closed_column

_IN_PIECES, _AT_ROWS = 4 * PIECES + 1, 64
# The points before and after a jump that are on the grid.
_NEAR = np.arange(-5, 7, dtype=np.int32)
# A jump may lie anywhere in its gap, so the grid has a point this share inside each end of that.
_INSIDE = 2.0**-10
LEAST_SIZE = _IN_PIECES + _AT_ROWS + JUMPS * (len(_NEAR) + 2) + 1


class Grid(NamedTuple):
    x: Float[Array, " G"]  # rising, with repeats
    knots: Float[Array, " K+1"]  # of the spline, as shares of the range
    jumps: Float[Array, " J"]  # the last x before each; infinite if it is not in use
    points: Int[Array, " n"]  # each row's rank among the distinct x
    count: Int[Array, ""]  # type: ignore[assignment]
    cell: Int[Array, " n"]  # the first point at or after each row
    share: Float[Array, " n"]  # how much of a row is that point's; the rest is the previous one's

    @classmethod
    def of(
        cls,
        size: int,
        x: Array,
        weights: Array,
        jumps: Int[Array, " J"],
        is_factor: Array,
        *,
        is_cyclic: bool,
    ) -> Self:
        """`jumps` are as in `Prior`."""
        missing = x == MISSING
        present = jnp.where(jnp.any(~missing & (weights > 0)), ~missing, True) & (weights > 0)
        x = jnp.where(missing, 0, x)
        weights = jnp.where(present, weights, 0)
        if is_cyclic:
            design = around(x, present)
            x, points = design.x[: len(x)], closed_column(design, weights).points
        else:
            points = Points.of(sort_column(x, present), weights)
        knots, first, last = Layout.of(points).knots, points.x[0], points.x[-1]

        shares = jnp.asarray(np.arange(4) / 4, x.dtype)
        in_pieces = knots[:-1, None] + jnp.diff(knots)[:, None] * shares[None]
        spare = size - LEAST_SIZE + _AT_ROWS
        ranks = jnp.linspace(0, points.count.astype(x.dtype) - 1, spare + 1).round()
        before, after = take(points.x, jumps), take(points.x, jumps + 1)
        inside = jnp.maximum(_INSIDE * (after - before), jnp.finfo(x.dtype).eps * jnp.abs(after))
        parts = [
            first + (last - first) * in_pieces.ravel(),
            take(points.x, ranks.astype(jnp.int32)),
            take(points.x, jumps[:, None] + _NEAR[None]).ravel(),
            jnp.minimum(before + inside, after),
            jnp.maximum(after - inside, before),
        ]
        grid = jnp.sort(jnp.clip(jnp.concatenate(parts), first, last))
        grid = jnp.where(is_factor, take(points.x, indices(size - 1)), grid)

        cell = jnp.minimum(count_below(grid, x), size - 2)
        left, right = take(grid, cell - 1), take(grid, cell)
        share = jnp.where(missing, 1, 1 - divide(right - x, right - left))
        return cls(
            jnp.append(grid, jnp.asarray(MISSING, x.dtype)),
            knots,
            jnp.where(jumps < points.count - 1, before, jnp.inf),
            jnp.where(missing, len(x), points.row_cells()[: len(x)]),
            points.count,
            jnp.where(missing, size - 1, cell),
            share,
        )

    @property
    def is_real(self) -> Bool[Array, " G"]:
        return indices(len(self.x)) < len(self.x) - 1

    @property
    def unit(self) -> Float[Array, " G"]:
        """Each point as a share of the range, and zero for a missing x."""
        return jnp.where(self.is_real, unit_range(self.x[:-1], self.x), 0)

    @property
    def place(self) -> Float[Array, " G"]:
        """Each point on the scale from 0 to 1 on which the knots are evenly spaced."""
        piece = count_below(self.knots[1:-1], self.unit)
        start, end = take(self.knots, piece), take(self.knots, piece + 1)
        return (piece.astype(self.x.dtype) + (self.unit - start) / (end - start)) / PIECES

    @property
    def gaps(self) -> Float[Array, " G"]:
        """The width on that scale from each point to the next real one."""
        return jnp.maximum(following(self.place, 0) - self.place, 0) * self.is_real

    def sums(self, values: Float[Array, "n *k"]) -> Float[Array, "G *k"]:
        """Each row's values, shared between the two points beside it."""
        share = self.share.reshape(-1, *(1,) * (values.ndim - 1))
        sums = jnp.zeros((len(self.x), *values.shape[1:]), values.dtype)
        sums = sums.at[self.cell].add(share * values)
        return sums.at[jnp.maximum(self.cell - 1, 0)].add((1 - share) * values)

    def at_rows(self, values: Float[Array, "G *k"]) -> Float[Array, "n *k"]:
        share = self.share.reshape(-1, *(1,) * (values.ndim - 1))
        return share * take(values, self.cell) + (1 - share) * take(values, self.cell - 1)
