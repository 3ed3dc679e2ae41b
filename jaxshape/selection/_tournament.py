"""The median-of-means tournament, as array reductions."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxshape._compile.dispatch import by_platform
from jaxshape._compile.scalar import at

# Up to this many blocks, a network of comparisons takes the place of XLA's far slower sort.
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


def _median(margins: list[Array], shares: Float[Array, " blocks"]) -> Array:
    """Elementwise, by a network. `shares` weighs the sorted values: a half each, or one whole."""
    for i, j in _comparisons(len(margins)):
        low, high = margins[i], margins[j]
        margins[i], margins[j] = jnp.where(low < high, low, high), jnp.where(low > high, low, high)
    terms = [
        jnp.where(shares[b] > 0, shares[b] * margins[b], 0) for b in range(len(margins) // 2 + 1)
    ]
    return sum(terms[1:], terms[0])


def _rival_by_rival(own: Array, rivals: Array, shares: Array) -> Array:
    def meet(k: Array, worst: Array) -> Array:
        rival = at(rivals, k)
        return jnp.maximum(worst, _median([row - rival[b] for b, row in enumerate(own)], shares))

    return lax.fori_loop(0, len(rivals), meet, jnp.zeros_like(own[0]))


def _all_pairs(own: Array, rivals: Array, shares: Array) -> Array:
    # An accelerator fuses the network into the maximum, so no margin is ever stored.
    margins = [row[:, None] - rivals[None, :, b] for b, row in enumerate(own)]
    return _median(margins, shares).max(axis=1)


def _in_batches(own: Array, rivals: Array, shares: Array) -> Array:
    def worst_defeat(losses: Float[Array, " blocks"]) -> Array:
        margins = jnp.sort(losses - rivals, axis=1)
        return jnp.where(shares > 0, shares * margins, 0).sum(axis=1).max()

    batch = min(max(_BATCH_MARGINS // rivals.size, 1), len(rivals))
    return lax.map(worst_defeat, own.T, batch_size=batch)


_with_few_blocks = by_platform(_rival_by_rival, _all_pairs)


def tournament(
    block_losses: Float[Array, "candidates blocks"], filled: Int[Array, ""] | int
) -> Float[Array, " candidates"]:
    """Each candidate's worst median defeat, over the first `filled` blocks. The least wins.

    Losses are subtracted first: the noise that two candidates share cancels within a block.
    """
    position = jnp.arange(block_losses.shape[1])
    # Empty blocks get an infinite margin, and so sort last.
    rivals = jnp.where(position < filled, block_losses, -jnp.inf)
    middle = jnp.array([(filled - 1) // 2, filled // 2])
    shares = (position[:, None] == middle).mean(axis=1, dtype=block_losses.dtype)
    kernel = _with_few_blocks if len(position) <= _NETWORK_BLOCKS else _in_batches
    return kernel(block_losses.T, rivals, shares)
