"""Estimators that JAX cannot trace, run on the host on the same draws."""

import copy
import dataclasses
import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxshape.montecarlo._scenario import Draw


@dataclasses.dataclass(frozen=True, eq=False)
class OnHost:
    """Wraps an estimator that JAX cannot trace, for `simulate`.

    An exception in it counts as a failed replication.

    Args:
        estimator: A scikit-learn regressor, which is copied for each fit and seeded from the
            replication wherever its `random_state` is None. Or a function from NumPy `(x, y)` to a
            function that predicts.

    >>> line = js.OnHost(lambda x, y: np.polynomial.Polynomial.fit(x, y, 1))
    >>> js.simulate(js.Scenario(jnp.sin), {"line": line}, [50], 4, progress=False).mse["line"].shape
    (1, 4)
    """

    estimator: Any
    # The latest exception, for the warning that reports failures.
    _error: list[str] = dataclasses.field(default_factory=list, init=False, repr=False)

    def __post_init__(self) -> None:
        if isinstance(self.estimator, type) or not (
            hasattr(self.estimator, "fit") or callable(self.estimator)
        ):
            raise TypeError(
                "estimator must be an instance of a scikit-learn regressor, or a function of "
                f"(x, y), not {self.estimator!r}."
            )

    def _settings(self) -> dict[str, Any]:
        """A scikit-learn model's plain parameters, which a checkpoint records."""
        named = self.estimator.get_params() if hasattr(self.estimator, "get_params") else {}
        return {name: v for name, v in named.items() if isinstance(v, str | int | float | None)}

    def _predictions(self, drawn: Draw) -> np.ndarray:
        """For one replication, whose arrays are NumPy's."""
        dtype, count = drawn.truth.dtype, len(drawn.points)
        points, *rows = (np.array(a, np.float64) for a in (drawn.points, *drawn.data))
        try:
            if hasattr(self.estimator, "fit"):
                seed = jax.random.bits(drawn.key(), (), np.uint32)
                model = _seeded_copy(self.estimator, int(seed))
                model.fit(rows[0].reshape(len(rows[0]), -1), *rows[1:])
                predictions = model.predict(points.reshape(count, -1))
            else:
                predictions = self.estimator(*rows)(points)
            return np.asarray(predictions, dtype).reshape(count)
        except Exception as error:  # One bad draw must not end a long study. It is reported.
            self._error[:] = [f"{type(error).__name__}: {error}"]
            return np.full(count, np.nan, dtype)


def predict_on_host(estimator: OnHost, batch: Draw, count: int) -> Array:
    """Predictions for the first `count` draws of a batch, laid out as they are over the devices.

    This is no callback from compiled code: one waits for a copy of its large arguments, which XLA
    queues for the very threads that are running the callbacks, and so it can wait for ever.
    """
    truth = batch.truth
    wanted = np.arange(math.prod(truth.shape[:2])).reshape(truth.shape[:2]) < count
    shards, results, tasks = truth.addressable_shards, [], []
    for k, shard in enumerate(shards):
        own = jax.tree.map(lambda a, k=k: np.asarray(a.addressable_data(k)), batch)
        results.append(np.zeros_like(own.truth))
        tasks += [(results[k], own, tuple(at)) for at in np.argwhere(wanted[shard.index[:2]])]

    def run(task: tuple[np.ndarray, Draw, tuple[int, ...]]) -> None:
        result, own, at = task
        result[at] = estimator._predictions(jax.tree.map(lambda a: a[at], own))

    with ThreadPoolExecutor(len(shards)) as threads:
        list((threads.map if len(shards) > 1 else map)(run, tasks))
    placed = jax.device_put(results, [shard.device for shard in shards])
    return jax.make_array_from_single_device_arrays(truth.shape, truth.sharding, placed)


def _seeded_copy(estimator: Any, seed: int) -> Any:
    model = copy.deepcopy(estimator)
    settings = model.get_params() if hasattr(model, "get_params") else {}
    unseeded = [name for name, v in settings.items() if name.endswith("random_state") and v is None]
    if unseeded:
        model.set_params(**dict.fromkeys(unseeded, seed))
    return model
