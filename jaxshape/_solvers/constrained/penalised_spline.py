"""A quadratic spline with jumps, fitted under a constraint and a penalty on its changes of slope.

x is scaled to [0, 1]. The unknowns are a constant, the slope at each knot, and the height of each
jump, which is a straight ramp between two neighbouring points. The slope is linear between knots,
so signs on those unknowns, or on their differences, hold exactly when the constraint does.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.floats import divide
from jaxshape._base.ordering import count_below
from jaxshape._base.scans import add_by_label, indices, shifted, take
from jaxshape._solvers.constrained.bounds import within_bounds
from jaxshape._solvers.constrained.constraint import Constraint
from jaxshape._solvers.isotonic.unimodal import unimodal_values
from jaxshape._solvers.qp.nnls import System, find_support, swept, with_signs
from jaxshape._solvers.ties import Points

PIECES = 32
# The knots are moved this far toward even spacing, so that no two coincide.
_APART = 1e-4


class Layout(NamedTuple):
    """The points and the knots. Half of the knots follow the points' density, and half do not."""

    x: Float[Array, " m"]
    weights: Float[Array, " m"]  # summing to one
    count: Int[Array, ""]  # type: ignore[assignment]
    knots: Float[Array, " K+1"]
    piece: Int[Array, " m"]

    @classmethod
    def of(cls, points: Points) -> Self:
        x = unit_range(points.x, points.x)
        last = jnp.maximum(points.count - 1, 1)
        levels = (x + jnp.minimum(indices(len(x)), last).astype(x.dtype) / last) / 2
        even = jnp.linspace(0, 1, PIECES + 1, dtype=x.dtype)
        after = jnp.clip(count_below(levels, even), 1, last)
        (low, start), (high, end) = take((levels, x), after - 1), take((levels, x), after)
        knots = start + (end - start) * jnp.clip(divide(even - low, high - low), 0, 1)
        knots += _APART * (even - knots)
        weights = points.weights / points.weights.sum()
        return cls(x, weights, points.count, knots, count_below(knots[1:-1], x))


def blurred(values: Float[Array, " K"], width: float) -> Float[Array, " K"]:
    """A value for each piece, averaged with those within about `width` pieces."""
    shares = np.exp(-((np.subtract.outer(*[np.arange(PIECES)] * 2) / width) ** 2) / 2)
    shares = (shares / shares.sum(axis=1, keepdims=True)).astype(values.dtype)
    return jnp.sum(shares * values[None], axis=1)


def unit_range(points: Float[Array, " m"], x: Array) -> Array:
    """x as a share of the way from the first of the sorted points to the last."""
    return divide(x - points[0], points[-1] - points[0])


class Quadratics(NamedTuple):
    """A spline on [0, 1], by its value and slope at each knot."""

    knots: Float[Array, " K+1"]
    values: Float[Array, " K+1"]
    slopes: Float[Array, " K+1"]

    def __call__(self, x: Array, piece: Array | None = None) -> Array:
        piece = count_below(self.knots[1:-1], x) if piece is None else piece
        (start, value, slope), (end, _, onward) = take(self, piece), take(self, piece + 1)
        return value + (x - start) * (slope + (onward - slope) * (x - start) / (2 * (end - start)))


class Prior(NamedTuple):
    """What the penalty takes for granted."""

    variances: Float[Array, " K"]  # of each piece's change of slope; typically 1 / K
    correlation: Float[Array, ""]  # between neighbouring changes, as in an autoregression
    jumps: Int[Array, " J"]  # the point that each follows; m for a jump that is not in use
    peak: Int[Array, ""]  # the knot near which a unimodal curve turns

    def _innovations(self) -> Float[Array, " K"]:
        """The standard deviation of what is new in each scaled change."""
        return jnp.where(indices(PIECES) > 0, jnp.sqrt(1 - self.correlation**2), 1)

    def whitened(self, changes: Float[Array, "P K"]) -> Float[Array, "P K"]:
        """From changes of slope to independent variables of variance one, along the last axis."""
        scaled = changes / jnp.sqrt(self.variances)
        return (scaled - self.correlation * shifted(scaled, 1)) / self._innovations()

    def mixed(self, columns: Float[Array, "K R"]) -> Float[Array, "K R"]:
        """From a column for each change of slope to one for each of those variables."""
        lag = indices(PIECES) - indices(PIECES)[:, None]
        decay = jnp.where(lag > 0, self.correlation ** jnp.maximum(lag, 1), lag == 0)
        matrix = self._innovations()[:, None] * decay * jnp.sqrt(self.variances)
        return jnp.matmul(matrix, columns, precision="highest")


class Smooth(NamedTuple):
    spline: Quadratics
    heights: Float[Array, " J"]
    converged: Bool[Array, ""]

    def steps(self, jumps: Int[Array, " J"], m: int) -> Float[Array, " m"]:
        """The jumps' part of the value at each point."""
        return sum(
            (
                jnp.where(indices(m) > jump, height, 0)
                for jump, height in zip(jumps, self.heights, strict=True)
            ),
            jnp.zeros(m, self.heights.dtype),
        )

    def at_points(self, layout: Layout, jumps: Int[Array, " J"]) -> Float[Array, " m"]:
        return self.spline(layout.x, layout.piece) + self.steps(jumps, len(layout.x))


def slope_integrals(knots: Float[Array, " K+1"], x: Float[Array, " R"]) -> Float[Array, "K+1 R"]:
    """What a unit slope at each knot adds to the value at x."""
    widths = jnp.diff(knots)[:, None]
    covered = jnp.clip((x - knots[:-1, None]) / widths, 0, 1)
    late = widths * covered**2 / 2
    return jnp.pad(widths * covered - late, [(0, 1), (0, 0)]) + jnp.pad(late, [(1, 0), (0, 0)])


def reduced(
    layout: Layout, y: Float[Array, " m"], jumps: Int[Array, " J"]
) -> tuple[System, Float[Array, ""]]:
    """A few rows with the same least squares as the points, and the squares that no spline removes.

    Between knots and jumps the curve is one quadratic. Its coefficients on the polynomials that are
    orthogonal there are all that the points can tell.
    """
    weights, knots, count = layout.weights, layout.knots, PIECES + len(jumps)
    label = sum((indices(len(y)) > jump for jump in jumps), layout.piece)
    first = count_below(label, indices(count))
    piece, widths = take(layout.piece, first), jnp.diff(knots)
    mass = add_by_label(weights, label, count)

    def mean(values: Array) -> Array:
        return divide(add_by_label(weights * values, label, count), mass)

    def spread(basis: Array) -> Array:
        squares = mean(basis**2)
        return jnp.where(squares > jnp.finfo(y.dtype).eps, squares, 0)

    def regress(values: Array, basis: Array, squares: Array) -> tuple[Array, Array]:
        slope = divide(mean(values * basis), squares)
        return slope, values - take(slope, label) * basis

    place = (layout.x - take(knots, layout.piece)) / take(widths, layout.piece)
    centre, level = mean(place), mean(y)
    linear = place - take(centre, label)
    variance = spread(linear)
    skew, square = regress(linear**2 - take(variance, label), linear, variance)
    bending = spread(square)
    tilt, left = regress(y - take(level, label), linear, variance)
    curve, left = regress(left, square, bending)

    width = take(widths, piece)
    early, late = (width * (indices(PIECES + 1)[:, None] == piece + k) for k in (0, 1))
    bend, slope = (late - early) / 2, early + centre * (late - early)
    value = slope_integrals(knots, take(knots, piece) + centre * width)
    slopes = jnp.hstack([value + variance * bend, slope + skew * bend, bend])
    steps = jnp.vstack([jnp.ones(count, bool), first > jumps[:, None]]).astype(y.dtype)
    steps = jnp.pad(steps, [(0, 0), (0, 2 * count)])
    system = System(
        jnp.vstack([steps, slopes]),
        jnp.concatenate([level, tilt, curve]),
        jnp.concatenate([mass, mass * variance, mass * bending]),
    )
    return system, jnp.sum(weights * left**2)


def rises(layout: Layout, jumps: Int[Array, " J"]) -> Float[Array, " P"]:
    """What each unknown adds to the last value, less the first."""
    in_use, knots = jumps < layout.count - 1, layout.knots
    return jnp.hstack([0, in_use, slope_integrals(knots, knots[-1:])[:, 0]], dtype=knots.dtype)


def levelled(system: System, rises: Float[Array, " P"]) -> System:
    """For a curve from which the line between its ends is taken out. That changes no bend."""
    line = system.columns[-PIECES - 1 :].sum(axis=0)
    return system._replace(columns=system.columns - rises[:, None] * line[None])


def in_changes(system: System, from_left: bool = True) -> System:
    """With the slopes as one at an end, and then each piece's change of slope."""
    others, slopes = system.columns[: -PIECES - 1], system.columns[-PIECES - 1 :]
    changes = jnp.matmul(
        _slopes_from_changes(from_left).T.astype(slopes.dtype), slopes, precision="highest"
    )
    return system._replace(columns=jnp.vstack([others, changes]))


def _slopes_from_changes(from_left: bool) -> np.ndarray:
    matrix = np.tri(PIECES + 1)
    if not from_left:
        matrix[:, 1:] -= 1
    return matrix


class PenalisedSpline(NamedTuple):
    """The least squares of one prior and one weight of the penalty."""

    layout: Layout
    prior: Prior
    system: System

    @classmethod
    def of(cls, layout: Layout, rows: System, prior: Prior, penalty: Array) -> Self:
        """`rows` are from `reduced`."""
        changes = np.diff(np.eye(len(rows.columns))[:, -PIECES - 1 :], axis=1)
        columns, ones = (
            prior.whitened(jnp.asarray(changes, penalty.dtype)),
            jnp.ones(PIECES, penalty.dtype),
        )
        return cls(layout, prior, rows.stacked(System(columns, 0 * ones, penalty * ones)))

    def with_peak(self) -> Self:
        """With the peak at that of the nearest unimodal curve to the fit that has no constraint."""
        layout, jumps = self.layout, self.prior.jumps
        free = self._smooth(swept(self.system, jnp.ones(len(self.system.columns), bool))[0], True)
        after, at_points = count_below(layout.x, layout.knots), free.steps(jumps, len(layout.x))
        (start, low), (end, high) = (take((layout.x, at_points), after - k) for k in (1, 0))
        steps = low + (high - low) * divide(layout.knots - start, end - start)
        values, unbounded = free.spline.values + steps, jnp.array([-jnp.inf, jnp.inf], steps.dtype)
        nearest = unimodal_values(values, jnp.ones_like(values), jnp.int32(len(values)), unbounded)
        return self._replace(prior=self.prior._replace(peak=jnp.argmax(nearest).astype(jnp.int32)))

    def roughly(self, constraint: Constraint) -> Smooth:
        """The fit with no bounds and no derivative."""
        signs, allowed = self._signs(constraint)
        support = find_support(self._posed(constraint), signs, allowed)
        return self._restored(constraint, support.unknowns, support.found)

    def solve(self, constraint: Constraint, bounds: Float[Array, " 2"]) -> Smooth:
        """The fit. Clipping it to the bounds is left to the caller, and keeps the constraint."""
        signs, allowed = self._signs(constraint)

        def solved(problem: PenalisedSpline) -> Smooth:
            system = problem._posed(constraint)
            free, _, found = find_support(system, signs, allowed)
            return self._restored(constraint, with_signs(swept(system, free)[0], signs), found)

        if not constraint.capped:
            return solved(self)
        # A convex curve is highest at an end. A curve that bends has no jumps.
        knots = self.layout.knots
        ends = jnp.vstack([jnp.ones(2, knots.dtype), slope_integrals(knots, knots[::PIECES])])

        def refit(pins: Array, targets: Array, _: Smooth) -> tuple[Array, Smooth]:
            fit = solved(self._replace(system=self.system.stacked(System(ends, targets, pins))))
            return fit.spline.values[::PIECES], fit

        cap = jnp.where(np.array([-1, 1]) == constraint.bend, bounds, -constraint.bend * jnp.inf)
        blank = self._smooth(jnp.zeros(len(signs), knots.dtype), True)
        fit, found = within_bounds(refit, blank, jnp.ones(2, bool), cap)
        return fit._replace(converged=fit.converged & found)

    def _posed(self, constraint: Constraint) -> System:
        if constraint.cyclic:
            return levelled(self.system, rises(self.layout, self.prior.jumps))
        if not constraint.bend:
            return self.system
        return in_changes(self.system, constraint.trend != -constraint.bend)

    def _restored(self, constraint: Constraint, unknowns: Array, converged: Array) -> Smooth:
        if constraint.bend:
            matrix = _slopes_from_changes(constraint.trend != -constraint.bend).astype(
                unknowns.dtype
            )
            unknowns = unknowns.at[1:].set(jnp.sum(matrix * unknowns[1:], axis=1))
        if constraint.cyclic:
            rise = jnp.sum(rises(self.layout, self.prior.jumps) * unknowns)
            unknowns = unknowns.at[-PIECES - 1 :].add(-rise)
        return self._smooth(unknowns, converged)

    def _smooth(self, unknowns: Float[Array, " P"], converged: Array | bool) -> Smooth:
        knots, heights, slopes = (
            self.layout.knots,
            unknowns[1 : -PIECES - 1],
            unknowns[-PIECES - 1 :],
        )
        values = unknowns[0] + jnp.sum(slope_integrals(knots, knots) * slopes[:, None], axis=0)
        return Smooth(Quadratics(knots, values, slopes), heights, jnp.asarray(converged))

    def _signs(self, constraint: Constraint) -> tuple[Float[Array, " P"], Bool[Array, " P"]]:
        """Each unknown's sign, and whether it may be other than zero."""
        (*_, jumps, peak), x, knots = self.prior, self.layout.x, self.layout.knots
        in_use, free = jumps < self.layout.count - 1, jnp.ones(PIECES + 1, bool)
        heights = jnp.full(len(jumps), constraint.trend)
        slopes = (
            jnp.full(PIECES + 1, constraint.bend or constraint.trend).at[0].set(constraint.trend)
        )
        if constraint.cyclic:
            # The two end slopes are equal, and levelling gives them their value.
            free = indices(PIECES + 1) % PIECES > 0
        if constraint.peak:
            start, end = take(x, jumps), take(x, jumps + 1)
            before, top, after = take(knots, peak + np.arange(-1, 2, dtype=np.int32))
            heights, slopes = jnp.where(end <= top, 1, -1), jnp.sign(peak - indices(PIECES + 1))
            in_use &= (end <= top) | (start >= top)
            # The slope at the peak's knot may have either sign, unless a jump is beside it.
            free = (slopes != 0) | ~jnp.any(in_use & (end > before) & (start < after))
        signs = jnp.concatenate([jnp.zeros(1), heights, slopes], dtype=x.dtype)
        return signs, jnp.concatenate([jnp.ones(1, bool), in_use, free])
