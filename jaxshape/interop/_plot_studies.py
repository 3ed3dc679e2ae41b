"""The pictures of a study. Every bar reaches two Monte Carlo standard errors each way."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxshape.interop import _canvas as canvas
from jaxshape.montecarlo._performance import Performance
from jaxshape.montecarlo._study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS, _DASHES = "os^Dv<>", ("-", "--", ":", "-.")
_MOST_ACROSS = 4
_WORDS = {"rmse": "RMSE", "empirical_se": "empirical SE", "model_se": "model SE"}


def _style(k: int) -> dict[str, Any]:
    colour = canvas.COLOURS[k % len(canvas.COLOURS)]
    return {"color": colour, "marker": _MARKERS[k % len(_MARKERS)], "ms": 4}


def _against_n(ax: "Axes", sizes: Any, values: np.ndarray, errors: np.ndarray, **style: Any) -> Any:
    order = np.argsort(sizes)
    return ax.errorbar(np.take(sizes, order), values[order], 2 * errors[order], **style)


def rates(study: Study, ax: "Axes | None" = None) -> "Axes":
    """Each estimator's mean risk against n, on log scales, with two standard errors and its slope.

    Scenarios differ by their dashes. For a panel for each, use `performance`.

    >>> def mean(x, y, key):
    ...     return lambda t: jnp.full(len(t), y.mean())
    >>> study = js.simulate(js.Scenario(jnp.zeros_like), {"mean": mean}, [10, 1000], progress=False)
    >>> js.plot.rates(study).get_xscale()
    'log'
    """
    if not isinstance(study, Study):
        raise TypeError(f"study must come from js.simulate, not be a {type(study).__name__}.")
    ax, lines, labels = canvas.axes(ax), [], []
    parts = {f"{name}: ": study[name] for name in study.scenarios or ()} or {"": study}
    for (title, own), dashes in zip(parts.items(), itertools.cycle(_DASHES), strict=False):
        slopes = own.slopes() if len(own.sizes) > 1 else {}
        for k, (name, mean) in enumerate(own.means().items()):
            lines.append(_against_n(ax, own.sizes, *mean, ls=dashes, **_style(k)))
            failed = own.failed[name].sum()
            slope = ", slope {:.2f} ± {:.2f}".format(*slopes[name]) if slopes else ""
            labels.append(title + name + slope + (f" ({failed} failed)" if failed else ""))
    ax.set(xscale="log", yscale="log")
    ax.set(xlabel="n", ylabel="mean risk")
    canvas.legend(ax, lines, labels, fontsize="small", loc="lower left")
    return ax


def performance(
    table: Performance, measure: str | None = None, ax: Any = None, *, entry: Any = ()
) -> np.ndarray:
    """A measure against n, with a panel for each scenario and bars of two Monte Carlo errors.

    Args:
        table: From `study.performance` or `study.compare`. Of a comparison, the ratio is drawn,
            or for a bias the difference.
        measure: Such as `"bias"` or `"rejection"`. It may be left out if the table has only one.
        ax: Axes for each scenario.
        entry: Which entry to draw, if the statistic is an array.

    >>> def mean(x, y, key):
    ...     return lambda t: jnp.full(len(t), y.mean())
    >>> scenarios = {"level": js.Scenario(jnp.zeros_like), "curved": js.Scenario(jnp.sin)}
    >>> study = js.simulate(scenarios, {"mean": mean}, [10, 1000], progress=False)
    >>> [ax.get_title() for ax in js.plot.performance(study.performance())]
    ['level', 'curved']
    """
    _check(table)
    if measure is None and len(table.measures) > 1:
        raise ValueError(f"Say which measure to draw: one of {', '.join(table.measures)}.")
    measure, titles = measure or next(iter(table.measures)), table.scenarios or ("",)
    rows, label, line = (
        table[measure],
        _WORDS.get(measure, measure),
        0 if measure == "bias" else None,
    )
    if table._rows_are != "estimator":
        row = "difference" if measure == "bias" else "ratio"
        rows, line = {row: rows[row]}, int(row == "ratio")
    series = {row: [_entry(table, a, entry) for a in own] for row, own in rows.items()}
    panels, values = _panels(len(titles), ax), np.array([own[0] for own in series.values()])
    shown = values[np.isfinite(values)]
    is_wide = (
        measure not in ("coverage", "rejection")
        and shown.size
        and 0 < 10 * shown.min() < shown.max()
    )
    for j, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        each = enumerate(series.values())
        lines = [_against_n(panel, table.sizes, a[j], b[j], **_style(k)) for k, (a, b) in each]
        if line is not None:
            panel.axhline(line, color=canvas.GREY, lw=0.8, zorder=0)
        panel.set(xscale="log", yscale="log" if is_wide else "linear", xlabel="n", ylabel=label)
        panel.set_xticks(table.sizes, [f"{n:,}" for n in table.sizes])
        panel.set_xticks([], minor=True)
        panel.set_title(title, parse_math=False)
        lost = [_entry(table, _lost(table, row), entry)[j].sum() for row in rows]
        if j == 0 or any(lost):
            canvas.legend(panel, lines, [*map(_with_lost, rows, lost)], fontsize="small")
    return panels


def coverage(table: Performance, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
    """Each interval's coverage beside the `level` that it promises, with two Monte Carlo errors.

    There is a row for each scenario and size. If the interval is an array, each entry has a point.

    >>> def mean(x, y, key):
    ...     return lambda t: jnp.full(len(t), y.mean())
    >>> own = {"ci": lambda fit, x, y: (y.mean() - 0.0196, y.mean() + 0.0196)}
    >>> flat = js.Scenario(jnp.zeros_like)
    >>> study = js.simulate(flat, {"mean": mean}, [100], statistics=own, progress=False)
    >>> js.plot.coverage(study.performance("ci", truth=0)).get_xlabel()
    'coverage'
    """
    _check(table)
    if table._rows_are != "estimator":
        raise ValueError("A comparison has no coverage of its own. Give study.performance(...).")
    rows, ax, lines = table["coverage"], canvas.axes(ax), []
    titles = [f"{name}, " for name in table.scenarios or ()] or [""]
    cells = [f"{title}n = {n:,}" for title in titles for n in table.sizes]
    for k, own in enumerate(rows.values()):
        values, errors = (a.reshape(len(cells), -1) for a in own)
        within = (k + (np.arange(values.shape[1]) + 1) / (values.shape[1] + 1)) / len(rows)
        places = (np.arange(len(cells))[:, None] + 0.8 * (within - 0.5)).ravel()
        bars = 2 * errors.ravel()
        lines.append(ax.errorbar(values.ravel(), places, xerr=bars, ls="none", **_style(k)))
    ax.axvline(level, color=canvas.GREY, lw=0.8, zorder=0)
    ax.set_yticks(range(len(cells)), cells, parse_math=False)
    ax.set(xlabel="coverage", ylim=(len(cells) - 0.5, -0.5))
    lost = (_lost(table, row).reshape(len(cells), -1).max(axis=1).sum() for row in rows)
    canvas.legend(ax, lines, [*map(_with_lost, rows, lost)], fontsize="small")
    return ax


def _check(table: Any) -> None:
    if not isinstance(table, Performance):
        raise TypeError(
            f"table must come from study.performance(...), not be a {type(table).__name__}."
        )


def _lost(table: Performance, row: str) -> np.ndarray:
    return table.counts["failed"][row] + table.counts["undefined"][row]


def _with_lost(row: str, count: int) -> str:
    return row + (f" ({count:,} failed or NaN)" if count else "")


def _entry(table: Performance, values: np.ndarray, entry: Any) -> np.ndarray:
    """With axes of scenarios and sizes."""
    values = values if table.scenarios else values[None]
    if np.size(entry) != values.ndim - 2:
        raise ValueError(f"entry must index the statistic, whose shape is {values.shape[2:]}.")
    return values[:, :, *np.ravel(entry).astype(int)]


def _panels(count: int, given: Any) -> np.ndarray:
    if given is not None:
        if np.size(given) != count:
            raise ValueError(f"ax must hold {count} axes, one for each scenario.")
        return np.ravel(given)
    rows = -(-count // _MOST_ACROSS)
    columns = -(-count // rows)
    size = max(3.4 * columns, 5), 3.2 * rows
    figure = canvas.pyplot().figure(figsize=size, layout="constrained")
    first = figure.add_subplot(rows, columns, 1)
    others = (figure.add_subplot(rows, columns, k + 1, sharey=first) for k in range(1, count))
    return np.array([first, *others])
