"""Densities `exp(g - L x)` with g monotone, as a shape whose loss is minus the log likelihood."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxshape._base.floats import from_limits
from jaxshape._base.ordering import count_below
from jaxshape._base.scans import Runs, cumsum, following, indices, positions, previous, take
from jaxshape._compile.padding import padded_size
from jaxshape._io.status import Status, flag, worst
from jaxshape._solvers.isotonic.density import exponential_blocks
from jaxshape._solvers.ties import Axis, Points
from jaxshape.shapes._univariate import Univariate
from jaxshape.shapes.protocols._landscape import Blocks, Landscape, Trial, block_sums, in_blocks
from jaxshape.shapes.protocols._shape import Solution


class Exponentials(NamedTuple):
    """A density in `u = direction * x`, which decays at rate L from each start to the next."""

    starts: Float[Array, " m"]  # rising; the padding is infinite
    log_heights: Float[Array, " m"]  # at each start
    beyond: Float[Array, " m"]  # the probability past each start
    L: Float[Array, ""]
    direction: Int[Array, ""]

    def _locate(self, u: Array) -> Array:
        """The last start at or before u, or -1."""
        finite = jnp.minimum(u, from_limits(u.dtype, lambda limits: limits.max))
        return len(self.starts) - 1 - count_below(-self.starts[::-1], -finite)

    def _log_height(self, piece: Array, u: Array) -> Array:
        return take(self.log_heights, piece) - self.L * (u - take(self.starts, piece))

    def logpdf(self, x: Array) -> Array:
        u = self.direction * x
        piece = self._locate(u)
        return jnp.where(piece < 0, -jnp.inf, self._log_height(piece, u))

    def cdf(self, x: Array) -> Array:
        largest = from_limits(x.dtype, lambda limits: limits.max)
        u = jnp.clip(self.direction * x, self.starts[0], largest)
        piece = self._locate(u)
        end, later = take((following(self.starts, jnp.inf), following(self.beyond, 0)), piece)
        rest = jnp.exp(self._log_height(piece, u)) * -jnp.expm1(-self.L * (end - u)) / self.L
        beyond = jnp.where(u > self.starts[0], jnp.minimum(later + rest, 1), 1)
        return jnp.where(self.direction > 0, 1 - beyond, beyond)

    def quantile(self, p: Array) -> Array:
        beyond = jnp.where(self.direction > 0, 1 - p, p)
        piece = jnp.maximum(count_below(-self.beyond, -beyond) - 1, 0)
        start, log_height = take((self.starts, self.log_heights), piece)
        end, later = take((following(self.starts, jnp.inf), following(self.beyond, 0)), piece)
        log_share = jnp.log((beyond - later) * self.L) - log_height
        u = start - jnp.logaddexp(log_share, -self.L * (end - start)) / self.L
        u = jnp.where(beyond >= 1, start, jnp.where(beyond <= 0, jnp.inf, jnp.clip(u, start, end)))
        return self.direction * u


@dataclasses.dataclass(frozen=True)
class LogLipschitz(Univariate):
    """y plays no part, and `evaluate` gives the log density in standard units."""

    direction: str = "auto"

    direction_names = ("increasing", "decreasing")

    @property
    def order(self) -> int:
        return 1

    def solve(self, design: Axis, y: Array, weights: Array, L: Array, direction: Array) -> Solution:
        points = Points.of(design, weights)
        position = indices(len(points.x))
        real = position < points.count
        x, mass = take(
            (points.x, points.weights),
            jnp.where(direction > 0, position, points.count - 1 - position),
        )
        u, mass = direction * x, jnp.where(real, mass, 0) / points.weights.sum()
        valid = L > 0
        L = jnp.where(valid, L, 1)
        ends = following(jnp.where(real, u, jnp.inf), jnp.inf)
        begins = exponential_blocks(u, ends, mass, points.count, L)

        first, count = positions(begins)
        kept = position < count
        shares = Runs(cumsum(begins) - 1).sums(mass)
        starts = take(u, first)
        widths = following(starts, 0) - starts
        held = jnp.where(following(kept, False), -jnp.expm1(-L * widths), 1)
        log_heights = jnp.log(jnp.where(kept, shares, 1)) + jnp.log(L / held)
        beyond = cumsum(shares[::-1])[::-1]
        padding = (0, padded_size(len(u)) - len(u))
        curve = Exponentials(
            jnp.pad(jnp.where(kept, starts, jnp.inf), padding, constant_values=jnp.inf),
            jnp.pad(jnp.where(kept, log_heights, 0), padding),
            jnp.pad(beyond / beyond[0], padding),
            L,
            direction,
        )
        return Solution(curve, flag(~valid, Status.BAD_L))

    def evaluate(self, curve: Exponentials, x: Float[Array, " m"]) -> Float[Array, " m"]:
        return curve.logpdf(x)

    def landscape(self, trial: Trial) -> Landscape:
        # The support ends at the outermost training row whatever L is, so rows past it say nothing
        # of L. Two directions are compared on the rows that both cover.
        test, x = trial.test, trial.x
        for direction in self.directions:
            edge = jnp.where(trial.train > 0, direction * x, jnp.inf).min(axis=1, keepdims=True)
            test = jnp.where(direction * x >= edge, test, 0)
        width = trial.design.x[-1] - trial.design.x[0]
        half_step, plain = _rounding_step(trial) / 2, super().landscape
        trial = dataclasses.replace(trial, test=test)
        landscape = plain(trial)
        unusable = flag((width == 0) | ~test.any(), Status.TOO_FEW_ROWS)

        def totals(Ls: Array, direction: Array, blocks: Blocks | None) -> tuple[Array, Array]:
            moved = dataclasses.replace(trial, x=x + direction * half_step)
            losses, status = plain(moved).totals(Ls, direction, blocks)
            weights = block_sums(in_blocks((), landscape.weights, blocks)[1])
            # A density has units, so its logarithm shifts with those of x.
            return losses - weights * trial.exponent * math.log(2), worst(status, unusable)

        return landscape._replace(
            totals=totals, unit=1 / jnp.where(width > 0, width, 1), positive=True
        )


def _rounding_step(trial: Trial) -> Float[Array, ""]:
    """The least gap between distinct x if there are ties, and otherwise zero.

    The density peaks at training points, so tied held-out rows would reward ever larger L. Each
    row is instead scored in the middle of the step that it stands for.
    """
    axis = trial.design
    rows = jnp.sum(trial.used)
    gaps = axis.x - previous(axis.x, axis.x[0])
    least = jnp.min(jnp.where(gaps > 0, gaps, jnp.inf))
    return jnp.where((axis.level[-1] + 1 < rows) & (least < jnp.inf), least, 0)
