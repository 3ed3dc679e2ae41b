"""What keeps a chosen L from giving an absurd fit. A sound choice passes through unchanged.

- A search that loses to L = 0 or to the linear fit, on its own held-out rows, gives way to it.
- An L at which the fit swings far beyond the range of y gives way to a milder candidate.
- A curve of one column is restrained in the gaps between its points, as in `_solvers/gaps.py`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxshape._base.scans import indices, maxima, positions, select, take
from jaxshape._base.sums import total
from jaxshape._compile.dispatch import with_derivative_of
from jaxshape._compile.staging import stage
from jaxshape._io.status import Status
from jaxshape.losses._squared import Squared
from jaxshape.procedures._line import Line
from jaxshape.results._record import loss_of
from jaxshape.selection._mean import Mean
from jaxshape.selection._median_of_means import MedianOfMeans
from jaxshape.selection._selector import Selector
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes._coordinate_monotone import CoordinateMonotone
from jaxshape.shapes._k_monotone import Convex, KMonotone
from jaxshape.shapes._linear import Linear
from jaxshape.shapes._monotone import Monotone
from jaxshape.shapes._multi_convex import MultiConvex
from jaxshape.shapes.additive._additive import Additive, takes_missing, terms_of
from jaxshape.shapes.constrained._shape import Constrained
from jaxshape.shapes.protocols._designs import Adaptive
from jaxshape.shapes.protocols._landscape import (
    Choice,
    Trial,
    rounding_share,
    scored_losses,
    scored_weights,
)
from jaxshape.shapes.protocols._shape import Rows, Shape, Solution, fits_as
from jaxshape.shapes.protocols._vector_L import L_shape, entries_of, fit_known
from jaxshape.shapes.under_loss._curve import Optimum

# How far a fit may go beyond the data, as a share of the range of y. A caller who states a split
# or asks for the paper's estimator gets the fit as it is unless that is far off.
NEAR, FAR, ABSURD = 0.05, 0.25, 1.0
_MOST_RETREATS = 6


class Safeguards(NamedTuple):
    """Which of them act. By default none does."""

    leeway: float | None = None  # how far the curve may swing in a gap, if that is limited
    retreat: float | None = None  # how far a fit may swing before its L gives way to a milder one
    rivals: bool = False  # whether the choice must beat L = 0 and the linear fit

    @classmethod
    def suited_to(cls, shape: Shape, select: Selector, columns: int, *, stated: bool) -> Self:
        """Those of a call, which are fewer if it has `stated` its split."""
        if not isinstance(loss_of(shape), Squared):
            return cls()
        # A stated split keeps a curve's L unless the fit is absurd, as its gaps can be mended
        # without changing it. A selector of the user's own has the last word.
        limit = ABSURD if stated and is_sum_of_curves(shape) else FAR
        retreat = limit if type(select) in (Mean, MedianOfMeans) else None
        rivals = select == Mean() and (not stated or len(entries_of(shape, columns)) > 1)
        return cls(FAR if stated else NEAR, retreat, rivals)


def loosened(shape: Shape, columns: int, L: Array, slack: float) -> Array:
    """L, moved by this share of its size to trade bias for variance.

    A bound is raised and a penalty lowered. A factor is not shrunk at all.
    """
    bound = np.reshape([entry.role == "bound" for entry in entries_of(shape, columns)], L.shape)
    factor = [isinstance(term, Categorical) for term in terms_of(shape, columns)]
    looser = jnp.where(bound, L + slack * jnp.abs(L), L / (1 + slack))
    return jnp.where(np.reshape(factor, L.shape), 0, looser) if any(factor) else looser


def is_sum_of_curves(shape: Shape) -> bool:
    """Whether this is a built-in shape of one column or a subclass of one, or a sum of those."""
    kinds = Monotone, Convex, KMonotone, Constrained, Categorical, Linear
    curves = all(isinstance(term, kinds) and term.order is not None for term in terms_of(shape, 1))
    return curves and (fits_as(shape, Additive) or not isinstance(shape, Additive))


def holds_lines(shape: Shape) -> bool:
    """Whether the linear fit is known to be among the shape's own."""
    bounded = all(fits_as(term, Monotone, Convex, KMonotone) for term in terms_of(shape, 1))
    curves = is_sum_of_curves(shape) and bounded and not takes_missing(shape)
    return curves or fits_as(shape, CoordinateMonotone, MultiConvex)


@stage
def solved(
    shape: Shape, design: PyTree, y: Array, weights: Array, L: Array, direction: Array
) -> Solution:
    """`shape.solve`, which an eager call compiles once for all of its uses."""
    curve, status = shape.solve(design, y, weights, L, direction)
    return Solution(curve, jnp.asarray(status, jnp.int32))


class Rival(NamedTuple):
    """A simple fit, as the projection of some responses."""

    y: Float[Array, " n"]
    L: Float[Array, "*L"]
    direction: Int[Array, "*L"]


def linear_rival(shape: Shape, rows: Rows, weights: Array) -> Rival:
    """The least-squares plane through the rows with these weights, at an L whose class holds it."""
    x = rows.x.reshape(len(weights), -1).T
    line, entries = Line.of(x, weights), entries_of(shape, len(x))
    slopes = line.slopes(rows.y)[: len(entries)]
    first, free, bounds_slope = np.array(
        [(e.directions[0], len(e.directions) > 1, e.order == 1) for e in entries], np.int32
    ).T
    direction = jnp.where((free * bounds_slope > 0) & (slopes < 0), -1, first).astype(jnp.int32)
    L, form = jnp.where(bounds_slope > 0, -direction * slopes, 0), L_shape(shape, len(x))
    return Rival(rows.y - line.residual(rows.y), L.reshape(form), direction.reshape(form))


def against_rivals(
    shape: Shape, rows: Rows, trial: Trial, choice: Choice, known: Array | None, *, linear: bool
) -> tuple[Choice, Bool[Array, ""]]:
    """The choice, or a simpler one of less held-out loss; and whether that is the linear fit.

    A search of one L has tried zero already. One of a vector L may have stopped short of it.
    Entries that are `known` keep their values.
    """
    shape, rows, trial = lax.stop_gradient((shape, rows, trial))
    zero = choice.L.size > 1
    if not (zero or linear):
        return choice, jnp.array(False)

    def score_fold(fold: tuple[Array, Array]) -> tuple[Array, Rival]:
        (train, test), design, rivals = fold, trial.design, []
        if isinstance(shape, Adaptive):
            design = shape.retrain(design, rows.y, train, rows.weights > 0)
        if zero:
            L = jnp.zeros_like(choice.L) if known is None else jnp.nan_to_num(known)
            rivals.append(_plain_rival(shape, design, rows, train, L))
        if linear:
            rivals.append(linear_rival(shape, rows, train))

        def score(rival: Rival) -> Array:
            curve, status = solved(shape, design, rival.y, train, rival.L, rival.direction)
            losses = scored_losses(trial, rows.y, shape.evaluate(curve, rows.x), test)
            return jnp.where(status == Status.OK, total(losses), jnp.inf)

        stacked = Rival(*map(jnp.stack, zip(*rivals, strict=True)))
        return lax.map(score, stacked), stacked._replace(y=None)  # type: ignore[arg-type]

    losses, rivals = lax.map(score_fold, (trial.train, trial.test))
    losses = losses.sum(axis=0) / total(scored_weights(trial, trial.test))
    losses = jnp.where(jnp.isnan(losses), jnp.inf, losses)
    best = jnp.argmin(losses)
    # A difference that rounding could make must not decide.
    floor = jnp.finfo(losses.dtype).eps ** 1.5
    wins = losses[best] + floor < (1 - rounding_share(losses.dtype)) * choice.loss
    rival = choice._replace(
        L=rivals.L[0, best], direction=rivals.direction[0, best], loss=losses[best]
    )
    return select(wins, rival, choice), wins & linear & (best == len(losses) - 1)


def _plain_rival(shape: Shape, design: PyTree, rows: Rows, train: Array, L: Array) -> Rival:
    trained = dataclasses.replace(rows, weights=train)
    return Rival(rows.y, L, fit_known(shape, design, trained, L[None])[1][0])


class _Retreat(NamedTuple):
    attempts: Int[Array, ""]
    trying: Float[Array, "*L"]
    calmest: Float[Array, "*L"]
    excess: Float[Array, ""]  # how far the fit at that L leaves the range of y
    going: Bool[Array, ""]


def calm_L(
    shape: Shape,
    rows: Rows,
    choice: Choice,
    solve: Callable[[Array], Solution],
    leeway: float,
    limit: float,
) -> Float[Array, "*L"]:
    """The chosen L, or else the first of some milder candidates whose fit stays near the data.

    If none does, it is the one that comes nearest.

    A negative L forces a slope or a bend, which can carry a fit far from rows that took no part in
    the choice. A large one swings in the gaps, unless the curve is of a kind that is restrained.
    """
    rows, choice = lax.stop_gradient((rows, choice))
    in_gaps = not is_sum_of_curves(shape)
    entries = entries_of(shape, rows.x[0].size)
    bounds = np.reshape([entry.role == "bound" for entry in entries], choice.L.shape)
    points = _with_probes(rows) if in_gaps else rows.x
    high, minus_low = maxima(rows.y, -rows.y)
    margin = limit * (high + minus_low) + jnp.sqrt(jnp.finfo(high.dtype).eps)

    def suspect(L: Array) -> Array:
        return (L != 0) & bounds if in_gaps else L < 0

    def milder(L: Array, last: Array) -> Array:
        """The best candidate between zero and a quarter of L, or else the one nearest to zero."""
        Ls = choice.candidates
        allowed = (Ls >= 0) & (Ls <= L[..., None] / 4) & ~last
        best = jnp.argmin(jnp.where(allowed, choice.scores, jnp.inf), axis=-1)
        index = jnp.where(allowed.any(axis=-1), best, jnp.argmin(jnp.abs(Ls), axis=-1))
        return jnp.where(suspect(L), jnp.take_along_axis(Ls, index[..., None], -1)[..., 0], L)

    def attempt(state: _Retreat) -> _Retreat:
        curve = restrain(lax.stop_gradient(solve(state.trying).curve), rows, leeway)
        curve = curve.curve if isinstance(curve, Optimum) else curve
        # The loop seldom runs, so XLA must not hoist the search for the points out of it.
        values = shape.evaluate(*lax.optimization_barrier((curve, points)))
        excess = jnp.maximum(values - high, -values - minus_low).max()
        following = milder(state.trying, state.attempts + 1 == _MOST_RETREATS)
        going = (
            (excess > margin)
            & jnp.any(following != state.trying)
            & (state.attempts < _MOST_RETREATS)
        )
        calmest = select(excess < state.excess, (state.trying, excess), state[2:4])
        return _Retreat(state.attempts + 1, following, *calmest, going)

    start = _Retreat(jnp.int32(0), choice.L, choice.L, margin + jnp.inf, suspect(choice.L).any())
    return lax.while_loop(lambda state: state.going, attempt, start).calmest


def _with_probes(rows: Rows) -> Float[Array, "m *d"]:
    """The rows, and some points on the way from each to the next and to a distant one."""
    used, count = positions(rows.weights > 0)
    ranks = indices(len(used))
    own, near, far = (take(rows.x, take(used, (ranks + by) % count)) for by in (0, 1, count // 2))
    between = (own + step / 8 * (near - own) for step in range(1, 8))
    return jnp.concatenate([own, *between, (own + far) / 2])


def restrain(curve: PyTree, rows: Rows, leeway: float) -> PyTree:
    """The curve, kept in each gap within this share of the range of y, if it offers that."""
    if not hasattr(curve, "restrained"):
        return curve
    return curve.restrained(leeway * _range_of(rows.y))


_range_of = with_derivative_of(jnp.ptp, lambda y: sum(maxima(y, -y)))
