"""Estimators and statistics that JAX cannot trace, run on the host on the same draws."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxshape.montecarlo._scenario import Draw
from jaxshape.montecarlo._statistics import Path, evaluated, flattened

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, eq=False)
class OnHost:
    """Wraps an estimator or a statistic that JAX cannot trace, for `simulate`.

    An exception in an estimator counts as a failed replication, and one in a statistic as NaN.

    Args:
        estimator: A scikit-learn regressor, which is copied for each fit and seeded from the
            replication wherever its `random_state` is None. Or a function from NumPy `(x, y)` to a
            function that predicts. Or a statistic of `(fit, x, y)`, which is then given every
            estimator's fit. That of a regressor predicts when it is called, and has it as `model`.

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

    def _fit(self, drawn: Draw) -> Any:
        x, *rest = _in_numpy(drawn).data
        if not hasattr(self.estimator, "fit"):
            return self.estimator(x, *rest)
        model = _seeded_copy(self.estimator, int(jax.random.bits(drawn.key(), (), np.uint32)))
        model.fit(x.reshape(len(x), -1), *rest)
        return _Regression(model, x.ndim > 1)

    def _tried(self, work: Callable[..., T], *arguments: Any) -> T | None:
        try:
            return work(*arguments)
        except Exception as error:  # One bad draw must not end a long study. It is reported.
            self._error[:] = [f"{type(error).__name__}: {error}"]
            return None


class _Regression(NamedTuple):
    model: Any
    has_columns: bool

    def __call__(self, x: Any) -> np.ndarray:
        x = np.asarray(x, float)
        form = x.shape[: x.ndim - self.has_columns]
        return np.reshape(self.model.predict(x.reshape(int(np.prod(form)), -1)), form)


def _in_numpy(drawn: Draw) -> Draw:
    """Copies, since a user's function may write to them."""
    data: Any = tuple(np.array(a, np.float64) for a in drawn.data)
    return drawn._replace(data=data)


def fit_again(estimator: Any, drawn: Draw) -> Any:
    """Any estimator's fit to one draw, by an eager call."""
    if isinstance(estimator, OnHost):
        return estimator._fit(drawn)
    return estimator(*jax.device_put(drawn.data), key=drawn.key())


class HostWork(NamedTuple):
    """What the host does for one estimator. Each method takes one replication, in NumPy."""

    estimator: Any
    statistics: Mapping[str, OnHost]
    truth: Callable[..., Any]

    @property
    def fits(self) -> bool:
        return isinstance(self.estimator, OnHost)

    def settings(self) -> tuple[Any, ...]:
        return self.fits and self.estimator._settings(), [*self.statistics]

    def fitted(self, drawn: Draw) -> tuple[np.ndarray, dict[Path, np.ndarray]]:
        """The predictions and the statistics of a host estimator."""

        def both() -> tuple[Any, np.ndarray]:
            fit = self.estimator._fit(drawn)
            found = np.asarray(fit(np.array(drawn.points, np.float64)), drawn.truth.dtype)
            return fit, found.reshape(drawn.truth.shape)

        if (found := self.estimator._tried(both)) is None:
            return np.full_like(drawn.truth, np.nan), {}
        return found[1], self._recorded(found[0], drawn)

    def summarised(self, own: tuple[Draw, Any]) -> dict[Path, np.ndarray]:
        """The statistics of a traced estimator's fit. A closure has to be made again here."""
        drawn, fit = own
        fit = fit_again(self.estimator, drawn) if fit is None else jax.device_put(fit)
        return self._recorded(fit, drawn)

    def _recorded(self, fit: Any, drawn: Draw) -> dict[Path, np.ndarray]:
        def arrays(label: str) -> dict[Path, np.ndarray]:
            value = evaluated(self.statistics[label].estimator, fit, _in_numpy(drawn), self.truth)
            return {path: np.asarray(a, float) for path, a in flattened(value, (label,))}

        each = (own._tried(arrays, label) or {} for label, own in self.statistics.items())
        return {("statistics", *path): a for found in each for path, a in found.items()}


def on_each(work: Callable[[Any], T], batch: PyTree, count: int) -> dict[int, T]:
    """`work` of those among a batch's first `count` replications that this process holds.

    This is no callback from compiled code: one waits for a copy of its large arguments, which XLA
    queues for the very threads that are running the callbacks, and so it can wait for ever.
    """
    first, is_wide = jax.tree.leaves(batch)[0], jax.config.values["jax_enable_x64"]
    numbers = np.arange(first.shape[0] * first.shape[1]).reshape(first.shape[:2])
    tasks = []
    for k, shard in enumerate(first.addressable_shards):
        own = jax.tree.map(lambda a, k=k: np.asarray(a.addressable_data(k)), batch)
        held = numbers[shard.index[:2]]
        tasks += [(int(held[*at]), own, at) for at in np.argwhere(held < count)]

    def run(task: tuple[int, PyTree, np.ndarray]) -> tuple[int, T]:
        number, own, at = task
        with jax.enable_x64(is_wide):
            return number, work(jax.tree.map(lambda a: a[*at], own))

    workers = len(first.addressable_shards)
    with ThreadPoolExecutor(workers) as threads:
        return dict((threads.map if workers > 1 else map)(run, tasks))


def _seeded_copy(estimator: Any, seed: int) -> Any:
    model = copy.deepcopy(estimator)
    settings = model.get_params() if hasattr(model, "get_params") else {}
    unseeded = [name for name, v in settings.items() if name.endswith("random_state") and v is None]
    if unseeded:
        model.set_params(**dict.fromkeys(unseeded, seed))
    return model
