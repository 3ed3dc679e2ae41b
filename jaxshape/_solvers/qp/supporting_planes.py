"""Convex least squares in d dimensions: a value and a supporting plane at each point.

With g = f + L |x|^2 / 2 convex, the constraints on the values f and slopes s of f are

    f[j] - f[i] - s[i] . (x[j] - x[i]) + L |x[j] - x[i]|^2 / 2 >= 0    for all i and j.

In this form g is never computed, so no L rounds y away. Each slope meets only its own row of
constraints, so a Newton step eliminates the slopes and factorises one n x n matrix. It sees only
the few constraints of each plane that `working_set` has chosen.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.floats import from_limits
from jaxshape._base.scans import add_by_label, indices, take
from jaxshape._compile.precision import float64_on_cpu
from jaxshape._solvers.qp.interior_point import Iterate, Program, minimise_by_exchange
from jaxshape._solvers.qp.least_norm import shortest
from jaxshape._solvers.qp.scaling import Scaled
from jaxshape._solvers.qp.working_set import Pairs, first_targets, over_points


class Planes(NamedTuple):
    """The upper envelope of a plane for each point, less `sum(curvature * x**2) / 2`."""

    x: Float[Array, "n d"]
    values: Float[Array, " n"]
    slopes: Float[Array, "n d"]  # of the difference, not of the plane
    curvature: Float[Array, " d"]

    def height(self, point: Float[Array, " d"]) -> Float[Array, ""]:
        heights = self.values
        for k, curvature in enumerate(self.curvature):
            reach = point[k] - self.x[:, k]
            heights += reach * (self.slopes[:, k] - curvature / 2 * reach)
        return heights.max()


class PlanesFit(NamedTuple):
    planes: Planes
    gap: Float[Array, ""]  # the weighted mean squared error, less a bound on the least possible
    converged: Bool[Array, ""]
    restart: Iterate


def no_start(x: Float[Array, "n d"], count: Int[Array, ""]) -> Iterate:
    """The first iterate for these points, of which the first `count` have weight."""
    targets = first_targets(x, count)
    blank = jnp.zeros(targets.shape, x.dtype)
    return Iterate(jnp.zeros((x.shape[1] + 1, len(x)), x.dtype), blank, blank, targets)


def _inverse_roots(moments: Float[Array, "d d n"]) -> Float[Array, "d d n"]:
    """For each of many small matrices, the inverse of its Cholesky factor, after a tiny ridge."""
    d, eps = len(moments), from_limits(moments.dtype, lambda limits: limits.eps)
    ridge = eps * (1 + sum(moments[k, k] for k in range(d)))
    identity = jnp.broadcast_to(jnp.eye(d, dtype=moments.dtype)[..., None], moments.shape)

    def eliminate(k: Array, rows: Array) -> Array:
        # A pivot that rounding has eaten belongs to a direction that no constraint holds.
        root = jnp.sqrt(jnp.maximum(rows[k, k], 0) + ridge)
        place, scaled = jnp.arange(d)[:, None, None], rows[k] / root
        below = rows - scaled[:d, None] * scaled
        return jnp.where(place < k, rows, jnp.where(place == k, scaled, below))

    return lax.fori_loop(0, d, eliminate, jnp.concatenate([moments, identity], axis=1))[:, d:]


def _program(pairs: Pairs, y: Array, weights: Array, targets: Int[Array, "K n"]) -> Program:
    """The unknowns are a row of values and d rows of slopes. Column i constrains plane i."""
    (n, d), dtype, used = pairs.x.shape, y.dtype, weights > 0
    reaches = jnp.stack([take(column, targets) - column for column in pairs.x.T])
    # A plane links its own point and its targets, and no others.
    members = jnp.concatenate([indices(n)[None], targets])

    def on_members(forces: Float[Array, "*d K n"]) -> Float[Array, "*d K+1 n"]:
        return jnp.concatenate([-forces.sum(axis=-2, keepdims=True), forces], axis=-2)

    def gathered(forces: Float[Array, "K+1 n"]) -> Float[Array, " n"]:
        return add_by_label(forces.ravel(), members.ravel(), n)

    def gradient(unknowns: Array) -> Array:
        return jnp.zeros_like(unknowns).at[0].set(weights * (unknowns[0] - y))

    def apply(unknowns: Array) -> Array:
        f = unknowns[0]
        return take(f, targets) - f - sum(unknowns[k + 1] * reaches[k] for k in range(d))

    def transpose(forces: Array) -> Array:
        return jnp.concatenate(
            [gathered(on_members(forces))[None], -(forces * reaches).sum(axis=1)]
        )

    def factor(stiffness: Array) -> Callable[[Array], Array]:
        pulls = stiffness * reaches
        inverse = _inverse_roots((pulls[:, None] * reaches).sum(axis=2))
        coupling = -on_members(jnp.asarray(sum(inverse[:, k, None] * pulls[k] for k in range(d))))
        schur = _schur_complement(jnp.where(used, weights, 1), members, stiffness, coupling)
        # Transposed, the matrix is already laid out as LAPACK wants it.
        lower = lax.linalg.cholesky(schur.T, symmetrize_input=False)

        def solve(right: Array) -> Array:
            half = jnp.asarray(sum(inverse[:, k] * right[k + 1] for k in range(d)))
            pulled = gathered(jnp.asarray(sum(half[k] * coupling[k] for k in range(d))))
            f = cho_solve((lower, True), right[0] - pulled)
            half -= (coupling * take(f, members)).sum(axis=1)
            return jnp.concatenate([f[None], sum(inverse[k] * half[k] for k in range(d))])

        return solve

    real = jnp.broadcast_to(used & (pairs.count > 1), targets.shape)
    scales = weights.sum(), 3 / len(targets), float(jnp.finfo(dtype).eps) ** 0.5
    return Program(gradient, apply, transpose, factor, pairs.bend(reaches), real, *scales, True)


def _schur_complement(
    weights: Float[Array, " n"],
    members: Int[Array, "K+1 n"],
    stiffness: Float[Array, "K n"],
    coupling: Float[Array, "d K+1 n"],
) -> Float[Array, "n n"]:
    """The upper triangle of the Newton matrix for the values, once the slopes are eliminated."""
    n, (first, second) = len(weights), np.triu_indices(len(members))
    links = jnp.concatenate([stiffness.sum(axis=0, keepdims=True), stiffness])[second]
    above_one = from_limits(weights.dtype, lambda limits: 1 + 4 * limits.eps)
    own = (first == second)[:, None]
    entries = jnp.where(own, above_one * links, jnp.where(first[:, None] == 0, -links, 0))
    entries -= sum(row[first] * row[second] for row in coupling)
    rows, columns = members[first], members[second]
    # A point that is twice a target has both halves of its cross term on the diagonal.
    entries *= jnp.where((rows == columns) & ~own, 2, 1)
    places = jnp.minimum(rows, columns) * n + jnp.maximum(rows, columns)
    places, entries = jnp.append(places, indices(n) * (n + 1)), jnp.append(entries, weights)
    return add_by_label(entries, places, n * n).reshape(n, n)


@float64_on_cpu
def fit_planes(
    x: Float[Array, "n d"],
    y: Float[Array, " n"],
    weights: Float[Array, " n"],
    curvature: Float[Array, " d"],
    start: Iterate,
) -> PlanesFit:
    """The nearest f that `sum(curvature * x**2) / 2` makes convex, each slope as short as can be.

    The points of positive weight come first, and are distinct. The rest repeat the last of them.
    Each column of `x` spans about one. `start` is `no_start`, or the restart of a nearby fit.
    """
    used = weights > 0
    scaled = Scaled.of(y, weights, forced=-curvature.sum() / 8)
    pairs = Pairs(x, used.sum(dtype=jnp.int32), curvature / scaled.size)
    program_on = functools.partial(_program, pairs, scaled.y, scaled.weights)
    answer, restart = minimise_by_exchange(program_on, pairs.exchange, start)
    unknowns = answer.unknowns[:, jnp.minimum(indices(len(y)), pairs.count - 1)]
    values = unknowns[0]

    def least_slope(i: Array) -> Float[Array, " d"]:
        # The data fix a slope only within a polyhedron, which at the edge of the data has no end.
        # Its faces are moved out, by the solver's error, until they hold the solver's own slope.
        slope, reaches = unknowns[1:, i], x - x[i]
        bounds = values - values[i] + pairs.bend(reaches.T)
        least = shortest(reaches, bounds - jnp.minimum(pairs.margins(unknowns, i), 0))
        return jnp.where(least.found, least.vector, slope)

    slopes = over_points(least_slope, indices(len(x)), len(x))
    # The envelope is convex however the solver ended, so the gap is that of the function itself.
    lift = over_points(Planes(x, values, slopes, pairs.curvature).height, x, len(x)) - values
    excess = jnp.sum(scaled.weights * lift * (lift + 2 * (values - scaled.y))) / used.sum()
    planes = Planes(x, scaled.restore(values), scaled.size * slopes, curvature)
    gap = scaled.size**2 * (2 * answer.gap + jnp.abs(excess))
    return PlanesFit(planes, gap, answer.converged, restart)
