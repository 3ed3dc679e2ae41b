"""How far `Auto`'s sum of several columns is drawn toward the linear fit.

Every column's members were weighed on the same held-out rows that score the sum, so with few rows
to a column that score flatters it. A ridge regression, which chose nothing, takes a share of the
fit that falls as the sum's lead outgrows that flattery.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxshape._base.floats import from_limits
from jaxshape._compile.staging import minor_stage
from jaxshape.procedures._line import Line
from jaxshape.procedures.auto._samples import Samples

# The line gets half the weight where the sum leads by this deviance for each column, and its odds
# fall by a factor of e with each further lead of this size. Both were set on the development half
# of `benchmarks/real_tables.py`.
_EVEN_LEAD, _SCALE = 6, 4


@minor_stage
def toward_the_line(
    terms: Float[Array, "d samples n"], x: Float[Array, "d n"], y: Array, samples: Samples
) -> tuple[Float[Array, "d samples n"], Float[Array, ""]]:
    """Each sample's terms, mixed with its linear ones; and the share of those."""

    def linear_terms(train: Array) -> Float[Array, "d n"]:
        rows = train.sum(dtype=y.dtype)
        line = Line.of(x, jnp.where(train, samples.weights, 0))
        line = line.shrunk(y, rows, len(x))[0]
        centred = line.centred(y)
        return line.coefficients(centred)[:, None] * line.columns + (y - centred) / len(x)

    lines = lax.map(linear_terms, samples.train).swapaxes(0, 1)
    errors = y - jnp.stack([lines, terms]).sum(axis=1)
    losses = samples.mean_loss(samples.held_out(errors))
    # In standard units, fits that are exact to half the digits are equally good.
    losses += from_limits(y.dtype, lambda limits: limits.eps)
    lead = samples.count.astype(y.dtype) * jnp.log(losses[0] / losses[1]) / len(x)
    share = jax.nn.sigmoid((_EVEN_LEAD - lead) / _SCALE)
    return terms + share * (lines - terms), share
