"""Exact rescaling, the limits of a float type on each device, and sums that survive float32.

A TPU has no float64. Its compiler holds each such number as the sum of two float32, which has about
14 digits but only float32's range: a larger constant becomes infinite, and a smaller one zero.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, Int

from jaxshape._compile.dispatch import unless_on_tpu


def integer_like(dtype: DTypeLike) -> np.dtype:
    """The signed integer type as wide as a float type."""
    return np.dtype(f"int{jnp.finfo(dtype).bits}")


class Limits(NamedTuple):
    """The fields of `finfo` that the solvers use, as Python numbers."""

    eps: float
    tiny: float
    max: float
    maxexp: int

    @classmethod
    def of(cls, dtype: DTypeLike) -> Self:
        info = jnp.finfo(dtype)
        return cls(float(info.eps), float(info.tiny), float(info.max), int(info.maxexp))


_TPU_FLOAT64 = Limits.of(np.float32)._replace(eps=Limits.of(np.float32).eps ** 2)


def from_limits(dtype: DTypeLike, formula: Callable[[Limits], float]) -> Float[Array, ""]:
    """A constant that depends on the limits of `dtype`, for the device that runs the program.

    Use it in place of `finfo` for anything near the ends of the range, or within a few hundred eps.
    """
    usual = np.asarray(formula(Limits.of(dtype)), dtype)
    if usual.dtype != np.float64:
        return jnp.asarray(usual)
    on_tpu = np.asarray(formula(_TPU_FLOAT64), dtype)
    return jnp.asarray(unless_on_tpu(lambda: usual, lambda: on_tpu))


def _exponent_from_bits(size: Array) -> Array:
    info = jnp.finfo(size.dtype)
    bits = lax.bitcast_convert_type(size, integer_like(size.dtype))
    biased = (bits >> info.nmant).astype(jnp.int32)
    return jnp.where(biased == 0, 0, biased + info.minexp)


def _power_from_bits(exponent: Array, dtype: DTypeLike) -> Array:
    info = jnp.finfo(dtype)
    biased = jnp.clip(exponent, info.minexp, info.maxexp - 1) + (1 - info.minexp)
    return lax.bitcast_convert_type(biased.astype(integer_like(dtype)) << info.nmant, dtype)


def _power_on_tpu(exponent: Array) -> Array:
    return _power_from_bits(exponent, jnp.float32).astype(jnp.float64)


def _exponent_on_tpu(size: Array) -> Array:
    exponent = _exponent_from_bits(size.astype(jnp.float32))
    # Rounding to float32 may have carried the number up to a power of two.
    return jnp.where((size > 0) & (size < _power_on_tpu(exponent - 1)), exponent - 1, exponent)


@jax.jit
def exponent_of(value: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """The e with `2**(e - 1) <= |value| < 2**e`; zero for zero."""
    size = jnp.abs(lax.stop_gradient(value))
    if size.dtype != jnp.float64:
        return _exponent_from_bits(size)
    return unless_on_tpu(_exponent_from_bits, _exponent_on_tpu, size)


@functools.partial(jax.jit, static_argnums=1)
def _power_of_two(exponent: Array, dtype: np.dtype) -> Array:
    """`2**exponent`, or the nearest power of two that is a normal number."""
    from_bits = functools.partial(_power_from_bits, dtype=dtype)
    if dtype != jnp.float64:
        return from_bits(exponent)
    return unless_on_tpu(from_bits, _power_on_tpu, exponent)


def largest_size(values: Float[Array, " n"]) -> Float[Array, ""]:
    """The largest absolute value. A NaN, which some back ends' `max` skips, counts as infinite."""
    sizes = jnp.abs(lax.stop_gradient(values))
    return jnp.max(jnp.where(jnp.isnan(sizes), jnp.inf, sizes))


def times_two_to(value: Float[Array, "..."], exponent: ArrayLike) -> Float[Array, "..."]:
    """`value * 2**exponent`, with no rounding, even where the power alone would overflow."""
    whole = jnp.asarray(exponent, jnp.int32)
    whole = lax.broadcast_to_rank(whole, value.ndim) if whole.ndim else whole
    half = whole >> 1
    return value * _power_of_two(half, value.dtype) * _power_of_two(whole - half, value.dtype)


def with_fewer_digits(values: Float[Array, "..."], bits: int) -> Float[Array, "..."]:
    """`values`, rounded to `bits` binary places after the leading one."""

    def natively(values: Array) -> Array:
        return lax.reduce_precision(values, jnp.finfo(values.dtype).nexp, bits)

    def by_scaling(values: Array) -> Array:
        shift = bits + 1 - exponent_of(values)
        return times_two_to(jnp.round(times_two_to(values, shift)), -shift)

    if values.dtype != jnp.float64:
        return natively(values)
    return unless_on_tpu(natively, by_scaling, values)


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
