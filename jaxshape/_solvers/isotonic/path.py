"""The whole path of `pool` over all real L, as the kinks that it puts in a quadratic loss."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxshape._base.ordering import argsort
from jaxshape._base.scans import indices, take
from jaxshape._compile.dispatch import cpu_kernel
from jaxshape._compile.scalar import native
from jaxshape._solvers.isotonic.path_by_queue import merge_by_priority, merge_by_segments
from jaxshape._solvers.isotonic.path_merges import Kinks, Link, critical_value
from jaxshape._solvers.isotonic.path_start import Start
from jaxshape._solvers.isotonic.projection import pool

# From this many points, merges in order of L miss a CPU's cache so often that segments pay.
_LONG = 1 << 18
# Noise pools into blocks of some tens at this fraction of the mean slope between neighbours.
_FLOOR = 1 / 300


def _in_segments(links: Link, count: Array, y: Array, x: Array) -> Kinks:
    floor = critical_value(-_FLOOR * jnp.abs(links.rise).sum(), links.run.sum())
    cuts = pool(y, links.weight, x, floor).starts & (links.coupling == 0)
    kinks = native(merge_by_segments)(links, count, cuts, floor)
    return take(kinks, argsort(jnp.where(indices(len(y)) < count - 1, -kinks.L, jnp.inf)))


_short, _long = cpu_kernel(merge_by_priority), cpu_kernel(_in_segments, scalar=False)


def kinks_in_turn(start: Start, sign: Int[Array, ""] | int = 1) -> Kinks:
    """On a CPU: every merge of `sign * y`, by falling L. A sign of -1 needs blocks of one point."""
    links, count, y, x = start.links.mirrored(sign), start.count, sign * start.y, start.x
    return _short(links, count) if len(y) < _LONG else _long(links, count, y, x)


def loss_along(
    start: Start, kinks: Kinks, sign: Int[Array, ""] | int = 1
) -> tuple[Array, Array, Kinks, Array]:
    """The loss's slope and curvature above all the kinks, those, and its level at L = 0.

    After the `count - 1` real kinks come copies of the last (or of L = 0) that change nothing.
    """
    Ls = take(kinks.L, jnp.minimum(indices(len(kinks.L)), start.count - 2))
    return sign * start.slope, start.curvature, kinks._replace(L=Ls), start.level
