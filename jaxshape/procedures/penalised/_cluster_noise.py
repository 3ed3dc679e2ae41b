"""How noisy dependent rows seem to a curve. A penalty that knows this does not follow them."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxshape._base.floats import divide
from jaxshape._base.scans import add_by_label
from jaxshape._base.sums import row_total, total
from jaxshape._compile.staging import minor_stage
from jaxshape.shapes._with_missing import MISSING
from jaxshape.shapes.additive._ridge_start import FREEDOM, ridge_start

# The half turns of the waves that measure the noise which a curve might follow.
_WAVES = np.arange(3, 9)


@minor_stage
def variance_of_waves(
    x: Float[Array, "d n"], curves: Float[Array, "c n"], y: Array, weights: Array, clusters: Array
) -> Float[Array, ""]:
    """How noisy a row seems, to judge by the clusters' inner products with waves along a curve.

    A level that a subject has at all x then hardly counts, while one that a block of time has does.
    A curve that was tuned on dependent rows would follow their noise, so a stiff one is taken out.
    """
    y -= total(weights * y) / total(weights)
    residual = y - row_total(ridge_start(x, y, weights))

    def of_wave(own: Array, turns: Array) -> Array:
        present = own != MISSING
        low, high = own.min(), jnp.where(present, own, own.min()).max()
        wave = jnp.cos(turns * divide(own - low, high - low)) * present
        terms = weights * wave * residual, weights * wave**2
        sums, masses = (add_by_label(a, clusters, len(y)) for a in terms)
        count, slope = jnp.sum(masses > 0, dtype=y.dtype), divide(total(sums), total(masses))
        squares = divide(total((sums - slope * masses) ** 2), total(masses))
        return squares * count / jnp.maximum(count - 1 - FREEDOM, count / 2 + 1)

    turns = jnp.asarray(np.pi * _WAVES, y.dtype)
    return lax.map(lambda own: lax.map(lambda k: of_wave(own, k), turns).mean(), curves).max()
