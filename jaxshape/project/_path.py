"""The whole path of `pool` over all real L, as the kinks that it puts in a quadratic loss."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxshape._base.dispatch import by_platform
from jaxshape._base.scans import indices, take
from jaxshape.project._merges import Kinks, Link
from jaxshape.project._path_parallel import merge_in_rounds
from jaxshape.project._path_serial import merge_by_priority

_kernel = by_platform(merge_by_priority, merge_in_rounds)


def path_kinks(links: Link, count: Int[Array, ""]) -> Kinks:
    """The kinks by falling L, from a link for each of `count` points, followed by empty ones.

    After the `count - 1` real kinks come copies of the last (or of L = 0) that change nothing.
    """
    kinks = _kernel(links, count)
    return kinks._replace(L=take(kinks.L, jnp.minimum(indices(len(kinks.L)), count - 2)))
