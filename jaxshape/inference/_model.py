"""The linear model that intervals and tests rest on: all the terms at once, lightly penalised.

A curve is the pilot's spline and jumps, with a weaker penalty, since an interval needs little bias
more than it needs the least error. Lines and factors have no penalty. One QR factorisation solves
the model, in rows times coefficients squared operations.

The coefficients' covariance has two parts. The rows' noise gives a sandwich, as in White (1980).
The penalty's prior gives the bias to expect, as in Wahba (1983) and Nychka (1988). With
instruments, the columns are first projected on those, as in two-stage least squares.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Array, Float

from jaxshape._base.floats import from_limits
from jaxshape._base.linear_algebra import unbatched_on_cpu
from jaxshape._base.scans import indices, take
from jaxshape._base.sums import total
from jaxshape._solvers.constrained.adaptation import penalty_of
from jaxshape._solvers.constrained.penalised_spline import PIECES, Prior, slope_integrals
from jaxshape.inference._grid import LEAST_SIZE, Grid
from jaxshape.inference._groups import GroupBlock
from jaxshape.inference._pilot import Expansion, Pilot
from jaxshape.inference._plan import JUMPS, Plan
from jaxshape.inference._surfaces import SurfaceBlock
from jaxshape.inference._variance import Variance
from jaxshape.shapes._categorical import Categorical

# The prior standard deviation of whatever has no penalty, in standard units. It matters only where
# the rows cannot tell two effects apart, whose intervals are then huge.
_VAGUE = 1e3


class Model(NamedTuple):
    """A *white* coefficient has unit information. Rows are multiplied by their weights' roots."""

    grids: Grid  # for each column
    pairs: dict[int, GroupBlock | SurfaceBlock]  # these terms have nothing on a grid
    basis: Float[Array, "G P"]  # each coefficient's column, on its own term's grid
    freedom: Float[Array, " d"]
    roots: Float[Array, " n"]
    design: Float[Array, "n P"]
    rows: Float[Array, "n P"]  # the same, for white coefficients
    inverse: Float[Array, "P P"]  # from white coefficients to the basis's
    coefficients: Float[Array, " P"]
    residual: Float[Array, " n"]
    variance: Variance
    spread: Float[Array, "P P"]  # a root of the coefficients' covariance
    expansion: Expansion | None

    @classmethod
    def of(cls, plan: Plan, pilot: Pilot) -> Self:
        roots, grids = jnp.sqrt(pilot.weights), _grids(plan, pilot)
        error = total(pilot.weights * (pilot.y - pilot.predictor) ** 2) / jnp.sum(
            roots > 0, dtype=roots.dtype
        )
        rounding = from_limits(roots.dtype, lambda limits: limits.eps)
        vague = jnp.sqrt(jnp.maximum(error, pilot.noise.least) + rounding**2) / _VAGUE
        basis, prior = _blocks(plan, pilot, grids, vague)

        owners, own = np.maximum(plan.owners, 0), indices(basis.shape[1])[None]
        cell, share = grids.cell[owners].T, grids.share[owners].T
        design = share * basis[cell, own] + (1 - share) * basis[jnp.maximum(cell - 1, 0), own]
        for j, block in pilot.pairs.items():
            design = design.at[:, plan.own(j)].set(block.columns())
        design *= roots[:, None]
        span = pilot.instruments
        seen = design if span is None else span @ (span.T @ design)
        stacked, inverse = _factored(jnp.vstack([seen, prior]))
        rows, of_prior = stacked[: len(roots)], stacked[len(roots) :]

        # Without its mean, a constant y has no residual at all.
        mean = total(pilot.weights * pilot.y) / total(pilot.weights)
        y = roots * (pilot.y - mean)
        white = y @ rows
        residual = y - (rows @ white if span is None else design @ (inverse @ white))
        variance = Variance.of(plan, pilot, grids, rows, residual)
        middle = variance.between(rows) + variance.overall * (of_prior.T @ of_prior)
        coefficients = (inverse @ white).at[0].add(mean)
        fitted = roots, design, rows, inverse, coefficients, residual
        spread = inverse @ root_of(middle)
        return cls(
            grids, pilot.pairs, basis, pilot.freedom, *fitted, variance, spread, pilot.expansion
        )

    def on_grid(self, plan: Plan, j: int, coefficients: Float[Array, "*k P"]) -> Array:
        """One term's values, with the grid as their last axis."""
        return coefficients[..., plan.own(j)] @ self.basis[:, plan.own(j)].T


def _grids(plan: Plan, pilot: Pilot) -> Grid:
    count, rows = pilot.x.shape
    jumps = jnp.full((count, JUMPS), rows, jnp.int32)
    if pilot.priors is not None:
        jumps = jumps.at[plan.curves].set(pilot.priors.jumps)
    factors = np.array([isinstance(term, Categorical) for term in plan.by_column])
    levels = [size for j, size in enumerate(plan.sizes) if plan.is_factor(j)]
    levels += [getattr(plan.terms[j], "levels", 0) for j in plan.pairs]
    size, cyclic = max(LEAST_SIZE, *np.add([0, *levels], 1)), np.zeros(count, bool)
    cyclic[plan.curves] = [*map(plan.is_cyclic, plan.curves)]

    def grids(is_cyclic: bool) -> Grid:
        def grid(own: tuple[Array, Array, Array]) -> Grid:
            return Grid.of(int(size), own[0], pilot.weights, *own[1:], is_cyclic=is_cyclic)

        own = np.flatnonzero(cyclic == is_cyclic)
        return lax.map(grid, (pilot.x[own], jumps[own], jnp.asarray(factors[own])))

    place = np.argsort(np.argsort(cyclic, kind="stable"))
    return jax.tree.map(lambda *own: jnp.concatenate(own)[place], *map(grids, np.unique(cyclic)))


def _blocks(plan: Plan, pilot: Pilot, grids: Grid, vague: Array) -> tuple[Array, Array]:
    """The basis, and the root of the prior's precision."""
    curves = None
    if pilot.bandwidths is not None:
        strengths = jnp.sqrt(penalty_of(pilot.bandwidths) * total(pilot.weights))
        cyclic = jnp.array([*map(plan.is_cyclic, plan.curves)])
        own = take(grids, jnp.asarray(plan.curves)), pilot.priors, strengths, cyclic
        curves = lax.map(lambda own: _curve(vague, *own), own)

    def flat(columns: Array) -> tuple[Array, Array]:
        return columns.astype(vague.dtype), vague * jnp.eye(columns.shape[1], dtype=vague.dtype)

    blocks = [flat(jnp.ones((grids.x.shape[1], 1)))]
    for j, size in enumerate(plan.sizes):
        grid = jax.tree.map(lambda a, j=j: a[j], grids)
        if plan.is_curve(j):
            blocks.append(jax.tree.map(lambda a, j=j: a[plan.curves.tolist().index(j)], curves))
        elif j in plan.pairs:
            roots = jnp.sqrt(pilot.pairs[j].precisions * total(pilot.weights) + vague**2)
            blocks.append((jnp.zeros((len(grid.x), size), vague.dtype), jnp.diag(roots)))
        elif plan.is_factor(j):
            # The best known level is the reference, whose column is empty.
            levels, reference = indices(size), jnp.argmax(grid.sums(pilot.weights)[:-1])
            kept = (levels < grid.count) & (levels != reference)
            blocks.append(flat((grid.x[:, None] == grid.x[None, :size]) & kept[None]))
        else:
            blocks.append(flat(grid.unit[:, None]))
        if plan.takes_missing:
            blocks.append(flat(~grid.is_real[:, None]))
    columns, priors = zip(*blocks, strict=True)
    return jnp.hstack(columns), block_diag(*priors)


def _curve(
    vague: Array, grid: Grid, prior: Prior, strength: Array, is_cyclic: Array
) -> tuple[Array, Array]:
    """The columns are the slopes at the knots, and then the jumps.

    On a circle the two end slopes are left out, and so is the line between each column's ends.
    """
    steps = (grid.x[:, None] > grid.jumps[None]) & grid.is_real[:, None]
    columns = jnp.hstack([slope_integrals(grid.knots, grid.unit).T, steps.astype(vague.dtype)])
    columns -= jnp.where(is_cyclic, grid.unit[:, None] * columns[-2:-1], 0)
    is_out = is_cyclic & (indices(PIECES + 1) % PIECES == 0)
    changes = jnp.asarray(np.diff(np.eye(PIECES + 1), axis=1), vague.dtype)
    changes, ends = jnp.where(is_out[:, None], 0, changes), jnp.diag(is_out)[::PIECES]
    rise = slope_integrals(grid.knots, grid.knots[-1:]).T
    slopes = jnp.vstack(
        [strength * prior.whitened(changes).T, vague * rise, jnp.where(ends, vague, 0)]
    )
    columns = jnp.where(jnp.pad(is_out, (0, JUMPS))[None], 0, columns)
    return columns, block_diag(slopes, vague * jnp.eye(JUMPS, dtype=vague.dtype))


@unbatched_on_cpu
def _factored(matrix: Float[Array, "R P"]) -> tuple[Float[Array, "R P"], Float[Array, "P P"]]:
    """Q, and the inverse of R. Their signs are fixed, so that draws do not depend on the device."""
    q, r = jnp.linalg.qr(matrix)
    signs = jnp.where(jnp.diag(r) < 0, -1, 1).astype(r.dtype)
    return q * signs[None], solve_triangular(signs[:, None] * r, jnp.eye(len(r), dtype=r.dtype))


@unbatched_on_cpu
def root_of(covariance: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The Cholesky factor. The diagonal is raised by its rounding, so the rank need not be full."""
    scale = jnp.sqrt(jnp.diag(covariance))
    divisor = jnp.where(scale > 0, scale, 1)
    floor = from_limits(scale.dtype, lambda limits: limits.eps**0.6)
    correlation = covariance / divisor[:, None] / divisor[None]
    return scale[:, None] * jnp.linalg.cholesky(correlation + floor * jnp.diag(divisor**0))
