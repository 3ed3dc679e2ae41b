"""The stand-in for a cone of one column: a spline with jumps, or else a projection.

A projection of binary outcomes, small counts or the signs of residuals is far noisier than a
spline, and a few rows of large counts cannot be split to choose its L. The stand-in is the spline
with jumps of `Constrained`, with no constraint, times the chance that it is not a constant. If the
curve turns too often for that spline, it is the projection that best predicts every other point.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxshape._base.floats import divide
from jaxshape._base.mapping import map_first, over_columns
from jaxshape._base.scans import following, indices, previous, take
from jaxshape._base.sums import total
from jaxshape._compile.staging import stage
from jaxshape._io.status import Status, flag
from jaxshape._solvers.constrained.adaptation import (
    Candidate,
    Sample,
    adapt,
    penalty_of,
    plain_prior,
)
from jaxshape._solvers.constrained.constraint import Constraint
from jaxshape._solvers.constrained.penalised_spline import PIECES, PenalisedSpline, Prior, reduced
from jaxshape._solvers.isotonic.projection import pool
from jaxshape._solvers.marginal_likelihood import Noise
from jaxshape._solvers.ties import Axis, Points
from jaxshape.procedures.penalised._stand_in import StandIn
from jaxshape.selection._residual_pattern import pattern_in
from jaxshape.shapes.constrained._fitting import Capacity, Column, Design, column_of
from jaxshape.shapes.protocols._landscape import Choice, as_good_as_best
from jaxshape.shapes.protocols._penalised import no_choice
from jaxshape.shapes.protocols._shape import Solution

_FREE = Constraint()
# The candidates for L, in log odds or log rates over the whole range of x.
_FALLS = np.append(0, 2 ** (np.arange(31) / 2))
# Projections are tried if the spline's errors have a pattern of so many standard deviations. The
# best of many can be lucky, so it must then lead by this many rows' noise.
_LEAST_PATTERN, _PRICE_OF_STEPS = 4, 10
# A curve that saves this deviance is as likely as a constant. It is the least at which pure noise
# had under twice the error of its mean, on the development curves of `benchmarks/models.py`.
_EVEN_EVIDENCE = 1


class Denoised(NamedTuple):
    """What the stand-in has learnt, and its values at the points."""

    prior: Prior
    bandwidth: Float[Array, ""]
    kept: Float[Array, ""]  # the share of the spline, about its mean
    has_steps: Bool[Array, ""]  # whether the projection has won
    freedom: Float[Array, ""]
    x: Float[Array, " m"]
    values: Float[Array, " m"]
    noise: Float[Array, ""]  # the variance of the mean of all the rows


@dataclasses.dataclass(frozen=True)
class SmoothOrSteps(StandIn):
    """Its L and direction are those of the projection."""

    signs: tuple[int, ...]
    # Whether the rows are. If not, a point's neighbours predict its noise, so steps are not tried.
    independent: bool
    credit: float  # as in `Sample`

    def smoother(self, design: Axis, x: Array, weights: Array, most: int | None) -> Column:
        unbounded = jnp.array([-jnp.inf, jnp.inf], x.dtype)
        return column_of(Design(design, x, unbounded), weights, Capacity(most))

    def informed(self, smoother: Column, noise: Noise) -> Column:
        return smoother.informed(noise)

    def tuned(self, smoother: Column, y: Array) -> tuple[Solution, Array, Choice]:
        sample = smoother.sample(y)._replace(credit=jnp.asarray(self.credit, y.dtype))
        curve, choice = _contest(self, smoother.points, sample, adapt(_FREE, sample))
        return Solution(curve), take(curve.values, smoother.cells), choice

    def smooth(
        self, smoother: Column, start: Denoised | None, y: Array, L: Array, direction: Array
    ) -> tuple[Solution, Array]:
        if start is None:
            one, x = jnp.ones_like(L), smoother.points.x
            start = Denoised(plain_prior(_FREE, smoother.layout), one, one, one < 0, one, x, x, one)
        return _refitted(smoother, start, y, L, direction)


def _chance_of_a_curve(sample: Sample, spline: Candidate) -> Float[Array, ""]:
    """That it is no constant, from the evidence of its slope and of its bend."""
    x, shares, count = sample.layout.x, sample.layout.weights, sample.layout.count
    run = x - total(shares * x)
    slope = divide(total(shares * run * sample.y) ** 2, total(shares * run**2) * spline.noise)
    chance = jax.nn.sigmoid((slope + spline.evidence_of_a_bend() - _EVEN_EVIDENCE) / 2)
    # A jump has paid a higher price. The difference between a column's only two values is an
    # effect, which is left as it is.
    return jnp.where((count <= 2) | jnp.any(spline.prior.jumps < count - 1), 1, chance)


def _shrunk(values: Array, shares: Array, kept: Array) -> Float[Array, " m"]:
    return values - (1 - kept) * (values - total(shares * values))


def _steps(x: Array, weights: Array, y: Array, L: Array, direction: Array) -> tuple[Array, Array]:
    """The projection's values, and its number of blocks."""
    blocks = pool(direction * y, weights, x, L)
    return direction * blocks.values(L), jnp.sum(blocks.starts & (weights > 0), dtype=y.dtype)


def _errors_between(points: Points, y: Array, L: Array, direction: Array) -> Float[Array, " m"]:
    """Each point's error, from a fit to the odd points if it is even, or else to the even ones."""
    x, places = points.x, 2 * indices(-(-len(y) // 2))[None] + indices(2)[:, None]
    halves = (
        take(x, places),
        jnp.where(places < points.count, take(points.weights, places), 0),
        take(y, places),
    )
    fits = over_columns(lambda x, weights, y: _steps(x, weights, y, L, direction)[0], *halves)
    fits = fits.T.ravel()[: len(y)]
    (left, before), (right, after) = (
        (shift(x, 0), shift(fits, 0)) for shift in (previous, following)
    )
    return y - before - (after - before) * divide(x - left, right - left)


@stage
def _contest(
    shape: SmoothOrSteps, points: Points, sample: Sample, spline: Candidate
) -> tuple[Denoised, Choice]:
    layout, y, inside = sample.layout, sample.y, indices(len(sample.y))
    inside = (inside > 0) & (inside < points.count - 1)
    kept = _chance_of_a_curve(sample, spline)

    def risk(direction: Array, L: Array) -> Array:
        errors = jnp.where(inside, _errors_between(points, y, L, direction), spline.residual)
        return sample.within + total(layout.weights * errors**2)

    pattern = pattern_in(spline.residual * jnp.sqrt(layout.weights), points.count)
    tried = (points.count > PIECES) & (pattern > _LEAST_PATTERN) & shape.independent
    Ls, signs = (
        divide(jnp.asarray(_FALLS, y.dtype), points.x[-1] - points.x[0]),
        jnp.array(shape.signs, jnp.int32),
    )
    risks = map_first(
        tried * jnp.int32(len(signs)),
        lambda sign: over_columns(functools.partial(risk, sign), Ls),
        signs,
    ).ravel()
    best = jnp.argmax(as_good_as_best(risks)).astype(jnp.int32)
    L, direction = take(Ls, best % len(Ls)), take(signs, best // len(Ls))
    wins = tried & (
        risks.min() + _PRICE_OF_STEPS * spline.noise < spline.risk(sample, spline.noise)
    )

    steps, blocks = _steps(points.x, points.weights, y, L, direction)
    values = jnp.where(wins, steps, _shrunk(y - spline.residual, layout.weights, kept))
    freedom = jnp.where(wins, blocks, 1 + kept * (spline.freedom - 1))
    curve = Denoised(
        spline.prior, spline.bandwidth, kept, wins, freedom, points.x, values, spline.noise
    )
    return curve, no_choice(spline.error)._replace(L=L, direction=direction)


@stage
def _refitted(
    column: Column, last: Denoised, y: Array, L: Array, direction: Array
) -> tuple[Solution, Array]:
    layout, means, jumps = column.layout, column.points.means(y), last.prior.jumps
    rows = reduced(layout, means, jumps)[0]
    spline = PenalisedSpline.of(layout, rows, last.prior, penalty_of(last.bandwidth)).roughly(_FREE)
    values = _shrunk(spline.at_points(layout, jumps), layout.weights, last.kept)
    steps = functools.partial(_steps, column.points.x, column.points.weights, means, L, direction)
    values = lax.cond(last.has_steps, lambda: steps()[0], lambda: values)
    solution = Solution(
        last._replace(x=column.points.x, values=values),
        flag(~spline.converged, Status.NOT_CONVERGED),
    )
    return solution, take(values, column.cells)
