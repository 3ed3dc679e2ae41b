"""Estimators that JAX cannot trace, run on the host on the same draws."""

import copy
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray


@dataclasses.dataclass(frozen=True, eq=False)
class OnHost:
    """Wraps an estimator that JAX cannot trace, for `simulate`.

    An exception in it counts as a failed replication. It must not call JAX itself.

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

    def _predictions(self, data: tuple[Array, ...], points: Array, key: PRNGKeyArray) -> Array:
        form = jax.ShapeDtypeStruct(points.shape[:1], points.dtype)
        seed = jax.random.bits(key, (), jnp.uint32)
        return jax.pure_callback(self._run, form, seed, points, *data, vmap_method="sequential")

    def _run(self, seed: Any, points: Any, *data: Any) -> np.ndarray:
        dtype, count = points.dtype, len(points)
        points, *rows = (np.array(a, np.float64) for a in (points, *data))
        try:
            if hasattr(self.estimator, "fit"):
                model = _seeded_copy(self.estimator, int(np.asarray(seed)))
                model.fit(rows[0].reshape(len(rows[0]), -1), *rows[1:])
                predictions = model.predict(points.reshape(count, -1))
            else:
                predictions = self.estimator(*rows)(points)
            return np.asarray(predictions, dtype).reshape(count)
        except Exception as error:  # One bad draw must not end a long study. It is reported.
            self._error[:] = [f"{type(error).__name__}: {error}"]
            return np.full(count, np.nan, dtype)


def _seeded_copy(estimator: Any, seed: int) -> Any:
    model = copy.deepcopy(estimator)
    settings = model.get_params() if hasattr(model, "get_params") else {}
    unseeded = [name for name, v in settings.items() if name.endswith("random_state") and v is None]
    if unseeded:
        model.set_params(**dict.fromkeys(unseeded, seed))
    return model
