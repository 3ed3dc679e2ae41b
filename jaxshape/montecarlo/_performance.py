"""A table of how estimators did, or of how two of them compare."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxshape._io.display import as_html, as_table
from jaxshape._io.extras import require
from jaxshape._io.status import Status
from jaxshape.montecarlo._measures import Estimate, Measure, Used, measures
from jaxshape.montecarlo._parts import labels_of, parts_of

if TYPE_CHECKING:
    from jaxshape.montecarlo._study import Study

_MOST_PRINTED = 60


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Performance:
    """What `Study.performance` and `Study.compare` return. Print it, plot it, or make it a frame.

    `table[measure][row]` is an `Estimate`. A row is an estimator, or in a comparison
    `"difference"` or `"ratio"`. Each array has an axis for any scenarios, one for the sizes, and
    then the statistic's own.

    Attributes:
        counts: By `"used"`, `"failed"`, `"undefined"` and `"not_run"`, and then by row: the numbers
            of replications. An undefined one is a good fit whose statistic is NaN.

    >>> def mean(x, y, key):
    ...     return lambda t: jnp.full(len(t), y.mean())
    >>> study = js.simulate(js.Scenario(jnp.zeros_like), {"mean": mean}, [100], progress=False)
    >>> study.performance()["mean"]["mean"].estimate.round(4).tolist()
    [0.0001]
    """

    title: str
    scenarios: tuple[str, ...] | None
    sizes: tuple[int, ...]
    measures: dict[str, dict[str, Estimate]]
    counts: dict[str, dict[str, np.ndarray]]
    _rows_are: str = "estimator"

    def __getitem__(self, measure: str) -> dict[str, Estimate]:
        if measure not in self.measures:
            raise KeyError(
                f"This table has no {measure!r}, but {', '.join(self.measures)}. Bias, RMSE and "
                "coverage need truth=."
            )
        return self.measures[measure]

    def to_pandas(self) -> Any:
        """A row for each scenario, size and estimator. The error of `bias` is `bias_mcse`."""
        rows = []
        for labels, found, counts in self._lines():
            for measure, own in found.items():
                pair = own or (np.nan, np.nan)
                labels |= {measure: pair[0], f"{measure}_mcse": pair[1]}
            rows.append(labels | counts)
        return require("pandas", "pandas").DataFrame(rows)

    def _lines(self) -> Iterator[tuple[dict[str, Any], dict[str, Any], dict[str, int]]]:
        """Each line's labels, its measures or None for those that it lacks, and its counts."""
        axes = (
            {"scenario": self.scenarios, "n": self.sizes} if self.scenarios else {"n": self.sizes}
        )
        used = self.counts["used"]
        has_entries = any(own.ndim > len(axes) for own in used.values())
        for cell, row in itertools.product(np.ndindex(*map(len, axes.values())), used):
            labels = {axis: own[k] for (axis, own), k in zip(axes.items(), cell, strict=True)}
            for entry in np.ndindex(used[row].shape[len(axes) :]):
                at, which = (*cell, *entry), entry[0] if len(entry) == 1 else entry or None
                yield (
                    labels | {self._rows_are: row} | ({"entry": which} if has_entries else {}),
                    {
                        name: [float(a[at]) for a in own[row]] if row in own else None
                        for name, own in self.measures.items()
                    },
                    {name: int(own[row][at]) for name, own in self.counts.items()},
                )

    def _summary(self) -> tuple[str, list[list[str]]]:
        lines = list(itertools.islice(self._lines(), _MOST_PRINTED + 1))
        counted = [name for name in self.counts if name != "not_run" or self._has(name)]
        rows = [[*lines[0][0], *self.measures, *counted]]
        for labels, found, counts in lines[:_MOST_PRINTED]:
            cells = (_with_error(*own) if own else "" for own in found.values())
            rows.append([*map(str, labels.values()), *cells, *(str(counts[k]) for k in counted)])
        title = f"{self.title}, with Monte Carlo standard errors"
        if len(lines) > _MOST_PRINTED:
            left = sum(own.size for own in self.counts["used"].values()) - _MOST_PRINTED
            lost = " Some replications failed or are NaN." * self._has("failed", "undefined")
            title += f". {left:,} more lines are in to_pandas().{lost}"
        return title, rows

    def _has(self, *kinds: str) -> bool:
        return any(own.any() for kind in kinds for own in self.counts[kind].values())

    def __repr__(self) -> str:
        return as_table(*self._summary())

    def _repr_html_(self) -> str:
        return as_html(*self._summary())


def _with_error(value: float, error: float) -> str:
    """To the second digit of the error."""
    if not (np.isfinite([value, error]).all() and error > 0):
        return f"{value:.4g} ({error:.2g})"
    digits = np.floor(np.log10(max(abs(value), error))) - np.floor(np.log10(error)) + 2
    return f"{value:#.{int(min(digits, 6))}g} ({error:.2g})".replace(". ", " ")


def performance(study: "Study", label: str, truth: Any, alpha: float) -> Performance:
    table = Performance(f"Performance of {label!r}", study.scenarios, study.sizes, {}, {})
    for name, parts in _read(study, [*study.mse], label, truth, alpha).items():
        used, counts = _counted(study, {name: parts})
        found = _measured(parts, used, label, alpha)
        _add(table, name, {k: Estimate(own.value, own.error) for k, own in found.items()}, counts)
    return table


def comparison(
    study: "Study", first: str, second: str, label: str, truth: Any, alpha: float
) -> Performance:
    if unknown := [name for name in (first, second) if name not in study.mse]:
        raise ValueError(f"{unknown[0]!r} is not among the estimators {[*study.mse]}.")
    both = _read(study, [first, second], label, truth, alpha)
    forms = {own.shape for parts in both.values() for own in parts.values()}
    if both.keys() != {first, second} or len(forms) > 1:
        raise ValueError(f"{first!r} and {second!r} must both have {label!r}, in one shape.")
    title = f"{label!r} of {first!r} against {second!r}, on the same draws"
    table = Performance(title, study.scenarios, study.sizes, {}, {}, "contrast")
    used, counts = _counted(study, both)
    ours, theirs = (_measured(both[name], used, label, alpha) for name in (first, second))
    if not (shared := [own for own in ours if own in theirs]):
        raise ValueError(f"{first!r} has {[*ours]} of {label!r}, but {second!r} has {[*theirs]}.")
    with np.errstate(all="ignore"):
        for row, contrast in ("difference", used.difference), ("ratio", used.ratio):
            _add(table, row, {own: contrast(ours[own], theirs[own]) for own in shared}, counts)
    return table


def _read(
    study: "Study", names: list[str], label: str, truth: Any, alpha: float
) -> dict[str, dict[str, np.ndarray]]:
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha}.")
    each = {name: parts_of(study, name, str(label), truth) for name in names}
    if not (found := {name: parts for name, parts in each.items() if parts is not None}):
        raise ValueError(f"{label!r} was not recorded. The study has {labels_of(study)}.")
    return found


def _measured(
    parts: dict[str, np.ndarray], used: Used, label: str, alpha: float
) -> dict[str, Measure]:
    with np.errstate(all="ignore"):
        each = measures(parts, used, alpha)
        # The risk is a loss already, so its spread is no estimator's standard error.
        return dict(itertools.islice(each, 1) if label == "mse" else each)


def _counted(
    study: "Study", each: dict[str, dict[str, np.ndarray]]
) -> tuple[Used, dict[str, np.ndarray]]:
    """A replication is used if it is good for all these estimators. It has one reason if not."""
    is_nan = np.any([np.isnan(a) for parts in each.values() for a in parts.values()], axis=0)

    def for_any(flags: list[np.ndarray]) -> np.ndarray:
        cells = flags[0].ndim - 1
        spread = np.expand_dims(np.any(flags, axis=0), tuple(range(cells, is_nan.ndim - 1)))
        return np.broadcast_to(spread, is_nan.shape)

    not_run = for_any([study.status[name] == Status.NOT_RUN for name in each])
    failed = for_any([study.failed[name] for name in each]) & ~not_run
    good = ~failed & ~not_run
    kinds = {"used": good & ~is_nan, "failed": failed, "undefined": good & is_nan}
    counts = {kind: own.sum(axis=-1) for kind, own in (kinds | {"not_run": not_run}).items()}
    return Used(kinds["used"]), counts


def _add(
    table: Performance, row: str, found: dict[str, Estimate], counts: dict[str, np.ndarray]
) -> None:
    for measure, estimate in found.items():
        table.measures.setdefault(measure, {})[row] = estimate
    for kind, count in counts.items():
        table.counts.setdefault(kind, {})[row] = count
