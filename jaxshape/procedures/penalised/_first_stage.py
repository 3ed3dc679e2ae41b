"""The functions of the instruments to which residuals must be orthogonal, and their strength.

They are a constant, the exogenous terms and the instruments. For a line each instrument is taken
as it is, which gives two-stage least squares. A curve also needs smooth functions of them. Too many
of those would draw the fit toward least squares, so they are added only while the first stage
stays strong.

Strength is the effective F of Montiel Olea and Pflueger (2013), which allows for unequal variance
and clusters. With neither, it is the usual F of the instruments in a regression of x.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxshape._base.floats import divide, from_limits
from jaxshape._base.scans import indices, take
from jaxshape._base.sums import total
from jaxshape._io.status import Status, flag
from jaxshape._solvers.beams import beams
from jaxshape._solvers.constrained.penalised_spline import unit_range
from jaxshape._solvers.ties import Points, sort_column
from jaxshape.inputs._instruments import Instruments
from jaxshape.results._record import Strength

# The rule of Staiger and Stock (1997).
_LEAST_STRENGTH = 10
# A curve needs so many functions of the instruments, besides a constant.
_LEAST_FOR_A_CURVE = 3
# An instrument has at most so many functions. An exogenous curve has the cube root of the rows, and
# at most the second number.
_MOST_OF_AN_INSTRUMENT, _MOST_OF_A_CURVE = 9, 24
# With fewer rows left over, the first stage's noise is unknown.
_LEAST_SPARE = 5


class FirstStage(NamedTuple):
    basis: Float[Array, "n K"]  # orthonormal or zero, for rows times the roots of their weights
    strength: Strength
    status: Int[Array, ""]

    @classmethod
    def of(
        cls,
        x: Float[Array, "d n"],
        weights: Array,
        are_curves: Sequence[bool],
        instruments: Instruments,
        clusters: Array | None,
    ) -> Self:
        own, rows = instruments.column, jnp.sum(weights > 0, dtype=x.dtype)
        values = jnp.where(weights[:, None] > 0, instruments.values, 0)
        is_finite = jnp.isfinite(values).all()
        exogenous = [jnp.ones_like(x[:1])]
        for j in set(range(len(x))) - {own}:
            functions = plain_columns(x[j], weights, instruments.levels_of_x[j])
            if are_curves[j]:
                smooth = _smooth(x[j], weights, _MOST_OF_A_CURVE)
                is_kept = (indices(len(smooth)).astype(x.dtype) + 1) ** 3 < rows
                functions = jnp.vstack([functions, jnp.where(is_kept[:, None], smooth, 0)])
            exogenous.append(functions)
        each = [*zip(jnp.where(is_finite, values, 0).T, instruments.levels, strict=True)]
        stages = [jnp.vstack([plain_columns(w, weights, levels) for w, levels in each])]
        if are_curves[own] and (numbers := [w for w, levels in each if not levels]):
            stages += list(
                jnp.stack([_smooth(w, weights, _MOST_OF_AN_INSTRUMENT) for w in numbers], 1)
            )

        roots, first = jnp.sqrt(weights / total(weights)), sum(map(len, exogenous))
        basis = _orthonormal(jnp.vstack(exogenous + stages) * roots[None])
        # Each stage ends with so many of the instruments' functions.
        ends = np.cumsum([*map(len, stages)])
        strengths, counts = _strengths(basis, first, ends, roots * x[own], rows, clusters)
        is_enough = counts >= (_LEAST_FOR_A_CURVE if are_curves[own] else 1)
        is_strong = is_enough & (strengths >= _LEAST_STRENGTH)
        longest = jnp.max(jnp.where(is_strong, indices(len(ends)), 0))
        stage = jnp.where(is_strong.any(), longest, jnp.argmax(is_enough).astype(jnp.int32))
        basis = jnp.where(
            indices(len(basis))[:, None] < first + take(jnp.asarray(ends, jnp.int32), stage),
            basis,
            0,
        )
        status = flag(~is_strong.any(), Status.WEAK_INSTRUMENTS)
        status = jnp.where(is_enough.any(), status, Status.COARSE_INSTRUMENTS)
        status = jnp.where(is_finite, status, Status.NOT_FINITE).astype(jnp.int32)
        return cls(basis.T, Strength(*take((strengths, counts), stage)), status)


def plain_columns(x: Float[Array, " n"], weights: Array, levels: int) -> Float[Array, "k n"]:
    """A line, or for a factor an indicator of each level but the first."""
    points = Points.of(sort_column(x, weights > 0), weights)
    if not levels:
        return unit_range(points.x, x)[None]
    return (points.row_cells()[None] == 1 + indices(max(levels - 1, 1))[:, None]).astype(x.dtype)


def _smooth(x: Float[Array, " n"], weights: Array, most: int) -> Float[Array, "most-1 n"]:
    """Ever quicker waves, on a scale midway between x and its ranks."""
    points = Points.of(sort_column(x, weights > 0), weights)
    ranks = divide(points.row_cells().astype(x.dtype), (points.count - 1).astype(x.dtype))
    return beams(jnp.clip((unit_range(points.x, x) + ranks) / 2, 0, 1), most + 1).T[2:]


def _orthonormal(rows: Float[Array, "K n"]) -> Float[Array, "K n"]:
    """By Gram and Schmidt, twice over. A row that the earlier ones explain becomes zero."""
    least = from_limits(rows.dtype, lambda limits: limits.eps**1.3)

    def add(k: Array, basis: Array) -> Array:
        whole = new = take(rows, k)
        for _ in range(2):
            new -= (basis @ new) @ basis
        is_new = new @ new > least * (whole @ whole)
        return basis.at[k].set(jnp.where(is_new, divide(new, jnp.linalg.norm(new)), 0))

    return lax.fori_loop(np.int32(0), np.int32(len(rows)), add, jnp.zeros_like(rows))


def _strengths(
    basis: Float[Array, "K n"], first: int, ends: np.ndarray, x: Array, rows: Array, clusters: Any
) -> tuple[Array, Array]:
    """For each stage: the effective F, and the number of the instruments' independent functions."""
    parts, is_real = basis @ x, basis.any(axis=1).astype(x.dtype)

    def at(end: Array) -> tuple[Array, Array]:
        is_in = (indices(len(basis)) < first + end).astype(x.dtype)
        terms = basis[first:] * (x - (is_in * parts) @ basis)[None]
        spare = rows - is_in @ is_real
        inflation = divide(rows, spare)
        if clusters is not None:
            terms = jnp.zeros_like(terms).at[:, clusters].add(terms)
            count = jnp.sum(terms.any(axis=0), dtype=x.dtype)
            inflation *= count / jnp.maximum(count - 1, 0)
        rounding = from_limits(x.dtype, lambda limits: limits.eps) * (x @ x) / rows
        noise = inflation * (is_in[first:] @ jnp.sum(terms**2, axis=1)) + rounding
        strength = divide(is_in[first:] @ parts[first:] ** 2, noise)
        is_known = (spare >= _LEAST_SPARE) & jnp.isfinite(strength)
        return jnp.where(is_known, strength, 0), is_in[first:] @ is_real[first:]

    return lax.map(at, jnp.asarray(ends, jnp.int32))
