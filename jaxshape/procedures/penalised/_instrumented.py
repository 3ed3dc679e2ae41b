"""The penalised least squares of the residuals' projection on the instruments.

That projection mixes all the rows, so the terms cannot be backfitted. They are solved together, in
one small dense system with a row for each function of the instruments.

Each curve is a spline with no jumps. The instruments tell little of its quick turns, so its prior
matters: its bend changes slowly, which makes a parabola nearly as likely as a line. The logarithm
of its penalty is the posterior mean. The constants were set on the development designs of
`benchmarks/accuracy_instruments.py`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxshape._base.floats import divide, from_limits
from jaxshape._base.linear_algebra import eigh
from jaxshape._base.sums import total
from jaxshape._compile.staging import stage
from jaxshape._io.status import Status, flag, worst
from jaxshape._solvers.constrained.adaptation import penalty_of
from jaxshape._solvers.constrained.penalised_spline import (
    PIECES,
    Layout,
    PenalisedSpline,
    Prior,
    Quadratics,
    slope_integrals,
    unit_range,
)
from jaxshape._solvers.qp.nnls import System, swept
from jaxshape._solvers.ties import Points, sort_column
from jaxshape.inputs._instruments import Instruments
from jaxshape.procedures.penalised._first_stage import FirstStage, plain_columns
from jaxshape.procedures.penalised._onto_cones import on_its_cone
from jaxshape.procedures.penalised._terms import Sum
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes._linear import Linear
from jaxshape.shapes._univariate import widened
from jaxshape.shapes.additive._backfit import Backfit
from jaxshape.shapes.additive._terms import Terms
from jaxshape.shapes.constrained._curve import ConstrainedCurve, Tuning
from jaxshape.shapes.constrained._shape import Constrained
from jaxshape.shapes.protocols._landscape import Choice
from jaxshape.shapes.protocols._shape import Shape
from jaxshape.shapes.protocols._term import smooth, smoother_of

# Between the bends of neighbouring pieces.
_CORRELATION = 0.99
# The candidates for the prior standard deviation of a curve's second derivative, over that of y.
_AMPLITUDES = np.geomspace(0.1, 3000, 28)
# The penalties and the noise are estimated in turn, so many times.
_ROUNDS = 3


def slow_prior(dtype: Any) -> Prior:
    variances, correlation = jnp.full(PIECES, 1 / PIECES, dtype), jnp.asarray(_CORRELATION, dtype)
    return Prior(variances, correlation, jnp.zeros(0, jnp.int32), jnp.int32(0))


class Instrumented(NamedTuple):
    """Arrays have a first axis of the terms. The first term holds the constant."""

    first: FirstStage
    values: Float[Array, "d n"]
    splines: Quadratics  # level, for a term that is no curve
    bandwidths: Float[Array, " d"]
    freedom: Float[Array, " d"]
    noise: Float[Array, ""]  # the variance of the mean of all the rows
    status: Int[Array, ""]


class _Joint(NamedTuple):
    """The unknowns are a constant, and then each term's: a curve's are its slopes at the knots."""

    columns: Float[Array, "P n"]
    system: System  # the rows of the first stage, and then each curve's penalty at a weight of one
    owners: np.ndarray  # the term of each unknown, and -1 for the constant
    penalised: np.ndarray  # the term that each row penalises, or else -1

    @classmethod
    def of(cls, blocks: list[Array], curves: list[int], y: Array, moments: Array) -> Self:
        columns = jnp.vstack([jnp.ones_like(y), *blocks])
        owners = np.repeat(np.arange(-1, len(blocks)), [1, *map(len, blocks)])
        system = System(columns @ moments, y @ moments, jnp.ones(moments.shape[1], y.dtype))
        penalised = np.repeat([-1, *curves], [moments.shape[1], *[PIECES] * len(curves)])
        for j in curves:
            changes = jnp.asarray(np.diff(np.eye(len(owners))[:, owners == j]), y.dtype)
            ones = jnp.ones(PIECES, y.dtype)
            system = system.stacked(System(slow_prior(y.dtype).whitened(changes), 0 * ones, ones))
        return cls(columns, system, owners, penalised)

    def at(self, penalties: Float[Array, " d"]) -> System:
        return self.system._replace(weights=jnp.append(penalties, 1)[self.penalised])

    def tuned(
        self, j: int, penalties: Array, noise: Array, candidates: Array
    ) -> tuple[Array, Array]:
        """A curve's bandwidth given the other penalties, and its effective coefficients."""
        left = swept(self.at(penalties.at[j].set(0)), jnp.asarray(self.owners != j))[1]
        roots = jnp.sqrt(left.weights)
        slopes = left.columns[np.flatnonzero(self.owners == j)] * roots[None]
        line, changes = slopes.sum(axis=0), np.tri(PIECES + 1, dtype=roots.dtype).T[1:] @ slopes
        changes -= divide(changes @ line, line @ line)[:, None] * line[None]
        white = slow_prior(roots.dtype).mixed(changes)
        sizes, axes = eigh(white @ white.T)
        sizes, pulls = jnp.maximum(sizes, 0), axes.T @ (white @ (roots * left.target))
        each = penalty_of(candidates)[:, None]
        explained = jnp.sum(pulls[None] ** 2 / (sizes[None] + each), axis=1)
        deviances = (
            jnp.log1p(sizes[None] / each).sum(axis=1) - (explained - explained.max()) / noise
        )
        bandwidth = jnp.exp(jax.nn.softmax(-deviances / 2) @ jnp.log(candidates))
        return bandwidth, 1 + jnp.sum(sizes / (sizes + penalty_of(bandwidth)))


def shapes_of(terms: Terms) -> list[Shape]:
    each = zip(terms.groups.shapes, terms.groups.columns, strict=True)
    by_column = {j: shape for shape, own in each for j in own}
    return [by_column[j] for j in sorted(by_column)]


@stage
@jax.default_matmul_precision("highest")
def instrumented(
    terms: Terms, y: Array, weights: Array, instruments: Instruments, clusters: Array | None
) -> Instrumented:
    shapes, x, shares = shapes_of(terms), terms.groups.join(terms.x), weights / total(weights)
    are_curves = [not isinstance(shape, Linear | Categorical) for shape in shapes]
    curves = [j for j, is_curve in enumerate(are_curves) if is_curve]
    first = FirstStage.of(x, weights, are_curves, instruments, clusters)
    points = [Points.of(sort_column(own, weights > 0), weights) for own in x]
    layouts = [*map(Layout.of, points)]
    blocks = [
        slope_integrals(layouts[j].knots, unit_range(points[j].x, x[j]))
        if are_curves[j]
        else plain_columns(x[j], weights, instruments.levels_of_x[j])
        for j in range(len(x))
    ]
    mean, rows = total(shares * y), jnp.sum(weights > 0, dtype=y.dtype)
    joint = _Joint.of(blocks, curves, y - mean, jnp.sqrt(shares)[:, None] * first.basis)
    rounding = from_limits(y.dtype, lambda limits: limits.eps**1.5)
    variance = total(shares * (y - mean) ** 2) + rounding

    def noise_at(bandwidths: Array) -> Array:
        unknowns = swept(joint.at(penalty_of(bandwidths)), jnp.ones(len(joint.owners), bool))[0]
        return (total(shares * (y - mean - unknowns @ joint.columns) ** 2) + rounding) / rows

    def retuned(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        bandwidths, freedom = state
        noise = noise_at(bandwidths)
        candidates = (PIECES * noise / variance / _AMPLITUDES.astype(y.dtype) ** 2) ** 0.25
        for j in curves:
            own, spent = joint.tuned(j, penalty_of(bandwidths), noise, candidates)
            bandwidths, freedom = bandwidths.at[j].set(own), freedom.at[j].set(spent)
        return bandwidths, freedom

    state = (
        jnp.ones(len(x), y.dtype),
        jnp.stack([own.any(axis=1).sum(dtype=y.dtype) for own in blocks]),
    )
    bandwidths, freedom = lax.fori_loop(0, _ROUNDS, retuned, state) if curves else state
    order = sorted(curves, key=lambda j: j != instruments.column)
    held = [(j, shapes[j], layouts[j]) for j in order if isinstance(shapes[j], Constrained)]
    bounds = (
        getattr(terms.designs[0], "bounds", jnp.array([[-jnp.inf, jnp.inf]], y.dtype))[0] - mean
    )
    unknowns, converged = _in_their_cones(joint, penalty_of(bandwidths), held, bounds)

    own = [unknowns[np.flatnonzero(joint.owners == j)] for j in range(len(x))]
    heights = jnp.zeros(len(x), y.dtype).at[0].set(mean + unknowns[0])
    values = jnp.stack([a @ block for a, block in zip(own, blocks, strict=True)]) + heights[:, None]
    knots = jnp.stack([layout.knots for layout in layouts])
    slopes = jnp.stack([own[j] if are_curves[j] else 0 * knots[j] for j in range(len(x))])
    at_knots = jnp.einsum("dk,dkr->dr", slopes, jax.vmap(slope_integrals)(knots, knots))
    splines = Quadratics(knots, heights[:, None] + at_knots, slopes)
    status = worst(first.status, flag(~converged, Status.NOT_CONVERGED))
    return Instrumented(first, values, splines, bandwidths, freedom, noise_at(bandwidths), status)


def _in_their_cones(
    joint: _Joint, penalties: Array, held: Sequence[tuple[int, Any, Layout]], bounds: Array
) -> tuple[Float[Array, " P"], Array]:
    """Each constrained curve in turn is solved, with all that is not yet fixed left free."""
    system, free = joint.at(penalties), np.ones(len(joint.owners), bool)
    fixed, converged = jnp.zeros(len(free), penalties.dtype), jnp.array(True)
    for j, shape, layout in held:
        free = free & (joint.owners != j)
        left = swept(system, jnp.asarray(free & (joint.owners >= 0)))[1]
        own = np.flatnonzero(np.isin(joint.owners, [-1, j]))
        problem = PenalisedSpline(
            layout, slow_prior(penalties.dtype), left._replace(columns=left.columns[own])
        )
        problem = problem.with_peak() if shape.constraint.peak else problem
        spline, _, found = problem.solve(shape.constraint, bounds)
        new = jnp.zeros_like(fixed).at[own[1:]].set(spline.slopes)
        if shape.constraint.capped:
            new, free = new.at[0].set(spline.values[0]), free & (joint.owners >= 0)
        system = system._replace(target=system.target - new @ system.columns)
        fixed, converged = fixed + new, converged & found
    return fixed + swept(system, jnp.asarray(free))[0], converged


@stage
def as_sum(terms: Terms, found: Instrumented, weights: Array) -> Sum:
    """Each term as a curve of its own shape."""

    def finished(shape: Shape, design: PyTree, x: Array, own: Any) -> tuple[Any, ...]:
        (values, spline, bandwidth, freedom), ok = own, jnp.int32(Status.OK)
        points, zero = Points.of(sort_column(x, weights > 0), weights), jnp.zeros_like(bandwidth)
        if isinstance(shape, Constrained):
            tuning = Tuning(slow_prior(x.dtype), jnp.array(False), jnp.int32(1), freedom + 1)
            places, steps = widened((points.x, 0 * points.x))
            curve = ConstrainedCurve(places, steps, design.bounds, spline, tuning)
            return curve, ok, bandwidth, jnp.int32(1), curve.at(x)
        smoother = smoother_of(shape, design, x, weights, None)
        if isinstance(shape, Linear | Categorical):
            solution, values = smooth(shape, smoother, None, values, zero, jnp.int32(1))
            return solution.curve, ok, zero, jnp.int32(1), values
        denoised = points.x, spline(unit_range(points.x, points.x)), found.noise
        return tuple(on_its_cone(shape, smoother, denoised, values, weights, None))

    groups = terms.groups
    own = groups.split((found.values, found.splines, found.bandwidths, found.freedom))
    curves, statuses, *rest = zip(*groups.map(finished, terms.designs, terms.x, own), strict=True)
    L, direction, values = map(groups.join, rest)
    choice = Choice(L, direction, 0 * L, L[:, None], 0 * L[:, None], 0 * direction)
    return Sum(Backfit(curves, values, worst(*statuses)), 0 * found.noise, choice, found.freedom)
