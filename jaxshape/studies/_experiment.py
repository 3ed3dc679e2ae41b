"""An experiment as data, and what comes of running it."""

import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxshape.montecarlo._scenario import Scenario
from jaxshape.montecarlo._study import Slope, Study

# The paper fits its slopes from this size up.
SLOPES_FROM = 2000
EVERY_SIZE = range(sys.maxsize)


class Case(NamedTuple):
    """One estimator in one scenario. The cases of a scenario all see the same draws."""

    panel: str
    scenario: Scenario
    name: str
    estimator: Any
    # What the experiment varies among cases of one panel and name, such as ("K", 5).
    setting: tuple[str, float] | None = None
    # Slopes of log risk on log n: the theory's, and the one that the paper measured.
    theory: float | None = None
    published: float | None = None
    rows: range = EVERY_SIZE  # the sizes at which it is run
    varies_scenario: bool = False  # whether the setting is the scenario's, or else the estimator's

    @property
    def label(self) -> str:
        return self.name + self._with_setting

    @property
    def column(self) -> str:
        """The name of its estimator in a study."""
        return self.name if self.varies_scenario else self.label

    @property
    def row(self) -> str:
        """The name of its scenario in a study."""
        return self.panel + self._with_setting * self.varies_scenario

    @property
    def _with_setting(self) -> str:
        return "" if self.setting is None else ", {} = {:g}".format(*self.setting)


class Result(NamedTuple):
    """A case's study. Its arrays have shape (sizes, replications), and NaN for a failure."""

    case: Case
    sizes: tuple[int, ...]
    risk: Float[np.ndarray, "sizes replications"]
    L: Float[np.ndarray, "sizes replications"]  # NaN too where it is not one number
    training: Float[np.ndarray, "sizes replications"]  # NaN too where it was not recorded
    mean: Float[np.ndarray, " sizes"]
    error: Float[np.ndarray, " sizes"]
    slope: Slope | None
    slope_from: int

    @classmethod
    def of(cls, case: Case, study: Study) -> Self:
        """`study` is that of the case's scenario."""
        name, failed = case.column, study.failed[case.column]
        L = study.L[name] if study.L[name].ndim == 2 else np.nan
        training = study.statistics[name].get("training", np.nan)
        arrays = [np.where(failed, np.nan, a) for a in (study.mse[name], L, training)]
        large = [n for n in study.sizes if n >= SLOPES_FROM]
        first = min(large if len(large) > 1 else study.sizes)
        slope = study.slopes(first)[name] if len(study.sizes) > 1 else None
        return cls(case, study.sizes, *arrays, *study.means()[name], slope, first)  # type: ignore[call-arg, arg-type]


def grouped(results: Sequence[Result], field: str) -> dict[str, list[Result]]:
    """The results by a field of their cases, in their own order."""
    groups: dict[str, list[Result]] = {}
    for result in results:
        groups.setdefault(getattr(result.case, field), []).append(result)
    return groups


Report = Callable[[Sequence[Result]], Any]


class Experiment(NamedTuple):
    title: str
    cases: Sequence[Case]
    sizes: tuple[int, ...]
    quick_sizes: tuple[int, ...]
    replications: int
    tables: Sequence[Report]
    figures: Mapping[str, Report]  # by the suffix of their files' names
    # Makes the cases that need the `baselines` extra.
    baselines: Callable[[], list[Case]] = list
