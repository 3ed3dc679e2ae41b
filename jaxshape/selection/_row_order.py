"""Orders for the rows that depend on what they hold, and not on where they stand.

Rows are dealt at random by their places. So they are first put in one of these orders, and the same
rows then give the same fit in whatever order they came. Ranks do not depend on units either.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxshape._base.ordering import lexsort
from jaxshape._base.scans import indices
from jaxshape._compile.staging import minor_stage
from jaxshape.selection._shuffle import shuffle

# No split draws from this stream of a key.
_STREAM = 1 << 20


@minor_stage
def by_rank(x: Float[Array, "n *d"], y: Array, weights: Array) -> Int[Array, " n"]:
    """The rows by each column of x in turn, then y, then weight. The weightless ones come last."""
    keys = jnp.concatenate([x.reshape(len(y), -1).T, y[None], weights[None]])
    return lexsort(lax.stop_gradient(jnp.where(weights[None] > 0, keys, jnp.inf)))


def at_random(
    key: PRNGKeyArray | None, x: Float[Array, "n *d"], y: Array, weights: Array
) -> Int[Array, " n"]:
    """`by_rank`, with the rows that have weight shuffled. None stands for a fixed key.

    This is for whatever compares neighbours along x, since tied ones by rank are too alike in y.
    """
    key = jax.random.key(0, impl="threefry2x32") if key is None else key
    order, ranks = by_rank(x, y, weights), indices(len(y))
    used = ranks < jnp.sum(weights > 0, dtype=jnp.int32)
    places = jnp.where(used, shuffle(key, used, _STREAM)[0], ranks)
    return jnp.zeros_like(order).at[places].set(order, unique_indices=True)
