"""Whether a smooth fit has missed something, which a costlier search might find."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxshape._base.floats import divide
from jaxshape._base.scans import cumsum, indices, take


def pattern_in(errors: Float[Array, " n"], count: Array) -> Float[Array, ""]:
    """How much more sums of neighbours vary than those of noise do, at the worst of many widths.

    It is in standard deviations. The errors are in the order of x, and `count` of them are real.
    """
    n, rows = len(errors), count.astype(errors.dtype)
    widths = 2 ** np.arange(1, max(n.bit_length() - 4, 2), dtype=np.int32)
    totals = cumsum(errors)
    sums = take(totals, indices(n)[None] + widths[:, None]) - totals[None]
    sizes = widths.astype(errors.dtype)
    excess = divide(jnp.sum(sums**2, axis=1), sizes * jnp.sum(errors**2)) - 1
    return jnp.max(excess * jnp.sqrt(3 * rows / (4 * sizes)))
