"""The whole path of `pool` over all real L, as the kinks that it puts in a quadratic loss."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxshape._base.dispatch import by_platform
from jaxshape._base.ordering import argsort
from jaxshape._base.scalar import native
from jaxshape._base.scans import indices, take
from jaxshape._solvers.isotonic.path_by_queue import merge_by_priority, merge_by_segments
from jaxshape._solvers.isotonic.path_by_ranges import merge_at_once
from jaxshape._solvers.isotonic.path_merges import Kinks, Link, critical_value
from jaxshape._solvers.isotonic.projection import pool

# From this many points, merges in order of L would miss a CPU's cache at every step.
_LONG = 1 << 17
# Noise pools into blocks of some tens at this fraction of the mean slope between neighbours.
_FLOOR = 1 / 300


def _in_segments(links: Link, count: Array, y: Array, x: Array) -> Kinks:
    floor = critical_value(-_FLOOR * jnp.abs(links.rise).sum(), links.run.sum())
    cuts = pool(y, links.weight, x, floor).starts & (links.coupling == 0)
    kinks = native(merge_by_segments)(links, count, cuts, floor)
    return take(kinks, argsort(jnp.where(indices(len(y)) < count - 1, -kinks.L, jnp.inf)))


_short = by_platform(merge_by_priority, merge_at_once)
_long = by_platform(_in_segments, lambda links, count, *_: _short(links, count), scalar=False)


def path_kinks(
    links: Link, count: Int[Array, ""], y: Float[Array, " n"], x: Float[Array, " n"]
) -> Kinks:
    """The kinks by falling L, from a link for each of `count` points `(x, y)`, then empty ones.

    After the `count - 1` real kinks come copies of the last (or of L = 0) that change nothing.
    """
    kinks = _short(links, count) if len(y) < _LONG else _long(links, count, y, x)
    return kinks._replace(L=take(kinks.L, jnp.minimum(indices(len(kinks.L)), count - 2)))
