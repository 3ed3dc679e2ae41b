"""How noisy dependent rows seem to a curve. A penalty that knows this does not follow them."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxshape._base.floats import divide
from jaxshape._base.scans import add_by_label, take
from jaxshape._base.sums import row_total, total
from jaxshape._compile.staging import minor_stage
from jaxshape.procedures._standard import Standard
from jaxshape.shapes._by import By
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes._linear import Linear
from jaxshape.shapes._paired import partners
from jaxshape.shapes._with_missing import MISSING
from jaxshape.shapes.additive._additive import terms_of
from jaxshape.shapes.additive._ridge_start import FREEDOM, ridge_start
from jaxshape.shapes.protocols._shape import Shape, fits_as

# The half turns of the waves that measure the noise which a curve might follow.
_WAVES = np.arange(3, 9)


def variance_of_waves(shape: Shape, rows: Standard, clusters: Array) -> Float[Array, ""]:
    """How noisy a row seems, to judge by the clusters' inner products with waves along a curve.

    A level that a subject has at all x then hardly counts, while one that a block of time has does.
    A curve that was tuned on dependent rows would follow their noise, so a stiff one is taken out.
    """
    y, weights, columns = rows.y, rows.weights, rows.x.reshape(len(rows.y), -1).T
    terms = terms_of(shape, len(columns))
    pairs = partners(terms)
    by = {j: own.count for j, own in enumerate(terms) if isinstance(own, By)}
    curves = [j for j, own in enumerate(terms) if not fits_as(own, Linear, Categorical)]
    curves += [k for j, k in pairs.items() if j not in by]
    if not curves:
        return jnp.zeros((), y.dtype)
    residual = _less_a_sum(columns, y, weights)
    for j, k in pairs.items():
        if j in by:
            stiff, labels = _stiff(columns[j]), columns[k].astype(jnp.int32)
        else:
            stiff = (_stiff(columns[j])[:, None] * _stiff(columns[k])[None]).reshape(-1, len(y))
            labels = jnp.zeros(len(y), jnp.int32)
        residual = _less_each_fit(stiff, residual, weights, labels, by.get(j, 1))
    return _along(columns[np.array(curves)], residual, weights, clusters)


@minor_stage
def _less_a_sum(x: Float[Array, "d n"], y: Array, weights: Array) -> Float[Array, " n"]:
    y -= total(weights * y) / total(weights)
    return y - row_total(ridge_start(x, y, weights))


def _stiff(x: Float[Array, " n"]) -> Float[Array, "k n"]:
    """The polynomials of Chebyshev, up to a cubic."""
    t = 2 * divide(x - x.min(), jnp.ptp(x)) - 1
    return jnp.stack([jnp.ones_like(t), t, 2 * t**2 - 1, t * (4 * t**2 - 3)])


def _less_each_fit(
    columns: Float[Array, "k n"], y: Array, weights: Array, labels: Array, count: int
) -> Float[Array, " n"]:
    """The residuals of a regression within each label, by Gram and Schmidt's method."""

    def summed(values: Array) -> Array:
        return take(add_by_label(weights * values, labels, count), labels)

    def take_out(k: Array, table: Array) -> Array:
        own, size = take(table, k), summed(take(columns, k) ** 2)
        squares = summed(own**2)
        squares = jnp.where(squares > jnp.finfo(y.dtype).eps ** 0.5 * size, squares, 0)
        return lax.map(lambda other: other - own * divide(summed(own * other), squares), table)

    return lax.fori_loop(0, len(columns), take_out, jnp.vstack([columns, y]))[-1]


@minor_stage
def _along(curves: Float[Array, "c n"], residual: Array, weights: Array, clusters: Array) -> Array:
    def of_wave(own: Array, turns: Array) -> Array:
        present = own != MISSING
        low, high = own.min(), jnp.where(present, own, own.min()).max()
        wave = jnp.cos(turns * divide(own - low, high - low)) * present
        terms = weights * wave * residual, weights * wave**2
        sums, masses = (add_by_label(a, clusters, len(own)) for a in terms)
        count, slope = jnp.sum(masses > 0, dtype=own.dtype), divide(total(sums), total(masses))
        squares = divide(total((sums - slope * masses) ** 2), total(masses))
        return squares * count / jnp.maximum(count - 1 - FREEDOM, count / 2 + 1)

    turns = jnp.asarray(np.pi * _WAVES, residual.dtype)
    return lax.map(lambda own: lax.map(lambda k: of_wave(own, k), turns).mean(), curves).max()
