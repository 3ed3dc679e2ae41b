"""An experiment's results as matplotlib figures, with a panel for each scenario."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxshape._io.extras import require
from jaxshape.interop import _canvas as canvas
from jaxshape.montecarlo._scenario import DensityScenario
from jaxshape.studies._experiment import Result, grouped

_COLOURS = (*canvas.COLOURS, "#000000", "#999999")
_MARKERS = "os^Dv<>P"
_DASHES = ("-", "--", ":", "-.")
_EXAMPLE_ROWS = 500


def _grid(count: int) -> tuple[Any, list[Any]]:
    """A figure that pyplot does not know of, so that it needs no screen and no closing."""
    columns = count if count < 4 else -(-count // 2)
    rows = -(-count // columns)
    size = max(4.4 * columns, 7), 3.3 * rows + 0.6
    figure = require("matplotlib.figure", "plot").Figure(size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _panels(results: Sequence[Result]) -> tuple[Any, Iterator[tuple[Any, list[Result]]]]:
    groups = grouped(results, "panel")
    figure, axes = _grid(len(groups))
    for ax, title in zip(axes, groups, strict=True):
        ax.set_title(title)
    return figure, zip(axes, groups.values(), strict=True)


def _with_legend(figure: Any) -> Any:
    entries = {
        label: handle
        for ax in figure.axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    columns = 5 if len(entries) in (5, 9, 10) else 4
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
    )
    return figure


def _style(k: int) -> dict[str, Any]:
    return {"color": _COLOURS[k % len(_COLOURS)], "marker": _MARKERS[k % len(_MARKERS)], "ms": 4}


def _against_n(ax: Any, label: str) -> None:
    ax.set(xscale="log", yscale="log", xlabel="n", ylabel=label)
    ax.tick_params("x", which="minor", labelbottom=False)


def _draw_rates(ax: Any, results: Sequence[Result]) -> None:
    for k, result in enumerate(results):
        ax.errorbar(
            result.sizes, result.mean, 2 * result.error, label=result.case.label, **_style(k)
        )
    _against_n(ax, "mean risk")


def rates(results: Sequence[Result]) -> Any:
    """Mean risk against n, with two standard errors, and a line of the theory's slope."""
    figure, panels = _panels(results)
    for ax, group in panels:
        _draw_rates(ax, group)
        first, sizes = group[0], np.array(group[0].sizes, float)
        line = first.mean[-1] * (sizes / sizes[-1]) ** first.case.theory
        ax.plot(sizes, line, "k--", lw=0.8, label="the theory's slope")
    return _with_legend(figure)


def training_and_risk(results: Sequence[Result]) -> Any:
    figure, (left, right) = _grid(2)
    _draw_rates(left, results)
    for k, result in enumerate(results):
        right.plot(result.sizes, np.ma.masked_invalid(result.training).mean(axis=1), **_style(k))
    _against_n(right, "mean squared residual")
    return _with_legend(figure)


def _boxes(results: Sequence[Result], field: str, label: str, scale: str, **options: Any) -> Any:
    figure, panels = _panels(results)
    for ax, group in panels:
        sizes = list(group[0].sizes)
        if len(sizes) > 4:
            sizes = [sizes[0], sizes[len(sizes) // 2], sizes[-1]]
        width = 0.85 / len(group)
        for k, result in enumerate(group):
            colour = _COLOURS[k % len(_COLOURS)]
            rows = dict(zip(result.sizes, getattr(result, field), strict=True))
            shown = [n for n in sizes if n in rows]
            ax.boxplot(
                [rows[n][np.isfinite(rows[n])] for n in shown],
                positions=[sizes.index(n) + width * (k - (len(group) - 1) / 2) for n in shown],
                widths=0.8 * width,
                manage_ticks=False,
                patch_artist=True,
                label=result.case.label,
                boxprops={"facecolor": colour, "edgecolor": colour, "alpha": 0.5},
                medianprops={"color": colour, "linewidth": 2},
                whiskerprops={"color": colour},
                showcaps=False,
                flierprops={"marker": ".", "markersize": 2, "markeredgecolor": colour},
                **options,
            )
        ax.set_xticks(range(len(sizes)), [f"{n:,}" for n in sizes])
        ax.set(xlabel="n", ylabel=label, yscale=scale)
    return _with_legend(figure)


def risk_boxes(results: Sequence[Result]) -> Any:
    return _boxes(results, "risk", "risk", "log")


def L_boxes(results: Sequence[Result]) -> Any:
    # L may be negative, and is now and then so large that nothing else would show.
    return _boxes(results, "L", "L (whiskers 5% to 95%)", "linear", whis=(5, 95), showfliers=False)


def against_setting(results: Sequence[Result], scale: str = "log") -> Any:
    """Mean risk against what the cases vary, and a level line for a case with no setting."""
    figure, panels = _panels(results)
    names = list(grouped(results, "name"))
    for ax, group in panels:
        sizes = group[0].sizes
        for i, n in enumerate(sizes):
            dashes = _DASHES[i % len(_DASHES)]
            for name, series in grouped(group, "name").items():
                style = _style(names.index(name)) | {"ls": dashes, "label": None if i else name}
                if settings := [r.case.setting for r in series if r.case.setting]:
                    means, errors = np.array([(r.mean[i], r.error[i]) for r in series]).T
                    ax.errorbar([value for _, value in settings], means, 2 * errors, **style)
                    ax.set_xlabel(settings[0][0])
                else:
                    ax.axhline(series[0].mean[i], lw=1, **style | {"marker": None})
            ax.plot([], [], color=canvas.GREY, ls=dashes, label=f"n = {n:,}")
        ax.set(yscale=scale, ylabel="mean risk")
        ax.locator_params("x", integer=True)
    return _with_legend(figure)


def fits(results: Sequence[Result]) -> Any:
    """One draw of each scenario, with the truth and jaxshape's fits."""
    figure, panels = _panels([r for r in results if r.case.theory is not None])
    for ax, group in panels:
        scenario = group[0].case.scenario
        data = [np.asarray(column) for column in scenario.replication(_EXAMPLE_ROWS, 0)]
        grid = np.linspace(data[0].min(), data[0].max(), 1000)
        if isinstance(scenario, DensityScenario):
            ax.hist(data[0], 40, density=True, color=canvas.GREY, alpha=0.35)
        else:
            canvas.scatter(ax, data[0], data[1], None)
        ax.plot(grid, scenario.truth(grid), "k--", lw=0.8, label="truth")  # type: ignore[arg-type]
        for result, colour in zip(group, _COLOURS, strict=False):
            curve = result.case.estimator(*data)
            ax.plot(grid, curve(grid), color=colour, lw=1.2, label=result.case.label)
        ax.set_xlabel("x")
    return _with_legend(figure)
