"""The table of one concrete inference: a row for each effect of each term."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxshape._solvers.constrained.constraint import Constraint
from jaxshape.inference._paired_rows import changes_of
from jaxshape.inference._record import InferenceRecord
from jaxshape.inference._wald import t_quantile
from jaxshape.inputs._phases import phase_text
from jaxshape.results._effects import by_place, is_factor, levels_in
from jaxshape.results._fit import Fit
from jaxshape.results._words import RATIOS, unit_of
from jaxshape.shapes._bivariate import Bivariate
from jaxshape.shapes._by import By
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes._linear import Linear
from jaxshape.shapes._paired import Paired, partners
from jaxshape.shapes._periodic import Periodic
from jaxshape.shapes._with_missing import MISSING
from jaxshape.shapes.additive._additive import Additive, takes_missing, terms_of
from jaxshape.shapes.constrained._shape import Constrained


class Row(NamedTuple):
    """Under a log or logit link, the estimate and its ends are ratios."""

    term: str
    shape: str
    df: float
    effect: str
    estimate: float
    lower: float
    upper: float
    p_value: float  # of the whole term


def tested_names(fit: Fit) -> dict[int, str]:
    """For each column of the matrix that has a p-value, the name of that."""
    columns, terms = fit._columns, terms_of(fit.shape, len(fit._columns.names))
    names = {j: columns.title(j) for j in range(len(columns.names) - len(partners(terms)))}
    for j, k in partners(terms).items():
        if isinstance(terms[j], By):
            is_taken = columns.name(k) in names.values()
            names[k] = columns.name(k) + f", in {names[j]}" * is_taken
    return names


def rows_of(result: InferenceRecord, level: float) -> list[Row]:
    fit, findings = result.fit, jax.device_get(result._findings)
    rows: list[Row] = []
    reach = np.array([-1, 1]) * float(t_quantile(level, findings.spare))
    _, exponent = _first(result._draws._y_unit)
    freedom = findings.freedom if fit._freedom is None else np.asarray(fit._freedom)
    for j, (x, base, top, centres, errors) in enumerate(zip(*findings.effects, strict=True)):
        if isinstance(_term(result, j), Paired):
            rows += _paired_rows(result, j, level, float(freedom[j]))
            continue
        x, trend = (
            in_users_units(result, j, x),
            getattr(_term(result, j), "constraint", Constraint()).trend,
        )
        term = fit._columns.title(j), _kind_of(_term(result, j)), float(freedom[j])
        named = list(_contrasts(result, j, x, int(base), int(top)))
        base_value, *values = _predictor_along(result, j, x[[base, *(own[1] for own in named)]])
        for (effect, point, scale), value in zip(named, values, strict=True):
            ends = np.ldexp(centres[point] + reach * errors[point], exponent)
            ends = np.where((point == top) & (trend * ends < 0), 0, ends)
            change = value - base_value
            three = scale * np.array([change, min(ends[0], change), max(ends[1], change)])
            rows.append(Row(*term, effect, *_shown(fit, three), float(findings.p_values[j])))
    return rows


def _shown(fit: Fit, three: np.ndarray) -> tuple[float, float, float]:
    with np.errstate(over="ignore"):
        estimate, lower, upper = np.exp(three) if type(fit.loss) in RATIOS else three
    return estimate, lower, upper


def _paired_rows(result: InferenceRecord, j: int, level: float, freedom: float) -> Iterator[Row]:
    """The heights of a `By` count among its degrees of freedom, so they have none of their own."""
    x, used = np.asarray(result._observed.x), np.asarray(result._observed.weights) > 0
    x = np.transpose([in_users_units(result, k, own) for k, own in enumerate(x[used].T)])
    names, p_values = tested_names(result.fit), np.asarray(result._findings.p_values)
    for k, effect, three in changes_of(result, j, x, level, functools.partial(_value, result)):
        term = (_kind_of(_term(result, j)), freedom) if k == j else ("mean heights", np.nan)
        yield Row(names[k], *term, effect, *_shown(result.fit, three), float(p_values[k]))


def _first(unit: Any) -> list[np.ndarray]:
    """The draws all have one unit."""
    return [np.asarray(part)[0] for part in unit]


def in_users_units(result: InferenceRecord, column: int, x: Any) -> np.ndarray:
    """Standard values of one column, in float64. A missing one is NaN."""
    origin, exponent = (part.ravel()[column] for part in _first(result._draws._x_unit))
    x = np.asarray(x, np.float64)
    return np.where(
        (x == MISSING) & takes_missing(result.fit.shape), np.nan, origin + np.ldexp(x, exponent)
    )


def _contrasts(
    result: InferenceRecord, j: int, x: np.ndarray, base: int, top: int
) -> Iterator[tuple[str, int, float]]:
    """Each effect's name, its point on the grid, and what the change there is multiplied by."""
    fit, term = result.fit, _term(result, j)
    if is_factor(fit, j):
        (first, _), *others = levels_in(fit, j).items()
        for name, code in others or [(first, x[0])]:
            yield f"{name} against {first}", int(np.nanargmin(np.abs(x - code))), 1
    elif isinstance(term, Linear):
        scale, unit = unit_of(fit, j, 1)
        yield unit.strip() or "per unit", top, scale / (x[top] - x[base] or np.inf)
    else:
        yield f"from {_value(result, j, x[base])} to {_value(result, j, x[top])}", top, 1
    own = np.asarray(result._observed.x).reshape(len(result._observed.y), -1)[:, j]
    if takes_missing(fit.shape) and (own == MISSING).any():
        yield f"missing against {_value(result, j, x[base])}", len(x) - 1, 1


def _predictor_along(result: InferenceRecord, j: int, values: np.ndarray) -> np.ndarray:
    """The fit's term at these values, plus a constant."""
    fit, width = by_place(result.fit), len(result.fit._columns.names)
    firsts = [in_users_units(result, k, x[0]) for k, x in enumerate(result._findings.effects.x)]
    points = np.tile(np.pad(firsts, (0, width - len(firsts))), (len(values), 1))
    points[:, j] = values % 1 if result.fit._columns.period_of(j) else values
    if width > 1:
        return np.asarray(fit.components(points, extrapolate="edge"), np.float64)[:, j]
    return np.asarray(fit.linear_predictor(points, extrapolate="edge"), np.float64)


def _term(result: InferenceRecord, j: int) -> Any:
    terms = terms_of(result.fit.shape, len(result.fit._columns.names))
    return terms[j] if isinstance(result.fit.shape, Additive) else terms[0]


def _kind_of(term: Any) -> str:
    if isinstance(term, By):
        return f"{_kind_of(term.shape)}, by {term.factor}"
    if isinstance(term, Constrained):
        return ", ".join(term.words) or "bounded curve"
    words = {Categorical: "factor", Linear: "line", Periodic: "season", Bivariate: "surface"}
    return next((word for kind, word in words.items() if isinstance(term, kind)), "curve")


def _value(result: InferenceRecord, j: int, value: float) -> str:
    columns = result.fit._columns
    if period := columns.period_of(j):
        return phase_text(value, period)
    if levels := columns.levels_of(j):
        return str(levels[round(value)])
    if columns.kinds[j] == "date":
        is_daily = unit_of(result.fit, j, 1)[0] > 1
        return np.datetime_as_string(np.datetime64(round(value), "s"), "D" if is_daily else "m")
    return f"{value:.4g}" + " s" * (columns.kinds[j] == "duration")
