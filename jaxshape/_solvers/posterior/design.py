"""A weighted least-squares fit of a quadratic spline, reduced to one row for each piece.

x is scaled to [0, 1], and a spline is given by its slopes at the knots. The reduced problem holds
what no line explains, and one more row holds the tilt. The reduction is a Cholesky factorisation in
B-splines, whose products are well enough conditioned for float32.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxshape._base.floats import divide, from_limits
from jaxshape._base.scans import indices
from jaxshape._compile.scalar import at
from jaxshape._solvers.constrained.penalised_spline import PIECES, blurred, slope_integrals
from jaxshape._solvers.posterior.priors import NODES

# The priors are stationary from knot to knot, so the pieces' widths must not jitter. They are
# smoothed over about this many pieces.
_BLUR = 5
# At a kink, the mean square in `coarseness` is about this many times that of the spline's error.
_KINK_RATIO = 45
# With few rows, some B-splines are nearly mixtures of others. One with under this share of its
# square to itself is taken for a mixture, since dividing by that share would magnify rounding.
_LEAST_PIVOT = 1e-6


def evened(knots: Float[Array, " K+1"]) -> Float[Array, " K+1"]:
    """Knots that are as crowded as these, but whose spacing changes slowly."""
    widths = jnp.exp(blurred(jnp.log(jnp.diff(knots)), _BLUR))
    ends = jnp.sum(np.tri(PIECES + 1, PIECES, -1, dtype=knots.dtype) * widths[None], axis=1)
    return ends / ends[-1]


def slopes_from(order: int, knots: Float[Array, " K+1"]) -> Float[Array, "K+1 NODES"]:
    """The matrix from a derivative of this order, at its nodes, to the slopes."""
    widths, same = jnp.diff(knots), np.eye(PIECES + 1, NODES, dtype=knots.dtype)
    if order == 0:
        padded = jnp.pad(widths, 1, mode="edge")
        return (np.roll(same, 1, axis=1) - same) * 2 / (padded[1:] + padded[:-1])[:, None]
    if order == 1:
        return jnp.asarray(same)
    return np.tri(PIECES + 1, NODES, -1, dtype=knots.dtype) * jnp.pad(widths, (0, 2))[None]


def product(left: Array, right: Array) -> Array:
    """A matrix product in full precision, which is not an accelerator's default."""
    return jnp.matmul(left, right, precision="highest")


def _cholesky(products: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The upper factor. A variable that the earlier ones explain gets a row of zeros."""
    share = from_limits(products.dtype, lambda limits: limits.eps**0.7)
    # No variable is divided by the last pivot.
    last = indices(len(products)) == len(products) - 1
    floors = jnp.where(last, share, jnp.maximum(share, _LEAST_PIVOT)) * jnp.diagonal(products)

    def eliminate(left: Array, k: Array) -> tuple[Array, Array]:
        row = jnp.where(indices(len(left)) >= k, at(left, k), 0)
        pivot, floor = at((row, floors), k)
        row = jnp.where(pivot > floor, row * lax.rsqrt(jnp.where(pivot > floor, pivot, 1)), 0)
        return left - row[:, None] * row[None], row

    return lax.scan(eliminate, products, indices(len(products)))[1]


class Design(NamedTuple):
    """With these slopes, the mean squared residual is `rest + |target - matrix @ slopes|**2`."""

    knots: Float[Array, " K+1"]
    matrix: Float[Array, "K K+1"]
    target: Float[Array, " K"]
    rest: Float[Array, ""]
    # On the constant and on x, made orthonormal: the parts of x, of y, and of each slope.
    x_parts: Float[Array, " 2"]
    y_parts: Float[Array, " 2"]
    slope_parts: Float[Array, "2 K+1"]

    @classmethod
    def of(cls, knots: Array, x: Float[Array, " n"], y: Array, weights: Array) -> Self:
        """The weights sum to one."""
        widths = jnp.pad(jnp.diff(knots), 1)
        areas = (widths[1:] + widths[:-1]) / 2
        rises = slope_integrals(knots, x) / areas[:, None]
        # A line stands in for the first B-spline and the last.
        table = jnp.vstack([jnp.ones_like(x), x, rises[:-1] - rises[1:], y])
        factor = _cholesky(product(table * weights[None], table.T))
        before = np.tri(PIECES, PIECES + 1, dtype=x.dtype) * areas[None]
        coefficients = before - before.sum(axis=1, keepdims=True) * areas[None]
        parts = product(factor[:-1, 2:-1], coefficients)
        # Noise is taken to be at least what rounding leaves, so that none is sought there.
        eps = from_limits(y.dtype, lambda limits: limits.eps)
        rest = factor[-1, -1] ** 2 + eps**0.7 * (jnp.sum(factor[:, -1] ** 2) + eps)
        lines = factor[:2, 1], factor[:2, -1], parts[:2] + factor[:2, 1:2] * areas[None]
        return cls(knots, parts[2:], factor[2:-1, -1], rest, *lines)

    def constant_evidence(self, rows: Array) -> Float[Array, ""]:
        """Its logarithm, less that of a line, which pays for its slope as in BIC."""
        about_line = self.rest + jnp.sum(self.target**2)
        return (jnp.log(rows) - (rows - 1) * jnp.log1p(self.y_parts[1] ** 2 / about_line)) / 2

    def standard(self, x: Array) -> Array:
        """x less its mean, over its standard deviation."""
        return divide(x - self.x_parts[0], self.x_parts[1])

    def coarseness(self, slopes: Float[Array, " K+1"]) -> Float[Array, ""]:
        """About the mean square by which it misses a curve with a kink wherever its bend jumps."""
        return jnp.mean((jnp.diff(self.knots)[1:] * jnp.diff(slopes, 2)) ** 2) / _KINK_RATIO

    def best_tilts(self, slopes: Float[Array, "curves K+1"]) -> Float[Array, " curves"]:
        """What to add to all of each curve's slopes."""
        return divide(self.y_parts[1] - product(slopes, self.slope_parts[1]), self.x_parts[1])

    def values(self, slopes: Float[Array, "curves K+1"], x: Array) -> Float[Array, "curves n"]:
        """The curves with these slopes, each at its best height."""
        heights = self.y_parts[0] - product(slopes, self.slope_parts[0])
        return heights[:, None] + product(slopes, slope_integrals(self.knots, x))
