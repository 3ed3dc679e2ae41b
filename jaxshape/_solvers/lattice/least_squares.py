"""Least squares on a lattice, with a bound on a divided difference along each axis.

Cells are kept flat, in C order, so a difference is a sum of shifted copies, and the Newton matrix
is banded. The data leave an empty cell free within limits. For order one those have a closed
form. Otherwise a second problem of the same kind holds the other cells still, and makes the
surface as level as the constraints allow.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.scans import indices, take
from jaxshape._compile.precision import float64_on_cpu
from jaxshape._solvers.lattice.binning import Lattice, along
from jaxshape._solvers.qp.banded_cholesky import factor_banded
from jaxshape._solvers.qp.interior_point import Iterate, Program, minimise
from jaxshape._solvers.qp.scaling import Scaled


def _shifted(values: Array, by: int) -> Array:
    """Entry i is `values[i + by]`, or zero."""
    by = max(min(by, len(values)), -len(values))
    return lax.pad(values, jnp.zeros((), values.dtype), [(-by, by, 0)])


def _flat(values: Array, axis: int, sizes: tuple[int, ...]) -> Array:
    return jnp.broadcast_to(along(values, axis, len(sizes)), sizes).ravel()


class _Differences(NamedTuple):
    """For each axis, the divided difference from each cell on, with coefficients of unit size."""

    stencils: list[dict[int, Float[Array, " cells"]]]  # coefficients, by how far on their cell is
    scales: Float[Array, "d cells"]  # the result for a derivative of one
    real: Bool[Array, "d cells"]

    @classmethod
    def of(cls, lattice: Lattice, orders: tuple[int, ...], inside: Array) -> Self:
        sizes, stencils, scales, real = lattice.sizes, [], [], []
        for j, (levels, k) in enumerate(zip(lattice.levels, orders, strict=True)):
            place, stride = indices(len(levels)), math.prod(sizes[j + 1 :])
            whole = place + k < lattice.counts[j]
            nodes = [jnp.where(whole, take(levels, place + r), r) for r in range(k + 1)]
            products = jnp.stack([math.prod(a - b for b in nodes if b is not a) for a in nodes])
            least = jnp.abs(products).min(axis=0)
            ratios = jnp.where(jnp.abs(products) > least, least / products, 1)
            real.append(inside & _flat(whole, j, sizes))
            scales.append(_flat(least / math.factorial(k), j, sizes))
            stencils.append(
                {
                    r * stride: (-1) ** (k - r) * real[-1] * _flat(jnp.abs(ratios[r]), j, sizes)
                    for r in range(k + 1)
                }
            )
        return cls(stencils, jnp.stack(scales), jnp.stack(real))

    def apply(self, values: Float[Array, " cells"]) -> Float[Array, "d cells"]:
        return jnp.stack(
            [sum(c * _shifted(values, by) for by, c in axis.items()) for axis in self.stencils]
        )

    def transpose(self, forces: Float[Array, "d cells"]) -> Float[Array, " cells"]:
        terms = (
            _shifted(c * force, -by)
            for axis, force in zip(self.stencils, forces, strict=True)
            for by, c in axis.items()
        )
        return functools.reduce(jnp.add, terms)

    def add_gram(self, stiffness: Float[Array, "d cells"], diagonals: dict[int, Array]) -> None:
        for axis, own in zip(self.stencils, stiffness, strict=True):
            for near, a in axis.items():
                for far, b in axis.items():
                    if far >= near:
                        term = _shifted(a * own * b, -near)
                        diagonals[far - near] = diagonals.get(far - near, 0) + term

    def touching(self, cells: Bool[Array, " cells"]) -> Bool[Array, "d cells"]:
        reached = (sum(_shifted(cells.astype(jnp.int32), by) for by in a) for a in self.stencils)
        return self.real & (jnp.stack(list(reached)) > 0)


class LatticeFit(NamedTuple):
    values: Float[Array, "*sizes"]
    converged: Bool[Array, ""]
    restart: Iterate


def no_start(lattice: Lattice) -> Iterate:
    """For each of the two problems."""
    d, cells, dtype = len(lattice.sizes), math.prod(lattice.sizes), lattice.levels[0].dtype
    return Iterate(jnp.zeros((2, cells), dtype), *jnp.zeros((2, 2, d, cells), dtype))


def _fit(
    orders: tuple[int, ...],
    lattice: Lattice,
    means: Array,
    weights: Array,
    L: Array,
    directions: Array,
    start: Iterate,
) -> LatticeFit:
    sizes, dtype, eps = lattice.sizes, means.dtype, float(jnp.finfo(means.dtype).eps)
    inside = functools.reduce(
        jnp.logical_and,
        (_flat(indices(size) < lattice.counts[j], j, sizes) for j, size in enumerate(sizes)),
    )
    widths = jnp.stack([levels[-1] - levels[0] for levels in lattice.levels])
    spans = jnp.stack(
        [(w / 2) ** k / math.factorial(k) for w, k in zip(widths, orders, strict=True)]
    )
    scaled = Scaled.of(means.ravel(), weights.ravel(), forced=jnp.max(-L * spans))
    bounded = _Differences.of(lattice, orders, inside)
    steps = _Differences.of(lattice, (1,) * len(sizes), inside)
    signs, bend = directions.astype(dtype)[:, None], L[:, None] / scaled.size * bounded.scales
    empty = inside & (scaled.weights == 0)
    # Inverse gaps, so that a lone empty cell gets the linear interpolant, within sane limits.
    usual = (widths / lattice.counts)[:, None]
    conductance = jnp.where(100 * steps.scales > usual, usual / steps.scales, 100) * steps.real

    def stage(filling: Array | np.int32, state: LatticeFit) -> LatticeFit:
        free = jnp.where(filling, empty, inside)
        held = jnp.where(free, 0, state.values)
        roughness = jnp.where(filling, conductance, 0)
        # The first solution must be feasible in the second problem, though it is a little off.
        relief = jnp.maximum(-(signs * bounded.apply(state.values) + bend), 0)

        def gradient(unknowns: Array) -> Array:
            smoothing = steps.transpose(roughness * steps.apply(held + unknowns))
            return jnp.where(free, scaled.weights * (unknowns - scaled.y) + smoothing, 0)

        def factor(stiffness: Array) -> Callable[[Array], Array]:
            # The last term keeps an empty cell from drifting off where nothing bounds it.
            diagonals = {0: scaled.weights + eps**0.5 * empty}
            bounded.add_gram(stiffness, diagonals)
            steps.add_gram(roughness, diagonals)
            diagonals = {
                by: jnp.where(free & _shifted(free, by), band, by == 0)
                for by, band in diagonals.items()
            }
            return factor_banded(diagonals, lattice.counts[0] * math.prod(sizes[1:]))

        program = Program(
            gradient,
            lambda unknowns: signs * bounded.apply(unknowns),
            lambda forces: jnp.where(free, bounded.transpose(signs * forces), 0),
            factor,
            signs * bounded.apply(held) + bend + jnp.where(filling, relief, 0),
            bounded.touching(free),
            jnp.where(filling, empty.sum(dtype=dtype), scaled.weights.sum()),
            1.0,
            eps**0.75,
        )
        own = jax.tree.map(lambda a: a[filling], state.restart)
        answer, own = minimise(program, own._replace(unknowns=jnp.where(free, own.unknowns, 0)))
        restart = jax.tree.map(lambda a, new: a.at[filling].set(new), state.restart, own)
        return LatticeFit(held + answer.unknowns, state.converged & answer.converged, restart)

    first = LatticeFit(jnp.zeros_like(scaled.y), jnp.array(True), start)
    if max(orders) > 1:
        fit = lax.fori_loop(jnp.int32(0), 1 + empty.any().astype(jnp.int32), stage, first)
        return fit._replace(values=scaled.restore(fit.values).reshape(sizes))
    fit = stage(np.int32(0), first)
    values = scaled.restore(fit.values).reshape(sizes)
    return fit._replace(values=lattice.completed(values, weights > 0, L, directions))


@functools.cache
def _looped(orders: tuple[int, ...]) -> Callable[..., LatticeFit]:
    return float64_on_cpu(functools.partial(_fit, orders))


def fit_lattice(
    lattice: Lattice,
    means: Float[Array, "*sizes"],
    weights: Float[Array, "*sizes"],
    orders: tuple[int, ...],
    L: Float[Array, " d"],
    directions: Int[Array, " d"],
    start: Iterate,
) -> LatticeFit:
    """The nearest f whose derivative of each axis's order, times its direction, is at least -L.

    That derivative is k! times a divided difference. `start` is `no_start`, or the restart of a
    nearby fit.
    """
    return _looped(orders)(lattice, means, weights, L, directions, start)
