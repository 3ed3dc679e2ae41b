"""What Laplace's approximation needs of a likeliest curve, and the mean of several such curves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxshape._base.linear_algebra import swept
from jaxshape._compile.dispatch import by_platform
from jaxshape._solvers.posterior.in_lanes import solved_in_lanes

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
    # No pivot is below one, except by rounding.
    table, determinant = swept(table, lambda pivot: jnp.maximum(pivot, 1))
    return table[:, -1], determinant, -table[np.arange(rank), np.arange(rank)].sum()


# `solved`, for some tens of systems with some tens of unknowns each.
solved_each = by_platform(solved_in_lanes, jax.vmap(solved), scalar=False)
