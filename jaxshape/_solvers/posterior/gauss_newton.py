"""The posterior over priors and amplitudes, by Laplace's approximation about each likeliest curve.

At a large amplitude the exponential is nearly linear, and one Gauss-Newton step finds the curve.
From there the amplitude is lowered through a fixed grid, with two steps at each value. So no loop
has an unknown length, and the cost does not depend on the number of rows. Every iterate has its
prior's shape, whether or not it has converged.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxshape._base.floats import from_limits
from jaxshape._compile.scalar import at
from jaxshape._solvers.constrained.penalised_spline import PIECES
from jaxshape._solvers.posterior.design import Design, product, slopes_from
from jaxshape._solvers.posterior.laplace import UNSOUND, Modes, solved_each
from jaxshape._solvers.posterior.priors import NODES, RANK, Prior

# A curve's prior standard deviation about its free part, over that of the unpenalised spline.
AMPLITUDES = np.geomspace(10, 0.13, 9)
_STEPS = 2
# The shares of a step that are tried.
_LENGTHS = np.array([1.4, 1.15, 1, 0.85, 0.7, 0.45, 0.25, 0.1, 0.02, 0])
# Moves and exponents are kept within these, so that a trial's cost is finite in float32.
_LONGEST_MOVE, _LARGEST_EXPONENT = 1e4, 15


class _Iterate(NamedTuple):
    variables: Float[Array, " RANK"]
    derivative: Float[Array, " NODES"]  # u
    growth: Float[Array, " NODES"]  # the exponential in it
    grown: Float[Array, " NODES"]  # that, times what multiplies it
    cost: Float[Array, ""]  # the mean squared residual, plus the prior's penalty


class _Problem(NamedTuple):
    """One prior's least squares: the mean squared residual is `rest + |target - matrix @ u|**2`."""

    matrix: Float[Array, "K+1 NODES"]
    target: Float[Array, " K+1"]
    spare: Float[Array, ""]  # the rows, less the coefficients that are free
    bound: Float[Array, " NODES"]
    maps: Float[Array, "3 NODES RANK"]  # the exponent, the factor and the shift
    unit: Float[Array, ""]


def _squares(rows: Float[Array, "... k"]) -> Float[Array, "..."]:
    """The sum of each row's squares, as a product, which stays on the calling thread."""
    return product(rows**2, jnp.ones(rows.shape[-1], rows.dtype))


def _linearised(problem: _Problem, last: _Iterate, size: Array) -> tuple[Array, Array]:
    """The system of a Gauss-Newton step, as `solved` takes it."""
    maps, variance = problem.maps, last.cost / problem.spare
    change = last.grown[:, None] * maps[0] + last.growth[:, None] * maps[1] + maps[2]
    columns = product(problem.matrix, size * change)
    residual = problem.target - size * product(problem.matrix, last.derivative)
    right = product(residual, columns) / variance - last.variables
    return product(columns.T, columns) / variance, right


def _moved(rest: Array, problem: _Problem, last: _Iterate, size: Array, move: Array) -> _Iterate:
    """The best of several shares of a step."""
    matrix, target, spare, bound, maps, _ = problem
    # With almost no noise, float32 can lose a step. Then the last curve stays.
    move = jnp.where(jnp.abs(move) < _LONGEST_MOVE, move, 0)
    trials = last.variables[None] + _LENGTHS.astype(move.dtype)[:, None] * move[None]
    # The three maps are linear, so they need be applied only to the two ends of the step.
    own, along = (product(maps, a)[:, None] for a in (last.variables, move))
    exponent, factor, shift = own + _LENGTHS.astype(move.dtype)[None, :, None] * along
    growth = jnp.exp(jnp.minimum(exponent, _LARGEST_EXPONENT))
    grown = (bound[None] + factor) * growth
    derivatives = grown - bound[None] + shift
    residuals = target[None] - size * product(derivatives, matrix.T)
    costs = rest + _squares(residuals) + last.cost / spare * _squares(trials)
    # Near the mode all lengths cost the same, and rounding must not choose among them.
    handicap = from_limits(costs.dtype, lambda limits: limits.eps**0.75) * costs
    chosen = jnp.argmin(costs + jnp.where(_LENGTHS == 1, 0, handicap))
    return at(_Iterate(trials, derivatives, growth, grown, costs), chosen)


def _paths(rest: Array, rows: Array, problems: _Problem) -> Modes:
    """Each prior's `Modes`, with its own derivative, and its evidence against its free part."""
    explained, bounds = _squares(problems.target), problems.bound
    schedule = np.append(AMPLITUDES[0], np.repeat(AMPLITUDES, _STEPS)).astype(rest.dtype)
    sizes = schedule[:, None] * (problems.unit * jnp.sqrt(explained + rest / rows))[None]

    def step(last: _Iterate, size: Array) -> tuple[_Iterate, tuple[Array, ...]]:
        moves, determinants, traces = solved_each(*jax.vmap(_linearised)(problems, last, size))
        best = jax.vmap(functools.partial(_moved, rest))(problems, last, size, moves)
        return best, (best.derivative, best.cost, determinants, traces)

    zeros = jnp.zeros((len(bounds), RANK), rest.dtype)
    start = _Iterate(zeros, 0 * bounds, 0 * bounds + 1, bounds, rest + explained)
    found = lax.scan(jax.checkpoint(step, prevent_cse=False), start, sizes)[1]
    sizes, derivatives, costs, determinants, traces = (
        a[_STEPS::_STEPS].swapaxes(0, 1) for a in (sizes, *found)
    )
    evidence = -(problems.spare[:, None] * jnp.log(costs / start.cost[:, None]) + determinants) / 2
    sound = jnp.isfinite(evidence + traces)
    freedom = jnp.where(sound, jnp.clip(RANK - traces, 0, RANK), 0)
    return Modes(sizes[..., None] * derivatives, jnp.where(sound, evidence, UNSOUND), freedom)


def _unit(prior: Prior) -> float:
    """The amplitude at which the linearised curve has a variance of one, on an even design."""
    change = prior.bound[:, None] * prior.exponent + prior.factor + prior.shift
    curves = change[: NODES - prior.order]
    for _ in range(prior.order):
        curves = np.pad(curves.cumsum(axis=0), [(1, 0), (0, 0)]) / PIECES
    free = np.vander(np.arange(NODES), 1 + prior.tilted)
    return float(np.sqrt(NODES / np.linalg.lstsq(free, curves)[1].sum()))


def modes(design: Design, priors: list[Prior], rows: Array) -> Modes:
    dtype = design.target.dtype
    bounds = jnp.asarray(np.array([prior.bound for prior in priors], dtype))
    maps = jnp.asarray(np.array([(p.exponent, p.factor, p.shift) for p in priors], dtype))
    units = jnp.asarray(np.array([_unit(prior) for prior in priors], dtype))
    slopes = jnp.stack([slopes_from(prior.order, design.knots) for prior in priors])
    tilted = np.array([prior.tilted for prior in priors])
    # The best tilt leaves no residual in the first row.
    counted = (np.arange(PIECES + 1)[None] >= tilted[:, None]).astype(dtype)
    matrix = jnp.vstack([design.slope_parts[1], design.matrix])
    matrices = counted[..., None] * jnp.einsum("rs,psu->pru", matrix, slopes, precision="highest")
    targets = counted * jnp.append(design.y_parts[1], design.target)[None]
    spare = jnp.maximum(rows - (1 + tilted).astype(dtype), 1)
    problems = _Problem(matrices, targets, spare, bounds, maps, units)
    derivatives, evidence, freedom = _paths(design.rest, rows, problems)
    evidence += jnp.where(tilted, 0, design.constant_evidence(rows))[:, None]
    return Modes(product(derivatives, slopes.swapaxes(1, 2)), evidence, freedom)
