"""Weights on the simplex for many predictors, from their held-out errors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxshape._io.status import Status, flag

# Plain stacking pairs poor members whose errors happen to cancel, along a valley that takes too
# many steps to descend. So the objective also has this share of the members' own losses (as in
# Q-aggregation), and a ridge worth this many rows' noise. Both were set on the development curves
# of `benchmarks/curves.py`.
_OWN_LOSS = 0.25
_RIDGE_ROWS = 5
_MOST_STEPS = 20_000


class _Descent(NamedTuple):
    step: Array
    weights: Array
    gradient: Array


def stack(
    errors: Float[Array, "members n"],
    weights: Float[Array, " n"],
    rows: Int[Array, ""],
) -> tuple[Float[Array, " members"], Int[Array, ""]]:
    """Non-negative weights that sum to one, and a status. The rows' `weights` sum to one too."""
    losses = jnp.sum(weights * errors**2, axis=1)
    best = jnp.argmin(losses)
    # Measured from the best member, the products do not carry the noise that all of them share.
    gaps = errors - errors[best]
    ridge = _RIDGE_ROWS * (losses[best] / rows)
    products = jnp.matmul(weights * gaps, gaps.T, precision="highest")
    linear = 2 * jnp.sum(weights * gaps * errors[best], axis=1)
    return minimise_on_simplex(
        2 * ((1 - _OWN_LOSS) * products + ridge * jnp.eye(len(losses), dtype=losses.dtype)),
        (1 - _OWN_LOSS) * linear + _OWN_LOSS * (losses - losses[best]),
        best,
    )


def minimise_on_simplex(
    hessian: Float[Array, "m m"], linear: Float[Array, " m"], vertex: Int[Array, ""]
) -> tuple[Float[Array, " m"], Int[Array, ""]]:
    """Minimise `w' H w / 2 + linear' w`, from a vertex, by exact moves between two entries."""
    position = jnp.arange(len(linear))
    precision = jnp.finfo(linear.dtype).eps ** 0.7

    def steepest(state: _Descent) -> tuple[Array, Array]:
        return jnp.argmax(jnp.where(state.weights > 0, state.gradient, -jnp.inf)), jnp.argmin(
            state.gradient
        )

    def unfinished(state: _Descent) -> Array:
        source, target = steepest(state)
        size = hessian[source, source] + hessian[target, target]
        return state.gradient[source] - state.gradient[target] > precision * size

    def move(state: _Descent) -> _Descent:
        source, target = steepest(state)
        bend = hessian[target] - hessian[source]
        slope = state.gradient[source] - state.gradient[target]
        amount = jnp.minimum(
            slope / jnp.maximum(bend[target] - bend[source], 0), state.weights[source]
        )
        change = jnp.where(position == target, amount, jnp.where(position == source, -amount, 0))
        return _Descent(state.step + 1, state.weights + change, state.gradient + amount * bend)

    start = _Descent(
        jnp.int32(0), (position == vertex).astype(linear.dtype), linear + hessian[vertex]
    )
    end = lax.while_loop(lambda state: unfinished(state) & (state.step < _MOST_STEPS), move, start)
    return end.weights, flag(end.step >= _MOST_STEPS, Status.NOT_CONVERGED)
