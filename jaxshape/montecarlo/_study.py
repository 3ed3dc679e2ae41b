"""The record of a Monte Carlo study."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxshape._io.checks import check_count
from jaxshape._io.display import as_html, as_table
from jaxshape._io.extras import require
from jaxshape._io.status import Status
from jaxshape.montecarlo._frames import tables
from jaxshape.montecarlo._measures import Used
from jaxshape.montecarlo._performance import Performance, comparison, performance
from jaxshape.montecarlo._replay import Replay, Source
from jaxshape.montecarlo._statistics import Path, leaves, nested


class Slope(NamedTuple):
    """The slope of log mean risk against log n, from `Study.slopes`, and its Monte Carlo error.

    With several scenarios, each is an array over those.

    >>> js.Slope(-0.67, 0.01).estimate
    -0.67
    """

    estimate: Any
    standard_error: Any


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `simulate` returns. Each dict has, by estimator, arrays of shape (sizes, replications).

    If it was given a dict of scenarios, an axis for those comes first, and `study[name]` is the
    study of one.

    Attributes:
        sizes: The sample sizes.
        mse: The risk of each fit: its mean squared distance from the truth, or for a density the
            squared Hellinger distance.
        L: Each fit's L, with further axes if that is a vector; NaN if it has none, and where
            another scenario's is longer.
        status: Each fit's `Status` code; `OK` if it has none. In a study that `load` read from
            an unfinished checkpoint, a replication that is missing has `NOT_RUN`.
        statistics: By estimator, then by name: the statistics that were asked for. A dict stays a
            dict, and an interval has an axis for its two ends.
        scenarios: Their names, or None for a scenario that was given alone.
        intervals: For each statistic that is an interval: the estimator, its name, and any keys.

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
    statistics: dict[str, dict[str, Any]]
    scenarios: tuple[str, ...] | None = None
    intervals: tuple[Path, ...] = ()
    _sources: dict[str | None, Source] | None = dataclasses.field(
        default=None, metadata={"saved": False}
    )

    def __getitem__(self, scenario: str) -> "Study":
        if self.scenarios is None or scenario not in self.scenarios:
            raise KeyError(f"{scenario!r} is not among the study's scenarios, {self.scenarios}.")
        k = self.scenarios.index(scenario)
        mse, L, status, statistics = (
            {name: _picked(value, k) for name, value in own.items()}
            for own in (self.mse, self.L, self.status, self.statistics)
        )
        sources = self._sources and {None: self._sources[scenario]}
        return Study(self.sizes, mse, L, status, statistics, None, self.intervals, sources)

    @property
    def failed(self) -> dict[str, np.ndarray]:
        """Where a fit ran, but its status is not `OK` or its risk not finite. Means omit those."""
        return {name: self._ran(name) & ~self._succeeded(name) for name in self.mse}

    @property
    def undefined(self) -> dict[str, dict[str, np.ndarray]]:
        """By estimator, then by statistic: where a fit ran, and some entry of that is NaN."""

        def flags(ran: np.ndarray, value: Any) -> np.ndarray:
            each = (np.isnan(a).reshape(*ran.shape, -1) for a in jax.tree.leaves(value))
            return ran & np.any([own.any(axis=-1) for own in each], axis=0)

        return {
            name: {label: flags(self._ran(name), value) for label, value in own.items()}
            for name, own in self.statistics.items()
        }

    def _ran(self, name: str) -> np.ndarray:
        return self.status[name] != Status.NOT_RUN

    def _succeeded(self, name: str) -> np.ndarray:
        return (self.status[name] == Status.OK) & np.isfinite(self.mse[name])

    def means(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """By estimator: the mean risk at each size, and its standard error."""
        with np.errstate(all="ignore"):
            return {k: Used(self._succeeded(k)).mean(risks)[:2] for k, risks in self.mse.items()}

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

        def slope(mean: np.ndarray, error: np.ndarray) -> Slope:
            both = np.log(mean) @ contrast, np.sqrt((error / mean) ** 2 @ contrast**2)
            return Slope(*(both if self.scenarios else map(float, both)))

        with np.errstate(divide="ignore", invalid="ignore"):
            return {k: slope(*(a[..., kept] for a in own)) for k, own in self.means().items()}

    def performance(
        self, statistic: str = "mse", truth: Any = None, *, alpha: float = 0.05
    ) -> Performance:
        """Each estimator's bias, spread, coverage and rejection rate, with Monte Carlo errors.

        An array is an estimate, and a pair an interval. A dict may have the keys `estimate`,
        `standard_error`, `interval` (or `lower` and `upper`), `p_value` and `truth`. An array
        within [0, 1] that has no truth is also read as a p-value.

        Args:
            statistic: Its name. `"name.key"` is an entry of a dict. By default, the risk.
            truth: What it estimates: a number, an array of its shape, or a dict by scenario.
            alpha: A p-value rejects if it is at most this. An estimate that has a standard error
                and no interval gets the normal one, of level `1 - alpha`.
        """
        return performance(self, statistic, truth, alpha)

    def compare(
        self,
        first: str,
        second: str,
        statistic: str = "mse",
        truth: Any = None,
        *,
        alpha: float = 0.05,
    ) -> Performance:
        """The difference and the ratio of two estimators' measures, with Monte Carlo errors.

        Both saw the same draws, which the errors allow for. Only replications in which both have a
        value are used. The other arguments are as in `performance`.
        """
        return comparison(self, first, second, statistic, truth, alpha)

    def replay(self, replication: int, n: int | None = None, scenario: str | None = None) -> Replay:
        """One replication's data and fits. Give `n` and `scenario` if the study has several."""
        if self._sources is None:
            raise ValueError(
                "A study that was loaded holds no functions. Give them, as in "
                "js.Replay(scenario, estimators, n, replication, key)."
            )
        check_count("replication", replication, 0)
        if replication >= (count := self._replications):
            raise ValueError(f"replication must be below {count}, not {replication}.")
        source = self._sources[_one_of("scenario", scenario, [*self._sources])]
        return source.replay(_one_of("n", n, [*self.sizes]), replication)

    def to_pandas(self) -> Any:
        """A frame with a row for each estimator, scenario, size and replication.

        Entry or key i of a statistic `v` is the column `v_i`, or `v__i` if that name is taken.
        """
        pandas = require("pandas", "pandas")
        return pandas.concat(map(pandas.DataFrame, tables(self)), ignore_index=True)

    @property
    def _replications(self) -> int:
        return next(iter(self.status.values())).shape[-1]

    def _rows(self) -> list[list[str]]:
        """Those of one scenario."""
        means, rows = self.means().values(), []
        for i, n in enumerate(self.sizes):
            rows.append([str(n), *(f"{mean[i]:.3g} +- {error[i]:.1g}" for mean, error in means)])
        if len(self.sizes) > 1:
            rows.append(["slope", *("{:.3f} +- {:.3f}".format(*s) for s in self.slopes().values())])
        rows.append(["failed", *(str(np.sum(flags)) for flags in self.failed.values())])
        undefined = self.undefined.values()
        for label in dict.fromkeys(label for own in undefined for label in own):
            if any(counts := [np.sum(own.get(label, 0)) for own in undefined]):
                rows.append([f"{label} is NaN", *map(str, counts)])
        if any(missing := [np.sum(~self._ran(name)) for name in self.mse]):
            rows.append(["not run", *map(str, missing)])
        return rows

    def _summary(self) -> tuple[str, list[list[str]]]:
        title = f"Study: mean risk and standard error over {self._replications:,} replications"
        if self.scenarios is None:
            return title, [["n", *self.mse], *self._rows()]
        rows = [
            [name * (k == 0), *row]
            for name in self.scenarios
            for k, row in enumerate(self[name]._rows())
        ]
        return title, [["scenario", "n", *self.mse], *rows]

    def __repr__(self) -> str:
        return as_table(*self._summary())

    def _repr_html_(self) -> str:
        return as_html(*self._summary())


def _picked(value: Any, k: int) -> Any:
    if isinstance(value, dict):
        return nested({path: values[k] for path, values in leaves(value)})
    return value[k]


def _one_of(name: str, value: Any, known: list[Any]) -> Any:
    if value is None and len(known) == 1:
        return known[0]
    if value not in known:
        raise ValueError(f"{name} must be one of {known}, not {value!r}.")
    return value
