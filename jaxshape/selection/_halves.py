"""Random halves of the rows, in complementary pairs. Every default draws its splits here."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxshape._base.scans import indices, take
from jaxshape.selection._shuffle import shuffle

# From this many rows on, one half is enough to choose L.
MANY_ROWS = 2000


def half(
    key: PRNGKeyArray,
    used: Bool[Array, " n"],
    pair: Int[Array, ""],
    order: Int[Array, " n"] | None = None,
) -> Bool[Array, " n"]:
    """The first half of a pair; the other used rows are its second. A lone row is in the first.

    Given the rows' `order` along a lone column, it takes one of every two neighbours. So neither
    half has a long gap, in which the fits that suit all the rows would swing.
    """
    places, count = shuffle(key, used, pair.astype(jnp.uint32))
    if order is None:
        return 2 * places < count
    own, rank, skip = take(places, order), indices(len(order)), pair.astype(jnp.int32) % 2
    partner = ((rank + skip) ^ 1) - skip
    paired = (partner >= 0) & (partner < count)
    chosen = jnp.where(paired, own < take(own, partner), own % 2 == 0)
    return jnp.zeros_like(chosen).at[order].set(chosen, unique_indices=True)


def count_halves(rows: Int[Array, ""], rows_in_pairs: int, most_pairs: int) -> Int[Array, ""]:
    """One for many rows. Otherwise whole pairs, which hold about so many rows between them."""
    pairs = jnp.clip(rows_in_pairs // jnp.maximum(rows, 1), 1, most_pairs)
    return jnp.where(rows < MANY_ROWS, 2 * pairs, 1).astype(jnp.int32)
