"""Pictures for quantiles and for probabilities."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxshape._io.checks import check_count
from jaxshape.interop import _canvas as canvas
from jaxshape.interop._axis import Axis
from jaxshape.interop._drawn_rows import Rows
from jaxshape.losses._checking import check_domain
from jaxshape.losses._logistic import Logistic
from jaxshape.losses._quantile import Quantile
from jaxshape.results._effects import by_place, is_factor
from jaxshape.results._fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Z = 1.96


def quantiles(
    fit: Fit, x: Any, y: Any = None, ax: "Axes | None" = None, *, weights: Any = None
) -> "Axes":
    """A fan of the curves from `js.fit_quantiles`, on top of the data if `y` is given.

    `weights` are as in `js.plot.fit`.

    >>> x = np.linspace(0, 1, 50)
    >>> fits = js.fit_quantiles(x, np.sin(6 * x), [0.1, 0.9], L=6)
    >>> [text.get_text() for text in js.plot.quantiles(fits, x).get_legend().get_texts()]
    ['90%', '10%']
    """
    if not isinstance(fit, Fit) or not isinstance(fit.loss, Quantile) or fit.status.ndim != 1:
        raise TypeError("fit must be one batch of curves, from js.fit_quantiles.")
    first = jax.tree.map(lambda a: a[0], fit)
    canvas.check_single(first, Fit, "fit")
    if len(fit._columns.names) > 1 or is_factor(fit, 0):
        raise ValueError("A fan needs curves of one column of numbers or dates.")
    rows = Rows.of(first, x, y, weights)
    rows, ax = rows.where(~np.isnan(rows.x[:, 0])), canvas.axes(ax)
    across = Axis.of(ax.xaxis, fit._columns, 0, rows.x[:, 0])
    canvas.label(ax.yaxis, rows.title)
    if rows.y is not None:
        canvas.scatter(ax, across.shown(across.data), rows.y, rows.weights)
    grid, order = canvas.grid(across.extent(across.data)), np.argsort(-np.asarray(fit.loss.level))
    levels, curves = (
        np.asarray(fit.loss.level)[order],
        np.asarray(by_place(fit)(grid))[order],
    )
    for upper, lower in zip(curves[: len(curves) // 2], curves[::-1], strict=False):
        ax.fill_between(across.shown(grid), lower, upper, color=canvas.SKY, alpha=0.2, lw=0)
    lines = [
        ax.plot(across.shown(grid), curve, color=canvas.BLUE, lw=0.5 + 3 * min(level, 1 - level))[0]
        for level, curve in zip(levels, curves, strict=True)
    ]
    canvas.legend(ax, lines, [f"{100 * level:.4g}%" for level in levels], fontsize="small")
    across.finish()
    return ax


def reliability(
    fit: Fit, x: Any, y: Any, ax: "Axes | None" = None, *, bins: int = 10, weights: Any = None
) -> "Axes":
    """How often y is 1, against the predicted probability. A calibrated fit follows the diagonal.

    The rows are sorted by their predictions into up to `bins` groups with like numbers of trials.
    Each bar is Wilson's 95% interval. Use rows that were not fitted: on its own rows any fit looks
    good. `weights` are the rows' trials, and are found as in `js.plot.fit`.

    >>> x = np.linspace(0, 1, 50)
    >>> fit = js.fit(x, x > 0.5, L=0, loss=js.Logistic())
    >>> js.plot.reliability(fit, x, x > 0.5).get_xlabel()
    'predicted probability'
    """
    canvas.check_single(fit, Fit, "fit")
    if not isinstance(fit.loss, Logistic):
        raise ValueError("A reliability diagram needs probabilities. Fit with loss=js.Logistic().")
    check_count("bins", bins, 1)
    points, values, trials, *_ = Rows.of(fit, x, y, weights)
    if values is None:
        raise TypeError("A reliability diagram needs the outcomes, y.")
    check_domain(fit.loss, values, None)
    if trials is None and fit._amounts is not None and np.any(values % 1):
        raise ValueError(
            "y holds proportions, and these are not the rows that were fitted, so their numbers "
            "of trials are not known. Pass them as weights=."
        )
    # Weights that were scaled down are not trials, but no row holds less than one.
    trials = np.ones(len(values)) if trials is None else trials / min(trials.min(), 1)
    predicted = np.asarray(by_place(fit)(points), np.float64).ravel()
    # Equal predictions share a group, which is the one that holds their middle trial.
    place = np.unique(predicted, return_inverse=True)[1]
    tied = np.bincount(place, trials)
    middles = (np.cumsum(tied) - tied / 2) / tied.sum()
    group = np.unique(np.floor(bins * middles), return_inverse=True)[1][place]
    count = np.bincount(group, trials)
    said, seen = (np.bincount(group, trials * own) / count for own in (predicted, values))
    centre = (count * seen + _Z**2 / 2) / (count + _Z**2)
    half = _Z * np.sqrt(count * seen * (1 - seen) + _Z**2 / 4) / (count + _Z**2)
    ax = canvas.axes(ax)
    ax.axline((0, 0), slope=1, color=canvas.GREY, lw=1, ls="--")
    ax.vlines(said, centre - half, centre + half, color=canvas.SKY, lw=2)
    ax.plot(said, seen, "o", color=canvas.BLUE)
    canvas.label(ax.xaxis, "predicted probability")
    canvas.label(ax.yaxis, "observed share")
    return ax
