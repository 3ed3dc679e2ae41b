"""The picture of a density."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxshape.interop import _canvas as canvas
from jaxshape.interop._axis import Axis
from jaxshape.interop._drawn_rows import Rows
from jaxshape.results._density import Density

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def density(
    density: Density, x: Any = None, ax: "Axes | None" = None, *, weights: Any = None
) -> "Axes":
    """The density between its 0.1% and 99.9% quantiles, over a histogram of `x` if that is given.

    The histogram counts each value by its weight. The values that were fitted keep their own.

    >>> x = np.random.default_rng(0).exponential(size=500)
    >>> js.plot.density(js.fit_density(x), x).get_ylabel()
    'density'
    """
    canvas.check_single(density, Density, "density")
    low, high = np.asarray(density.quantile([0.001, 0.999]), np.float64)
    margin = 0.03 * (high - low)
    grid = np.linspace(low - margin, high + margin, 2000)
    rows = None if x is None else Rows.of(density._fit, x, None, weights)
    ax = canvas.axes(ax)
    across = Axis.of(ax.xaxis, density._fit._columns, 0, grid[:1] if rows is None else rows.x[:, 0])
    if rows is not None:
        values = across.data
        shares = np.ones(len(values)) if rows.weights is None else rows.weights
        bins = int(np.clip(2 * len(values) ** (1 / 3), 10, 100))
        reach = max(values.min(), grid[0]), grid[-1]
        counts, edges = np.histogram(values, bins, reach, weights=shares)
        heights = counts / (shares.sum() * np.diff(edges))
        ax.stairs(heights, across.shown(edges), fill=True, color=canvas.GREY, alpha=0.35)
    ax.plot(across.shown(grid), np.asarray(density.pdf(grid)), color=canvas.BLUE, lw=1.5)
    ax.set_ylim(bottom=0)
    across.finish()
    canvas.label(ax.yaxis, "density" + " (per second)" * (across.kind != "number"))
    return ax
