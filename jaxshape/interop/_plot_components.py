"""The picture of a fit that is a sum."""

import math
import warnings
from typing import Any

import jax
import numpy as np

from jaxshape.inference._result import Inference
from jaxshape.interop import _canvas as canvas
from jaxshape.interop import _plot_bands as bands
from jaxshape.interop._axis import Axis
from jaxshape.interop._drawn_rows import Rows, fit_and_rows
from jaxshape.interop._plot_factors import draw_factor, draw_missing
from jaxshape.interop._plot_pairs import draw_groups, draw_surface
from jaxshape.results._effects import by_place, is_factor
from jaxshape.results._fit import Fit
from jaxshape.results._words import predictor_title
from jaxshape.shapes._bivariate import Bivariate
from jaxshape.shapes._by import By
from jaxshape.shapes._paired import partners
from jaxshape.shapes.additive._additive import terms_of

_PER_ROW = 4
_EVEN_POINTS = 200
_RUG_MARKS = 1000
# A rare event's residual, in log odds or log rate, would flatten the picture.
_FARTHEST = 5


def components(
    fit: Fit | Inference,
    x: Any = None,
    y: Any = None,
    ax: Any = None,
    *,
    weights: Any = None,
    exposure: Any = None,
) -> np.ndarray:
    """A panel for each term of an additive or index fit; with `y`, over its partial residuals.

    A curve has a rug, which marks each row's x. A factor has a bar at each level's effect. The
    effect of a missing value is a dashed line. A `By` has a curve for each group, and a surface has
    contours. A result of `js.infer` needs no x or y, and each
    term has its 95% intervals in a dark shade and its band in a light one.

    `ax` is a sequence of axes, one for each term. The result is a flat array of them. `weights`
    and `exposure` are as in `js.plot.fit`.

    >>> x = np.random.default_rng(0).random((50, 2))
    >>> [panel.get_xlabel() for panel in js.plot.components(js.fit(x, x.sum(axis=1)), x)]
    ['x[0]', 'x[1]']
    """
    result, fit, rows = fit_and_rows(fit, x, y, weights, exposure)
    points, values = rows.x, rows.y
    placed = by_place(fit)
    terms = np.asarray(placed.components(points), np.float64)
    count = terms.shape[1]
    indexed = hasattr(fit, "index")
    across = points @ np.asarray(fit.index, np.float64).T if indexed else points
    shapes = terms_of(fit.shape, count)
    surfaces = [j for j, shape in enumerate(shapes) if isinstance(shape, Bivariate)]
    panels = _new_panels(count, surfaces) if ax is None else np.ravel(ax)
    if len(panels) != count:
        raise ValueError(f"ax has {len(panels)} axes, but the fit has {count} components.")
    partial = None if values is None else terms + _residuals(placed, terms, values)[:, None]
    for j, panel in enumerate(panels):
        known = ~np.isnan(across[:, j])
        own, effects = across[known, j], terms[known, j]
        shown = rows._replace(y=None if partial is None else partial[:, j]).where(known)
        title = f"effect on {predictor_title(fit)}"
        canvas.label(panel.yaxis, title * _starts_a_run(j, surfaces))
        if j in partners(shapes):
            _draw_pair(panel, result, fit, j, shown._replace(title=title))
            continue
        axis = (
            Axis(panel.xaxis, f"index {j}", own)
            if indexed
            else Axis.of(panel.xaxis, fit._columns, j, own)
        )
        both = None
        if result is not None and len(own):
            along = np.unique(own) if is_factor(fit, j) else canvas.grid(axis.extent(own))
            both = bands.of_term(result, _varying(points[0], j, along), j)
        if is_factor(fit, j):
            draw_factor(panel, axis, effects, shown, both=both)
        else:
            if both is not None:
                bands.shade(panel, axis.shown(along), both, is_labelled=False)
            _draw_curve(panel, axis, placed, shown, j, effects)
        if not known.all():
            draw_missing(panel, terms[~known, j][0])
    return panels


def _draw_pair(panel: Any, result: Inference | None, fit: Fit, j: int, rows: Rows) -> None:
    def read(points: np.ndarray) -> np.ndarray:
        return np.asarray(by_place(fit).components(points))[:, j]

    terms = terms_of(fit.shape, 1)
    if isinstance(terms[j], By):
        ends = None if result is None else lambda points: bands.of_term(result, points, j)[1]
        draw_groups(panel, fit, j, rows, read, ends)
    else:
        draw_surface(panel, fit, (j, partners(terms)[j]), rows._replace(y=None), read)


def _varying(row: np.ndarray, column: int, values: np.ndarray) -> np.ndarray:
    """Copies of a row, with these values in one column."""
    points = np.tile(row, (len(values), 1))
    points[:, column] = values
    return points


def _residuals(fit: Fit, terms: np.ndarray, y: np.ndarray) -> np.ndarray:
    """On the predictor's scale. Under a link they are to first order, and held within a range."""
    predictor = terms.sum(axis=1) + float(fit.intercept)
    if fit._limits is not None:
        predictor = np.clip(predictor, *np.asarray(fit._limits))
    mean, slope = map(np.asarray, jax.jvp(fit.loss.inverse_link, (predictor,), (predictor**0,)))
    if np.all(slope == 1):
        return y - predictor
    return np.clip((y - mean) / slope, -_FARTHEST, _FARTHEST)


def _draw_curve(panel: Any, axis: Axis, fit: Fit, rows: Rows, j: int, effects: np.ndarray) -> None:
    x = axis.data
    if rows.y is not None:
        canvas.scatter(panel, axis.shown(x), rows.y, rows.weights)
    if len(x) and not hasattr(fit, "index"):
        # Among few distinct values, a smooth curve is more than the lines between them.
        extent = axis.extent(x)
        even = _varying(rows.x[0], j, np.linspace(extent.min(), extent.max(), _EVEN_POINTS))
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            x, effects = (
                np.r_[x, even[:, j]],
                np.r_[effects, np.asarray(fit.components(even))[:, j]],
            )
    order = np.argsort(x)
    panel.plot(axis.shown(x[order]), effects[order], color=canvas.BLUE, lw=1.5)
    marks = np.unique(axis.data)
    marks = axis.shown(marks[:: -(-len(marks) // _RUG_MARKS) or 1])
    style = {"color": "black", "lw": 0.4, "alpha": 0.5}
    panel.vlines(marks, 0, 0.03, transform=panel.get_xaxis_transform(), **style)
    axis.finish()


def _starts_a_run(j: int, surfaces: list[int]) -> bool:
    """Whether a panel has no other of the same scale just before it."""
    return j % _PER_ROW == 0 or j - 1 in surfaces


def _new_panels(count: int, surfaces: list[int]) -> np.ndarray:
    """All but the surfaces share their vertical scale."""
    rows, columns = math.ceil(count / _PER_ROW), min(count, _PER_ROW)
    size = 0.6 + 2.8 * columns + 0.9 * min(len(surfaces), columns), 2.9 * rows
    _, grid = canvas.pyplot().subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained"
    )
    panels, others = grid.ravel(), [j for j in range(count) if j not in surfaces]
    for j in others[1:]:
        panels[j].sharey(panels[others[0]])
        panels[j].tick_params(labelleft=_starts_a_run(j, surfaces))
    for spare in panels[count:]:
        spare.remove()
    return panels[:count]
