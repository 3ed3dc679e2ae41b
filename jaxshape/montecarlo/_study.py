"""The record of a Monte Carlo study."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxshape._io.display import as_html
from jaxshape._io.extras import require
from jaxshape._io.status import Status


class Slope(NamedTuple):
    """The slope of log mean risk against log n, from `Study.slopes`, and its Monte Carlo error.

    >>> js.Slope(-0.67, 0.01).estimate
    -0.67
    """

    estimate: float
    standard_error: float


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `simulate` returns. Each dict has, by estimator, arrays of shape (sizes, replications).

    Attributes:
        sizes: The sample sizes.
        mse: The risk of each fit: its mean squared distance from the truth, or for a density the
            squared Hellinger distance.
        L: Each fit's L, with further axes if that is a vector; NaN if it has none.
        status: Each fit's `Status` code; `OK` if it has none. In a study that `load` read from
            an unfinished checkpoint, a replication that is missing has `NOT_RUN`.
        statistics: By estimator, then by name: the statistics that were asked for.

    >>> def mean(x, y, key):
    ...     return lambda t: jnp.full(len(t), y.mean())
    >>> study = js.simulate(js.Scenario(jnp.zeros_like), {"mean": mean}, [10, 1000], progress=False)
    >>> round(study.slopes()["mean"].estimate)
    -1
    """

    sizes: tuple[int, ...]
    mse: dict[str, np.ndarray]
    L: dict[str, np.ndarray]
    status: dict[str, np.ndarray]
    statistics: dict[str, dict[str, np.ndarray]]

    @property
    def failed(self) -> dict[str, np.ndarray]:
        """Where a fit ran, but its status is not `OK` or its risk not finite. Means omit those."""
        return {name: self._ran(name) & ~self._succeeded(name) for name in self.mse}

    @property
    def undefined(self) -> dict[str, dict[str, np.ndarray]]:
        """By estimator, then by statistic: where a fit ran, and some entry of that is NaN."""
        return {
            name: {
                label: self._ran(name) & np.isnan(values).any(axis=tuple(range(2, values.ndim)))
                for label, values in own.items()
            }
            for name, own in self.statistics.items()
        }

    def _ran(self, name: str) -> np.ndarray:
        return self.status[name] != Status.NOT_RUN

    def _succeeded(self, name: str) -> np.ndarray:
        return (self.status[name] == Status.OK) & np.isfinite(self.mse[name])

    def means(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """By estimator: the mean risk at each size, and its standard error."""

        def summarise(risks: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            count = np.sum(kept, axis=1)
            with np.errstate(divide="ignore", invalid="ignore"):
                mean = np.sum(risks, axis=1, where=kept, dtype=float) / count
                squares = np.sum((risks - mean[:, None]) ** 2, axis=1, where=kept)
                return mean, np.sqrt(squares / (count * (count - 1.0)))

        return {name: summarise(risks, self._succeeded(name)) for name, risks in self.mse.items()}

    def slopes(self, smallest: int = 0) -> dict[str, Slope]:
        """By estimator: the least-squares slope of log mean risk on log n, for `n >= smallest`.

        The standard error is that of the finite number of replications. It does not allow for a
        curve that is not straight.
        """
        kept = np.array(self.sizes) >= smallest
        if kept.sum() < 2:
            raise ValueError(
                f"A slope takes two sizes of at least {smallest}, but the sizes are {self.sizes}."
            )
        logs = np.log(self.sizes)[kept]
        contrast = (logs - logs.mean()) / (len(logs) * logs.var())
        with np.errstate(divide="ignore", invalid="ignore"):
            return {
                name: Slope(
                    float(contrast @ np.log(mean[kept])),
                    float(np.linalg.norm(contrast * (error / mean)[kept])),
                )
                for name, (mean, error) in self.means().items()
            }

    def to_pandas(self) -> Any:
        """A frame with a row for each estimator, size and replication.

        Entry i of a vector `v` is the column `v_i`, or `v__i` if that name is taken.
        """
        pandas = require("pandas", "pandas")
        return pandas.concat(map(pandas.DataFrame, self._tables()), ignore_index=True)

    def _tables(self) -> Iterator[dict[str, np.ndarray]]:
        """Each estimator's columns."""
        marks = _separators([{"L": self.L[name]} | self.statistics[name] for name in self.mse])
        for name, failed in self.failed.items():
            size, replication = np.indices(failed.shape).reshape(2, -1)
            columns = {
                "estimator": np.full(failed.size, name),
                "n": np.array(self.sizes)[size],
                "replication": replication,
            }
            arrays = {
                "mse": self.mse[name],
                "failed": failed,
                "status": self.status[name],
                "L": self.L[name],
            }
            for label, values in (arrays | self.statistics[name]).items():
                for index in np.ndindex(values.shape[2:]):
                    title = _column(label, index, marks.get(label, ""))
                    columns[title] = values[:, :, *index].ravel()
            yield {label: column[self._ran(name).ravel()] for label, column in columns.items()}

    def _summary(self) -> tuple[str, list[list[str]]]:
        means, failed = self.means(), self.failed
        rows = [["n", *means]]
        for i, n in enumerate(self.sizes):
            rows.append(
                [str(n), *(f"{mean[i]:.3g} +- {error[i]:.1g}" for mean, error in means.values())]
            )
        if len(self.sizes) > 1:
            rows.append(["slope", *("{:.3f} +- {:.3f}".format(*s) for s in self.slopes().values())])
        rows.append(["failed", *(str(np.sum(flags)) for flags in failed.values())])
        undefined = self.undefined.values()
        for label in dict.fromkeys(label for own in undefined for label in own):
            if any(counts := [np.sum(own.get(label, 0)) for own in undefined]):
                rows.append([f"{label} is NaN", *map(str, counts)])
        if any(missing := [np.sum(~self._ran(name)) for name in failed]):
            rows.append(["not run", *map(str, missing)])
        replications = next(iter(failed.values())).shape[1]
        return f"Study: mean risk and standard error over {replications:,} replications", rows

    def __repr__(self) -> str:
        title, rows = self._summary()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(
            [title, *("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)]
        )

    def _repr_html_(self) -> str:
        return as_html(*self._summary())


def _column(label: str, index: tuple[int, ...], separator: str) -> str:
    return separator.join([label, *map(str, index)])


def _separators(records: list[dict[str, np.ndarray]]) -> dict[str, str]:
    """For each label, as many underscores as keep its columns' names apart from all the others."""
    entries: dict[str, set[tuple[int, ...]]] = {}
    for record in records:
        for label, values in record.items():
            entries.setdefault(label, set()).update(np.ndindex(values.shape[2:]))
    taken, separators = set(entries), {}
    for label, indices in entries.items():
        mark = "_"
        while taken & (names := {_column(label, index, mark) for index in indices if index}):
            mark += "_"
        taken, separators[label] = taken | names, mark
    return separators


# The columns of `Study.to_pandas` that a statistic must not shadow.
RESERVED = ("estimator", "n", "replication", "mse", "failed", "status", "L")
