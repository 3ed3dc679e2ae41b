"""Pictures of a regression fit."""

import functools
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxshape._io.reading import read_numbers
from jaxshape.inference._result import Inference
from jaxshape.inputs._columns import read_points
from jaxshape.interop import _canvas as canvas
from jaxshape.interop import _plot_bands as bands
from jaxshape.interop._axis import Axis
from jaxshape.interop._drawn_rows import Rows, fit_and_rows
from jaxshape.interop._plot_factors import draw_factor, draw_missing
from jaxshape.interop._plot_pairs import draw_groups, draw_surface
from jaxshape.results._density import Density
from jaxshape.results._effects import by_place, is_factor
from jaxshape.results._fit import Fit
from jaxshape.results._words import bounded, bounds, entry_titles
from jaxshape.shapes._by import By
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes.additive._additive import shapes_by_column, terms_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In letters, so that it fits a narrow panel.
_LEGEND_WIDTH = 28


def fit(
    fit: Fit | Inference,
    x: Any = None,
    y: Any = None,
    ax: "Axes | None" = None,
    *,
    interval: Any = None,
    weights: Any = None,
    exposure: Any = None,
) -> "Axes":
    """The fitted curve over the range of `x`, on top of the data if `y` is given.

    A fit of one `By` has a curve for each group. Any other fit of two columns is drawn by
    `surface`. A season alone is drawn over one period.

    Args:
        fit: One fit. Or one result of `js.infer`, which is drawn with its 95% intervals and band.
        x: As in `js.fit`. A result of `js.infer` has its own rows, so it needs no x or y.
        y: As in `js.fit`.
        ax: Where to draw. The default is a new figure.
        interval: `(at, lower, upper)`, such as from `js.confidence_interval`, to draw as a band.
        weights: Each row's weight or trials, or the name of their column. A point's area shows
            it, and a row of weight zero is left out. The default is the column that the fit named.
            Under a loss with a link, the rows that were fitted keep their own in any case.
        exposure: Likewise, for a loss that takes one. Each point is then a rate.

    >>> x = np.linspace(0, 1, 50)
    >>> js.plot.fit(js.fit(x, np.sin(6 * x)), x, np.sin(6 * x)).get_xlabel()
    'x'
    """
    result, fit, rows = fit_and_rows(fit, x, y, weights, exposure)
    columns, terms = fit._columns, terms_of(fit.shape, 1)
    if len(terms) == 1 and isinstance(terms[0], By) and interval is None:
        ax = canvas.axes(ax)
        ends = None if result is None else functools.partial(bands.pointwise, result)
        draw_groups(ax, fit, 0, rows, lambda own: np.asarray(by_place(fit)(own)), ends)
        canvas.label(ax.yaxis, rows.title)
        return ax
    if (width := len(columns.of_x().names)) == 2 and interval is None and result is None:
        return _surface(fit, rows, ax)
    plain = [j for j in range(len(columns.names)) if not columns.period_of(j)]
    if width > 1 or not (plain or len(terms) == 1):
        raise ValueError(
            f"fit has {len(columns.names)} columns, and a curve or an interval needs one. "
            "Use js.plot.surface for two columns, or js.plot.components."
        )
    # A trend with its seasons is drawn along x itself, and a season alone over one period.
    column = plain[0] if plain else 0

    def placed(values: np.ndarray) -> np.ndarray:
        return columns.arranged(values[:, None]) if plain else values  # type: ignore[return-value]

    band = None if interval is None else _read_band(fit, interval)
    ax = canvas.axes(ax)
    known = ~np.isnan(rows.x[:, 0])
    if not known.all():
        draw_missing(ax, float(by_place(fit)(np.nan)))
        rows = rows.where(known)
    across = Axis.of(ax.xaxis, columns, column, rows.x[:, column])
    canvas.label(ax.yaxis, rows.title)
    if is_factor(fit, 0):
        if band is not None:
            ax.vlines(
                np.searchsorted(np.unique(across.data), band[0]),
                band[1],
                band[2],
                color=canvas.SKY,
                lw=4,
            )
        both = None if result is None else bands.of_curve(result, np.unique(across.data))
        effects = np.asarray(by_place(fit)(across.data))
        draw_factor(ax, across, effects, rows, by_effect=band is None, both=both)
        return ax
    if rows.y is not None:
        canvas.scatter(ax, across.shown(across.data), rows.y, rows.weights)
    if band is not None:
        at, lower, upper = band
        inside, edge = (canvas.ORANGE, 0.4), canvas.ORANGE
        ax.fill_between(across.shown(at), lower, upper, facecolor=inside, edgecolor=edge, lw=0.8)
    grid = canvas.grid(across.extent(across.data))
    if result is not None:
        bands.shade(ax, across.shown(grid), bands.of_curve(result, placed(grid)), is_labelled=True)
    ax.plot(across.shown(grid), np.asarray(by_place(fit)(placed(grid))), color=canvas.BLUE, lw=1.5)
    across.finish()
    return ax


def _read_band(fit: Fit, interval: Any) -> list[np.ndarray]:
    if not isinstance(interval, tuple | list) or len(interval) != 3:
        raise ValueError("interval must be (at, lower, upper).")
    columns = fit._columns if len(fit._columns.names) == 1 else fit._columns.of_x()
    at = np.asarray(read_points(interval[0], columns, univariate=True)[0])
    ends = [np.ravel(read_numbers("interval", end)) for end in interval[1:]]
    if any(len(end) != len(at) for end in ends):
        raise ValueError("interval must be (at, lower, upper), all of one length.")
    return [values[np.argsort(at)] for values in (at, *ends)]


def surface(
    fit: Fit,
    x: Any,
    y: Any = None,
    ax: "Axes | None" = None,
    *,
    weights: Any = None,
    exposure: Any = None,
) -> "Axes":
    """A fit of two columns as filled contours, under the data, coloured by `y` if it is given.

    `weights` and `exposure` are as in `js.plot.fit`.

    >>> x = np.random.default_rng(0).random((50, 2))
    >>> js.plot.surface(js.fit(x, x.sum(axis=1)), x).get_ylabel()
    'x[1]'
    """
    canvas.check_single(fit, Fit, "fit")
    return _surface(fit, Rows.of(fit, x, y, weights, exposure), ax)


def _surface(fit: Fit, rows: Rows, ax: "Axes | None") -> "Axes":
    columns = fit._columns
    if len(columns.of_x().names) != 2:
        raise ValueError(f"A surface needs a fit of two columns, not {len(columns.of_x().names)}.")
    if any(isinstance(term, Categorical) for term in shapes_by_column(fit.shape, 2)):
        raise ValueError("A factor's levels do not make a surface. Use js.plot.components.")
    if any(columns.periods or ()):
        raise ValueError("A season is not drawn in a surface. Use js.plot.components.")
    pair, ax = [(columns.origins or (0, 1)).index(j) for j in (0, 1)], canvas.axes(ax)

    def read(points: np.ndarray) -> np.ndarray:
        return np.asarray(by_place(fit)(columns.arranged(points[:, pair])))

    draw_surface(ax, fit, (pair[0], pair[1]), rows.where(~np.isnan(rows.x).any(axis=1)), read)
    return ax


def selection(fit: Fit | Density, ax: "Axes | None" = None) -> "Axes":
    """The score of each candidate L, with the choice marked: a curve for each fold or entry of L.

    For `Auto` it shows the weight of each order and direction.

    >>> x = np.linspace(0, 1, 50)
    >>> js.plot.selection(js.fit(x, np.sin(6 * x))).get_xlabel()
    'L'
    """
    if isinstance(fit, Density):
        fit = fit._fit
    canvas.check_single(fit, Fit, "fit")
    if hasattr(fit, "mixture"):
        return _weights(fit, canvas.axes(ax))
    if fit.selection is None:
        raise ValueError(
            "fit was given its L, or has none, so nothing was searched. Fit without L=."
        )
    candidates, scores = (
        np.asarray(a, np.float64).reshape(-1, a.shape[-1])
        for a in (fit.selection.candidates, fit.selection.scores)
    )
    ax = canvas.axes(ax)
    chosen, lines = np.ravel(fit.L), []
    for k, (Ls, values, L) in enumerate(zip(candidates, scores, chosen, strict=True)):
        order, colour = np.argsort(Ls), canvas.COLOURS[k % len(canvas.COLOURS)]
        marker = "." if len(np.unique(Ls)) <= 40 else None
        style = ("-", "--", ":")[k // len(canvas.COLOURS) % 3]
        lines += ax.plot(Ls[order], values[order], color=colour, marker=marker, ls=style)
        ax.plot(L, values[np.argmin(np.abs(Ls - L))], "o", color=colour, markeredgecolor="black")
    _focus(ax, candidates, scores, abs(float(fit.selection.loss)), float(np.abs(chosen).max()))
    canvas.label(
        ax.xaxis, "L" + " (per second)" * bool({"date", "duration"} & set(fit._columns.kinds))
    )
    canvas.label(ax.yaxis, "score (lower is better)")
    titles = entry_titles(fit)
    labels = [
        f"{title}: " * (len(titles) > 1) + text
        for fold in bounds(fit)
        for title, text in zip(titles, fold, strict=True)
    ]
    canvas.legend(
        ax, lines, [textwrap.fill(own, _LEGEND_WIDTH) for own in labels], fontsize="small"
    )
    return ax


def _focus(ax: "Axes", candidates: np.ndarray, scores: np.ndarray, loss: float, L: float) -> None:
    """Keep the minimum visible: a poor L can score thousands of times worse."""
    least = scores.min()
    height = min(2 * loss, scores.max() - least) if candidates.shape[1] > 12 else 0
    if height > 0:
        ax.set_ylim(least - 0.08 * height, least + 1.08 * height)
        good = scores <= least + height
        # With their neighbours, so that each curve is seen to leave the frame.
        good[:, 1:] |= good[:, :-1].copy()
        good[:, :-1] |= good[:, 1:].copy()
        candidates = candidates[good]
    size = L or float(np.quantile(np.abs(candidates), 0.25))
    if 0 < 5 * size < np.abs(candidates).max():
        ax.set_xscale("symlog", linthresh=10.0 ** np.floor(np.log10(size)))
    if height > 0 and np.ptp(candidates) > 0:
        ax.set_xlim(candidates.min(), candidates.max())


def _weights(fit: Fit, ax: "Axes") -> "Axes":
    order, direction, _, weight = map(np.atleast_2d, fit.mixture)
    names, filled = [*map(fit._columns.title, range(len(weight)))], np.zeros(len(weight))
    for number, k in enumerate(np.unique(order)):
        for sign, hatch in (1, ""), (-1, "///"):
            share = np.sum(weight, axis=1, where=(order == k) & (direction == sign))
            style: dict[str, Any] = {
                "color": canvas.COLOURS[number],
                "hatch": hatch,
                "edgecolor": "white",
            }
            ax.barh(range(len(names)), share, left=filled, label=bounded(k, sign), **style)
            filled += share
    ax.set_yticks(range(len(names)), names, parse_math=False)
    canvas.label(ax.xaxis, "weight in the mean of fits")
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax
