"""Bounds on the values of a least-squares fit, by the method of multipliers (Hestenes, 1969).

A value that leaves its bounds gets a heavy extra observation, a *pin*, near the bound. Refits with
pins are Newton's method for the augmented Lagrangian. Once the pins are on the right values, each
is moved by what its value still exceeds, which removes all but 1 / 256 of the error a round.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxshape._base.floats import from_limits, largest_size

# The weight of a pin, where all the data weigh one.
_PIN = 256
_MOST_ROUNDS = 200
_LAST_ROUNDS = 4

# From the weights of the pins, their targets, and the last result, to the values and a new result.
Refit = Callable[[Array, Array, PyTree], tuple[Float[Array, " m"], PyTree]]


class _Pins(NamedTuple):
    rounds: Int[Array, ""]
    pinned: Bool[Array, " m"]
    bound: Float[Array, " m"]  # the one that a pinned value has passed
    shift: Float[Array, " m"]  # each multiplier, over the weight of a pin
    result: PyTree
    done: Bool[Array, ""]


def within_bounds(
    refit: Refit, start: PyTree, real: Bool[Array, " m"], bounds: Float[Array, " 2"]
) -> tuple[PyTree, Bool[Array, ""]]:
    """The result whose `real` values are within the bounds, to rounding; and whether it is so."""
    eps = from_limits(bounds.dtype, lambda limits: limits.eps)

    def pinned_fit(pins: _Pins) -> tuple[Array, PyTree]:
        weights = _PIN * pins.pinned.astype(bounds.dtype)
        return refit(weights, pins.bound - pins.shift, pins.result)

    def excess(values: Array) -> Array:
        return jnp.where(real, values - jnp.clip(values, *bounds), 0)

    def search(pins: _Pins) -> _Pins:
        values, result = lax.stop_gradient(pinned_fit(pins))
        wanted = excess(values + pins.shift)
        misplaced = largest_size(
            wanted - jnp.where(pins.pinned, values + pins.shift - pins.bound, 0)
        )
        error = largest_size(wanted - pins.shift)
        miss = jnp.maximum(misplaced, error) / jnp.maximum(largest_size(values), 1)
        # A small miss that so many rounds have not removed is the rounding of the refit.
        done = miss <= jnp.where(pins.rounds < _MOST_ROUNDS // 2, 16 * eps, jnp.sqrt(eps))
        shift = jnp.where(misplaced <= error / 2, wanted, pins.shift)
        moved = values + shift
        pinned = jnp.where(done, pins.pinned, excess(moved) != 0)
        bound = jnp.where(done, pins.bound, jnp.clip(moved, *bounds))
        return _Pins(pins.rounds + 1, pinned, bound, shift, result, done)

    def settle(pins: _Pins, _: None) -> tuple[_Pins, None]:
        values, result = pinned_fit(pins)
        shift = jnp.where(pins.pinned, pins.shift + values - pins.bound, 0)
        return pins._replace(shift=shift, result=result), None

    zeros = jnp.zeros(len(real), bounds.dtype)
    pins = _Pins(jnp.int32(0), zeros > 0, zeros, zeros, lax.stop_gradient(start), jnp.array(False))
    pins = lax.while_loop(lambda pins: ~pins.done & (pins.rounds < _MOST_ROUNDS), search, pins)
    # The search is not differentiated. In these rounds the derivative converges as the values did.
    return lax.scan(settle, lax.stop_gradient(pins), None, _LAST_ROUNDS)[0].result, pins.done
