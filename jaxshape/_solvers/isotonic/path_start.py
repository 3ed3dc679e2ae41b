"""Where the isotonic path begins: its first blocks, and the held-out loss until two merge."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxshape._base.run_sums import run_sums_of
from jaxshape._base.scans import Runs, cumsum, following, indices, positions, previous, take
from jaxshape._base.sums import total
from jaxshape._solvers.isotonic.path_merges import Link
from jaxshape._solvers.isotonic.projection import pool
from jaxshape._solvers.isotonic.stencil import Stencil
from jaxshape._solvers.ties import Points


class Start(NamedTuple):
    """`count` blocks, and then empty ones. The loss is `level + slope L + curvature L**2`."""

    links: Link
    count: Int[Array, ""]  # type: ignore[assignment]
    y: Float[Array, " m"]  # each block's mean
    x: Float[Array, " m"]
    level: Float[Array, ""]
    slope: Float[Array, ""]
    curvature: Float[Array, ""]


class _HeldOut(NamedTuple):
    """Held-out rows, each of which belongs to a block. None stands for zeros."""

    weight: Array
    residual: Array  # with the fit continued to L = 0
    drift: Array | None  # the derivative of the fit in L
    shared: Array | None  # how much of the fit comes from the block before


class _Pull(NamedTuple):
    """What rows add to the fields of a `Link` that have these names."""

    mass: Array
    residual: Array
    drift: Array | None


def _terms(rows: _HeldOut) -> tuple[_Pull, _Pull | None, Array | None]:
    """The pull on the rows' own block, that on the block before, and the coupling of the two."""

    def pull(share: Array) -> _Pull:
        return jax.tree.map(lambda a: rows.weight * share * a, _Pull(share, *rows[1:3]))

    if rows.shared is None:
        return pull(jnp.ones_like(rows.weight)), None, None
    own = 1 - rows.shared
    return pull(own), pull(rows.shared), rows.weight * own * rows.shared


_by_block = run_sums_of(_terms)


def _step_up(values: Array) -> Array:
    return values - previous(values, values[0])


def path_start(
    points: Points,
    means: Float[Array, " m"],
    stencil: Stencil,
    y: Float[Array, " n"],
    weights: Float[Array, " n"],
    ceiling: Array | None = None,
) -> Start:
    """A block for each point, or else the blocks of the fit at `ceiling`, for the path below it.

    The held-out rows come in order of x.
    """
    zero, one = jnp.zeros_like(means), jnp.ones((), y.dtype)
    if ceiling is None:
        rows = _HeldOut(weights, y - stencil.read(means, 0 * one), stencil.reach, stencil.blend)
        blocks, count, mass, x = stencil.cell, points.count, points.weights, points.x
        gaps = _step_up(means), _step_up(x)
    else:
        starts, level, lever = pool(means, points.weights, points.x, ceiling)
        assert lever is not None
        crosses = take(starts, stencil.cell)
        shared = None if stencil.blend is None else jnp.where(crosses, stencil.blend, 0)
        rows = _HeldOut(weights, y - stencil.read(level, 0 * one), stencil.read(lever, one), shared)
        block, (first, count) = cumsum(starts) - 1, positions(starts)
        blocks, mass = take(block, stencil.cell), Runs(block).sums(points.weights)
        means, x = take((level, points.x + lever), first)
        gaps = _step_up(means), take(_step_up(points.x) + _step_up(lever), first)

    pull, before, coupling = _by_block(blocks, rows, zero)
    if before is not None:
        pull = jax.tree.map(lambda own, next_: own + following(next_, 0), pull, before)
    gaps = jax.tree.map(lambda gap: jnp.where(indices(len(zero)) < count, gap, 0), gaps)
    links = Link(*(zero if a is None else a for a in (*gaps, coupling, mass, *pull)))
    return Start(links, count, means, x, *_quadratic(rows))


def _quadratic(rows: _HeldOut) -> tuple[Array, Array, Array]:
    weight, residual, drift, _ = rows
    level = total(weight * residual**2)
    if drift is None:
        return level, jnp.zeros_like(level), jnp.zeros_like(level)
    return level, -2 * total(weight * residual * drift), total(weight * drift**2)
