"""Pictures for quantiles and for probabilities."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxshape._io.checks import check_count
from jaxshape.interop import _canvas as canvas
from jaxshape.interop._axis import Axis
from jaxshape.losses._checking import check_domain
from jaxshape.losses._logistic import Logistic
from jaxshape.losses._quantile import Quantile
from jaxshape.results._effects import by_place, is_factor
from jaxshape.results._fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Z = 1.96


def quantiles(fit: Fit, x: Any, y: Any = None, ax: "Axes | None" = None) -> "Axes":
    """A fan of the curves from `js.fit_quantiles`, on top of the data if `y` is given.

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
    points, values = canvas.finite_rows(fit, x, y)
    known, ax = ~np.isnan(points[:, 0]), canvas.axes(ax)
    across = Axis.of(ax.xaxis, fit._columns, 0, points[known, 0])
    canvas.label(ax.yaxis, fit._columns.response or "y")
    if values is not None:
        canvas.scatter(ax, across.shown(across.data), values[known])
    grid, order = canvas.grid(across.data), np.argsort(-np.asarray(fit.loss.level))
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


def reliability(fit: Fit, x: Any, y: Any, ax: "Axes | None" = None, *, bins: int = 10) -> "Axes":
    """How often y is 1, against the predicted probability. A calibrated fit follows the diagonal.

    The rows are sorted by their predictions into up to `bins` groups of like size. Each bar is
    Wilson's 95% interval. Use rows that were not fitted: on its own rows any fit looks good.

    >>> x = np.linspace(0, 1, 50)
    >>> fit = js.fit(x, x > 0.5, L=0, loss=js.Logistic())
    >>> js.plot.reliability(fit, x, x > 0.5).get_xlabel()
    'predicted probability'
    """
    canvas.check_single(fit, Fit, "fit")
    if not isinstance(fit.loss, Logistic):
        raise ValueError("A reliability diagram needs probabilities. Fit with loss=js.Logistic().")
    check_count("bins", bins, 1)
    points, values = canvas.finite_rows(fit, x, y)
    if values is None:
        raise TypeError("A reliability diagram needs the outcomes, y.")
    check_domain(fit.loss, values, None)
    predicted = np.asarray(by_place(fit)(points), np.float64).ravel()
    # Equal predictions share a group.
    edges = np.quantile(predicted, np.arange(1, bins) / bins)
    group = np.unique(np.searchsorted(edges, predicted), return_inverse=True)[1]
    count = np.bincount(group)
    said, seen = (np.bincount(group, own) / count for own in (predicted, values))
    centre = (count * seen + _Z**2 / 2) / (count + _Z**2)
    half = _Z * np.sqrt(count * seen * (1 - seen) + _Z**2 / 4) / (count + _Z**2)
    ax = canvas.axes(ax)
    ax.axline((0, 0), slope=1, color=canvas.GREY, lw=1, ls="--")
    ax.vlines(said, centre - half, centre + half, color=canvas.SKY, lw=2)
    ax.plot(said, seen, "o", color=canvas.BLUE)
    canvas.label(ax.xaxis, "predicted probability")
    canvas.label(ax.yaxis, "observed share")
    return ax
