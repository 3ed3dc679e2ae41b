"""The x at which a monotone curve reaches a level, with any other columns held at given values."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxshape._base.mapping import over_folds
from jaxshape._base.units import Wide
from jaxshape._compile.staging import quick_jit
from jaxshape._compile.tracing import is_traced
from jaxshape._io.reading import read_numbers
from jaxshape.inputs._columns import read_points
from jaxshape.results._curve_reading import least_reaching, trend_of
from jaxshape.results._effects import groups_in, term_curves
from jaxshape.results._prediction import (
    WITHIN,
    bare,
    mean_of_members,
    over_fits,
    prediction,
    standard_points,
)
from jaxshape.results._record import FitRecord
from jaxshape.shapes._by import By
from jaxshape.shapes._drawn import Drawn
from jaxshape.shapes.additive._additive import Additive, period_of, terms_of


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Along:
    term: int


def inverse_of(fit: FitRecord, level: Any, at: Mapping[Any, Any] | None) -> Any:
    terms = terms_of(fit.shape, len(fit._columns.names))
    if at is None and len(terms) == 1 and isinstance(terms[0], By):
        groups = groups_in(fit, 0)
        found = inverse_of(fit, level, {terms[0].factor: list(groups)})
        return dict(zip(groups, jnp.moveaxis(found, fit.status.ndim, 0), strict=True))
    term, parts = _solved_for(fit, {} if at is None else at)
    rows, form = read_points(parts, _by_key(fit), univariate=False)
    dtype = jax.dtypes.canonicalize_dtype(fit._y_unit.origin.dtype)
    levels = read_numbers("level", level)
    points = Wide.of(rows[:, 0] if fit.shape.univariate else rows, dtype)
    found, monotone = _inverse_at(bare(fit), points, levels.astype(dtype).ravel(), _Along(term))
    if not is_traced(monotone) and not np.all(monotone):
        raise ValueError(
            "This curve both rises and falls, so it has no inverse. For one that does not, fit "
            "with js.Constrained('increasing') or js.Constrained('decreasing')."
        )
    return found.reshape(fit.status.shape + form + levels.shape)


def _by_key(fit: FitRecord) -> Any:
    """The fit's columns, each of which has its position as its name if it had none."""
    columns = fit._columns
    places = columns.origins or range(len(columns.names))
    names = (str(j) if own is None else own for own, j in zip(columns.names, places, strict=True))
    return columns._replace(names=tuple(names))


def _solved_for(fit: FitRecord, at: Mapping[Any, Any]) -> tuple[int, dict[str, Any]]:
    """The term of the one column that `at` leaves out; and `at`, with any value for that."""
    if not isinstance(at, Mapping):
        raise TypeError(f"at must be a dict of the other columns' values, not {type(at).__name__}.")
    names, given = _by_key(fit).names, {str(key): value for key, value in at.items()}
    if unknown := [key for key in given if key not in names]:
        raise ValueError(f"at names {unknown[0]!r}, which is not among the columns {list(names)}.")
    left = [j for j, name in enumerate(names) if name not in given]
    is_sum = isinstance(fit.shape, Additive)
    if len({names[j] for j in left}) != 1 and is_sum:
        raise ValueError(
            "inverse solves for one column, so at= must give a value for each of the others, as in "
            f"at={{'drug': 'A'}}. Here it leaves {[*dict.fromkeys(names[j] for j in left)]}."
        )
    terms = terms_of(fit.shape, len(names))
    is_curve = len(left) == 1 and left[0] < len(terms) and (is_sum or len(names) == 1)
    if (
        not is_curve
        or not _has_points(term_curves(fit, left[0]))
        or fit._columns.levels_of(left[0])
        or period_of(terms[left[0]])
    ):
        raise ValueError(
            "inverse needs a curve of one column of numbers or dates, such as a fit of "
            f"js.Constrained('increasing'), and this fit of {fit.shape!r} is not one."
        )
    return left[0], given | {names[left[0]]: 0.0}


def _has_points(curves: PyTree) -> bool:
    """Without reading them, as the curves are stacked."""
    return hasattr(type(getattr(curves, "own", curves)), "points")


@quick_jit
def _inverse_at(
    fit: FitRecord, rows: Wide, levels: Float[Array, " k"], along: _Along
) -> tuple[Float[Array, "*batch r k"], Bool[Array, "*batch r"]]:
    term = terms_of(fit.shape, along.term + 1)[along.term]
    is_drawn = isinstance(term.shape if isinstance(term, By) else term, Drawn)

    def at_row(fit: FitRecord, levels: Array, row: Array, unknown: Array) -> tuple[Array, Array]:
        def placed(x: Array) -> Array:
            return x if row.ndim == 0 else jnp.tile(row, (len(x), 1)).at[:, along.term].set(x)

        points = over_folds(lambda curve: curve.points, term_curves(fit, along.term))
        points = jnp.sort(lax.stop_gradient(points).ravel())
        curve = functools.partial(mean_of_members, fit, fit.shape.evaluate, WITHIN)
        sign, monotone = trend_of(lambda x: curve(placed(x)), points)
        x = least_reaching(
            lambda x: sign * prediction(fit, WITHIN, placed(x)),
            sign * levels,
            points[0],
            points[-1],
        )
        unit = jax.tree.map(lambda a: a.ravel()[along.term], fit._x_unit)
        monotone |= is_drawn
        return jnp.where(monotone & ~unknown, unit.restore(x), jnp.nan), monotone | unknown

    def one(fit: FitRecord, rows: Wide, levels: Array) -> tuple[Array, Array]:
        return over_folds(functools.partial(at_row, fit, levels), *standard_points(fit, rows))

    return over_fits(one, fit, shared=(rows, levels))
