"""Rounding an interval outward, so that it holds a value which lies exactly at one of its ends."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxshape._base.floats import from_limits, times_two_to
from jaxshape.results._fit import Fit


def outward(lower: Array, upper: Array, fits: Fit, shift: Array | float = 0) -> tuple[Array, Array]:
    """The ends, which are predictions of these fits that were moved by `shift`.

    A prediction is rounded a few times in standard units, and then at its own size. So is y.
    """
    eps = from_limits(lower.dtype, lambda limits: limits.eps)
    standard = times_two_to(4 * eps, fits._y_unit.exponent.max()) + 4 * eps * jnp.abs(shift)
    below, above = (lax.stop_gradient(standard + 2 * eps * jnp.abs(end)) for end in (lower, upper))
    return lower - below, upper + above
