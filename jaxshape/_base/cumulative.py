"""Cumulative sums, maxima and minima that every device's compiler finishes in good time.

For a TPU, JAX writes these as a reduction over a sliding window. In float64 the compiler unrolls
its emulation over that window, which takes minutes for a single sum of a few hundred terms.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxshape._compile.dispatch import unless_on_tpu

_CUMULATIVE = {lax.add: lax.cumsum, lax.max: lax.cummax, lax.min: lax.cummin}
_NEUTRAL = {lax.add: 0.0, lax.max: -np.inf, lax.min: np.inf}


def running(
    combine: Callable[..., Array], values: Array, axis: int = 0, *, reverse: bool = False
) -> Array:
    """The inclusive scan along one axis. `combine` is `lax.add`, `lax.max` or `lax.min`."""

    def at_once(values: Array) -> Array:
        return _CUMULATIVE[combine](values, axis, reverse)

    def pairwise(values: Array) -> Array:
        return lax.associative_scan(combine, values, reverse)

    def slice_by_slice(values: Array) -> Array:
        def step(done: Array, new: Array) -> tuple[Array, Array]:
            done = combine(done, new)
            return done, done

        slices = jnp.moveaxis(values, axis, 0)
        start = jnp.full_like(slices[0], _NEUTRAL[combine])
        return jnp.moveaxis(lax.scan(step, start, slices, reverse=reverse)[1], 0, axis)

    if values.dtype != jnp.float64:
        return at_once(values)
    # The axes of a lattice are short and its slices wide, and there a loop compiles soonest.
    on_tpu = pairwise if values.ndim == 1 else slice_by_slice
    return unless_on_tpu(at_once, on_tpu, values)
