"""The table of one concrete inference: a row for each effect of each term."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxshape.inference._record import InferenceRecord
from jaxshape.inference._wald import t_quantile
from jaxshape.results._effects import by_place, is_factor, levels_in
from jaxshape.results._prediction import Way, at_points, evaluate
from jaxshape.results._words import RATIOS, unit_of
from jaxshape.shapes._linear import Linear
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


def rows_of(result: InferenceRecord, level: float) -> list[Row]:
    fit, findings = result.fit, jax.device_get(result._findings)
    multiple, power = (
        float(t_quantile(level, findings.spare)),
        int(_first(result._draws._y_unit)[1]),
    )
    freedom, rows = findings.freedom if fit._freedom is None else np.asarray(fit._freedom), []
    for j, (x, base, top, centres, errors) in enumerate(zip(*findings.effects, strict=True)):
        x = in_users_units(result, j, x)
        named = list(_contrasts(result, j, x, int(base), int(top)))
        values = _predictor_along(result, j, x[[base, *(point for _, point, _ in named)]])
        for (effect, point, scale), own in zip(named, values[1:] - values[0], strict=True):
            ends = np.ldexp(centres[point] + np.array([-1, 1]) * multiple * errors[point], power)
            with np.errstate(over="ignore"):
                three = scale * np.array([own, min(ends[0], own), max(ends[1], own)])
                three = np.exp(three) if type(fit.loss) in RATIOS else three
            title, p_value = fit._columns.title(j), float(findings.p_values[j])
            estimate, lower, upper = three.tolist()
            kind, df = _kind(result, j), float(freedom[j])
            rows.append(Row(title, kind, df, effect, estimate, lower, upper, p_value))
    return rows


def _first(unit: Any) -> list[np.ndarray]:
    """The draws all have one unit."""
    return [np.asarray(part)[0] for part in unit]


def in_users_units(result: InferenceRecord, column: int, x: Any) -> np.ndarray:
    """Standard values of one column, in float64. A missing one is NaN."""
    origin, exponent = (part.ravel()[column] for part in _first(result._draws._x_unit))
    x = np.asarray(x, np.float64)
    return np.where(x == MISSING, np.nan, origin + np.ldexp(x, exponent))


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
    points = np.tile(
        [in_users_units(result, k, own[0]) for k, own in enumerate(result._findings.effects.x)],
        (len(values), 1),
    )
    points[:, j] = values
    if width > 1:
        return np.asarray(fit.components(points, extrapolate="edge"), np.float64)[:, j]
    return np.asarray(
        at_points(evaluate, fit, points, Way("edge", linked=True), warn=False), np.float64
    )


def _term(result: InferenceRecord, j: int) -> Any:
    terms = terms_of(result.fit.shape, len(result.fit._columns.names))
    return terms[j] if isinstance(result.fit.shape, Additive) else terms[0]


def _kind(result: InferenceRecord, j: int) -> str:
    term = _term(result, j)
    if isinstance(term, Constrained):
        return ", ".join(term.words) or "bounded curve"
    return "factor" if is_factor(result.fit, j) else "line" if isinstance(term, Linear) else "curve"


def _value(result: InferenceRecord, j: int, value: float) -> str:
    columns = result.fit._columns
    if levels := columns.levels_of(j):
        return str(levels[round(value)])
    if columns.kinds[j] == "date":
        return np.datetime_as_string(
            np.datetime64(round(value), "s"), "m" if unit_of(result.fit, j, 1)[0] == 1 else "D"
        )
    return f"{value:.4g}" + " s" * (columns.kinds[j] == "duration")
