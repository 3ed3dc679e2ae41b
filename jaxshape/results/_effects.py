"""A term's coefficients: the effects of a factor's levels, and the slope of a straight line."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxshape._compile.tracing import is_traced
from jaxshape._io.status import failed
from jaxshape.results._prediction import Way, at_points, components_at, evaluate
from jaxshape.results._record import AnyFit, FitRecord
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes._with_missing import CurveWithMissing
from jaxshape.shapes.additive._additive import Additive, each_component, terms_of
from jaxshape.shapes.additive._terms import Groups


def by_place(fit: AnyFit) -> AnyFit:
    """The fit, taking a level as its place among the levels."""
    return dataclasses.replace(fit, _columns=fit._columns._replace(levels=None))


def is_factor(fit: FitRecord, column: int) -> bool:
    terms = terms_of(fit.shape, len(fit._columns.names))
    return column < len(terms) and isinstance(terms[column], Categorical)


def factor_named(fit: FitRecord, name: Any) -> int:
    """The column of a factor that is given by name or, in a fit without names, by position."""
    names = [str(j) if own is None else own for j, own in enumerate(fit._columns.names)]
    factors = {own: j for j, own in enumerate(names) if is_factor(fit, j)}
    if str(name) not in factors:
        known = f"Its factors are {', '.join(factors)}." if factors else "It has none."
        raise ValueError(
            f"{name!r} is not a factor of this fit. {known} For any other term, use fit.components."
        )
    return factors[str(name)]


def curves_of(fit: FitRecord, column: int) -> PyTree:
    """One term's curves, with the batch axes and then an axis of members."""
    curves = fit._curves if is_traced(fit._curves) else jax.device_get(fit._curves)
    if not isinstance(fit.shape, Additive):
        return curves
    groups = Groups.of(each_component(fit.shape.components, len(fit._columns.names)))
    group = next(k for k, columns in enumerate(groups.columns) if column in columns)
    place = (slice(None),) * (fit.status.ndim + 1) + (groups.columns[group].index(column),)
    return jax.tree.map(lambda a: a[place], curves.curves[group])


def _own(curves: PyTree) -> PyTree:
    return curves.own if isinstance(curves, CurveWithMissing) else curves


def levels_in(fit: FitRecord, column: int) -> dict[Any, float]:
    """A factor's levels and their codes: those that were fitted, or under a trace all it has."""
    labels, term = fit._columns.levels_of(column), terms_of(fit.shape, column + 1)[column]
    points = _own(curves_of(fit, column)).x
    if is_traced(points, fit._x_unit):
        if not (count := len(labels or ()) or getattr(term, "levels", None)):
            raise TypeError(
                "Under a transformation a factor's levels must be known beforehand. "
                "Fit with js.Categorical(levels=...)."
            )
        codes = np.arange(float(count))
    else:
        origin, exponent = (
            np.reshape(a, (*fit.status.shape, -1, 1, 1))[..., column, :, :]
            for a in jax.device_get(fit._x_unit)
        )
        codes = (origin + np.ldexp(points.astype(np.float64), exponent))[
            ~failed(np.asarray(fit.status))
        ]
        codes = np.unique(codes[np.isfinite(codes)])

    def name(code: np.floating) -> Any:
        # A number's shortest text is the one that it was written with, in either precision.
        number = float(code if code.is_integer() else str(code.astype(points.dtype)))
        level = number if labels is None else labels[int(code)]
        if fit._columns.kinds[column] == "boolean":
            return bool(level)
        return int(level) if isinstance(level, float) and level.is_integer() else level

    return {name(code): float(code) for code in codes}


def term_at(fit: FitRecord, column: int, values: Any) -> Float[Array, "*batch m"]:
    """One term at some values or codes of its column. Over the fitted rows its mean is zero."""
    points = np.zeros((len(values), len(fit._columns.names)))
    points[:, column] = values
    if isinstance(fit.shape, Additive):
        return at_points(components_at, by_place(fit), points, Way("edge"), warn=False)[
            ..., column, :
        ]
    predictor = at_points(evaluate, by_place(fit), points, Way("edge", linked=True), warn=False)
    mean = fit._y_unit.restore(_own(fit._curves).mean.mean(axis=-1))
    return predictor - mean[..., None]


def effects_of(fit: FitRecord, column: int) -> dict[Any, Float[Array, "*batch"]]:
    levels = levels_in(fit, column)
    effects = term_at(fit, column, list(levels.values()))
    if is_traced(effects):
        return dict(zip(levels, jnp.moveaxis(effects, -1, 0), strict=True))
    # On the host, thousands of levels take no call to the device each.
    return dict(zip(levels, np.moveaxis(np.asarray(effects), -1, 0), strict=True))


def slope_of(fit: FitRecord, column: int) -> float:
    """Of a `Linear` term in one concrete fit, on the predictor's scale."""
    power = int(fit._y_unit.exponent) - int(np.ravel(fit._x_unit.exponent)[column])
    return float(np.ldexp(_own(curves_of(fit, column)).slope.mean(dtype=np.float64), power))
