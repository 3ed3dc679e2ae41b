"""The members of `Auto` that have an L of zero in both directions: least-squares polynomials."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxshape._base.floats import divide, from_limits, held_within
from jaxshape.procedures.auto._climb import Column
from jaxshape.procedures.auto._samples import Samples


class _Degree(NamedTuple):
    lower: Float[Array, "samples n"]  # the orthonormal polynomial of the last degree
    rough: Float[Array, "samples n"]  # one of the next degree
    fit: Float[Array, "samples n"]


def polynomials(
    count: int, column: Column, targets: Array, samples: Samples
) -> Float[Array, "count samples n"]:
    """Each sample's least-squares polynomials, from degree zero up, held flat beyond its data."""
    first, last = column.points.x[:, :1], column.points.x[:, -1:]
    x = divide(held_within(column.x[None], first, last) - first, last - first)
    shares = jnp.where(samples.train, samples.weights, 0)
    shares /= shares.sum(axis=1, keepdims=True)
    least = from_limits(x.dtype, lambda limits: limits.eps**0.5)

    def inner(a: Array, b: Array) -> Float[Array, "samples 1"]:
        return jnp.sum(shares * a * b, axis=1, keepdims=True)

    def raise_degree(state: _Degree, _: None) -> tuple[_Degree, Array]:
        # Too few distinct x leave nothing of this degree, and then of any higher one.
        size = inner(state.rough, state.rough)
        own = jnp.where(size > least, state.rough * lax.rsqrt(jnp.maximum(size, least)), 0)
        fit = state.fit + inner(own, targets - state.fit) * own
        rough = (x - inner(x * own, own)) * own - inner(x * own, state.lower) * state.lower
        return _Degree(own, rough, fit), fit

    zeros = jnp.zeros_like(targets)
    return lax.scan(raise_degree, _Degree(zeros, zeros + 1, zeros), None, count)[1]
