"""Isotonic regression of `y + L x`, minus `L x`, and its derivative.

The solution is made of blocks of neighbours, and on each `f = mean(y) + L (mean(x) - x)`. The
kernels keep the two means apart and measure x within the block, so no L is too large: forming
`y + L x` would round y away.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxshape._base.floats import divide
from jaxshape._base.scans import Runs, cumsum
from jaxshape._compile.compiler_options import SHORT
from jaxshape._compile.dispatch import by_platform
from jaxshape._compile.promotion import with_standard_promotion
from jaxshape._solvers.isotonic.convex_minorant import pool_by_hull
from jaxshape._solvers.isotonic.pava import pool_on_stack, pool_row_by_row


class Pooled(NamedTuple):
    """For each row: whether it starts a block, its block's mean of y, and `mean(x) - x`."""

    starts: Bool[Array, " n"]
    level: Float[Array, " n"]
    lever: Float[Array, " n"] | None

    def values(self, L: Array | None) -> Float[Array, " n"]:
        return self.level if L is None or self.lever is None else self.level + L * self.lever


_kernel = by_platform(pool_on_stack, pool_by_hull)
_plain_kernel = by_platform(pool_row_by_row, pool_by_hull)


@functools.partial(jax.custom_jvp, nondiff_argnums=(4,))
def pool(
    y: Float[Array, " n"],
    weights: Float[Array, " n"] | None,
    x: Float[Array, " n"] | None,
    L: Float[Array, ""] | None,
    once: bool = False,
) -> Pooled:
    """The blocks of the solution. Without `x` and `L`, those of plain isotonic regression.

    Everything is finite and far from overflow, and `x` rises strictly over the rows of positive
    weight. A row of weight zero joins the block before it (the first block, if there is none).
    With `x`, such rows are the last. `once` says that this call, with weights and `x`, is in no
    long loop.
    """
    plain = once and len(y) <= SHORT
    return Pooled(*(_plain_kernel if plain else _kernel)(y, weights, x, L))


@pool.defjvp
@with_standard_promotion
def _pool_jvp(
    once: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Pooled, Pooled]:
    # The blocks are locally constant, so only their weighted means move.
    y, weights, x, _ = primals
    dy, dweights, dx, _ = tangents
    pooled = pool(*primals, once)
    blocks = Runs(cumsum(pooled.starts) - 1)

    def total(terms: Array) -> Array:
        return blocks.spread(blocks.sums(terms))

    mass = jnp.ones_like(y) if weights is None else weights
    inverse = divide(jnp.ones_like(y), total(mass))

    def mean_tangent(tangent: Array, deviation: Array) -> Array:
        pull = tangent if weights is None else weights * tangent + dweights * deviation
        return total(pull) * inverse

    return pooled, Pooled(
        jnp.zeros(y.shape, jax.dtypes.float0),
        mean_tangent(dy, y - pooled.level),
        None if x is None or pooled.lever is None else mean_tangent(dx, -pooled.lever) - dx,
    )
