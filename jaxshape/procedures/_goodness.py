"""How well a finished fit follows its own rows. That takes one prediction at each of them."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxshape._base.floats import divide, times_two_to
from jaxshape._base.mapping import over_folds
from jaxshape._base.sums import row_total, total
from jaxshape._compile.dispatch import either
from jaxshape._compile.scalar import stored
from jaxshape._compile.staging import minor_stage
from jaxshape._compile.tracing import Numbers
from jaxshape._io.status import failed
from jaxshape.losses._loss import Likelihood, weighted_losses
from jaxshape.losses._objective import Objective
from jaxshape.losses._overdispersed_counts import OverdispersedCounts
from jaxshape.losses._squared import Squared
from jaxshape.procedures._standard import Standard
from jaxshape.results._fit import Fit
from jaxshape.results._prediction import bare
from jaxshape.results._record import Goodness
from jaxshape.shapes._linear import Linear
from jaxshape.shapes._univariate import OnPoints
from jaxshape.shapes.additive._additive import terms_of


def with_goodness(fit: Fit, rows: Standard, mass: Numbers | None, *, projected: bool) -> Fit:
    """The fit with its `Goodness`, if its loss has a deviance.

    `mass` is as in `Sample`, and `projected` is the procedure's `projects_sorted_rows`.

    A projection at a given L is left as it is, since this would take a good share of its time.
    So is a fit with instruments, which does not aim to follow y.
    """
    if not isinstance(fit._loss, Squared | Likelihood) or fit._strength is not None:
        return fit
    if fit.selection is None:
        terms = terms_of(fit.shape, rows.x[0].size)
        if not all(isinstance(term, Linear) for term in terms):
            return fit
        fit = dataclasses.replace(fit, _freedom=jnp.ones(len(terms), rows.y.dtype))
    given = lax.stop_gradient((bare(fit), fit._freedom, rows, mass))
    measured = _at_own_rows if projected and isinstance(fit.shape, OnPoints) else _anywhere
    return dataclasses.replace(fit, _goodness=measured(*given))


def _terms_at_rows(
    fit: Fit, rows: Standard, projected: bool
) -> tuple[Float[Array, "terms n"], Float[Array, " n"]]:
    """The terms and the predictor, in the units of the rows. Any other curve is one term."""
    shift, power = fit._y_unit.origin - rows.y_unit.origin, rows.y_unit.exponent
    if hasattr(fit._curves, "components"):
        terms = over_folds(lambda curve: curve.components(fit.shape, rows.x), fit._curves)
        constant = fit._curves.intercept.mean()
    else:
        at = fit.shape.at_own_rows if projected else fit.shape.evaluate  # type: ignore[attr-defined]
        terms = over_folds(lambda curve: at(curve, rows.x)[None], fit._curves)
        constant = jnp.zeros_like(shift)
    terms, constant = (
        times_two_to(a, fit._y_unit.exponent - power) for a in (terms.mean(axis=0), constant)
    )
    found = terms, times_two_to(shift, -power) + constant + row_total(terms)
    # A CPU would predict again inside each of the sums that follow.
    return either(stored, lambda arrays: arrays, found)


def _measured(
    fit: Fit, freedom: Array | None, rows: Standard, mass: Array | None, projected: bool = False
) -> Goodness:
    (terms, predictor), y, loss = _terms_at_rows(fit, rows, projected), rows.y, fit._loss
    if isinstance(rows.loss, OverdispersedCounts):
        loss = rows.loss.with_theta(loss.theta).loss  # type: ignore[attr-defined]
    shares, count = rows.weights / total(rows.weights), rows.count.astype(y.dtype)
    constant, perfect = loss.link(total(shares * y)), jnp.zeros((), y.dtype)
    if isinstance(rows.loss, Objective):
        predictor, constant = (jnp.clip(a, *rows.loss.limits) for a in (predictor, constant))
        own = loss.link(y)
        # At an end of its domain, y is fitted perfectly by an infinite predictor.
        perfect = total(weighted_losses(loss, y, own, shares * jnp.isfinite(own)))
    fitted, null = (
        total(weighted_losses(loss, y, a, shares)) - perfect for a in (predictor, constant)
    )

    # Under squared error only the ratios of the weights count, so their mean is taken to be one.
    slope, curvature = predictor - y, jnp.ones_like(y)
    if isinstance(loss, Likelihood):
        slope, curvature = loss.derivatives(y, predictor)[0], loss._information(predictor)
    weights = shares * (count if mass is None else mass)
    spare = count - (0 if freedom is None else 1 + freedom.sum())
    dispersion = total(weights * divide(slope**2, curvature)) / jnp.where(spare > 0, spare, jnp.nan)
    least = jnp.zeros_like(dispersion)
    if isinstance(rows.loss, Objective):
        least = rows.loss.dispersions[0] * total(weights) / total(rows.weights)
        # A row that holds one kind of outcome says nothing of how its trials vary.
        dispersion = jnp.where(jnp.isfinite(loss.domain[1]) & (perfect == 0), jnp.nan, dispersion)

    information = weights * curvature
    means = jax.vmap(total)(information * terms) / total(information)
    squares = jax.vmap(total)(information * (terms - means[:, None]) ** 2)
    goodness = Goodness(
        explained=1 - fitted / jnp.where(null > 0, null, jnp.nan),
        noise=times_two_to(jnp.sqrt(dispersion), rows.y_unit.exponent),
        spans=times_two_to(jnp.ptp(terms, axis=1), rows.y_unit.exponent),
        signals=squares / jnp.where(least > 0, jnp.fmax(dispersion, least), dispersion),
    )
    return jax.tree.map(lambda a: jnp.where(failed(fit.status), jnp.nan, a), goodness)


_anywhere = minor_stage(_measured)


@minor_stage
def _at_own_rows(fit: Fit, freedom: Array | None, rows: Standard, mass: Array | None) -> Goodness:
    return _measured(fit, freedom, rows, mass, projected=True)
