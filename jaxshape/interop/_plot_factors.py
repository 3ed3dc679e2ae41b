"""The effects of a factor's levels, and of a missing value, on one pair of axes."""

from typing import Any

import numpy as np

from jaxshape.interop import _canvas as canvas
from jaxshape.interop._axis import Axis, level_text
from jaxshape.interop._drawn_rows import Rows
from jaxshape.interop._plot_bands import Ends, bars

# More levels than this are sorted by their effects, and only some are named.
_NAMED = 12
_LONGEST_NAME = 20


def draw_factor(
    ax: Any,
    axis: Axis,
    effects: np.ndarray,
    rows: Rows,
    *,
    by_effect: bool = True,
    both: list[Ends] | None = None,
) -> None:
    """`effects` and the axis's data have an entry for each of the rows.

    `both` are a band and intervals, with an entry for each distinct level.
    """
    codes, first, level = np.unique(axis.data, return_index=True, return_inverse=True)
    many = by_effect and len(codes) > _NAMED
    order = np.argsort(effects[first], kind="stable") if many else np.arange(len(codes))
    places = np.argsort(order)
    if rows.y is not None and len(rows.y):
        spread = np.random.default_rng(0).uniform(-0.25, 0.25, len(rows.y))
        canvas.scatter(ax, places[level] + spread, rows.y, rows.weights)
    if both is not None:
        bars(ax, places, both)
    ax.hlines(
        effects[first], places - 0.4, places + 0.4, color=canvas.BLUE, lw=2.5, capstyle="round"
    )
    ticks = np.unique(np.linspace(0, len(codes) - 1, min(len(codes), _NAMED)).round().astype(int))
    names = [_name(axis, code) for code in codes[order[ticks]]]
    slanted = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(ticks, names, parse_math=False, **slanted if sum(map(len, names)) > 24 else {})
    canvas.label(ax.xaxis, axis.title + f" ({len(codes):,} levels, by effect)" * many)


def _name(axis: Axis, code: float) -> str:
    if axis.kind == "boolean":
        return str(bool(code))
    if axis.levels is None:
        return level_text(float(code))
    text = level_text(axis.levels[int(code)]) if code >= 0 else "(unseen)"
    return text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 1] + "…"


def draw_missing(ax: Any, effect: float) -> None:
    line = ax.axhline(effect, color=canvas.COLOURS[1], ls="--", lw=1.2)
    canvas.legend(ax, [line], ["when missing"], fontsize="small")
