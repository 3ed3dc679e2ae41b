"""The pictures of a term of two columns: a curve for each group, or a surface."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxshape.interop import _canvas as canvas
from jaxshape.interop._axis import Axis, level_text
from jaxshape.interop._drawn_rows import Rows
from jaxshape.interop._plot_bands import Ends
from jaxshape.results._effects import groups_in
from jaxshape.results._fit import Fit
from jaxshape.shapes._paired import partners
from jaxshape.shapes.additive._additive import terms_of

_CURVE_POINTS, _SURFACE_POINTS = 400, 80

# From rows of the fit's matrix, to a value at each.
Read = Callable[[np.ndarray], np.ndarray]


def draw_groups(
    ax: Any, fit: Fit, j: int, rows: Rows, read: Read, ends: Callable[[np.ndarray], Ends] | None
) -> None:
    """Each curve spans its own group's rows. Groups that outnumber the colours are not named."""
    k = partners(terms_of(fit.shape, 1))[j]
    axis = Axis.of(ax.xaxis, fit._columns, j, rows.x[:, j])
    groups = {name: code for name, code in groups_in(fit, j).items() if code in rows.x[:, k]}
    are_named, lines = len(groups) <= len(canvas.COLOURS), []
    points = np.tile(rows.x[0], (len(groups), _CURVE_POINTS, 1))
    for own, code in zip(points, groups.values(), strict=True):
        along = canvas.grid(axis.extent(rows.x[rows.x[:, k] == code, j]))
        own[:, j], own[:, k] = np.quantile(along, np.linspace(0, 1, _CURVE_POINTS)), code
    curves = read(points.reshape(-1, points.shape[-1])).reshape(points.shape[:2])
    if rows.y is not None and not are_named:
        canvas.scatter(ax, axis.shown(axis.data), rows.y, rows.weights)
    for number, (own, curve) in enumerate(zip(points, curves, strict=True)):
        colour, shown = canvas.COLOURS[number * are_named], axis.shown(own[:, j])
        group = rows.where(rows.x[:, k] == own[0, k])
        if rows.y is not None and are_named:
            canvas.scatter(ax, axis.shown(group.x[:, j]), group.y, group.weights, colour)  # type: ignore[arg-type]
        if ends is not None and are_named:
            ax.fill_between(shown, *ends(own), color=colour, alpha=0.2, lw=0)
        style = {"lw": 1.5} if are_named else {"lw": 0.7, "alpha": 0.6}
        lines += ax.plot(shown, curve, color=colour, **style)
    if are_named:
        canvas.legend(ax, lines, list(map(level_text, groups)), fontsize="small")
    axis.finish()


def draw_surface(ax: Any, fit: Fit, pair: tuple[int, int], rows: Rows, read: Read) -> None:
    """Filled contours, under the rows. Those are coloured by their y, if they have one."""
    sides = [np.linspace(rows.x[:, j].min(), rows.x[:, j].max(), _SURFACE_POINTS) for j in pair]
    points = np.tile(rows.x[0], (_SURFACE_POINTS**2, 1))
    points[:, pair] = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2)
    heights = read(points).reshape(_SURFACE_POINTS, -1)
    both = zip((ax.xaxis, ax.yaxis), pair, strict=True)
    axes = [Axis.of(own, fit._columns, j, rows.x[:, j]) for own, j in both]
    filled = ax.contourf(*map(Axis.shown, axes, sides), heights, levels=14, cmap="viridis")
    style: dict[str, Any] = {"c": "white"}
    if rows.y is not None:
        style = {"c": rows.y, "cmap": "viridis", "norm": filled.norm}
    size = canvas.areas(np.clip(400 / np.sqrt(len(rows.x)), 2, 20), rows.weights)
    places = (axis.shown(axis.data) for axis in axes)
    ax.scatter(*places, s=size, edgecolors="black", linewidths=0.2, **style)
    ax.figure.colorbar(filled, ax=ax).set_label(rows.title, parse_math=False)
    for axis in axes:
        axis.finish()
