"""The first step of a compiled estimator: find bad input, and move to standard units."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.scans import indices, maxima
from jaxshape._base.status import Status, flag, worst
from jaxshape._base.units import Unit, standard_weights
from jaxshape.estimators._inputs import Sample
from jaxshape.shapes._shape import Shape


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

    @classmethod
    def of(cls, sample: Sample, shape: Shape) -> Self:
        weights, valid = jnp.ones_like(sample.y.rounded), jnp.array(True)
        if sample.weights is not None:
            weights, valid = standard_weights(jnp.asarray(sample.weights))
        used = weights > 0
        finite_x = jnp.isfinite(sample.x.rounded).reshape(len(used), -1).all(axis=1)
        bad = used & ~(finite_x & jnp.isfinite(sample.y.rounded))
        any_bad, last_used = maxima(bad, jnp.where(used, indices(len(used)), 0))
        finite = ~any_bad
        x_unit, y_unit, exponent = shape._units(sample.x, sample.y, used)

        def clean(values: Array) -> Array:
            # Weightless rows copy a real one, so they cannot widen a range.
            kept = jnp.where(used.reshape(-1, *(1,) * (values.ndim - 1)), values, values[last_used])
            return jnp.where(finite, kept, 0)

        x, y = clean(x_unit.standardise(sample.x)), clean(y_unit.standardise(sample.y))
        status = worst(flag(~valid, Status.BAD_WEIGHTS), flag(~finite, Status.NOT_FINITE))
        return cls(
            x,
            y,
            weights,
            used,
            used.sum(dtype=jnp.int32),
            last_used,
            x_unit,
            y_unit,
            exponent,
            status,
        )
