"""The scenarios of Takatsu, Zhang and Kuchibhotla. Regression designs are uniform on [0, 1]."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxshape._io.checks import check_count
from jaxshape.montecarlo._noise import NORMAL, Noise, read_number
from jaxshape.montecarlo._scenario import DensityScenario, Scenario


def _zigzag(x: Array) -> Array:
    return jnp.minimum(jnp.abs(3 * x - 1), 3 - 3 * x)


@dataclasses.dataclass(frozen=True)
class _Steps:
    m: int
    beta: float

    def __post_init__(self) -> None:
        check_count("m", self.m, 1)
        read_number("beta", self.beta, -math.inf)

    def __call__(self, x: Array) -> Array:
        return jnp.minimum(jnp.floor(self.m * x) + 1, self.m) + self.beta * x


@dataclasses.dataclass(frozen=True)
class _Sine:
    gamma: float

    def __call__(self, x: Array) -> Array:
        return jnp.sin(self.gamma * (2 * x - 1))


class _Hinges(_Steps):
    def __call__(self, x: Array) -> Array:
        kinks = jnp.arange(1, self.m, dtype=float) / self.m
        hinges = jnp.maximum(x[..., None] - jnp.expand_dims(kinks, range(jnp.ndim(x))), 0)
        return hinges.sum(axis=-1) - x + self.beta * x**2


def univariate1(noise: Noise = NORMAL) -> Scenario:
    """A zigzag through 1, 0, 1, 0, with slopes of 3: the worst case for `Monotone`.

    >>> js.scenarios.univariate1().truth(jnp.array([0, 0.5, 1])).tolist()
    [1.0, 0.5, 0.0]
    """
    return Scenario(_zigzag, noise=noise)


def univariate2(m: int = 3, beta: float = 1.0, noise: Noise = NORMAL) -> Scenario:
    """`m` equal steps up, of heights 1 to m, plus `beta x`: the easy case for `Monotone`.

    >>> js.scenarios.univariate2(beta=0).truth(jnp.array([0, 0.5, 1])).tolist()
    [1.0, 2.0, 3.0]
    """
    return Scenario(_Steps(m, beta), noise=noise)


def univariate3(gamma: float = 4.0, noise: Noise = NORMAL) -> Scenario:
    """`sin(gamma (2 x - 1))`: the worst case for `Convex`, which needs `L = 4 gamma**2`.

    >>> float(js.scenarios.univariate3().truth(0.5))
    0.0
    """
    return Scenario(_Sine(read_number("gamma", gamma, -math.inf)), noise=noise)


def univariate4(m: int = 3, beta: float = 1.0, noise: Noise = NORMAL) -> Scenario:
    """`m` equal linear pieces of slopes -1, 0, 1, ..., plus `beta x**2`: easy for `Convex`.

    >>> js.scenarios.univariate4(m=2, beta=0).truth(jnp.array([0, 0.5, 1])).tolist()
    [0.0, -0.5, -0.5]
    """
    return Scenario(_Hinges(m, beta), noise=noise)


def _additive1(x: Array) -> Array:
    return _zigzag(x[:, 0]) - _zigzag(x[:, 1])


@dataclasses.dataclass(frozen=True)
class _Difference:
    term: _Steps

    def __call__(self, x: Array) -> Array:
        return self.term(x[:, 0]) - self.term(x[:, 1])


def _additive3(x: Array) -> Array:
    return _additive1(x) + x[:, 2] - x[:, 3] + 1


def _additive4(x: Array) -> Array:
    flat, steps, line = _Steps(1, 0), _Steps(3, 3), _Steps(1, 3)
    return flat(x[:, 0]) + steps(1 - x[:, 1]) + steps(x[:, 2]) + line(1 - x[:, 3]) + line(x[:, 4])


def additive1(noise: Noise = NORMAL) -> Scenario:
    """The zigzag of `univariate1` in one column, less the same in a second.

    >>> js.scenarios.additive1().dim
    2
    """
    return Scenario(_additive1, 2, noise=noise)


def additive2(m: int = 3, beta: float = 1.0, noise: Noise = NORMAL) -> Scenario:
    """The steps of `univariate2` in one column, less the same in a second.

    >>> js.scenarios.additive2().dim
    2
    """
    return Scenario(_Difference(_Steps(m, beta)), 2, noise=noise)


def additive3(noise: Noise = NORMAL) -> Scenario:
    """`additive1`, plus `x[2] - x[3] + 1`. A fifth column has no effect.

    >>> js.scenarios.additive3().dim
    5
    """
    return Scenario(_additive3, 5, noise=noise)


def additive4(noise: Noise = NORMAL) -> Scenario:
    """Five terms: a constant, steps down, steps up, a falling line and a rising one.

    >>> js.scenarios.additive4().dim
    5
    """
    return Scenario(_additive4, 5, noise=noise)


def _laplace_density(x: Array) -> Array:
    return jnp.exp(-jnp.abs(x)) / 2


def _exponential_density(x: Array) -> Array:
    return jnp.where(x < 0, 0, jnp.exp(-x))


def laplace() -> Scenario:
    """Draws from the standard Laplace law: the worst case for `fit_density`.

    Estimators are called as `(x, key=...)`, and the risk is squared Hellinger distance.

    >>> (x,) = js.scenarios.laplace().sample(jax.random.key(0), 5)
    """
    return DensityScenario(_laplace_density, design=jax.random.laplace)


def exponential() -> Scenario:
    """As `laplace`, for the standard exponential law: the easy case.

    >>> float(js.scenarios.exponential().truth(0.0))
    1.0
    """
    return DensityScenario(_exponential_density, design=jax.random.exponential)
