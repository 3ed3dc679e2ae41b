"""What a study draws, and how it measures the risk of a fit."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxshape._base.ordering import argsort
from jaxshape._base.scans import take
from jaxshape._base.sums import total
from jaxshape._io.checks import check_count
from jaxshape.inputs._keys import read_key
from jaxshape.montecarlo._noise import NORMAL, Noise, check_noise

# A design's quantiles come from a sorted sample of this many times the test points.
_POOL = 10
THREEFRY = "threefry2x32"


def read_seed(key: Any) -> np.ndarray:
    """Two words for threefry, which studies use because it draws the same under `vmap`."""
    key = read_key(key)
    words = jax.random.key_data(key)
    return np.asarray(words if words.shape == (2,) else jax.random.bits(key, (2,), np.uint32))


def replication_keys(seed: ArrayLike, n: int, number: ArrayLike) -> PRNGKeyArray:
    """Keys for the data, the estimators and the test points. No size is zero, so that is spare."""
    key = jax.random.wrap_key_data(jnp.asarray(seed), impl=THREEFRY)
    return jax.random.split(jax.random.fold_in(jax.random.fold_in(key, n), number), 3)


class Draw(NamedTuple):
    """All that the estimators need of one replication."""

    data: tuple[Array, ...]
    points: Float[Array, "m *d"]
    truth: Float[Array, " m"]
    fit_key: UInt32[Array, " 2"]
    predictions: Float[Array, " m"] | None = None  # of an estimator that has run on the host

    def key(self) -> PRNGKeyArray:
        return jax.random.wrap_key_data(self.fit_key, impl=THREEFRY)


def _strata(key: PRNGKeyArray, n: int, test_points: int) -> Float[Array, " m"]:
    """One random level in each of m equal parts of (0, 1): an unbiased quadrature.

    m is large enough that its error is no more than that of `test_points` independent points, for
    a squared error that wiggles n times or has a spike of width 1 / n.
    """
    needed = max((4 * n * n * test_points) ** (1 / 3), math.sqrt(n * test_points / 2))
    m = min(math.ceil(needed), test_points)
    return (jnp.arange(m, dtype=float) + jax.random.uniform(key, (m,))) / m


def _checked(name: str, values: Any, shape: tuple[int, ...]) -> Array:
    values = jnp.asarray(values)
    if values.shape != shape:
        raise ValueError(f"{name} must return shape {shape}, but returned shape {values.shape}.")
    return as_floats(values)


def as_floats(values: ArrayLike) -> Array:
    """Integers and booleans become floats, since JAX may be set not to promote them."""
    values = jnp.asarray(values)
    return values if jnp.issubdtype(values.dtype, jnp.inexact) else values.astype(float)


@dataclasses.dataclass(frozen=True)
class Scenario:
    """Data `y = truth(x) + noise`, for `simulate`. The functions are written in JAX.

    Args:
        truth: From x to the n values of the regression function.
        dim: The number of columns of x. With None, x has shape (n,).
        design: From `(key, shape)` to x, as `jax.random.normal` is. By default, uniform on [0, 1].
        noise: From `(key, x)` to n errors. The default is normal, of standard deviation 0.1.

    >>> x, y = js.Scenario(jnp.sin, design=jax.random.normal).sample(jax.random.key(0), 5)
    >>> x.shape, y.shape
    ((5,), (5,))
    """

    truth: Callable[[Array], Array]
    dim: int | None = None
    design: Callable[[PRNGKeyArray, tuple[int, ...]], Array] = jax.random.uniform
    noise: Noise = NORMAL

    def __post_init__(self) -> None:
        for name, form in ("truth", "x"), ("design", "(key, shape)"):
            if not callable(getattr(self, name)):
                raise TypeError(
                    f"{name} must be a function of {form}, not {getattr(self, name)!r}."
                )
        check_noise("noise", self.noise)
        if self.dim is not None:
            check_count("dim", self.dim, 1)

    def sample(self, key: PRNGKeyArray, n: int) -> tuple[Array, ...]:
        """One data set of n rows, as `(x, y)`."""
        design_key, noise_key = jax.random.split(key)
        x = self._draw_x(design_key, n)
        return x, self._truth_at(x) + _checked("noise", self.noise(noise_key, x), (n,))

    def replication(self, n: int, number: int, key: Any = 0) -> tuple[Array, ...]:
        """The data that `simulate`, with this key, draws for that size and replication."""
        return self.sample(replication_keys(read_seed(key), n, number)[0], n)

    def _draw_x(self, key: PRNGKeyArray, n: int) -> Array:
        shape = (n,) if self.dim is None else (n, self.dim)
        return _checked("design", self.design(key, shape), shape).astype(float)

    def _truth_at(self, x: Array) -> Array:
        return _checked("truth", self.truth(x), x.shape[:1])

    def _quantiles(self, key: PRNGKeyArray, test_points: int) -> Array | None:
        """For a univariate design of unknown law, a large sorted sample of it, drawn once."""
        if self.dim is not None or self.design is jax.random.uniform:
            return None
        pool = self._draw_x(key, _POOL * test_points)
        return take(pool, argsort(pool))

    def _test_points(
        self, key: PRNGKeyArray, n: int, test_points: int, quantiles: Array | None
    ) -> Array:
        if self.dim is not None:
            return self._draw_x(key, test_points)
        levels = _strata(key, n, test_points)
        return (
            levels if quantiles is None else take(quantiles, (levels * len(quantiles)).astype(int))
        )

    @staticmethod
    def _risk(points: Array, truth: Array, predictions: Array) -> Float[Array, ""]:
        return total((predictions - truth) ** 2) / len(truth)


# Test points for a density are `_NEAR * sinh(u)` for |u| < `_REACH`: dense at zero, out to +-27.
_NEAR, _REACH = 0.05, 7.0


@dataclasses.dataclass(frozen=True)
class DensityScenario(Scenario):
    """Draws x alone, from the density `truth`, which is on the unit scale about zero."""

    def sample(self, key: PRNGKeyArray, n: int) -> tuple[Array, ...]:
        """One data set of n rows, as `(x,)`."""
        return (self._draw_x(key, n),)

    def _quantiles(self, key: PRNGKeyArray, test_points: int) -> None:
        return None

    def _test_points(
        self, key: PRNGKeyArray, n: int, test_points: int, quantiles: Array | None
    ) -> Array:
        return _NEAR * jnp.sinh(_REACH * (2 * _strata(key, n, test_points) - 1))

    @staticmethod
    def _risk(points: Array, truth: Array, predictions: Array) -> Float[Array, ""]:
        """Squared Hellinger distance: half the integral of the squared difference of roots."""
        gaps = jnp.sqrt(predictions) - jnp.sqrt(truth)
        return _REACH * jnp.mean(gaps**2 * jnp.hypot(points, _NEAR))
