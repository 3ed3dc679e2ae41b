"""Wald's tests that a term is zero, and the standard errors of the effects in a table."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import betainc
from jaxtyping import Array, Float, Int

from jaxshape._base.cumulative import running
from jaxshape._base.floats import divide
from jaxshape._base.linear_algebra import unbatched_on_cpu
from jaxshape._base.ordering import count_below
from jaxshape._base.scans import take
from jaxshape.inference._model import Model, root_of
from jaxshape.inference._plan import Plan

# A curve is tested by its first so many cosine components. Each test has this share of the level.
_COMPONENTS, _SHARES = np.array([1, 2, 4, 8]), np.array([0.35, 0.25, 0.25, 0.15])
# A season's components are pairs of a sine and a cosine.
_COMPONENTS_OF_A_SEASON = np.array([2, 4, 6, 8])
# Its trough and its peak were chosen from the data. This is Scheffe's allowance for one such pair.
_CHOSEN = 1.25


def p_values(plan: Plan, model: Model) -> Float[Array, " width"]:
    """A curve's components are fixed beforehand, so the choice of its smoothness hardly counts.

    Its tests are combined by the harmonic mean of their p-values (Wilson, 2019). The second column
    of a `By` has the test that the groups share one curve, and that of a surface repeats its own.
    """

    def whitened(j: int, contrasts: Array, stops: np.ndarray) -> list[Array]:
        own = plan.own(j)
        white, is_new = _whitened(
            contrasts @ model.coefficients[own], contrasts @ model.spread[own]
        )
        return [running(lax.add, a)[stops - 1] for a in (white**2, is_new)]

    each = [
        [
            whitened(j, *own)
            for own in (
                model.pairs[j].contrasts() if j in plan.pairs else [_contrasts(plan, model, j)]
            )
        ]
        for j in range(len(plan.terms))
    ]
    squares, counts = zip(
        *(own[0] for own in each), *(each[j][-1] for j in plan.pairs), strict=True
    )
    count, spare = jnp.stack(counts), model.variance.spare
    # With clusters the covariance itself is estimated from few terms, as in Hotelling's test.
    left = spare - count + 1 if model.variance.clustered is not None else spare + 0 * count
    tails = _tail(jnp.stack(squares) / spare, jnp.maximum(count, 1), jnp.maximum(left, 1))
    tails = jnp.where(left < 1, 1, tails)
    return 1 / jnp.sum(jnp.asarray(_SHARES, tails.dtype)[None] / tails, axis=1)


def _contrasts(plan: Plan, model: Model, j: int) -> tuple[Float[Array, "k p"], np.ndarray]:
    """Of one term's coefficients; and how many of them each of its tests takes."""
    grid = jax.tree.map(lambda a: a[j], model.grids)
    mass, basis = grid.sums((model.roots > 0).astype(grid.x.dtype)), model.basis[:, plan.own(j)]
    probes, stops = basis, np.full(len(_COMPONENTS), basis.shape[1])
    if plan.is_curve(j):
        order = np.arange(_COMPONENTS[-1])
        turns, shifts, stops = np.pi * (order + 1), 0 * order, _COMPONENTS
        if plan.is_cyclic(j):
            turns, shifts = 2 * np.pi * (order // 2 + 1), np.pi / 2 * (order % 2)
            stops = _COMPONENTS_OF_A_SEASON
        angles = grid.place[:, None] * turns.astype(mass.dtype)[None]
        waves = jnp.cos(angles + shifts.astype(mass.dtype)[None]) * grid.is_real[:, None]
        probes = jnp.hstack([basis[:, basis.shape[1] - plan.takes_missing :], waves])
        stops = stops + plan.takes_missing
    # Measured from the heaviest point, a probe that is constant on the rows is exactly zero.
    probes -= probes[jnp.argmax(mass)][None]
    return ((probes - (mass @ probes / mass.sum())[None]) * mass[:, None]).T @ basis, stops


def _tail(ratio: Array, count: Array, spare: Array) -> Array:
    """The chance that a ratio of independent chi-squared variables is greater."""
    return betainc(spare / 2, count / 2, 1 / (1 + ratio))


@unbatched_on_cpu
def _whitened(estimates: Float[Array, " k"], errors: Float[Array, "k P"]) -> tuple[Array, Array]:
    """What is new in each estimate, in standard errors; and one if anything is, or else zero."""
    scale = jnp.sqrt(jnp.sum(errors**2, axis=1))
    errors = divide(errors, scale[:, None])
    root = root_of(errors @ errors.T + jnp.diag(scale == 0) * jnp.finfo(scale.dtype).eps)
    is_new = jnp.diag(root) > 0.03
    white = solve_triangular(root, divide(estimates, scale), lower=True)
    return jnp.where(is_new, white, 0), is_new.astype(white.dtype)


class Effects(NamedTuple):
    """Each term at every point of its grid, less the term at its `base`. Units are standard."""

    x: Float[Array, "*batch d G"]
    base: Int[Array, "*batch d"]  # a curve's first quartile, a season's trough, or the first point
    top: Int[Array, "*batch d"]  # a curve's third quartile, a season's peak, or the last real point
    centres: Float[Array, "*batch d G"]
    errors: Float[Array, "*batch d G"]

    @classmethod
    def of(cls, plan: Plan, model: Model, draws: Float[Array, "d B G"]) -> Self:
        """A curve's come from its draws. Those of a line or a factor are exact."""
        parts = []
        for j in range(len(plan.terms)):
            grid, own = jax.tree.map(lambda a, j=j: a[j], model.grids), plan.own(j)
            base, top = jnp.int32(0), jnp.int32(len(grid.x) - 2)
            if plan.is_curve(j):
                upto = running(lax.add, grid.sums((model.roots > 0).astype(draws.dtype))[:-1])
                base, top = count_below(upto, upto[-1] * jnp.array([0.25, 0.75], draws.dtype))
                # If most rows have one x, the effect is that of the whole range.
                is_tied = take(grid.x, base) == take(grid.x, top)
                base, top = jnp.where(is_tied, 0, base), jnp.where(is_tied, len(upto) - 1, top)
                if plan.is_cyclic(j):
                    mean = draws[j, :, :-1].mean(axis=0)
                    base, top = (lax.argmax(side * mean, 0, jnp.int32) for side in (-1, 1))
                changes = draws[j] - take(draws[j].T, base)[:, None]
                centres, errors = changes.mean(axis=0), changes.std(axis=0)
                errors *= _CHOSEN if plan.is_cyclic(j) else 1
            else:
                contrasts = model.basis[:, own] - model.basis[:1, own]
                centres = contrasts @ model.coefficients[own]
                errors = jnp.sqrt(jnp.sum((contrasts @ model.spread[own]) ** 2, axis=1))
            parts.append(cls(grid.x, base, top, centres, errors))
        return jax.tree.map(lambda *own: jnp.stack(own), *parts)


@jax.jit
def t_quantile(level: Array | float, spare: Array) -> Array:
    """The multiple of a standard error that a two-sided interval needs, by bisection."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0] * ends[1])
        short = _tail(middle**2 / spare, jnp.ones_like(spare), spare) > 1 - level
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    return lax.fori_loop(0, 24, halve, (0 * spare + 1e-4, 0 * spare + 1e6))[0]
