"""An experiment's results as Markdown tables, and as rows for a CSV file."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxshape.studies._experiment import Result

_LEVELS = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}


def _markdown(caption: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join([caption, "", *lines])


def _finite(values: np.ndarray) -> np.ndarray:
    """The finite values, or a lone NaN if there are none, so that any summary of them is NaN."""
    kept = values[np.isfinite(values)]
    return kept if len(kept) else np.array([np.nan])


def _by_size(caption: str, results: Sequence[Result], cell: Callable[[Result, int], str]) -> str:
    sizes = sorted({n for result in results for n in result.sizes})
    rows = [
        [
            r.case.panel,
            r.case.label,
            *(cell(r, r.sizes.index(n)) if n in r.sizes else "" for n in sizes),
        ]
        for r in results
    ]
    return _markdown(caption, ["scenario", "estimator", *(f"n = {n:,}" for n in sizes)], rows)


def slopes(results: Sequence[Result]) -> str:
    def shown(slope: float | None) -> str:
        return "" if slope is None else f"{slope:.3f}"

    rows = [
        [
            r.case.panel,
            r.case.label,
            "{:.3f} ± {:.3f}".format(*r.slope),
            shown(r.case.published),
            shown(r.case.theory),
            f"{r.slope_from:,} to {max(r.sizes):,}",
            str(r.risk.shape[1]),
        ]
        for r in results
        if r.slope is not None
    ]
    if not rows:
        return "A slope takes two sizes."
    header = "scenario", "estimator", "slope", "the paper's", "theory", "n", "replications"
    return _markdown("Slope of log mean risk on log n, with its standard error.", header, rows)


def risks(results: Sequence[Result]) -> str:
    def cell(result: Result, i: int) -> str:
        failed = np.isnan(result.risk[i]).sum()
        text = f"{result.mean[i]:.2e} ± {result.error[i] / result.mean[i]:.1%}"
        return text + (f" ({failed} failed)" if failed else "")

    return _by_size("Mean risk, with its standard error. Failures are left out.", results, cell)


def training_errors(results: Sequence[Result]) -> str:
    caption = "Mean squared residual over the n rows. The noise's variance is 0.01."
    return _by_size(caption, results, lambda r, i: f"{_finite(r.training[i]).mean():.5f}")


def _spread(values: np.ndarray, form: str) -> str:
    middle, low, high = np.quantile(_finite(values), [0.5, 0.05, 0.95])
    return f"{middle:{form}} ({low:{form}} to {high:{form}})"


def risk_quantiles(results: Sequence[Result]) -> str:
    caption = "Median risk, with its 5% and 95% quantiles."
    return _by_size(caption, results, lambda r, i: _spread(r.risk[i], ".1e"))


def chosen_Ls(results: Sequence[Result]) -> str:
    caption = "Median L, with its 5% and 95% quantiles."
    return _by_size(caption, results, lambda r, i: _spread(r.L[i], ".3g"))


def records(results: Sequence[Result]) -> Iterator[dict[str, object]]:
    """A row for each case and size."""
    for result in results:
        for i, n in enumerate(result.sizes):
            row: dict[str, object] = {
                "scenario": result.case.panel,
                "estimator": result.case.label,
                "n": n,
                "replications": result.risk.shape[1],
                "failed": np.isnan(result.risk[i]).sum(),
                "risk_mean": result.mean[i],
                "risk_standard_error": result.error[i],
                "training_mean": _finite(result.training[i]).mean(),
            }
            for name, values in ("risk", result.risk[i]), ("L", result.L[i]):
                row |= {f"{name}_{k}": np.quantile(_finite(values), q) for k, q in _LEVELS.items()}
            yield row
