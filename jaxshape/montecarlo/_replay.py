"""One replication of a study, made again by eager calls."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxshape._io.checks import check_count
from jaxshape.montecarlo._host import fit_again
from jaxshape.montecarlo._replicate import Plan
from jaxshape.montecarlo._runner import Stages
from jaxshape.montecarlo._scenario import THREEFRY, Draw, Scenario, read_seed, replication_keys


@dataclasses.dataclass(frozen=True, eq=False)
class Replay:
    """One replication, to look at. `Study.replay` gives it. For a loaded study, make it yourself.

    Args:
        scenario: As it was given to `simulate`, as are `estimators` and `key`.
        n: Its number of rows.
        replication: Its number, from zero.

    >>> one = js.Replay(js.scenarios.univariate1(), {"ours": js.fit}, n=100, replication=7)
    >>> x, y = one.data
    >>> bool(one.fit("ours").converged), x.shape
    (True, (100,))
    """

    scenario: Scenario
    estimators: Mapping[str, Any]
    n: int
    replication: int
    key: Any = 0

    def __post_init__(self) -> None:
        check_count("n", self.n, 1)
        check_count("replication", self.replication, 0)

    @property
    def data(self) -> tuple[Array, ...]:
        """`(x, y)`, or for a density `(x,)`."""
        return self.scenario.replication(self.n, self.replication, self.key)

    def fit(self, estimator: str) -> Any:
        """That estimator's fit, with the key that it had. A failure raises or warns."""
        if estimator not in self.estimators:
            raise ValueError(f"{estimator!r} is not among the estimators {[*self.estimators]}.")
        key = replication_keys(read_seed(self.key), self.n, self.replication)[1]
        none = self.data[0][:0]
        return fit_again(
            self.estimators[estimator], Draw(self.data, none, none, jax.random.key_data(key))
        )


class Source(NamedTuple):
    """What a scenario's replications came from, with the digests of its programs at each size."""

    plan: Plan
    seed: np.ndarray
    digests: dict[int, dict[str, str]]

    def replay(self, n: int, replication: int) -> Replay:
        plan = self.plan
        for source, digest in Stages.of(plan, n, plan.shared_inputs(self.seed)).digests().items():
            if digest != self.digests[n][source]:
                raise ValueError(
                    f"Since the study ran, {source} has changed, or reads a value that has. So a "
                    "replay would not show what the study saw."
                )
        key = jax.random.wrap_key_data(jax.device_put(self.seed), impl=THREEFRY)
        return Replay(plan.scenario, plan.estimators, n, replication, key)
