"""`Auto` under another loss: the mean of its own fit, by local scoring, and of the penalised one.

Local scoring judges the noise from the rows and smooths a quantile's corner. So the penalised fit
stands alone where no column has enough distinct values for that, as with a few doses of many
trials, or where a quantile's y has an atom.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxshape._base.floats import divide, times_two_to
from jaxshape._base.scans import select
from jaxshape._compile.staging import minor_stage
from jaxshape._io.status import failed, worst
from jaxshape._solvers.constrained.penalised_spline import PIECES
from jaxshape.procedures._procedure import Procedure, procedure
from jaxshape.procedures._standard import Standard
from jaxshape.procedures.auto._auto import Mixture, heaviest
from jaxshape.procedures.auto._family import MEMBERS
from jaxshape.procedures.other_losses._atoms import atoms_of
from jaxshape.procedures.penalised._penalised import Penalised
from jaxshape.results._fit import Fit
from jaxshape.shapes.additive._additive import Additive
from jaxshape.shapes.protocols._shape import Shape


@procedure
class Blended(Procedure):
    scored: Procedure  # it fits an `Auto` that has order 1

    def arranged(self, rows: Standard) -> Standard:
        return self.scored.arranged(rows)

    def fit(self, rows: Standard, shape: Shape) -> Fit:
        as_sum = rows.for_another(Additive())
        return _mixed(rows, self.scored.fit(rows, shape), Penalised().fit(as_sum, Additive()))


@minor_stage
def _mixed(rows: Standard, own: Fit, other: Fit) -> Fit:
    """The mean is in the units of the penalised fit, and has the form of `Auto`'s own."""
    curve, plain = jax.tree.map(lambda a: a[0], (own._curves, other._curves))
    x, unit, atoms = curve.terms.x, other._y_unit, atoms_of(rows)
    alone = jnp.sum(x[:, 1:] > x[:, :-1], axis=1).max() < PIECES
    alone |= False if atoms is None else atoms.are_present

    def mean(mine: Array, theirs: Array) -> Array:
        return jnp.where(alone, theirs, (mine + theirs) / 2)

    shift = times_two_to(own._y_unit.origin - unit.origin, -unit.exponent)
    values, intercept = (
        times_two_to(a, own._y_unit.exponent - unit.exponent)
        for a in (curve.terms.values, curve.intercept)
    )
    terms = curve.terms._replace(values=mean(values, plain.components(other.shape, x.T)))
    L, direction = (a.reshape(own.L.shape) for a in (other.L, other.direction))
    mixture = _joined(curve.mixture, L, direction, jnp.where(alone, 1, 0.5).astype(L.dtype))
    curve = curve._replace(
        intercept=mean(shift + intercept, plain.intercept), terms=terms, mixture=mixture
    )
    L, direction = heaviest(mixture)
    status = worst(other.status, jnp.where(alone, 0, own.status))
    assert own.selection is not None
    assert other.selection is not None
    selection = dataclasses.replace(
        own.selection, loss=mean(own.selection.loss, other.selection.loss)
    )
    return dataclasses.replace(
        own,
        L=jnp.where(failed(status), jnp.nan, L),
        direction=direction,
        status=status,
        selection=selection,
        _curves=jax.tree.map(lambda a: a[None], curve),
        _y_unit=unit,
        _limits=other._limits if own._limits is None else select(alone, other._limits, own._limits),
    )


def _joined(mixture: Mixture, L: Array, direction: Array, share: Array) -> Mixture:
    """The penalised fit joins the last member of order 1 in its direction, as a smooth fit does."""
    last = jnp.arange(mixture.L.shape[-1]) % MEMBERS == MEMBERS - 1
    place = jnp.broadcast_to(last, mixture.L.shape) & (mixture.order == 1)
    added = jnp.where(place & (mixture.direction == direction[..., None]), share, 0)
    weight = (1 - share) * mixture.weight + added
    moved = mixture.L + divide(added, weight) * (L[..., None] - mixture.L)
    return mixture._replace(L=moved, weight=weight)
