"""The first step of a compiled estimator: find bad input, and move to standard units."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxshape._base.scans import indices, maxima, take
from jaxshape._base.units import Unit, Wide, standard_weights
from jaxshape._compile.staging import minor_stage, stage
from jaxshape._compile.tracing import Numbers
from jaxshape._io.status import Status, flag, worst
from jaxshape.inputs._data import Sample
from jaxshape.losses._loss import Loss
from jaxshape.losses._objective import Objective
from jaxshape.losses._scoring import Scoring
from jaxshape.losses._squared import Squared
from jaxshape.procedures._standard_loss import accepts, objective_of, sets_the_unit
from jaxshape.results._record import loss_of
from jaxshape.selection._row_order import at_random, by_rank
from jaxshape.selection._splits import Holdout
from jaxshape.shapes._by import By
from jaxshape.shapes._paired import partners
from jaxshape.shapes._with_missing import MISSING
from jaxshape.shapes.additive._additive import period_of, takes_missing, terms_of
from jaxshape.shapes.protocols._self_tuning import SelfTuning
from jaxshape.shapes.protocols._shape import Rows, Shape
from jaxshape.shapes.protocols._vector_L import L_shape, entries_of


class Standard(NamedTuple):
    """Finite rows. Those of a bad sample are zeros, on which every loop ends at once."""

    x: Float[Array, "n *d"]
    y: Float[Array, " n"]
    weights: Float[Array, " n"]
    used: Bool[Array, " n"]
    count: Int[Array, ""]  # type: ignore[assignment]
    last_used: Int[Array, ""]
    x_unit: Unit
    y_unit: Unit
    exponent: Int[Array, "*L"]  # L in the user's units is L here, times two to this power
    status: Int[Array, ""]
    loss: Loss  # an `Objective`, unless it is the shape's own
    columns: Numbers | None  # as in `Sample`
    scoring: Scoring | None = None  # if y is a working response, and rows are held out
    order: Int[Array, " n"] | None = None  # where each row stood, if they have been moved

    @classmethod
    def of(cls, sample: Sample, shape: Shape) -> Self:
        loss = loss_of(shape) if sample.loss is None else sample.loss
        weights, valid = jnp.ones_like(sample.y.rounded), jnp.array(True)
        if sample.weights is not None:
            weights, valid = standard_weights(jnp.asarray(sample.weights))
        used = weights > 0
        counted, missing = used, None
        if takes_missing(shape):
            missing = jnp.isnan(sample.x.rounded)
            present = used.reshape(-1, *(1,) * (missing.ndim - 1)) & ~missing
            counted = present | (missing & ~present.any(axis=0))
            sample = sample._replace(x=jax.tree.map(lambda a: jnp.where(missing, 0, a), sample.x))
        finite_x = jnp.isfinite(sample.x.rounded).reshape(len(used), -1).all(axis=1)
        bad = used & ~(finite_x & jnp.isfinite(sample.y.rounded))
        any_bad, last_used = maxima(bad, jnp.where(used, indices(len(used)), 0))
        finite = ~any_bad
        ordinary = sets_the_unit(loss, sample.y.rounded, weights)
        x_unit, y_unit = _units(shape, loss, sample, counted, ordinary)

        def clean(values: Array) -> Array:
            # Weightless rows copy a real one, so they cannot widen a range.
            kept = jnp.where(used.reshape(-1, *(1,) * (values.ndim - 1)), values, values[last_used])
            return jnp.where(finite, kept, 0)

        x = x_unit.standardise(sample.x)
        x, y = (
            clean(x if missing is None else jnp.where(missing, MISSING, x)),
            clean(y_unit.standardise(sample.y)),
        )
        status = worst(flag(~valid, Status.BAD_WEIGHTS), flag(~finite, Status.NOT_FINITE))
        if sample.loss is not None:
            accepted = accepts(loss, sample.y.rounded, used)
            status = worst(status, flag(~accepted, Status.OUT_OF_RANGE))
            y = jnp.where(accepted & finite, y, np.clip(not loss._takes_ends, *loss.domain).item())
            loss = objective_of(loss, x, y, weights, y_unit.exponent, sample.mass)
        return cls(
            x,
            y,
            weights,
            used,
            used.sum(dtype=jnp.int32),
            last_used,
            x_unit,
            y_unit,
            _exponent_of_L(shape, x_unit, y_unit),
            status,
            loss,
            sample.columns,
        )

    @property
    def are_too_few(self) -> Bool[Array, ""]:
        """Whether they are too few to choose L from."""
        return self.count < Holdout().least_rows

    def by_rank(self) -> "Standard":
        """The same rows, sorted. Those of a lone column are then in the order of an `Axis`."""
        return _moved(self, by_rank(self.x, self.y, self.weights))

    def at_random(self, key: PRNGKeyArray) -> "Standard":
        """The same rows, in a random order that does not depend on the one that they had."""
        return _moved(self, at_random(key, self.x, self.y, self.weights))

    def with_responses(
        self, shape: Shape, y: Array, weights: Array, scoring: Scoring | None
    ) -> Self:
        """The least squares of other responses, which are in these units, in units of its own."""
        own = Unit.of(Wide(y, None), self.used)
        y_unit = Unit(self.y_unit.restore(own.origin), self.y_unit.exponent + own.exponent)
        return self._replace(
            y=own.standardise(Wide(y, None)),
            weights=weights,
            y_unit=y_unit,
            exponent=_exponent_of_L(shape, self.x_unit, y_unit),
            loss=Squared(),
            scoring=scoring and scoring._replace(exponent=-own.exponent),
        )

    def for_another(self, shape: Shape) -> Self:
        """The same rows, for a shape that standardises them alike but has an L of its own."""
        return self._replace(exponent=_exponent_of_L(shape, self.x_unit, self.y_unit))

    def for_shape(self) -> Rows:
        exponents = self.x_unit.exponent, self.y_unit.exponent
        columns = None if self.columns is None else jnp.asarray(self.columns)
        data = self.x, self.y, self.weights, *exponents
        return Rows(*data, self.loss, columns, self.y_unit.origin, self.scoring)


def standardised(sample: Sample, shape: Shape) -> Standard:
    """`Standard.of`, as a stage. Another loss takes sorts, which are worth optimising."""
    return (_lightly if sample.loss is None else _fast)(sample, shape)


_fast, _lightly = stage(Standard.of), minor_stage(Standard.of)


@minor_stage
def _moved(rows: Standard, order: Int[Array, " n"]) -> Standard:
    """The rows in this order, which has the weightless ones last."""
    places, last = indices(len(order)), rows.count - 1
    sources = take(order, jnp.minimum(places, last))
    x, y, weights = take((rows.x, rows.y, rows.weights), sources)
    if isinstance(rows.loss, Objective):
        rows = rows._replace(loss=rows.loss.in_order(sources))
    used = places <= last
    weights = jnp.where(used, weights, 0)
    return rows._replace(x=x, y=y, weights=weights, used=used, last_used=last, order=order)


def _units(
    shape: Shape, loss: Loss, sample: Sample, used_x: Array, used: Array
) -> tuple[Unit, Unit]:
    """The units of x and of y."""
    x_unit = Unit.of(sample.x, used_x)
    y_unit = Unit.identity(sample.y) if loss.degree is None else Unit.of(sample.y, used)
    if isinstance(shape, SelfTuning):
        return x_unit, y_unit
    width = x_unit.exponent.size
    entries = entries_of(shape, width)
    if all(entry.order is None for entry in entries):
        return Unit.identity(sample.x), Unit.identity(sample.y)
    if any(entry.column is None for entry in entries):
        x_unit = x_unit.alike()
    as_given = [entry.column for entry in entries if entry.order is None]
    # Phases and the codes of groups mean what they are.
    terms = terms_of(shape, width)
    as_given += [j for j, term in enumerate(terms) if period_of(term)]
    as_given += [k for j, k in partners(terms).items() if isinstance(terms[j], By)]
    if as_given:
        kept = np.array([j in as_given or None in as_given for j in range(width)])
        x_unit = Unit(*(jnp.where(kept.reshape(part.shape), 0, part) for part in x_unit))
    return x_unit, y_unit


def _exponent_of_L(shape: Shape, x_unit: Unit, y_unit: Unit) -> Int[Array, "*L"]:
    """The power of two that takes L to the user's units."""
    if isinstance(shape, SelfTuning):
        return jnp.int32(0)
    width = x_unit.exponent.size
    entries = entries_of(shape, width)
    orders = np.array([entry.order or 0 for entry in entries], np.int32)
    own = x_unit.exponent.ravel()[np.array([entry.column or 0 for entry in entries])]
    bounds = np.array([entry.role == "bound" for entry in entries])
    return jnp.where(bounds, y_unit.exponent - orders * own, 0).reshape(L_shape(shape, width))
