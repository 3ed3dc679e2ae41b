"""The stand-in for `By`: each group's curve is a shared one plus a shrunken deviation, or its own.

1. The *pooled* model gives each group a height, a slope, a multiple of the shared curve and a
   smooth rest. Each of the four has a variance between groups, which is estimated.
2. The shared curve is the adaptive spline with jumps, fitted to what a first pooled model's
   deviations leave.
3. A group with enough points is also fitted alone, by that spline. It moves toward that fit as far
   as Mallows' Cp prefers it, as when it jumps where the others do not.

All of it works on the sums at the nodes, so time is linear in the rows plus the groups. The
constants were set on the development models of `benchmarks/accuracy_models.py`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxshape._base.floats import divide, from_limits
from jaxshape._base.mapping import once_if
from jaxshape._base.scans import add_by_label, select, take
from jaxshape._base.sums import total
from jaxshape._compile.staging import stage
from jaxshape._io.status import worst
from jaxshape._solvers.beams import beam_energies, beams, wave_bends, waves
from jaxshape._solvers.marginal_likelihood import Noise
from jaxshape._solvers.variance_components import Pooling, Ridged, likeliest_precisions
from jaxshape.procedures.penalised._stand_in import WIDEST_EFFECTS, StandIn
from jaxshape.shapes._by import By, Grouping
from jaxshape.shapes._linear import Linear
from jaxshape.shapes.constrained._spline import FreeSpline
from jaxshape.shapes.protocols._landscape import Choice
from jaxshape.shapes.protocols._penalised import no_choice
from jaxshape.shapes.protocols._shape import Solution

MODES = 20
# A group is fitted alone if it has so many points.
_ENOUGH_POINTS = 16
# Its own fit begins to count when its Cp is lower by the first number of variances, and stands
# alone from the second on.
_LEADS = 0, 12
# The degrees of freedom that the heights, the slopes, the multiples and the rests are excused.
_DOUBTS = 1, 0.5, 0, 0


class Cells(NamedTuple):
    """The rows of each group at each node. Their shares sum to one."""

    design: Grouping
    row_shares: Float[Array, " n"]
    shares: Float[Array, "G M"]
    rows: Float[Array, " G"]
    mass: Float[Array, ""]
    noise: Noise  # of the mean of all the rows

    def means(self, y: Array) -> Float[Array, "G M"]:
        return divide(self._sums(self.row_shares * y), self.shares)

    def within(self, y: Array, means: Array) -> Float[Array, " G"]:
        return self._sums(self.row_shares * (y - self.at_rows(means)) ** 2).sum(axis=1)

    def at_rows(self, values: Float[Array, "G M"]) -> Float[Array, " n"]:
        return take(values.ravel(), self.design.cells)

    def _sums(self, values: Array) -> Array:
        return add_by_label(values, self.design.cells, self.shares.size).reshape(self.shares.shape)


class Spline(NamedTuple):
    """An adaptive spline through the nodes."""

    curve: PyTree
    L: Float[Array, ""]
    values: Float[Array, " M"]
    freedom: Float[Array, ""]


class Pooled(NamedTuple):
    """What the stand-in has learnt."""

    values: Float[Array, "G+1 M"]  # the last curve is the shared one
    shares: Float[Array, "G M"]
    freedom: Float[Array, ""]
    noise: Float[Array, ""]
    precisions: Float[Array, "2 K"] | None = None  # as in `Pooling`
    plain_precisions: Float[Array, "2 K"] | None = None  # of the first pooled model
    shared: Spline | None = None
    alone: Spline | None = None  # for each group
    own_shares: Float[Array, " G"] | None = None  # how far each group is its own fit


@dataclasses.dataclass(frozen=True)
class PooledCurves(StandIn):
    term: By

    @property
    def is_straight(self) -> bool:
        return isinstance(self.term.shape, Linear)

    @property
    def spline(self) -> Any:
        return self.term.shape if self.term.is_cyclic else FreeSpline(cyclic=False)

    def basis(self, design: Grouping, shared: Array) -> Float[Array, "M K"]:
        """A height, a slope, the shared curve, and then the modes."""
        place = design.warp.place(design.warp.unit(design.nodes))
        modes = (waves if self.term.is_cyclic else beams)(place, 2 if self.is_straight else MODES)
        shared -= shared.mean()
        size = jnp.sqrt(jnp.mean(shared**2) + jnp.finfo(place.dtype).eps)
        return jnp.insert(modes, 2, shared / size, axis=1)

    @property
    def bends(self) -> np.ndarray:
        """The penalty of each column of the basis."""
        own = wave_bends(MODES) if self.term.is_cyclic else beam_energies(MODES)[1]
        return np.zeros(3) if self.is_straight else np.insert(own, 2, 0)

    def smoother(self, design: Grouping, x: Array, weights: Array, most: int | None) -> Cells:
        mass, form = total(weights), (self.term.count, len(design.nodes))
        shares = add_by_label(weights / mass, design.cells, form[0] * form[1]).reshape(form)
        rows = add_by_label((weights > 0).astype(x.dtype), design.cells // form[1], form[0])
        return Cells(design, weights / mass, shares, rows, mass, Noise().of_mean(mass))

    def informed(self, smoother: Cells, noise: Noise) -> Cells:
        return smoother._replace(noise=noise.of_mean(smoother.mass))

    def tuned(self, smoother: Cells, y: Array) -> tuple[Solution, Array, Choice]:
        learnt = None if self.term.is_exact else _learnt(self, smoother, y)
        solution, values = self.smooth(smoother, learnt, y, y[0], y[0])
        return solution, values, no_choice(total(smoother.row_shares * (y - values) ** 2))

    def smooth(
        self, smoother: Cells, start: Pooled | None, y: Array, L: Array, direction: Array
    ) -> tuple[Solution, Array]:
        if self.term.is_exact:
            solution = _projected(self, smoother, y)
        else:
            if start is None:
                start = jax.tree.map(jnp.ones_like, jax.eval_shape(_learnt, self, smoother, y))
            solution = _refitted(self, smoother, start, y)
        return solution, smoother.at_rows(solution.curve.values)


class _Sums(NamedTuple):
    """One y, at the nodes."""

    cells: Cells
    means: Float[Array, "G M"]
    within: Float[Array, " G"]

    def errors(self, values: Array) -> Float[Array, " G"]:
        return self.within + jnp.sum(self.cells.shares * (self.means - values) ** 2, axis=1)


def _pooling(cells: Cells, basis: Array, means: Array) -> Any:
    """A function from the precisions to the `Pooling` of these means."""
    grams = jnp.einsum("gm,mi,mj->gij", cells.shares, basis, basis)
    return lambda precisions: Pooling.of(grams, (cells.shares * means) @ basis, precisions)


@stage
@jax.default_matmul_precision("highest")
def _pooled(stand_in: PooledCurves, sums: _Sums, shared: Array, spent: Array) -> tuple[Array, ...]:
    """Step 1, about a `shared` curve that has `spent` some freedom.

    It gives the precisions, the deviations, the groups' curves, and each group's freedom.
    """
    cells, dtype, bends = sums.cells, sums.means.dtype, stand_in.bends
    basis, noise, rows = stand_in.basis(cells.design, shared), cells.noise, cells.rows.sum()
    pooling = _pooling(cells, basis, sums.means - shared[None])

    def curves(found: Pooling) -> Array:
        return shared[None] + (found.shared[None] + found.deviations) @ basis.T

    def ridged(precisions: Array) -> Ridged:
        found = pooling(_held(precisions))
        freedom = jnp.append(found.shared_freedom, found.freedom.sum(axis=0))
        squares = total(sums.errors(curves(found))) + from_limits(dtype, lambda of: of.eps**2)
        variance = noise.variance(squares, noise.spare(rows, spent + freedom.sum()))
        own = jnp.append(found.shared**2, jnp.sum(found.deviations**2, axis=0))
        return Ridged(own, freedom, variance)

    rest, size = bends / (bends[3:].min(initial=np.inf) or 1), len(bends)
    parts = np.vstack([np.r_[rest, 0 * rest], np.eye(3, 2 * size, size), np.r_[0 * rest, rest]])
    start, doubts = jnp.full(len(parts), 0.1, dtype) / rows, jnp.array([0, *_DOUBTS], dtype)
    least = jnp.ones_like(start) * noise.least / WIDEST_EFFECTS**2
    precisions = _held(
        likeliest_precisions(ridged, jnp.asarray(parts, dtype), start, least, doubts)
    )
    found = pooling(precisions)
    common = (spent + found.shared_freedom.sum()) * cells.shares.sum(axis=1)
    return precisions, found.deviations @ basis.T, curves(found), found.freedom.sum(axis=1) + common


def _held(precisions: Float[Array, " 2K"]) -> Float[Array, "2 K"]:
    """The shared curve is not scaled, since that would undo its own shrinkage."""
    return precisions.reshape(2, -1).at[0, 2].set(1e4)


@stage
def _column(stand_in: PooledCurves, cells: Cells, shares: Array, within: Array, rows: Array) -> Any:
    """The smoother of some of the rows, which have these shares at the nodes."""
    spline, nodes = stand_in.spline, cells.design.nodes
    nodes = nodes % 1 if stand_in.term.is_cyclic else nodes
    column = spline.smoother(spline.prepare(nodes, shares >= 0), nodes, shares, None)
    return column.informed(cells.noise)._replace(pooled=(divide(within, shares.sum()), rows))


def _spline(stand_in: PooledCurves, column: Any, means: Array) -> Spline:
    (curve, _), values, choice = stand_in.spline.tuned(column, means)
    return Spline(curve, choice.L, values, stand_in.spline.freedom(column, curve, choice.L))


@jax.jit
def _learnt(stand_in: PooledCurves, cells: Cells, y: Array) -> Pooled:
    means, shares, zero = cells.means(y), cells.shares, jnp.zeros((), y.dtype)
    sums, level = _Sums(cells, means, cells.within(y, means)), total(cells.row_shares * y)
    flat = jnp.full_like(means[0], level)
    precisions, deviations, values, freedom = _pooled(stand_in, sums, flat, zero)
    plain, shared, alone, own_shares = precisions, None, None, None
    if not stand_in.is_straight:
        together = divide(jnp.sum(shares * (means - deviations), axis=0), shares.sum(axis=0))
        within, rows = total(sums.errors(together[None] + deviations)), cells.rows.sum()
        others = cells._replace(noise=cells.noise._replace(spent=cells.noise.spent + freedom.sum()))
        shared = _spline(
            stand_in, _column(stand_in, others, shares.sum(axis=0), within, rows), together
        )
        precisions, _, values, freedom = _pooled(stand_in, sums, shared.values, shared.freedom - 2)
        alone, own_shares = _each_alone(stand_in, sums, shared, values, freedom)
        freedom += own_shares * (alone.freedom - freedom)
        values += own_shares[:, None] * (alone.values - values)
    spare = cells.noise.spare(cells.rows.sum(), freedom.sum())
    noise = cells.noise.variance(total(sums.errors(values)), spare)
    values = jnp.vstack([values, flat])
    return Pooled(
        values, shares, freedom.sum(), noise, precisions, plain, shared, alone, own_shares
    )


def _each_alone(
    stand_in: PooledCurves, sums: _Sums, blank: Spline, values: Array, freedom: Array
) -> tuple[Spline, Float[Array, " G"]]:
    """Step 3."""
    cells = sums.cells
    cells = cells._replace(noise=cells.noise._replace(spent=0 * cells.noise.spent))
    is_tried = jnp.sum(cells.shares > 0, axis=1) >= _ENOUGH_POINTS

    def fit(means: Array, *rest: Array) -> Spline:
        return _spline(stand_in, _column(stand_in, cells, *rest), means)

    each = sums.means, cells.shares, sums.within, cells.rows
    alone = lax.map(lambda own: once_if(own[0], fit, own[1], blank), (is_tried, each))
    errors = sums.errors(alone.values) + from_limits(values.dtype, lambda limits: limits.eps**2)
    variances = cells.noise.variance(errors, cells.noise.spare(cells.rows, alone.freedom))
    leads = (sums.errors(values) - errors) / variances + 2 * (freedom - alone.freedom)
    shares = jnp.clip((leads - _LEADS[0]) / (_LEADS[1] - _LEADS[0]), 0, 1)
    return alone, jnp.where(is_tried, shares, 0)


@stage
@jax.default_matmul_precision("highest")
def _pooled_again(stand_in: PooledCurves, cells: Cells, last: Pooled, means: Array) -> Array:
    shared = jnp.zeros_like(means[0]) if last.shared is None else last.shared.values
    basis = stand_in.basis(cells.design, shared)
    shared += jnp.sum(cells.shares * (means - shared[None]))
    found = _pooling(cells, basis, means - shared[None])(last.precisions)
    deviations = jnp.pad(found.deviations, [(0, 1), (0, 0)])
    return shared[None] + (found.shared[None] + deviations) @ basis.T


@jax.jit
def _refitted(stand_in: PooledCurves, cells: Cells, last: Pooled, y: Array) -> Solution:
    means, status = cells.means(y), jnp.int32(0)
    values = _pooled_again(stand_in, cells, last, means)

    def moved(share: Array, spline: Spline, means: Array, shares: Array, pooled: Array) -> Any:
        column = _column(stand_in, cells, shares, share, share)
        solution, own = stand_in.spline.smooth(column, spline.curve, means, spline.L, status + 1)
        return pooled + share * (own - pooled), solution.status

    if last.alone is not None:
        each = last.own_shares, last.alone, means, cells.shares, values[:-1]
        own, status = lax.map(lambda own: once_if(own[0] > 0, moved, own, (own[-1], status)), each)
        values = values.at[:-1].set(own)
    # A constant that the residuals kept would pass from term to term for ever.
    values += jnp.sum(cells.shares * (means - values[:-1]))
    return Solution(last._replace(values=values, shares=cells.shares), worst(status))


@stage
def _projected(stand_in: PooledCurves, cells: Cells, y: Array) -> Solution:
    """Each group's exact projection. A group with no rows gets that of all the rows together."""
    shape, nodes, shares, means = (
        stand_in.term.shape,
        cells.design.nodes,
        cells.shares,
        cells.means(y),
    )
    design = shape.prepare(nodes, jnp.ones(len(nodes), bool))
    everyone = divide(jnp.sum(shares * means, axis=0), shares.sum(axis=0)), shares.sum(axis=0)

    def project(own: tuple[Array, Array]) -> tuple[Array, Any]:
        curve, status = shape.solve(design, *select(own[1].any(), own, everyone), y[0], y[0])
        return shape.evaluate(curve, nodes), status

    values, status = lax.map(project, tuple(jnp.pad(a, [(0, 1), (0, 0)]) for a in (means, shares)))
    freedom = 2 * jnp.sum(cells.rows > 0, dtype=y.dtype)
    return Solution(Pooled(values, shares, freedom, jnp.zeros_like(freedom)), worst(status))
