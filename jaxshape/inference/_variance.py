"""The variance of each row's noise, and its dependence within clusters, from the residuals.

A sandwich of the rows' own squared residuals assumes nothing, but is noisy where few rows count,
as at an edge. A model of the variance is steady, but may be wrong. This takes the mean of the two.
A likelihood's own variance is used as it is, unless the rows are clustered or overdispersed.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxshape._base.floats import divide, from_limits
from jaxshape._base.scans import add_by_label, cumsum, indices, take
from jaxshape._base.sums import total
from jaxshape.inference._grid import Grid
from jaxshape.inference._pilot import Pilot
from jaxshape.inference._plan import Plan
from jaxshape.shapes._categorical import Categorical

# The variance at a point is a mean over the rows within about this times n**0.8 ranks of it.
_REACH = 0.25
# It is drawn toward the variance of all the rows, as if by so many more of them.
_POOLED_ROWS = 4
# With so many clusters, their own sums and the model of them count equally.
_FEW_CLUSTERS = 10
# The degrees of freedom of a variance that is known.
KNOWN = 1e5


class Clustered(NamedTuple):
    codes: Int[Array, " n"]
    count: Float[Array, ""]  # type: ignore[assignment]
    residual: Float[Array, " n"]  # with what the fit has taken from each cluster's mean put back
    correlation: Float[Array, ""]  # of two rows of one cluster


class Variance(NamedTuple):
    """All are of rows that have been multiplied by the roots of their weights."""

    overall: Float[Array, ""]  # with clusters, that which their sums imply
    modelled: Float[Array, " n"]
    blended: Float[Array, " n"]
    spare: Float[Array, ""]  # its degrees of freedom
    clustered: Clustered | None

    @classmethod
    def of(cls, plan: Plan, pilot: Pilot, grids: Grid, rows: Array, residual: Array) -> Self:
        used = pilot.weights > 0
        # A residual has this share of its row's variance.
        left = jnp.where(used, jnp.maximum(1 - jnp.sum(rows**2, axis=1), 0), 0)
        spare, squares = jnp.maximum(total(left), jnp.finfo(left.dtype).eps ** 0.5), residual**2
        least = from_limits(left.dtype, lambda limits: limits.tiny**0.25)
        pooled = pilot.noise.variance(total(squares) + least, spare)
        is_known = pooled <= pilot.noise.least
        modelled = pooled * _relative(plan, pilot, grids, squares / pooled, left)
        # A row of high leverage counts for more, as in MacKinnon and White's (1985) jackknife.
        own = jnp.maximum(left, 0.5)
        blended = (modelled + (squares - left * modelled) / (2 * own)) / own
        modelled, blended = (jnp.where(is_known, pooled, a) for a in (modelled, blended))
        # Only the rows near a point tell of its variance.
        local = jnp.clip(spare, 1, jnp.maximum(2 * spare**0.6, 1))
        if pilot.clusters is None:
            return cls(pooled, modelled, blended, jnp.where(is_known, KNOWN, local), None)
        together = _clustered(pilot.clusters, jnp.sqrt(modelled) * used, rows, residual, spare)
        overall = jnp.maximum(pooled, pilot.cluster_variance)
        return cls(overall, modelled, blended, jnp.minimum(together.count - 1, local), together)

    def between(self, columns: Float[Array, "n k"]) -> Float[Array, "k k"]:
        """The covariance of the noise's inner products with these columns."""
        apart = columns.T @ (self.blended[:, None] * columns)
        if self.clustered is None:
            return apart
        codes, count, residual, correlation = self.clustered

        def of_sums(values: Array) -> Array:
            sums = jnp.zeros_like(columns).at[codes].add(values[:, None] * columns)
            return sums.T @ sums

        modelled = apart + correlation * (of_sums(jnp.sqrt(self.modelled)) - apart)
        return modelled + count / (count + _FEW_CLUSTERS) * (of_sums(residual) - modelled)


def _relative(plan: Plan, pilot: Pilot, grids: Grid, squares: Array, left: Array) -> Array:
    """A product of smooth functions of the weight and of each column, fitted one after another."""
    size, used = grids.x.shape[1], (pilot.weights > 0).astype(left.dtype)
    reach = _REACH * total(used) ** 0.8

    def refined(product: Array, own: tuple[Array, Array]) -> tuple[Array, None]:
        cell, is_factor = own
        counts, found, expected = (
            add_by_label(a, cell, size) for a in (used, squares / product, left)
        )
        ranks = cumsum(counts) - counts / 2
        near = jnp.exp(-(((ranks[:, None] - ranks[None]) / reach) ** 2) / 2)
        near = jnp.where(is_factor, indices(size)[:, None] == indices(size)[None], near)
        return product * take(
            (near @ found + _POOLED_ROWS) / (near @ expected + _POOLED_ROWS), cell
        ), None

    # Weights need not be precisions. Those within a sixteenth of a doubling share a cell.
    by_weight = jnp.clip(0.3 - 16 * jnp.log2(pilot.weights / pilot.weights.max()), 0, size - 1)
    cells = jnp.vstack([by_weight.astype(jnp.int32), grids.cell])
    factors = jnp.array([False, *(isinstance(term, Categorical) for term in plan.by_column)])
    return lax.scan(refined, jnp.ones_like(left), (cells, factors))[0]


def _clustered(codes: Array, scale: Array, rows: Array, residual: Array, spare: Array) -> Clustered:
    """`scale` is each row's standard deviation, or zero if it has no weight."""
    used = (scale > 0).astype(scale.dtype)
    standard, n = divide(residual, scale), len(scale)
    sizes, sums = add_by_label(used, codes, n), add_by_label(standard, codes, n)
    columns = jnp.zeros_like(rows).at[codes].add(rows)
    # As in the jackknife of Bell and McCaffrey (2002), for the direction of a cluster's mean.
    left = jnp.clip(1 - divide(jnp.sum(columns**2, axis=1), sizes), 0.1, 1)
    restored = sums / left**0.75
    excess = total(restored**2) - total(standard**2) * total(used) / spare
    correlation = jnp.clip(divide(excess, total(sizes * (sizes - 1))), 0, 1)
    residual += scale * take(divide(restored - sums, sizes), codes)
    return Clustered(codes, jnp.sum(sizes > 0, dtype=scale.dtype), residual, correlation)
