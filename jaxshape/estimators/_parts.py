"""Reading the parts of a fit that is a sum: its components, intercept and indices."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxshape._base.floats import times_two_to
from jaxshape._base.status import failed
from jaxshape._base.units import Wide
from jaxshape.shapes._landscape import over_folds

if TYPE_CHECKING:
    from jaxshape.estimators._result import Fit


def components(fit: "Fit", points: Wide) -> Float[Array, "terms m"]:
    missing = jnp.isnan(points.rounded)
    x = jnp.where(missing, 0, fit._x_unit.standardise(points))
    members = over_folds(lambda curve: fit.shape._components(curve, x), fit._curves)
    values = times_two_to(members.mean(axis=0), fit._y_unit.exponent)
    return jnp.where(missing.any(axis=1) | failed(fit.status), jnp.nan, values)


def intercept(fit: "Fit") -> Float[Array, ""]:
    members = jax.vmap(fit.shape._intercept)(fit._curves)
    return jnp.where(failed(fit.status), jnp.nan, fit._y_unit.restore(members.mean()))


def index(fit: "Fit") -> Float[Array, "m d"]:
    return jnp.where(failed(fit.status), jnp.nan, fit.shape._index(fit._curves))
