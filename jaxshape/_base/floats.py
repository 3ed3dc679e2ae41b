"""Exact rescaling, and sums that survive float32."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, Int


def working_dtype() -> np.dtype:
    """JAX's default float type: float32, or float64 under `jax_enable_x64`."""
    return jnp.result_type(float)


def integer_like(dtype: DTypeLike) -> np.dtype:
    """The signed integer type as wide as a float type."""
    return np.dtype(f"int{jnp.finfo(dtype).bits}")


def exponent_of(value: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """The e with `2**(e - 1) <= |value| < 2**e`; zero for zero."""
    info = jnp.finfo(value.dtype)
    bits = lax.bitcast_convert_type(jnp.abs(lax.stop_gradient(value)), integer_like(value.dtype))
    biased = (bits >> info.nmant).astype(jnp.int32)
    return jnp.where(biased == 0, 0, biased + info.minexp)


def largest_size(values: Float[Array, " n"]) -> Float[Array, ""]:
    """The largest absolute value. A NaN, which some back ends' `max` skips, counts as infinite."""
    sizes = jnp.abs(lax.stop_gradient(values))
    return jnp.max(jnp.where(jnp.isnan(sizes), jnp.inf, sizes))


def times_two_to(value: Float[Array, "..."], exponent: ArrayLike) -> Float[Array, "..."]:
    """`value * 2**exponent`, with no rounding, even where the power alone would overflow."""
    info = jnp.finfo(value.dtype)

    def power(e: Array) -> Array:
        biased = jnp.clip(e, info.minexp, info.maxexp - 1) + (1 - info.minexp)
        bits = biased.astype(integer_like(value.dtype)) << info.nmant
        return lax.bitcast_convert_type(bits, value.dtype)

    whole = jnp.asarray(exponent, jnp.int32)
    half = whole >> 1
    return value * power(half) * power(whole - half)


def divide(numerator: Array, denominator: Array) -> Array:
    """The quotient, or zero (with a finite derivative) where the denominator is zero."""
    vanishes = denominator == 0
    return jnp.where(vanishes, 0, numerator / jnp.where(vanishes, 1, denominator))


def held_within(values: Array, low: Array, high: Array) -> Array:
    """As `clip`, but with the whole derivative at the ends, where `clip` halves it."""
    return jnp.where(values < low, low, jnp.where(values > high, high, values))


class Sum(NamedTuple):
    """A running sum. In float32 it also carries its rounding error, so length costs no accuracy."""

    rounded: Array
    error: Array | None

    @classmethod
    def of(cls, value: Array) -> Self:
        return cls(value, jnp.zeros_like(value) if value.dtype == jnp.float32 else None)

    def plus(self, other: "Sum") -> "Sum":
        total = self.rounded + other.rounded
        if self.error is None or other.error is None:
            return Sum(total, None)
        # Knuth's two-sum: `lost` is exactly what the addition above rounded away.
        taken = total - self.rounded
        lost = (self.rounded - (total - taken)) + (other.rounded - taken)
        return Sum(total, self.error + other.error + lost)

    @property
    def value(self) -> Array:
        return self.rounded if self.error is None else self.rounded + self.error
