"""One replication, in two stages: a draw from the scenario, then each estimator's record of it.

The stages compile apart, so an estimator's program serves every scenario of the same form.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxshape._compile.tracing import working_dtype
from jaxshape._io.status import Status
from jaxshape.montecarlo._scenario import Draw, Scenario, as_floats, replication_keys

# Arrays by name, with a row for each replication. `"data"` summarises the draw. Estimator i has
# `"i.risk"`, `"i.L"` and `"i.status"`, and its statistic j is `"i.j"`.
Records = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Variant:
    """The estimator `function(*data, key=..., value=value)`. All values share one program."""

    function: Callable[..., Any]
    value: float

    def __call__(self, *data: Array, key: PRNGKeyArray) -> Any:
        return self.function(*data, key=key, value=self.value)


def draw(
    scenario: Scenario,
    n: int,
    test_points: int,
    number: Array,
    seed: Array,
    quantiles: Array | None,
) -> tuple[Draw, Float[Array, " columns"]]:
    """A replication, and a summary by which to know it again."""
    data_key, fit_key, test_key = replication_keys(seed, n, number)
    data = scenario.sample(data_key, n)
    points = scenario._test_points(test_key, n, test_points, quantiles)
    summary = jnp.stack([jnp.abs(column).mean() for column in data])
    return Draw(data, points, scenario._truth_at(points), jax.random.key_data(fit_key)), summary


@dataclasses.dataclass(frozen=True)
class Assessor:
    """From a draw to one estimator's record."""

    name: str
    estimator: Any
    statistics: tuple[Callable[..., Any], ...]
    risk: Callable[[Array, Array, Array], Array]

    def __call__(self, drawn: Draw, options: dict[str, Array]) -> dict[str, Array]:
        fit, predictions, record = None, drawn.predictions, {}
        if predictions is None:
            fit, predictions = self._traced(drawn, key=drawn.key(), **options)
            for j, statistic in enumerate(self.statistics):
                record[str(j)] = jnp.asarray(statistic(fit, *drawn.data))
        return record | {
            "risk": self.risk(drawn.points, drawn.truth, predictions),
            "L": jnp.asarray(getattr(fit, "L", np.nan), float),
            "status": jnp.asarray(getattr(fit, "status", Status.OK)).max().astype(jnp.int8),
        }

    def _traced(self, drawn: Draw, **options: Array) -> tuple[Any, Array]:
        try:
            fit = self.estimator(*drawn.data, **options)
            predictions = as_floats(fit(drawn.points))
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                f"JAX cannot trace estimator {self.name!r}. "
                "Write it in jax.numpy, or wrap it in js.OnHost."
            ) from error
        if predictions.shape != drawn.truth.shape:
            raise ValueError(
                f"The fit of estimator {self.name!r} must predict shape {drawn.truth.shape}, one "
                f"value a point, but gave shape {predictions.shape}."
            )
        return fit, predictions


@dataclasses.dataclass(frozen=True)
class Plan:
    """All that decides a replication, but for the seed, the size and its number."""

    scenario: Scenario
    estimators: tuple[tuple[str, Any], ...]
    statistics: tuple[tuple[str, Callable[..., Any]], ...]
    test_points: int

    def shared_inputs(self, seed: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The arguments of `draw` that follow the replication's number."""
        quantiles = self.scenario._quantiles(replication_keys(seed, 0, 0)[0], self.test_points)
        return seed, None if quantiles is None else np.asarray(quantiles)

    def assessors(self) -> list[tuple[Assessor, dict[str, np.ndarray]]]:
        """For each estimator, its second stage and the options with which to call that."""
        statistics = tuple(statistic for _, statistic in self.statistics)
        stages = []
        for name, estimator in self.estimators:
            options = {}
            if isinstance(estimator, Variant):
                options["value"] = np.array(estimator.value, working_dtype())
                estimator = estimator.function
            stages.append((Assessor(name, estimator, statistics, self.scenario._risk), options))
        return stages

    def source_of(self, name: str) -> str:
        """What produces the array of a record that has this name."""
        if name == "data":
            return "the scenario"
        i, field = name.split(".")
        estimator = f"estimator {self.estimators[int(i)][0]!r}"
        if field.isdigit():
            return f"statistic {self.statistics[int(field)][0]!r} of {estimator}"
        return estimator
