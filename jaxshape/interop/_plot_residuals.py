"""Pictures that check a fit's residuals: for a trend or a funnel, heavy tails, and dependence."""

from statistics import NormalDist
from typing import Any

import numpy as np

from jaxshape.inference._result import Inference
from jaxshape.interop import _canvas as canvas
from jaxshape.interop._drawn_rows import Rows, fit_and_rows
from jaxshape.losses._loss import Likelihood
from jaxshape.losses._negative_binomial import NegativeBinomial
from jaxshape.results._effects import by_place
from jaxshape.results._fit import Fit

_LAGS, _BINS = 20, 20


def residuals(
    fit: Fit | Inference,
    x: Any = None,
    y: Any = None,
    ax: Any = None,
    *,
    weights: Any = None,
    exposure: Any = None,
) -> np.ndarray:
    """Three panels of Pearson's residuals, each over its row's own standard deviation.

    The first has them against the fitted values, with their means in bins. The second has them
    against normal quantiles. The third has their autocorrelation in the order of the first column
    of dates, or of the only column, or else of the rows.

    `ax` is a sequence of three axes. The other arguments are as in `js.plot.fit`.

    >>> x = np.linspace(0, 1, 50)
    >>> js.plot.residuals(js.fit(x, np.sin(6 * x), L=0), x, np.sin(6 * x))[2].get_xlabel()
    'lag, in the order of x'
    """
    _, fit, rows = fit_and_rows(fit, x, y, weights, exposure)
    if rows.y is None:
        raise ValueError("Residuals need y. Pass it after x.")
    if ax is None:
        ax = canvas.pyplot().subplots(1, 3, figsize=(10, 3.2), layout="constrained")[1]
    if len(panels := np.ravel(ax)) != 3:
        raise ValueError(f"ax has {len(panels)} axes, but there are 3 panels.")
    fitted, residual = _pearson(fit, rows)
    _against_fitted(panels[0], fitted, residual)
    canvas.label(panels[0].xaxis, f"fitted {rows.title}")
    _against_normal(panels[1], residual)

    columns = fit._columns
    plain = [j for j in range(len(columns.names)) if not columns.period_of(j)]
    dated = [j for j in plain if columns.kinds[j] == "date"]
    column = next(iter(dated or plain * (len(columns.of_x().names) == 1)), None)
    order = slice(None) if column is None else np.argsort(rows.x[:, column], kind="stable")
    _autocorrelation(panels[2], residual[order])
    title = "the rows" if column is None else columns.name(column)
    canvas.label(panels[2].xaxis, f"lag, in the order of {title}")
    return panels


def _pearson(fit: Fit, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The fitted values, and residuals whose mean square is one."""
    fitted = np.asarray(by_place(fit)(rows.x), np.float64).ravel()
    precision = np.ones(len(fitted)) if rows.weights is None else rows.weights
    if isinstance(fit.loss, Likelihood):
        predictor, loss = by_place(fit).linear_predictor(rows.x).ravel(), fit.loss
        if isinstance(loss, NegativeBinomial) and rows.exposure is not None:
            loss = loss._holding(theta=loss.theta / rows.exposure)
        precision = precision / np.asarray(loss._information(predictor))
    residual = (np.asarray(rows.y) - fitted) * np.sqrt(precision)
    return fitted, residual / (np.sqrt(np.mean(residual**2)) or 1)


def _against_fitted(ax: Any, fitted: np.ndarray, residual: np.ndarray) -> None:
    canvas.scatter(ax, fitted, residual, None)
    bins = np.array_split(np.argsort(fitted), min(_BINS, max(int(len(fitted) ** 0.5) // 2, 1)))
    means = ([own[rows].mean() for rows in bins] for own in (fitted, residual))
    errors = [2 * residual[rows].std() / len(rows) ** 0.5 for rows in bins]
    ax.errorbar(*means, errors, fmt="o", ms=3, color=canvas.BLUE)
    ax.axhline(0, color="black", lw=0.6)
    canvas.label(ax.yaxis, "residual")


def _against_normal(ax: Any, residual: np.ndarray) -> None:
    scores = np.vectorize(NormalDist().inv_cdf)((np.arange(len(residual)) + 0.5) / len(residual))
    canvas.scatter(ax, scores, np.sort(residual), None)
    ax.axline((0, 0), slope=1, color="black", lw=0.6)
    canvas.label(ax.xaxis, "normal quantile")


def _autocorrelation(ax: Any, residual: np.ndarray) -> None:
    residual, lags = residual - residual.mean(), range(1, min(_LAGS, len(residual) // 2) + 1)
    sizes = [residual[lag:] @ residual[:-lag] / (residual @ residual or 1) for lag in lags]
    chance = 2 / len(residual) ** 0.5
    ax.axhspan(-chance, chance, color=canvas.SKY, alpha=0.3, lw=0)
    ax.vlines(lags, 0, sizes, color=canvas.BLUE, lw=2)
    ax.axhline(0, color="black", lw=0.6)
    ax.locator_params("x", integer=True)
    canvas.label(ax.yaxis, "autocorrelation")
