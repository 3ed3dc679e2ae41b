"""Ridge regression with several penalties, whose strengths maximise the restricted likelihood.

A coefficient's prior precision is a sum of *parts*, each of which has a strength. The strengths
come from the fixed point of Fellner (1986) and Schall (1991), in the form of Wood and Fasiolo
(2017). Weights sum to one.

`Pooling` has a set of coefficients for each group, as deviations from a shared set. The groups are
eliminated one at a time, so the work is linear in their number.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxshape._base.floats import from_limits
from jaxshape._base.linear_algebra import invert_positive

_STEPS = 16
# No strength changes by more than this factor in a step, or exceeds the second number.
_FASTEST, _STRONGEST = 100, 1e4


class Ridged(NamedTuple):
    """What a fit at some strengths says of them."""

    squares: Float[Array, " K"]  # of each coefficient, summed over any groups
    freedom: Float[Array, " K"]  # likewise, the share of each that its penalty leaves
    variance: Float[Array, ""]  # of the mean of all the rows


def least_precision(dtype: jnp.dtype) -> Float[Array, ""]:
    """What every coefficient has, so that the normal equations can be solved."""
    return from_limits(dtype, lambda limits: limits.eps ** (2 / 3))


def likeliest_precisions(
    fit: Callable[[Float[Array, " K"]], Ridged],
    parts: Float[Array, "C K"],
    start: Float[Array, " C"],
    least: Float[Array, " C"],
    doubts: Float[Array, " C"],
) -> Float[Array, " K"]:
    """The strengths go from `start`, and stay above `least`.

    `doubts` are degrees of freedom that each part is excused. That is a prior which keeps a
    variance from zero where few coefficients tell of it (Chung and others, 2013).
    """
    floor = least_precision(parts.dtype)
    tiny = from_limits(parts.dtype, lambda limits: limits.tiny**0.5)

    def step(_: int, strengths: Array) -> Array:
        precisions = strengths @ parts + floor
        found, own = fit(precisions), strengths[:, None] * parts
        freedom = own @ (found.freedom / precisions)
        freedom = jnp.maximum(freedom - doubts, freedom / 10)
        ratio = (found.variance * freedom + tiny) / (own @ found.squares + tiny)
        strengths *= jnp.clip(ratio, 1 / _FASTEST, _FASTEST)
        return jnp.clip(strengths, least + floor**2, _STRONGEST)

    return lax.fori_loop(0, _STEPS, step, start) @ parts + floor


class Pooling(NamedTuple):
    """The solution for G groups of K coefficients."""

    shared: Float[Array, " K"]
    deviations: Float[Array, "G K"]
    shared_freedom: Float[Array, " K"]
    freedom: Float[Array, "G K"]

    @classmethod
    def of(
        cls,
        grams: Float[Array, "G K K"],
        pulls: Float[Array, "G K"],
        precisions: Float[Array, "2 K"],
    ) -> Self:
        """`precisions` are those of the shared coefficients, and of a deviation."""
        first, own = precisions
        inverses = jax.vmap(invert_positive)(grams + jnp.diag(own)[None])
        kept, alone = inverses @ grams, jnp.einsum("gij,gj->gi", inverses, pulls)
        # This form of the Schur complement subtracts nothing.
        gram = own[:, None] * kept.sum(axis=0)
        covariance = invert_positive((gram + gram.T) / 2 + jnp.diag(first))
        shared = covariance @ (own * alone.sum(axis=0))
        spent = own[None] * jnp.einsum("gij,jk,gik->gi", kept, covariance, kept)
        freedom = jnp.maximum(jnp.einsum("gii->gi", kept) - spent, 0)
        shared_freedom = jnp.maximum(jnp.sum(covariance * gram.T, axis=1), 0)
        return cls(shared, alone - jnp.einsum("gij,j->gi", kept, shared), shared_freedom, freedom)
