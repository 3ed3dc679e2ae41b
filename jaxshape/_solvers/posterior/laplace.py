"""What Laplace's approximation needs of a likeliest curve, and the mean of several such curves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxshape._base.scans import indices
from jaxshape._compile.scalar import at

# The logarithm of the evidence of a curve that was lost to rounding.
UNSOUND = -1e6


class Modes(NamedTuple):
    """For each prior, the likeliest curve in each of its cases, such as its amplitudes."""

    slopes: Float[Array, "priors *cases K+1"]  # before the best tilt is added, if any
    evidence: Float[Array, "priors *cases"]  # its logarithm, less that of a line
    freedom: Float[Array, "priors *cases"]  # the effective coefficients, beside the free ones

    def averaged(self, temperature: float) -> "Modes":
        """One for each prior. A case weighs as its evidence to the power `1 / temperature`."""
        logs = self.evidence / temperature
        weights = jax.nn.softmax(logs, axis=1)
        return Modes(
            jnp.sum(weights[..., None] * self.slopes, axis=1),
            temperature * jax.nn.logsumexp(logs, axis=1),
            jnp.sum(weights * self.freedom, axis=1),
        )


def solved(hessian: Float[Array, "r r"], right: Float[Array, " r"]) -> tuple[Array, Array, Array]:
    """For `I + hessian`: the solution, the log determinant, and the trace of the inverse."""
    rank = len(right)
    table = jnp.hstack([hessian + jnp.eye(rank, dtype=right.dtype), right[:, None]])

    def sweep(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, determinant = state
        row, own = at(table, k), indices(rank + 1) == k
        # No pivot is below one, except by rounding.
        pivot, row = jnp.maximum(at(row, k), 1), jnp.where(own, -1, row)
        kept = jnp.where(own[:-1, None] | own[None], 0, table)
        return kept - row[:-1, None] * (row / pivot)[None], determinant + jnp.log(pivot)

    start = table, jnp.zeros((), right.dtype)
    table, determinant = lax.fori_loop(np.int32(0), np.int32(rank), sweep, start)
    return table[:, -1], determinant, -table[np.arange(rank), np.arange(rank)].sum()
