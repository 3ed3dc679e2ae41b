"""What the data say about a smooth fit: how stiff it is, where it jumps, and where it bends most.

1. The weight of the penalty is that which gives the posterior mean of the effective number of
   coefficients, under the restricted likelihood. It is given as a *bandwidth*: its fourth root, a
   share of the range of x. Where x spans decades, the likelihood also decides whether the curve is
   smooth in x or in its ranks.
2. Jumps are added one at a time, where the residuals' running sum peaks, while they raise that
   likelihood by more than the search for their places would by chance.
3. The penalty is relaxed where that fit is steep or bent, and stiffened elsewhere. This gives two
   finalists with no jump. In one the bend changes slowly along x, and in the other freely, which
   suits a kink. The likelihood decides between them.
4. The fit with jumps is relaxed too, and must beat that winner, since a steep rise can pass for a
   jump until the penalty has adapted. Mallows' Cp decides, with a further price on each jump.
5. If the exact projection is far better still, as on a staircase of many steps, it is the fit.

The constants were set on the development curves of `benchmarks/accuracy_constrained.py`.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.floats import divide, from_limits
from jaxshape._base.scans import cumsum, indices, select, shifted, take
from jaxshape._compile.staging import minor_stage, stage, undivided
from jaxshape._solvers.constrained.constraint import Constraint
from jaxshape._solvers.constrained.penalised_spline import (
    PIECES,
    Layout,
    PenalisedSpline,
    Prior,
    Smooth,
    blurred,
    in_changes,
    levelled,
    reduced,
    rises,
)
from jaxshape._solvers.marginal_likelihood import Noise, ridge_path
from jaxshape._solvers.qp.nnls import System

BANDWIDTHS = np.geomspace(0.003, 4, 128)
MOST_JUMPS = 8
# The search for jumps ends after this many in a row have not paid.
_PATIENCE = 2
# Each jump costs 2 log(points) and this in deviance during the search, and so many variances in Cp.
_SEARCH_PRICE, _FINAL_PRICE = 4, 10
# Skewed or heavy-tailed noise makes runs that normal noise would not. So the search's price grows
# as this power of the kurtosis, which matches the true deviance of a run of rare events.
_TAILS = 0.75
# With this threshold on a link's scale, Huber's loss is the deviance of an event of chance 0.1.
_RARE = 3
# A piece's variance follows the square of the curve's bend, smoothed over so many pieces. For a
# monotone curve, this share of it follows the slope instead. The floor is a share of the mean.
_BLUR, _SLOPE_SHARE, _FLOOR = 2, 0.75, 0.03
# The correlation of neighbouring pieces' bends, if the bend changes slowly.
_SLOWLY = 0.95
# A bend that changes slowly has this head start, in deviance.
_HEAD_START = 1
# The points on each side of a gap whose weights are its own.
_SIDES = range(4), range(-4, 0)
# Smoothness in the ranks is tried if the widest piece is this many times the narrowest.
_UNEVEN = 30
# In the choice of the bandwidth, a factor of e in it counts as so many coefficients.
_LEAN = 0.02
# Noise is taken to be at least this share of the spread of y, so that none is sought in rounding.
_LEAST_NOISE = 1e-4


class Sample(NamedTuple):
    layout: Layout
    y: Float[Array, " m"]  # each point's mean
    within: Float[Array, ""]  # the rows' mean square about those
    rows: Float[Array, ""]  # how many have weight
    noise: Noise  # of the mean of them all
    credit: Float[Array, ""]  # one jump more is taken if it falls short of its price by this much


class Candidate(NamedTuple):
    """A prior, with the bandwidth that suits it and the fit there. Errors are mean squares."""

    prior: Prior
    bandwidth: Float[Array, ""]
    deviances: Float[Array, " J"]  # at each of the `BANDWIDTHS`
    noise: Float[Array, ""]  # the variance of the mean of all the rows
    freedom: Float[Array, ""]  # the effective number of coefficients
    fit: Smooth
    residual: Float[Array, " m"]
    error: Float[Array, ""]

    def heaviness(self, sample: Sample) -> Array:
        """The residuals' kurtosis over that of normal noise, and at least one."""
        squares = sample.layout.weights * self.residual**2
        shares = divide(squares, squares.sum())
        ratio = sample.layout.count.astype(shares.dtype) * jnp.sum(shares**2) / 3
        # If the likelihood holds, a higher price loses more true jumps than it spares false ones.
        return jnp.where(self.noise <= sample.noise.least, 1, jnp.maximum(ratio, 1))

    def overstated(self, sample: Sample) -> Array:
        """How much of the error a likelihood would not charge.

        A rare event's working residual is huge, and its square far exceeds its deviance, which is
        nearer to Huber's loss. By squares, one such row at an end would pay for a jump.
        """
        beyond = jnp.maximum(jnp.abs(self.residual) - _RARE, 0)
        is_likelihood = self.noise <= sample.noise.least
        return jnp.where(is_likelihood, jnp.sum(sample.layout.weights * beyond**2), 0)

    def evidence_of_a_bend(self) -> Array:
        """The deviance that it saves on its straight form, in the mean over the bandwidths."""
        logs = (self.deviances[-1] - self.deviances) / 2
        return 2 * (jax.nn.logsumexp(logs) - math.log(len(BANDWIDTHS)))

    def risk(self, sample: Sample, noise: Array) -> Array:
        """Mallows' Cp."""
        jumps = _jump_count(sample, self.prior)
        price = 2 * self.freedom + _FINAL_PRICE * jumps - jnp.where(jumps > 0, sample.credit, 0)
        return self.error - self.overstated(sample) + noise * price


def penalty_of(bandwidth: Array) -> Array:
    """A bandwidth of zero keeps a trace of the penalty, which decides the curve in the gaps."""
    return jnp.clip(bandwidth, BANDWIDTHS[0] / 2, 4 * BANDWIDTHS[-1]) ** 4


def plain_prior(constraint: Constraint, layout: Layout) -> Prior:
    jumps = jnp.full(0 if constraint.bend else MOST_JUMPS, len(layout.x), jnp.int32)
    return Prior(
        jnp.full(PIECES, 1 / PIECES, layout.x.dtype),
        jnp.zeros((), layout.x.dtype),
        jumps,
        jnp.int32(0),
    )


def _by_rank(layout: Layout) -> tuple[Bool[Array, ""], Float[Array, " K"]]:
    """Whether the pieces are uneven; and the variances of a curve that changes as much in each."""
    logs = jnp.log(jnp.diff(layout.knots))
    logs = jnp.where(jnp.isfinite(logs), logs, 0)
    variances = jnp.exp(-2 * (blurred(logs, 1) - logs.mean())) / PIECES
    return variances.max() > _UNEVEN**2 * variances.min(), variances


def _jump_count(sample: Sample, prior: Prior) -> Array:
    return jnp.sum(prior.jumps < sample.layout.count - 1, dtype=sample.y.dtype)


def _whitened(constraint: Constraint, layout: Layout, system: System, prior: Prior) -> System:
    """With the changes of slope as independent variables, in the last columns."""
    if constraint.cyclic:
        system = levelled(system, rises(layout, prior.jumps))
    changes = in_changes(system)
    fixed, mixed = changes.columns[:-PIECES], prior.mixed(changes.columns[-PIECES:])
    if constraint.cyclic:
        # The line is gone, and the changes sum to zero.
        sums = prior.mixed(jnp.ones((PIECES, 1), mixed.dtype))
        mixed -= sums * jnp.sum(sums * mixed, axis=0, keepdims=True) / jnp.sum(sums**2)
        fixed = fixed.at[-1].set(0)
    return changes._replace(columns=jnp.vstack([fixed, mixed]))


def _matching(logs: Float[Array, " J"], posterior: Array, freedoms: Array) -> Float[Array, ""]:
    """The log bandwidth at which the freedom has its posterior mean.

    The posterior mean of the log bandwidth would be too stiff for a faint curve, as it counts the
    many bandwidths that all give a line. But it decides where the freedom is level, or is rounding.
    """
    scores = freedoms - _LEAN * logs
    excess, falls = scores[:-1] - jnp.sum(posterior * scores), -jnp.diff(scores)
    return logs[0] + jnp.sum(jnp.diff(logs) * jnp.clip(divide(excess, jnp.abs(falls)), 0, 1))


@stage
def _candidate(constraint: Constraint, sample: Sample, prior: Prior) -> Candidate:
    layout, y, within, rows, noise, _ = sample
    system, unexplained = reduced(layout, y, prior.jumps)
    logs = jnp.asarray(np.log(BANDWIDTHS), y.dtype)
    scaled, fixed = _whitened(constraint, layout, system, prior), len(system.columns) - PIECES
    unpenalised = 2 - constraint.cyclic
    squares, determinants = ridge_path(scaled, fixed, jnp.exp(4 * logs))

    variance = within + jnp.sum(layout.weights * (y - jnp.sum(layout.weights * y)) ** 2)
    least = _LEAST_NOISE**2 * variance + from_limits(y.dtype, lambda limits: limits.eps**2)
    squares += within + unexplained + least
    spare = noise.spare(rows, unpenalised)
    deviances = noise.deviance(squares, spare, variance + least) + determinants
    posterior = jnp.exp((deviances.min() - deviances) / 2)
    posterior /= posterior.sum()
    freedoms = jnp.asarray(jnp.gradient(-determinants)) / float(
        4 * np.log(BANDWIDTHS[1] / BANDWIDTHS[0])
    )
    squares, freedom = (jnp.sum(posterior * a) for a in (squares, freedoms))
    bandwidth = _matching(logs, posterior, freedoms)

    problem = PenalisedSpline.of(layout, system, prior, penalty_of(jnp.exp(bandwidth)))
    problem = problem.with_peak() if constraint.peak else problem
    fit = problem.roughly(constraint)
    residual = y - fit.at_points(layout, prior.jumps)
    return Candidate(
        problem.prior,
        jnp.exp(bandwidth),
        deviances,
        noise.variance(squares, spare),
        unpenalised + freedom + _jump_count(sample, prior),
        fit,
        residual,
        within + jnp.sum(layout.weights * residual**2),
    )


def _with_jump(constraint: Constraint, layout: Layout, last: Candidate, slot: Array) -> Prior:
    """Each jump moves to the gap that suits its height, and a new one goes in `slot`, if any."""
    jumps, heights, gap = last.prior.jumps, last.fit.heights, indices(len(layout.x))
    pull, mass = -cumsum(layout.weights * last.residual), cumsum(layout.weights)
    real, weights = gap < layout.count - 1, layout.weights
    if constraint.cyclic:
        # A jump brings the line that undoes it, and the last point is the first again.
        pull -= jnp.sum(weights * last.residual * layout.x)
        weights = jnp.where(real, weights, weights[0])

    def moved(own: tuple[Array, Array]) -> Array:
        jump, height = own
        gain = jnp.sign(height) * pull - jnp.abs(height) / 2 * jnp.abs(mass - take(mass, jump))
        best = jnp.argmax(jnp.where(real, gain, -jnp.inf)).astype(jnp.int32)
        return jnp.where(height == 0, jump, best)

    jumps = lax.map(moved, (jumps, heights))
    strength = constraint.trend * pull if constraint.trend else jnp.abs(pull)
    # The running sum varies as the lighter side of a gap does, which may hold far smaller counts.
    sides = (functools.reduce(jnp.maximum, (shifted(weights, k) for k in own)) for own in _SIDES)
    strength = divide(strength, jnp.sqrt(jnp.minimum(*sides)))
    new = jnp.argmax(jnp.where(real, strength, -jnp.inf).at[jumps].set(-jnp.inf, mode="drop"))
    return last.prior._replace(
        jumps=jnp.where(indices(len(jumps)) == slot, new.astype(jnp.int32), jumps)
    )


def _relaxed(constraint: Constraint, prior: Prior, fit: Smooth, slowly: Array) -> Prior:
    slopes, scales = fit.spline.slopes, jnp.sqrt(PIECES * prior.variances)

    def relative(sizes: Array) -> Array:
        # What rounding leaves of a straight line says nothing.
        sizes = jnp.abs(sizes) + jnp.finfo(sizes.dtype).eps ** 0.5 * jnp.abs(slopes).max()
        sizes /= scales
        powers = divide(sizes, sizes.max()) ** 2
        return divide(powers, powers.mean())

    # The slope says nothing of where a convex curve has its kinks.
    share = (
        _SLOPE_SHARE * abs(constraint.trend) * (slowly | (not constraint.bend)).astype(slopes.dtype)
    )
    bends = blurred(relative(jnp.diff(slopes)), _BLUR)
    variances = _FLOOR + (1 - share) * bends + share * relative((slopes[1:] + slopes[:-1]) / 2)
    # On a grid they are locally constant in y, so a fit's derivative need not pass through them.
    variances = jnp.exp2(jnp.round(4 * jnp.log2(variances)) / 4)
    return prior._replace(
        variances=scales**2 * variances / variances.sum(),
        correlation=_SLOWLY * slowly.astype(slopes.dtype),
    )


class _Search(NamedTuple):
    """Step 2."""

    tried: Int[Array, ""]  # candidates so far, which is also how many jumps the next has
    idle: Int[Array, ""]
    plain: Candidate  # with no jump
    best: Candidate
    score: Float[Array, ""]

    def after(self, new: Candidate, sample: Sample) -> "_Search":
        places = jnp.maximum(sample.layout.count, 1).astype(sample.y.dtype)
        tails = self.plain.heaviness(sample) ** _TAILS
        price = (2 * jnp.log(places) + _SEARCH_PRICE) * tails
        deviance = new.deviances.min() - divide(new.overstated(sample), new.noise)
        first, score = self.tried == 0, deviance + price * self.tried.astype(price.dtype)
        better = first | (score < self.score)
        is_taken = better | ((self.idle == 0) & (score < self.score + sample.credit * tails))
        return _Search(
            self.tried + 1,
            jnp.where(better, 0, self.idle + 1),
            select(first, new, self.plain),
            select(is_taken, new, self.best),
            jnp.where(better, score, self.score),
        )

    def goes_on(self, layout: Layout) -> Bool[Array, ""]:
        # Among few points a jump cannot be told from a rise.
        room = (self.tried <= len(self.plain.prior.jumps)) & (layout.count >= 4 * self.tried + 8)
        return (self.tried == 0) | (room & (self.idle < _PATIENCE))


class _Contest(NamedTuple):
    prior: Prior  # of the next candidate
    by_rank: Bool[Array, ""]  # whether that is smooth in the ranks, which is tried before all
    search: _Search
    finalists: Int[Array, ""]  # so far: one that bends freely, then slowly, then one with jumps
    winner: Candidate


def adapt(constraint: Constraint, sample: Sample) -> Candidate:
    """Steps 1 to 4. Nothing here is differentiated.

    One loop fits the search's candidates and then the finalists, so that the fit is compiled once.
    """
    sample = lax.stop_gradient(sample)
    prior, zero = plain_prior(constraint, sample.layout), jnp.int32(0)

    def unfinished(state: _Contest) -> Bool[Array, ""]:
        return state.finalists < 2 + (_jump_count(sample, state.search.best.prior) > 0)

    def advance(state: _Contest) -> _Contest:
        return _judged(constraint, sample, state, _candidate(constraint, sample, state.prior))

    with undivided():
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(_candidate, constraint, sample, prior))
    blank, (uneven, variances) = (
        blank._replace(deviances=blank.deviances + jnp.inf),
        _by_rank(sample.layout),
    )
    first = prior._replace(variances=jnp.where(uneven, variances, prior.variances))
    start = _Contest(first, uneven, _Search(zero, zero, blank, blank, blank.error), zero, blank)
    return lax.while_loop(unfinished, advance, start).winner


@stage
def _judged(constraint: Constraint, sample: Sample, state: _Contest, new: Candidate) -> _Contest:
    """The contest after a new candidate, with the prior of the next."""
    layout, (_, by_rank, search, finalists, winner) = sample.layout, state
    waiting = _Contest(
        plain_prior(constraint, layout),
        by_rank & False,
        search._replace(plain=new),
        finalists,
        winner,
    )
    new = select(
        (search.tried == 0) & (search.plain.deviances.min() < new.deviances.min()),
        search.plain,
        new,
    )
    is_finalist = ~search.goes_on(layout)
    likelier = new.deviances.min() < winner.deviances.min() + _HEAD_START
    safer = new.risk(sample, new.noise) < winner.risk(sample, new.noise)
    winner = select((finalists == 0) | jnp.where(finalists == 1, likelier, safer), new, winner)
    search = select(is_finalist, search, search.after(new, sample))
    finalists, searching = finalists + is_finalist, search.goes_on(layout)

    own = select(searching, new, select(finalists < 2, search.plain, search.best))
    slot = jnp.where(searching, search.tried - 1, -1)
    prior = own.prior if constraint.bend else _with_jump(constraint, layout, own, slot)
    prior = select(searching, prior, _relaxed(constraint, prior, own.fit, finalists == 1))
    return select(by_rank, waiting, _Contest(prior, by_rank, search, finalists, winner))


@minor_stage
def against_projection(
    sample: Sample, smooth: Candidate, values: Float[Array, " m"]
) -> tuple[Bool[Array, ""], Candidate]:
    """Step 5: whether the projection, of these values, wins; and `smooth` with its freedom if so.

    Its steps cost twice what Cp asks.
    """
    layout, y, within = sample.layout, sample.y, sample.within
    levels = 1 + jnp.sum(values[1:] != values[:-1], dtype=y.dtype)
    gain = smooth.error - within - jnp.sum(layout.weights * (y - values) ** 2)
    wins = gain > smooth.noise * (4 * levels - 2 * smooth.freedom)
    # The spline's freedom ignores the constraint, so it is far too high if that makes both flat.
    wins &= 2 * levels > smooth.freedom
    return wins, smooth._replace(freedom=jnp.where(wins, levels, smooth.freedom))
