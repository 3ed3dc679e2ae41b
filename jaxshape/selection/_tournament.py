"""The median-of-means tournament, as array reductions."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxshape._base.floats import largest_size

# Up to this many blocks, a network of comparisons stands in for XLA's far slower sort.
_NETWORK_BLOCKS = 32
# The most margins that exist at once.
_BATCH_MARGINS = 1 << 21


def _comparisons(n: int) -> Iterator[tuple[int, int]]:
    """The pairs of Batcher's merge-exchange network, which sorts n values."""
    top = 1 << (n - 1).bit_length() >> 1
    bit = top
    while bit:
        limit, side, distance = top, 0, bit
        while limit >= bit:
            yield from ((i, i + distance) for i in range(n - distance) if i & bit == side)
            limit, side, distance = limit >> 1, bit, limit - bit
        bit >>= 1


def tournament(
    block_losses: Float[Array, "candidates blocks"], filled: Int[Array, ""] | int
) -> Float[Array, " candidates"]:
    """Each candidate's worst median defeat, over the first `filled` blocks. The least wins."""
    candidates, blocks = block_losses.shape
    by_block = block_losses.T
    # Empty blocks get an infinite margin, and so sort last.
    rivals = jnp.where(jnp.arange(blocks)[:, None] < filled, by_block, -jnp.inf)
    middle = jnp.array([(filled - 1) // 2, filled // 2])

    def defeats(own: Float[Array, " blocks"]) -> Array:
        # Subtract first: the noise that two candidates share cancels within a block.
        if blocks > _NETWORK_BLOCKS:
            ordered = jnp.sort(own[:, None] - rivals, axis=0)
            return (ordered[middle[0]] + ordered[middle[1]]) / 2
        margins = [own[b] - rivals[b] for b in range(blocks)]
        for i, j in _comparisons(blocks):
            margins[i], margins[j] = (
                lax.min(margins[i], margins[j]),
                lax.max(margins[i], margins[j]),
            )
        # One sum and not two lookups, each of which XLA would give its own copy of the network.
        shares = (jnp.arange(blocks)[:, None] == middle).mean(axis=1, dtype=own.dtype)
        terms = [
            jnp.where(shares[b] > 0, shares[b] * margins[b], 0) for b in range(blocks // 2 + 1)
        ]
        return sum(terms[1:], terms[0])

    batch = min(max(_BATCH_MARGINS // (candidates * blocks), 1), candidates)
    # A candidate draws with itself, so its worst defeat is at least zero.
    return lax.map(
        lambda own: largest_size(jnp.maximum(defeats(own), 0)), block_losses, batch_size=batch
    )
