"""Every gap's critical value on an accelerator, by raising lower bounds until they are exact.

A gap between neighbouring points is a knot of the isotonic fit exactly when L is above its critical
value. Take any span of points that ends at the gap, and any that begins there. The L at which their
means of `y + L x` are level is a lower bound on that value. The bound is exact for the two blocks
that merge there, and those reach to the nearest gaps of lower critical value.

So the bounds begin as the best from spans of 1, 2, 4, ... points. In each round, every gap tries
the spans that reach to the nearest lower bounds, which is a step of Dinkelbach's method for ratios.

If a round raises no bound, all are exact. To see that, let L rise. Only a gap whose bound is below
L can be a knot. As L passes a bound, one block parts into two that are level there, and from then
on in order. Blocks that are in order, and hold no knot, are those of the fit.

Noisy data take about seven rounds, and those with a gross outlier about log n.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxshape._base.floats import from_limits
from jaxshape._base.scans import gather, indices, run_bounds, take
from jaxshape._solvers.isotonic.path_merges import critical_value
from jaxshape._solvers.nearest_lower import Minima
from jaxshape._solvers.sparse_table import TiledTable

Pair = tuple[Array, Array]


class Block(NamedTuple):
    """Neighbouring points, pooled. Each pair is of y and of x.

    Only differences are kept, so tiny gaps lose nothing.
    """

    weight: Array
    entry: Pair  # from the point before the block to its first
    lead: Pair  # from its first point to its mean
    tail: Pair  # from its mean to its last point
    # For a held-out loss, as in `path_by_ranges`: the sum of `v phi`, and a `Link`'s residual and
    # minus its drift. Those are as they would be if the points on either side moved with the
    # block's own ends, so they depend on this block alone.
    mass: Array | None = None
    pull: Pair | None = None

    @classmethod
    def of_points(cls, weights: Array, rise: Array, run: Array) -> Self:
        zeros = (jnp.zeros_like(weights),) * 2
        return cls(weights, (rise, run), zeros, zeros)

    def step_to(self, right: "Block") -> Pair:
        return jax.tree.map(lambda a, b, c: a + b + c, self.tail, right.entry, right.lead)

    def join(self, right: "Block") -> "Block":
        weight, step = self.weight + right.weight, self.step_to(right)
        divisor = jnp.where(weight > 0, weight, 1)
        up, down = right.weight / divisor, self.weight / divisor

        def moved(pair: Pair, share: Array) -> Pair:
            return pair[0] + share * step[0], pair[1] + share * step[1]

        both = Block(weight, self.entry, moved(self.lead, up), moved(right.tail, down))
        if self.mass is None or right.mass is None:
            return both
        pull = jax.tree.map(jnp.add, self.pull, right.pull)
        return both._replace(
            mass=self.mass + right.mass, pull=moved(pull, down * right.mass - up * self.mass)
        )


class Critical(NamedTuple):
    """For the gap before each of n points, and the one after the last."""

    values: Float[Array, " n+1"]  # -inf where there is no point on one side
    ends: Int[Array, "2 n+1"]  # the gaps at the far ends of the two blocks that merge there


class _Search(NamedTuple):
    rounds: Int[Array, ""]
    last: Critical  # the last round's bounds, and the ends that they give
    bounds: Float[Array, " n+1"]


def critical_values(table: TiledTable, count: Int[Array, ""], sign: Array | int = 1) -> Critical:
    """Those of `sign * y`, from a table of the `Block` of each of `count` points."""
    n = table.runs.shape[1]
    gap, side = indices(n + 1), np.array([[-1], [1]], np.int32)
    here, real = jnp.stack([gap, gap]), (gap > 0) & (gap < count)
    slack = from_limits(table.runs.dtype, lambda limits: 4 * limits.eps)

    def reaches(ends: Int[Array, "spans 2 n+1"]) -> Pair:
        """How far each span's mean is from the last point before the gap, in y and in x."""
        first = jnp.clip(jnp.minimum(ends, here[None]), 0, n - 1)
        last = jnp.clip(jnp.maximum(ends, here[None]) - 1, 0, n - 1)
        spans = table.between(first, last)
        parts = zip(spans.tail, spans.entry, spans.lead, strict=True)
        y, x = (jnp.where(side[None] < 0, tail, entry + lead) for tail, entry, lead in parts)
        return lax.optimization_barrier((y, x))

    def best_bound(left: Pair, right: Pair) -> Float[Array, " n+1"]:
        """The greatest from any span on the left with any on the right."""
        rise, run = (a[:, None] + b[None] for a, b in zip(left, right, strict=True))
        return jnp.where(real, critical_value(sign * rise, run).max(axis=(0, 1)), -jnp.inf)

    def improve(search: _Search) -> _Search:
        bounds = search.bounds
        ends = Minima.of(bounds).around(here, bounds)
        # An outlier raises the bounds of a long row of gaps, each hidden behind the last. So a gap
        # also tries the ends of one that is far off, and the news goes twice as far in each round.
        leaps = (indices(2) << (search.rounds + 2) % n.bit_length())[:, None, None]
        lenders = jnp.clip(here[None] + side[None] * leaps, 0, n)
        y, x = reaches(gather(ends.ravel(), lenders + (n + 1) * (side[None] > 0)))
        # The third span on each side is the one point beside the gap.
        lefts = [*((y[k, 0], x[k, 0]) for k in range(2)), (zero, zero)]
        rights = [*((y[k, 1], x[k, 1]) for k in range(2)), entry]
        levels = (critical_value(sign * (a[0] + b[0]), a[1] + b[1]) for a in lefts for b in rights)
        raised = functools.reduce(jnp.maximum, levels)
        # Rounding alone must not keep the search going.
        raised = jnp.where(real & (raised > bounds + slack * jnp.abs(bounds)), raised, bounds)
        return _Search(search.rounds + 1, Critical(bounds, ends), raised)

    lengths = 1 << np.arange(max((n - 1).bit_length(), 1), dtype=np.int32)
    y, x = reaches(here[None] + lengths[:, None, None] * side[None])
    entry, zero = (y[0, 1], x[0, 1]), jnp.zeros((), y.dtype)
    bounds = best_bound((y[:, 0], x[:, 0]), (y[:, 1], x[:, 1]))
    start = _Search(jnp.int32(0), Critical(jnp.full_like(bounds, -jnp.inf), here), bounds)
    # Bounded: each round but the last raises a bound, and a gap has only so many pairs of spans.
    return lax.while_loop(lambda own: (own.bounds > own.last.values).any(), improve, start).last


def fit_at(
    table: TiledTable, critical: Array, y: Array, x: Array, L: Array, sign: Array | int = 1
) -> Float[Array, " n"]:
    """The fit to `sign * y`, whose knots are the gaps with `critical` values below L."""
    first, last = run_bounds(((critical > -jnp.inf) & (critical < L))[:-1])
    level, centre = table.between(first, last).lead
    values = sign * (take(y, first) + level) + L * (centre - (x - take(x, first)))
    # Stored, the values are not found again for each row that reads them.
    return lax.optimization_barrier(values)
