"""The first step of inference: a fit that finds each curve's jumps, and how smooth it is.

It is the penalised procedure's own, with a spline that has no constraint for every curve. Under
another loss it also gives the working least squares, on which all the later steps rest.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxshape._base.floats import divide
from jaxshape._base.sums import total
from jaxshape._compile.staging import minor_stage
from jaxshape._solvers.constrained.constraint import Constraint
from jaxshape._solvers.constrained.penalised_spline import Prior
from jaxshape._solvers.marginal_likelihood import Noise
from jaxshape.inference._groups import GroupBlock
from jaxshape.inference._plan import JUMPS, LOOSER, WIDEST, Plan
from jaxshape.inference._surfaces import SurfaceBlock
from jaxshape.inputs._instruments import Instruments
from jaxshape.losses._objective import Objective
from jaxshape.losses._squared import Squared
from jaxshape.procedures._standard import Standard
from jaxshape.procedures.other_losses._fisher_scoring import Round, within_limits
from jaxshape.procedures.penalised._cluster_noise import variance_of_waves
from jaxshape.procedures.penalised._instrumented import instrumented, slow_prior
from jaxshape.procedures.penalised._onto_cones import with_stand_ins
from jaxshape.procedures.penalised._penalised import fit_loss, fit_squares, unless_bad
from jaxshape.procedures.penalised._terms import Sum
from jaxshape.shapes._by import By
from jaxshape.shapes.additive._additive import as_terms
from jaxshape.shapes.additive._terms import Groups, Terms
from jaxshape.shapes.protocols._shape import Shape

# With instruments, a curve's slope is taken to wander over its range by at least so many standard
# deviations of y. It is the least that gave the stated coverage on the development curves.
_UNSEEN_BEND = 25
# A jump that is not there costs an interval a little width, and one that is missed costs it its
# level. So the pilot takes one jump on this much less deviance than a fit does.
_CREDIT = 4.5
# A curve with no constraint gets more jumps in `_sharpening`, and so is `_loosened` only this much.
_IF_FREE = 1.2, 0.17


class Expansion(NamedTuple):
    """Of counts or trials, at the predictor where the least squares stands in for their loss."""

    residual: Float[Array, " n"]
    skew: Float[Array, " n"]  # the slope in the predictor of the logarithm of a row's information


class Pilot(NamedTuple):
    """A least squares in standard units, and what a first fit of it has learnt."""

    x: Float[Array, "width n"]
    y: Float[Array, " n"]
    weights: Float[Array, " n"]
    noise: Noise
    clusters: Int[Array, " n"] | None
    # The variance that a row of weight one seems to have, given the clusters; or else zero.
    cluster_variance: Float[Array, ""]
    predictor: Float[Array, " n"]
    freedom: Float[Array, " d"]
    priors: Prior | None  # for each curve, as are the bandwidths
    bandwidths: Float[Array, " curves"] | None
    pairs: dict[int, GroupBlock | SurfaceBlock]
    status: Int[Array, ""]
    expansion: Expansion | None
    instruments: Float[Array, "n K"] | None = None  # as the basis of a `FirstStage`

    @classmethod
    def of(cls, plan: Plan, rows: Standard, shape: Shape, clusters: Any) -> Self:
        """`shape` is `plan.for_the_pilot`."""
        terms = as_terms(shape, rows.for_shape())
        terms = with_stand_ins(terms, clustered=clusters is not None, credit=_CREDIT)
        x, zero = rows.x.reshape(len(rows.y), -1).T, jnp.zeros((), rows.y.dtype)
        state, noise, together, expansion = None, Noise().of_mean(zero + 1), zero, None
        if isinstance(rows.loss, Objective):
            state, last = fit_loss(rows, shape, terms, None, None)
            last = within_limits(rows, last)
            expansion = _expansion(last) if plan.is_likelihood else None
            rows = rows._replace(y=last.responses, weights=last.weights, loss=Squared())
            noise = last.noise
        is_noisier = clusters is not None and bool(len(plan.curves) or plan.pairs)
        if is_noisier:
            together = variance_of_waves(shape, rows, clusters)
        if state is None or is_noisier:
            state = fit_squares(rows, shape, terms, None, Noise(jnp.maximum(noise.least, together)))
        data = x, rows.y, rows.weights, noise, clusters, together
        tuning, shares = _tuning(plan, terms.groups, state), rows.weights / total(rows.weights)
        pairs = {j: _block(plan.terms[j], *_of_term(terms, state, j), shares) for j in plan.pairs}
        return cls(
            *data, state.predictor, state.freedom, *tuning, pairs, state.fit.status, expansion
        )

    @classmethod
    def with_instruments(
        cls, plan: Plan, rows: Standard, shape: Shape, clusters: Any, instruments: Instruments
    ) -> Self:
        """A curve that looks straight may bend in ways that the instruments cannot show."""
        terms = as_terms(shape, rows.for_shape())
        found = instrumented(terms, rows.y, rows.weights, instruments, clusters)
        x, zero, curves = terms.groups.join(terms.x), 0 * found.noise, plan.curves
        prior = slow_prior(zero.dtype)._replace(
            correlation=zero, jumps=jnp.full(JUMPS, len(rows.y), jnp.int32)
        )
        priors = jax.tree.map(lambda a: jnp.broadcast_to(a, (len(curves), *a.shape)), prior)
        shares, predictor = rows.weights / total(rows.weights), found.values.sum(axis=0)
        spreads = (total(shares * (a - total(shares * a)) ** 2) for a in (rows.y, predictor))
        allowed = _UNSEEN_BEND**2 * (jnp.maximum(*spreads) + found.noise)
        bandwidths = jnp.minimum(found.bandwidths, LOOSER * (found.noise / allowed) ** 0.25)
        each, widths = (priors, _loosened(bandwidths[curves])) if len(curves) else (None, None)
        data = x, rows.y, rows.weights, Noise().of_mean(zero + 1), clusters, zero
        status = unless_bad(rows, found.status)
        return cls(
            *data, predictor, found.freedom, each, widths, {}, status, None, found.first.basis
        )


def _loosened(bandwidths: Array, looser: float = LOOSER, widest: float = WIDEST) -> Array:
    return jnp.minimum(bandwidths / looser, widest)


@minor_stage
def _expansion(last: Round) -> Expansion:
    loss: Any = last.scoring.objective.loss
    at = last.predictor
    information, slope = jax.jvp(loss._information, (at,), (jnp.ones_like(at),))
    return Expansion(last.responses - at, divide(slope, information))


def _of_term(terms: Terms, state: Sum, j: int) -> Any:
    """Its design, and what its stand-in has learnt."""
    group = next(k for k, own in enumerate(terms.groups.columns) if j in own)
    slot = terms.groups.columns[group].index(j)
    return jax.tree.map(lambda a: a[slot], (terms.designs[group], state.fit.curves[group]))


@minor_stage
@jax.default_matmul_precision("highest")
def _block(term: Shape, design: Any, learnt: Any, shares: Array) -> GroupBlock | SurfaceBlock:
    if isinstance(term, By):
        return GroupBlock.of(term, design, learnt)
    return SurfaceBlock.of(design, learnt, shares)


def _tuning(plan: Plan, groups: Groups, state: Sum) -> tuple[Prior | None, Array | None]:
    """The prior of each curve, and its bandwidth in the linear model."""
    found: list[Any] = []
    columns: list[int] = []
    for own, curves in zip(groups.columns, state.fit.curves, strict=True):
        if plan.is_curve(own[0]):
            curve, columns = curves.own if plan.takes_missing else curves, [*columns, *own]
            if plan.is_cyclic(own[0]):
                found.append((curve.cycle.tuning.prior, _loosened(state.choice.L[np.array(own)])))
            else:
                is_free = np.array([plan.constraint(j) == Constraint() for j in own])
                widths = (_loosened(curve.bandwidth, *how) for how in (_IF_FREE, ()))
                found.append((curve.prior, jnp.where(is_free, *widths)))
    if not found:
        return None, None
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[np.argsort(columns)], *found)
