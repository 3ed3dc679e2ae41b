"""One replication, in two stages: a draw from the scenario, then each estimator's record of it.

The stages compile apart, so an estimator's program serves every scenario of the same form.
"""

import collections
import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxshape._io.status import Status
from jaxshape.inference._result import Inference
from jaxshape.montecarlo._host import OnHost
from jaxshape.montecarlo._scenario import Draw, Scenario, as_floats, replication_keys
from jaxshape.montecarlo._statistics import Path, evaluated, flattened

# Arrays with a row for each replication. A key is an estimator's name, followed by "risk", "L" or
# "status", or else by "statistics" and the path of one. `DATA` is for a summary of the draw.
Records = dict[Path, np.ndarray]
DATA: Path = ()


def joined(parts: Sequence[Records]) -> Records:
    """One after another. A statistic that raised on the host is absent there, and becomes NaN."""
    whole = {}
    for key, sample in {key: a for part in parts for key, a in part.items()}.items():
        each = [
            part[key] if key in part else np.full((len(part[DATA]), *sample.shape[1:]), np.nan)
            for part in parts
        ]
        if any(own.shape[1:] != sample.shape[1:] for own in each):
            raise ValueError(f"{source_of(key)} must have the same shape in every replication.")
        whole[key] = np.concatenate(each)
    return whole


def source_of(key: Path) -> str:
    """What produces the array that has this key."""
    if key == DATA:
        return "the scenario"
    return (f"statistic {key[2]!r} of " if key[2:] else "") + f"estimator {key[0]!r}"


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
class Plan:
    """All that decides a replication, but for the seed, the size and its number."""

    scenario: Scenario
    estimators: Mapping[str, Any]
    statistics: Mapping[str, Any]
    test_points: int

    @property
    def host_statistics(self) -> dict[str, OnHost]:
        return {label: own for label, own in self.statistics.items() if isinstance(own, OnHost)}

    def shared_inputs(self, seed: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The arguments of `draw` that follow the replication's number."""
        quantiles = self.scenario._quantiles(replication_keys(seed, 0, 0)[0], self.test_points)
        return seed, None if quantiles is None else np.asarray(quantiles)

    def assess(self, name: str, drawn: Draw) -> tuple[Mapping[Path, Array], Any]:
        """One estimator's record of a draw. Its fit comes too, if the host needs it."""
        fit, predictions, record = None, drawn.predictions, collections.OrderedDict()
        if predictions is None:
            fit, predictions = self._fitted(name, drawn)
            for label in (own for own in self.statistics if own not in self.host_statistics):
                record.update(self._statistic(label, fit, drawn))
        curve = fit.fit if isinstance(fit, Inference) else fit
        record["risk",] = self.scenario._risk(drawn.points, drawn.truth, predictions)
        record["L",] = jnp.asarray(getattr(curve, "L", np.nan), float)
        record["status",] = jnp.asarray(getattr(fit, "status", Status.OK)).max().astype(jnp.int8)
        return record, fit if self.host_statistics and _is_numbers(fit) else None

    def _fitted(self, name: str, drawn: Draw) -> tuple[Any, Array]:
        try:
            fit = self.estimators[name](*drawn.data, key=drawn.key())
            if not callable(fit):
                raise TypeError(
                    f"Estimator {name!r} must return a function that predicts, not a "
                    f"{type(fit).__name__}. To record a number or a test, make that a statistic."
                )
            predictions = as_floats(fit(drawn.points))
        except jax.errors.JAXTypeError as error:
            raise _untraceable(f"estimator {name!r}") from error
        if predictions.shape != drawn.truth.shape:
            raise ValueError(
                f"The fit of estimator {name!r} must predict shape {drawn.truth.shape}, one "
                f"value a point, but gave shape {predictions.shape}."
            )
        return fit, predictions

    def _statistic(self, label: str, fit: Any, drawn: Draw) -> dict[Path, Array]:
        try:
            value = evaluated(self.statistics[label], fit, drawn, self.scenario.truth)
        except jax.errors.JAXTypeError as error:
            raise _untraceable(f"statistic {label!r}") from error
        return {("statistics", *path): jnp.asarray(a) for path, a in flattened(value, (label,))}


def _untraceable(what: str) -> TypeError:
    return TypeError(f"JAX cannot trace {what}. Write it in jax.numpy, or wrap it in js.OnHost.")


def _is_numbers(tree: Any) -> bool:
    """A closure is not, and so cannot leave the program that made it."""
    return all(
        isinstance(leaf, numbers.Number) or isinstance(getattr(leaf, "dtype", None), np.dtype)
        for leaf in jax.tree.leaves(tree)
    )
