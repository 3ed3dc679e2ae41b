"""A term's coefficients: the effects of a factor's levels, and the slope of a straight line."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxshape._base.floats import times_two_to
from jaxshape._compile.tracing import is_traced
from jaxshape._io.status import failed
from jaxshape.results._prediction import Way, at_points, components_at, evaluate
from jaxshape.results._record import AnyFit, FitRecord
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes._paired import partners
from jaxshape.shapes._with_missing import CurveWithMissing
from jaxshape.shapes.additive._additive import Additive, shapes_by_column, terms_of
from jaxshape.shapes.additive._components import each_component
from jaxshape.shapes.additive._terms import Groups


def by_place(fit: AnyFit) -> AnyFit:
    """The fit, taking its matrix as it is: with a level as its place, and a season as its phase."""
    return dataclasses.replace(fit, _columns=fit._columns._replace(levels=None, origins=None))


def is_factor(fit: FitRecord, column: int) -> bool:
    terms = terms_of(fit.shape, len(fit._columns.names))
    return column < len(terms) and isinstance(terms[column], Categorical)


def factor_named(fit: FitRecord, name: Any) -> int:
    """The column of a factor that is given by name or, in a fit without names, by position."""
    columns = fit._columns
    factors: dict[str, int] = {}
    each = shapes_by_column(fit.shape, len(columns.names)) * len(columns.names)
    for j, (own, term) in enumerate(zip(columns.names, each, strict=False)):
        if isinstance(term, Categorical) or columns.kinds[j] == "boolean":
            factors.setdefault(own or str(j if columns.origins is None else columns.origins[j]), j)
    if str(name) not in factors:
        known = f"Its factors are {', '.join(factors)}." if factors else "It has none."
        raise ValueError(
            f"{name!r} is not a factor of this fit. {known} For any other term, use fit.components."
        )
    return factors[str(name)]


def term_curves(fit: FitRecord, term: int) -> PyTree:
    """One term's curves, with the batch axes and then an axis of members."""
    if not isinstance(fit.shape, Additive):
        return fit._curves
    groups = Groups.of(each_component(fit.shape.components, term + 1))
    group = next(k for k, columns in enumerate(groups.columns) if term in columns)
    place = (slice(None),) * (fit.status.ndim + 1) + (groups.columns[group].index(term),)
    return jax.tree.map(lambda a: a[place], fit._curves.curves[group])


def curves_of(fit: FitRecord, term: int) -> PyTree:
    """The same, on the host unless they are traced."""
    curves = fit._curves if is_traced(fit._curves) else jax.device_get(fit._curves)
    return term_curves(dataclasses.replace(fit, _curves=curves), term)


def groups_in(fit: FitRecord, term: int) -> dict[Any, int]:
    """The levels of a `By`, and their codes."""
    terms = terms_of(fit.shape, 1)
    column, codes = partners(terms)[term], range(terms[term].count)  # type: ignore[attr-defined]
    is_boolean = fit._columns.kinds[column] == "boolean"
    names = fit._columns.levels_of(column) or (map(bool, codes) if is_boolean else codes)
    return {_plain(name): code for name, code in zip(names, codes, strict=False)}


def _plain(level: Any) -> Any:
    return int(level) if isinstance(level, float) and level.is_integer() else level


def _own(curves: PyTree) -> PyTree:
    return curves.own if isinstance(curves, CurveWithMissing) else curves


def levels_in(fit: FitRecord, column: int) -> dict[Any, float]:
    """A factor's levels and their codes: those that were fitted, or under a trace all it has."""
    if not is_factor(fit, column):
        return {False: 0.0, True: 1.0}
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
        return _plain(level)

    return {name(code): float(code) for code in codes}


def term_at(fit: FitRecord, column: int, values: Any) -> Float[Array, "*batch m"]:
    """One term at some values or codes of its column. Over the fitted rows its mean is zero."""
    points = np.zeros((len(values), len(fit._columns.names)))
    points[:, column] = values
    if hasattr(fit._curves, "components"):
        return at_points(components_at, by_place(fit), points, Way("edge"), warn=False)[
            ..., column, :
        ]
    predictor = at_points(evaluate, by_place(fit), points, Way("edge", linked=True), warn=False)
    mean = fit._y_unit.restore(_own(fit._curves).mean.mean(axis=-1))
    return predictor - mean[..., None]


def effects_of(fit: FitRecord, column: int) -> dict[Any, Float[Array, "*batch"]]:
    owners = {other: j for j, other in partners(terms_of(fit.shape, 1)).items()}
    levels = groups_in(fit, owners[column]) if column in owners else levels_in(fit, column)
    if column in owners:
        effects = heights_of(fit, owners[column])[..., : len(levels)]
    else:
        effects = term_at(fit, column, list(levels.values()))
    if is_traced(effects):
        return dict(zip(levels, jnp.moveaxis(effects, -1, 0), strict=True))
    # On the host, thousands of levels take no call to the device each.
    return dict(zip(levels, np.moveaxis(np.asarray(effects), -1, 0), strict=True))


def heights_of(fit: FitRecord, term: int) -> Float[Array, "*batch groups"]:
    """Of the curves of a `By`, less their mean over the rows."""
    _, values, shares = term_curves(fit, term)
    heights = jnp.sum(values[..., :-1, :] * shares.sum(axis=-2, keepdims=True), axis=-1)
    heights -= jnp.sum(heights * shares.sum(axis=-1), axis=-1, keepdims=True)
    heights = times_two_to(heights.mean(axis=-2), fit._y_unit.exponent[..., None])
    return jnp.where(failed(fit.status)[..., None], jnp.nan, heights)


def slope_of(fit: FitRecord, column: int) -> float:
    """Of a `Linear` term in one concrete fit, on the predictor's scale."""
    power = int(fit._y_unit.exponent) - int(np.ravel(fit._x_unit.exponent)[column])
    return float(np.ldexp(_own(curves_of(fit, column)).slope.mean(dtype=np.float64), power))
