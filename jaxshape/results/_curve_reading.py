"""What one fit says besides its values: its course outside the data, its slopes, and its inverse.

Everything here is in standard units.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxshape._base.cumulative import running
from jaxshape._base.floats import divide
from jaxshape._base.scans import following, indices
from jaxshape.inputs._columns import Columns
from jaxshape.inputs._phases import length_of
from jaxshape.shapes._bivariate import Bivariate
from jaxshape.shapes._by import By
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes._k_monotone import Convex, KMonotone
from jaxshape.shapes._linear import Linear
from jaxshape.shapes._monotone import Monotone
from jaxshape.shapes._periodic import Periodic
from jaxshape.shapes.additive._additive import Additive, terms_of
from jaxshape.shapes.additive._multi_index import MultiIndex
from jaxshape.shapes.constrained._shape import Constrained
from jaxshape.shapes.protocols._beyond import beyond, just_after
from jaxshape.shapes.protocols._shape import Shape, fits_as

EXTRAPOLATIONS = "edge", "limited", "linear", "nan"
# Halving [-1, 1] this often leaves less than float64 resolves, down to x of a thousandth.
_BISECTIONS = 64


def may_go_on(shape: Shape, columns: int) -> bool:
    """Whether a fit's terms may go on beyond the data unasked.

    A user's own curve may have limits that a line would break. A plain isotonic regression is
    expected to stay within the range of y.
    """
    if isinstance(shape, Constrained) and shape.exact:
        return False
    kinds = Monotone, Convex, KMonotone, Constrained, Categorical, Linear, Periodic, By, Bivariate
    is_plain = fits_as(shape, Additive) or not isinstance(shape, Additive)
    return is_plain and all(fits_as(term, *kinds) for term in terms_of(shape, columns))


def extended(values: Array, shape: Shape, curve: PyTree, x: Array, extrapolate: str) -> Array:
    """`values`, which hold their edges, carried on beyond the data. They are a sum or terms."""
    if extrapolate == "edge":
        return values
    outside, linear, limited = beyond(shape, curve, x)
    rise = linear if extrapolate == "linear" else limited
    if outside.ndim > values.ndim:
        outside, rise = outside.any(axis=0), rise.sum(axis=0)
    return jnp.where(outside, jnp.nan, values) if extrapolate == "nan" else values + rise


def _smoothness(shape: Shape) -> tuple[int, str]:
    """The highest derivative that says something of the curve, and why the next does not."""
    if isinstance(shape, Categorical):
        return 0, "a factor's levels have no order"
    if (
        getattr(shape, "interpolation", None) == "step"
        or getattr(shape, "k", 2) == 1 == shape.order
    ):
        return 0, "its curve rises in steps. Use Monotone() or Constrained, which join their points"
    if isinstance(shape, Convex | KMonotone):
        return shape.k - 1, "that derivative lies in its knots. Use KMonotone of a higher k"
    if isinstance(shape, Periodic) or (isinstance(shape, Constrained) and not shape.exact):
        return 2, "its pieces are quadratic"
    if isinstance(shape, Linear):
        return 5, "no shape offers a higher one"
    if isinstance(shape, Monotone | Constrained):
        return 1, "its curve is a broken line. Use a smooth Constrained, or KMonotone"
    if isinstance(shape, By):
        return 1, "its curves are broken lines"
    return getattr(shape, "derivatives", 1), "a shape offers more only if it sets `derivatives`"


def check_derivative(shape: Shape, columns: int, order: int) -> None:
    """Raise unless the fit has this derivative. A factor beside other columns merely gives NaN."""
    if isinstance(shape, MultiIndex):
        columns, shape = shape.m, Additive(shape.component)
    terms = terms_of(shape, columns)
    for term in [term for term in terms if not isinstance(term, Categorical)] or terms:
        highest, reason = _smoothness(term)
        if order > highest:
            raise ValueError(f"A fit of {term!r} has no derivative of order {order}: {reason}.")


def partial_derivatives(function: Callable[[Array], Array], x: Array, order: int) -> Array:
    """Of a function of rows, along each column. The result is (d, m), even for one column."""

    def along(column: Array) -> Array:
        own = (
            jnp.ones_like(x)
            if x.ndim == 1
            else jnp.broadcast_to(indices(x.shape[1]) == column, x.shape).astype(x.dtype)
        )
        derived = function
        for _ in range(order):
            derived = _slope_of(derived, own)
        # At a curve's first point the slope from the left is zero, so there it is from the right.
        left, right = lax.map(derived, jnp.stack([x, jnp.where(own > 0, just_after(x), x)]))
        return jnp.where(left == 0, right, left)

    return lax.map(along, indices(1 if x.ndim == 1 else x.shape[1]))


def along_columns_of_x(columns: Columns, slopes: Float[Array, "... width"], order: int) -> Array:
    """From derivatives along the columns of the matrix. No term reads one column of x twice."""
    if columns.origins is None:
        return slopes
    each: list[Any] = [0] * len(columns.of_x().names)
    for j, origin in enumerate(columns.origins):
        each[origin] += slopes[..., j] / float(length_of(columns.period_of(j) or 1)) ** order
    return jnp.stack(each, axis=-1)


def _slope_of(function: Callable[[Array], Array], step: Array) -> Callable[[Array], Array]:
    def slope(x: Array) -> Array:
        values, change = jax.jvp(function, (x,), (step,))
        return jnp.where(jnp.isnan(values), jnp.nan, change)

    return slope


def trend_of(
    function: Callable[[Array], Array], points: Float[Array, " m"]
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """+1 or -1 for a curve through these sorted points, and whether it keeps to that."""
    x = jnp.stack([points, (points + following(points, points[-1])) / 2], axis=1).ravel()
    values = lax.stop_gradient(function(x))
    sign = jnp.where(values[-1] < values[0], -1, 1).astype(values.dtype)
    setback = jnp.max(running(lax.max, sign * values) - sign * values)
    return sign, ~(
        setback > 64 * jnp.finfo(values.dtype).eps * jnp.maximum(jnp.abs(values).max(), 1)
    )


def least_reaching(
    rising: Callable[[Array], Array], levels: Float[Array, " k"], low: Array, high: Array
) -> Float[Array, " k"]:
    """The least x within the range at which a curve that never falls equals each level, or NaN."""
    low, high = (jnp.full_like(levels, lax.stop_gradient(end)) for end in (low, high))
    first, last = lax.stop_gradient(lax.map(rising, jnp.stack([low, high])))
    # A plateau's own value must not be missed because two programs round it differently.
    slack = 4 * jnp.finfo(levels.dtype).eps * jnp.maximum(jnp.abs(first), jnp.abs(last))
    wanted = lax.stop_gradient(levels) - slack

    def halve(ends: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        middle = (ends[0] + ends[1]) / 2
        reached = lax.stop_gradient(rising(middle)) >= wanted
        return (jnp.where(reached, ends[0], middle), jnp.where(reached, middle, ends[1])), None

    x = jnp.where(first >= wanted, low, lax.scan(halve, (low, high), None, _BISECTIONS)[0][1])
    # Newton's step gives back the slack, and has the derivative of the implicit function.
    values, slope = jax.jvp(rising, (x,), (jnp.ones_like(x),))
    step = divide(levels - values, lax.stop_gradient(slope))
    near = jnp.abs(step) < jnp.finfo(x.dtype).eps ** 0.5
    x += jnp.where(near, step, step - lax.stop_gradient(step))
    return jnp.where((first <= levels + slack) & (last >= wanted), x, jnp.nan)
