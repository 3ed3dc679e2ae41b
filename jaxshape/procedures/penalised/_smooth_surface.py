"""The stand-in for a surface: a ridge regression on products of smooth curves of each column.

Its penalty has four parts: the bend along each column, the twist, and one that falls on the
roughest products alone. So the surface may be straight along one column, additive, or very smooth,
and the units of the columns do not matter. Time is linear in the rows.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxshape._base.floats import from_limits
from jaxshape._base.linear_algebra import invert_positive, solve_positive
from jaxshape._base.sums import total
from jaxshape._compile.staging import stage
from jaxshape._solvers.beams import beam_energies
from jaxshape._solvers.marginal_likelihood import Noise
from jaxshape._solvers.variance_components import Ridged, likeliest_precisions
from jaxshape.procedures.penalised._stand_in import WIDEST_EFFECTS, StandIn
from jaxshape.shapes._bivariate import MODES, Plane, heights
from jaxshape.shapes.protocols._landscape import Choice
from jaxshape.shapes.protocols._penalised import no_choice
from jaxshape.shapes.protocols._shape import Solution

# The products are formed for so many rows at once.
_TILE = 2048


def _parts() -> np.ndarray:
    """Each is scaled so that its least positive entry is one."""
    (slopes, bends), ones = beam_energies(MODES), np.ones(MODES)
    parts = [np.outer(bends, ones), np.outer(ones, bends), np.outer(slopes, slopes)]
    parts.append((parts[0] + parts[1] + 2 * parts[2]) ** 2)
    return np.array([part.ravel() / part[part > 0].min() for part in parts])


class Smoothed(NamedTuple):
    """What the stand-in has learnt."""

    coefficients: Float[Array, "K K"]
    precisions: Float[Array, " KK"]  # for weights that sum to one
    freedom: Float[Array, ""]
    noise: Float[Array, ""]  # the variance of the mean of all the rows


class _Products(NamedTuple):
    modes: Float[Array, "2 n K"]
    shares: Float[Array, " n"]
    mass: Float[Array, ""]
    gram: Float[Array, "KK KK"]
    noise: Noise

    def pull(self, y: Array) -> Float[Array, " KK"]:
        return ((self.shares * y)[None] * self.modes[0].T @ self.modes[1]).ravel()


def products_of(modes: Float[Array, "2 n K"]) -> Float[Array, "n KK"]:
    return (modes[0, :, :, None] * modes[1, :, None, :]).reshape(modes.shape[1], -1)


@dataclasses.dataclass(frozen=True)
class SmoothSurface(StandIn):
    def smoother(self, design: Plane, x: Array, weights: Array, most: int | None) -> _Products:
        return _products(design, weights)

    def informed(self, smoother: _Products, noise: Noise) -> _Products:
        return smoother._replace(noise=noise.of_mean(smoother.mass))

    def tuned(self, smoother: _Products, y: Array) -> tuple[Solution, Array, Choice]:
        solution, values = _refitted(smoother, _learnt(smoother, y), y)
        return solution, values, no_choice(total(smoother.shares * (y - values) ** 2))

    def smooth(
        self, smoother: _Products, start: Smoothed | None, y: Array, L: Array, direction: Array
    ) -> tuple[Solution, Array]:
        if start is None:
            ones = jnp.ones((MODES, MODES), y.dtype)
            start = Smoothed(ones, ones.ravel(), ones[0, 0], ones[0, 0])
        return _refitted(smoother, start, y)


@stage
@jax.default_matmul_precision("highest")
def _products(design: Plane, weights: Array) -> _Products:
    modes, mass = design.modes(), total(weights)
    width = min(len(weights), _TILE)
    spare = -len(weights) % width
    tiles = jnp.pad(modes, [(0, 0), (0, spare), (0, 0)]).reshape(2, -1, width, MODES)

    def add(gram: Array, tile: tuple[Array, Array]) -> tuple[Array, None]:
        columns = products_of(tile[0])
        return gram + columns.T @ (tile[1][:, None] * columns), None

    each = tiles.swapaxes(0, 1), jnp.pad(weights / mass, (0, spare)).reshape(-1, width)
    gram = lax.scan(add, jnp.zeros((MODES**2,) * 2, mass.dtype), each)[0]
    return _Products(modes, weights / mass, mass, gram, Noise().of_mean(mass))


@stage
@jax.default_matmul_precision("highest")
def _learnt(products: _Products, y: Array) -> Smoothed:
    shares, noise, rows = (
        products.shares,
        products.noise,
        jnp.sum(products.shares > 0, dtype=y.dtype),
    )
    y -= total(shares * y)
    pull, rounding = products.pull(y), from_limits(y.dtype, lambda limits: limits.eps**2)

    def ridged(precisions: Array) -> Ridged:
        covariance = invert_positive(products.gram + jnp.diag(precisions))
        coefficients = covariance @ pull
        freedom = jnp.maximum(jnp.sum(covariance * products.gram, axis=1), 0)
        errors = y - heights(coefficients.reshape(MODES, MODES), products.modes)
        squares = total(shares * errors**2) + rounding
        return Ridged(
            coefficients**2, freedom, noise.variance(squares, noise.spare(rows, freedom.sum()))
        )

    parts = jnp.asarray(_parts(), y.dtype)
    start = jnp.asarray([0.1, 0.1, 0.1, 1e-3], y.dtype) / rows
    least = jnp.asarray([1, 1, 1, 0], y.dtype) * noise.least / WIDEST_EFFECTS**2
    precisions = likeliest_precisions(ridged, parts, start, least, jnp.zeros_like(start))
    found = ridged(precisions)
    return Smoothed(
        jnp.zeros((MODES, MODES), y.dtype), precisions, found.freedom.sum(), found.variance
    )


@stage
@jax.default_matmul_precision("highest")
def _refitted(products: _Products, last: Smoothed, y: Array) -> tuple[Solution, Array]:
    mean = total(products.shares * y)
    found = solve_positive(products.gram + jnp.diag(last.precisions), products.pull(y - mean))
    coefficients = found.at[0].add(mean).reshape(MODES, MODES)
    return Solution(last._replace(coefficients=coefficients)), heights(coefficients, products.modes)
