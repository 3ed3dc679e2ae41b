"""The compiled side of reading a fit: at new points, across its batch axes, in the user's units."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxshape._base.floats import held_within, times_two_to
from jaxshape._base.mapping import over_folds
from jaxshape._base.units import Wide
from jaxshape._compile.padding import pad_rows, padded_size, trimmed
from jaxshape._compile.placement import on_host_if_small
from jaxshape._compile.scalar import at
from jaxshape._compile.sharding import over_members
from jaxshape._compile.staging import quick_jit
from jaxshape._compile.tracing import is_traced
from jaxshape._io.checks import check_option
from jaxshape._io.status import failed
from jaxshape.inputs._columns import read_points
from jaxshape.results._curve_reading import (
    EXTRAPOLATIONS,
    extended,
    partial_derivatives,
)
from jaxshape.results._record import AnyFit, FitRecord
from jaxshape.results._unseen import warn_of_unseen
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes._with_missing import MISSING, unwrapped
from jaxshape.shapes.additive._additive import shapes_by_column, takes_missing, terms_of
from jaxshape.shapes.additive._index_search import unit
from jaxshape.shapes.constrained._shape import Constrained
from jaxshape.shapes.protocols._beyond import just_after


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Way:
    """How to read a fit."""

    extrapolate: str | None = None  # None is the fit's own way
    order: int = 0
    linked: bool = False  # whether on the scale of the predictor, and not of y

    def __post_init__(self) -> None:
        if self.extrapolate is not None:
            check_option("extrapolate", self.extrapolate, EXTRAPOLATIONS)


_PLAINLY, WITHIN = Way(), Way("edge")


def bare(fit: AnyFit) -> AnyFit:
    """Nothing that only describes the fit may cause a compilation."""
    described: Any = dict.fromkeys(
        ["L", "direction", "selection", "_goodness", "_freedom", "_amounts"]
    )
    return dataclasses.replace(fit, _columns=None, **described)  # type: ignore[arg-type]


@on_host_if_small
def at_points(function: Any, fit: FitRecord, x: Any, *options: Any, warn: bool = True) -> Array:
    """Call `function(fit, points, *options)` on new points. They are its result's last axis."""
    values, form = read_points(x, fit._columns, fit.shape.univariate)
    count, dtype = len(values), jax.dtypes.canonicalize_dtype(fit._y_unit.origin.dtype)
    if not is_traced(values, arrays := bare(fit)):
        values = np.asarray(values, np.float64)
        if warn:
            warn_of_unseen(fit, values.reshape(count, len(fit._columns.names)))
        values = pad_rows(values, padded_size(count))
        # A band looks at all the points, so the padding must add no new one.
        values[count:] = values[0]
    return trimmed(function(arrays, Wide.of(values, dtype), *options), form)


def over_fits(function: Any, fit: FitRecord, *batched: Any, shared: tuple[Any, ...] = ()) -> Any:
    """Apply `function(fit, *batched, *shared)`, which takes one fit, across the batch axes."""
    flags = [True] * len(jax.tree.leaves((fit, batched))) + [False] * len(jax.tree.leaves(shared))
    return over_members(function, (fit, *batched, *shared), (tuple(flags),) * fit.status.ndim)


@functools.partial(jax.jit, static_argnums=0)
def part_of(function: Any, fit: FitRecord) -> Array:
    return over_fits(function, fit)


def intercept_of(fit: FitRecord) -> Float[Array, ""]:
    return jnp.where(failed(fit.status), jnp.nan, fit._y_unit.restore(fit._curves.intercept.mean()))


def mixture_of(fit: FitRecord) -> Any:
    first = (slice(None),) * fit.status.ndim + (0,)
    return jax.tree.map(lambda a: a[first], fit._curves.mixture)


def index_of(fit: FitRecord) -> Float[Array, "m d"]:
    return jnp.where(failed(fit.status), jnp.nan, unit(fit._curves.loadings.mean(axis=0)))


def standard_points(fit: FitRecord, points: Wide) -> tuple[Array, Bool[Array, " m"]]:
    """Points as the curves take them, and which have no prediction."""
    missing, x = jnp.isnan(points.rounded), fit._x_unit.standardise(points)
    if takes_missing(fit.shape):
        x = jnp.where(missing, MISSING, jnp.where(x == MISSING, just_after(x), x))
        return x, jnp.broadcast_to(failed(fit.status), len(x))
    unknown = missing.any(axis=1) if missing.ndim > 1 else missing
    return jnp.where(missing, 0, x), unknown | failed(fit.status)


def mean_of_members(fit: FitRecord, read: Callable[..., Array], way: Way, x: Array) -> Array:
    """The mean of `read(curve, x)`, in standard units. Points are on its last axis."""

    def member(curve: PyTree) -> Array:
        return extended(read(curve, x), fit.shape, curve, x, way.extrapolate or fit._extrapolate)

    return over_folds(member, fit._curves).mean(axis=0)


def _predictor(fit: FitRecord, way: Way, x: Array) -> Array:
    """In the user's units, at standard points."""
    if fit._peers is not None:
        each = over_folds(lambda peer: _predictor(peer, way, x), fit._peers)
        return at(_uncrossed(each, fit.shape), fit._rank)  # type: ignore[arg-type]
    values = fit._y_unit.restore(mean_of_members(fit, fit.shape.evaluate, way, x))
    return values if fit._limits is None else held_within(values, *fit._limits)


def _uncrossed(quantiles: Float[Array, "levels m"], shape: Any) -> Float[Array, "levels m"]:
    """Sorting keeps a direction. A bend or a peak survives only a maximum or a minimum."""
    constraints = [term.constraint for term in terms_of(shape, 1) if isinstance(term, Constrained)]
    if any(own.bend > 0 for own in constraints):
        quantiles = lax.associative_scan(jnp.maximum, quantiles)
    elif any(own.bend < 0 or own.peak for own in constraints):
        quantiles = lax.associative_scan(jnp.minimum, quantiles, reverse=True)
    # Even those are sorted, as XLA may round a value differently in each of its uses.
    return jnp.sort(quantiles, axis=0)


def prediction(fit: FitRecord, way: Way, x: Array) -> Array:
    """On the scale that `way` asks for."""
    values, shape = _predictor(fit, way, x), unwrapped(fit.shape)
    values = values if way.linked else fit._loss.inverse_link(values)
    if not isinstance(shape, Constrained):
        return values
    # The curve is within its bounds already, but for rounding and a straight line beyond it.
    bounds = jnp.asarray(np.clip(shape.bounds, *fit._loss.domain), values.dtype)
    return held_within(values, *(fit._loss.link(bounds) if way.linked else bounds))


def predictor_at_rows(fit: FitRecord, x: Array, origin: Array) -> Array:
    """The predictor less an `origin`, which keeps its digits, at standard points."""
    standard = mean_of_members(fit, fit.shape.evaluate, WITHIN, x)
    return fit._y_unit._replace(origin=fit._y_unit.origin - origin).restore(standard)


@quick_jit
def components_at(fit: FitRecord, points: Wide, way: Way) -> Array:
    def one(fit: FitRecord, points: Wide) -> Array:
        x, unknown = standard_points(fit, points)
        terms = mean_of_members(fit, lambda curve, x: curve.components(fit.shape, x), way, x)
        return jnp.where(unknown, jnp.nan, times_two_to(terms, fit._y_unit.exponent))

    return over_fits(one, fit, shared=(points,))


@quick_jit
def evaluate(fit: FitRecord, points: Wide, way: Way = _PLAINLY) -> Array:
    def one(fit: FitRecord, points: Wide) -> Array:
        x, unknown = standard_points(fit, points)
        return jnp.where(unknown, jnp.nan, prediction(fit, way, x))

    return over_fits(one, fit, shared=(points,))


@quick_jit
def derivatives_at(fit: FitRecord, points: Wide, way: Way) -> Array:
    def one(fit: FitRecord, points: Wide) -> Array:
        x, unknown = standard_points(fit, points)
        slopes = partial_derivatives(functools.partial(prediction, fit, way), x, way.order)
        factors = np.array(
            [[isinstance(term, Categorical)] for term in shapes_by_column(fit.shape, len(slopes))]
        )
        unknown |= factors | jnp.isnan(points.rounded).reshape(len(x), -1).T
        exponents = -way.order * fit._x_unit.exponent.reshape(-1, 1)
        return jnp.where(unknown, jnp.nan, times_two_to(slopes, exponents))

    return over_fits(one, fit, shared=(points,))
