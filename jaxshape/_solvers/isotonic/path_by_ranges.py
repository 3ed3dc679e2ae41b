"""The accelerator kernel of the isotonic path: every merge at once, from the critical values.

Gaps close in the order of their critical values. When one closes, the block on each side of it
reaches to the nearest gap that closes later. So each merge's blocks are ranges of points, which a
table sums, with no need to replay the merges before it.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxshape._base.ordering import argsort
from jaxshape._base.scans import following, indices, take
from jaxshape._solvers.isotonic.critical_values import (
    Block,
    Critical,
    Pair,
    critical_values,
    fit_at,
)
from jaxshape._solvers.isotonic.path_merges import Kinks, Link, merge
from jaxshape._solvers.isotonic.path_start import Start
from jaxshape._solvers.nearest_lower import Minima
from jaxshape._solvers.sparse_table import TiledTable


def _blocks_of(links: Link) -> Block:
    return Block.of_points(links.weight, links.rise, links.run)._replace(
        mass=links.mass + links.coupling + following(links.coupling, 0),
        pull=(links.residual, -links.drift),
    )


def _link(before: Block, own: Block, after: Block, couplings: Pair) -> Link:
    """A block as a `Link`, given its neighbours and its couplings with them."""

    def pull(k: int) -> Array:
        assert own.pull is not None
        inward, onward = before.tail[k] + own.lead[k], own.tail[k] + after.lead[k]
        return own.pull[k] + couplings[0] * inward - couplings[1] * onward

    assert own.mass is not None
    mass = own.mass - couplings[0] - couplings[1]
    return Link(*before.step_to(own), couplings[0], own.weight, mass, pull(0), -pull(1))


class WholePaths(NamedTuple):
    """The paths of y in one direction or in both, which share a table."""

    start: Start
    table: TiledTable
    critical: Critical  # with an axis of directions, the rising one first

    @classmethod
    def of(cls, start: Start, signs: list[int]) -> Self:
        """From a start at which each block is one point."""
        start = lax.stop_gradient(start)
        table = TiledTable.of(_blocks_of(start.links))
        search = jax.vmap(functools.partial(critical_values, table, start.count))
        return cls(start, table, search(jnp.array(signs, jnp.int32)))

    def _toward(self, sign: Array) -> Critical:
        return jax.tree.map(lambda a: jnp.where(sign > 0, a[0], a[-1]), self.critical)

    def fit(self, L: Array, sign: Array) -> Float[Array, " n"]:
        """The fit to `sign * y` at one L, for far less than a projection."""
        return fit_at(self.table, self._toward(sign).values, self.start.y, self.start.x, L, sign)

    def kinks(self, sign: Array) -> Kinks:
        """Every merge of `sign * y`, by falling L."""
        links, n, (critical, ends) = self.start.links, len(self.start.y), self._toward(sign)
        further = Minima.of(critical).around(ends, critical)
        cuts = jnp.stack([further[0], ends[0], indices(n + 1), ends[1], further[1]])[:, :n]
        first, last = jnp.minimum(cuts[:-1], n - 1), jnp.maximum(cuts[1:] - 1, 0)
        blocks = self.table.between(*lax.optimization_barrier((first.ravel(), last.ravel())))
        blocks = lax.optimization_barrier(blocks)
        before, left, right, after = (
            jax.tree.map(lambda a, k=k: a[k * n : (k + 1) * n], blocks) for k in range(4)
        )
        outer = take(jnp.append(links.coupling, 0), ends[:, :n])
        first_link = _link(before, left, right, (outer[0], links.coupling)).mirrored(sign)
        second_link = _link(left, right, after, (links.coupling, outer[1])).mirrored(sign)
        kinks = merge(first_link, second_link, outer[1], critical[:n]).kink
        kinks = lax.optimization_barrier(kinks)
        kinks = take(kinks, argsort(-kinks.L))
        return jax.tree.map(lambda a: jnp.where(indices(n) < self.start.count - 1, a, 0), kinks)
