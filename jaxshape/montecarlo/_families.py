"""Scenarios of outcomes, counts and costs, whose `truth` is the mean of y; and one of groups."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxshape._io.checks import check_count, check_option
from jaxshape.losses._gamma import Gamma
from jaxshape.losses._logistic import Logistic
from jaxshape.losses._loss import Loss
from jaxshape.losses._negative_binomial import NegativeBinomial
from jaxshape.losses._poisson import Poisson
from jaxshape.losses._tweedie import Tweedie
from jaxshape.montecarlo._noise import NORMAL, Noise, read_number
from jaxshape.montecarlo._scenario import Scenario

_CURVES = "smooth", "kinked", "jumping"


@dataclasses.dataclass(frozen=True)
class _Mean:
    """A curve from -1 to 1, times `size`, as the log odds or else as the log of a multiple."""

    curve: str
    size: float
    rate: float | None = None

    def __post_init__(self) -> None:
        check_option("curve", self.curve, _CURVES)

    def __call__(self, x: Array) -> Array:
        if self.curve == "smooth":
            curve = jnp.sin(2 * jnp.pi * x)
        elif self.curve == "kinked":
            curve = 2 * jnp.minimum(jnp.abs(3 * x - 1), 3 - 3 * x) - 1
        else:
            curve = jnp.minimum(jnp.floor(3 * x), 2) - 1
        predictor = self.size * curve
        return jax.nn.sigmoid(predictor) if self.rate is None else self.rate * jnp.exp(predictor)


@dataclasses.dataclass(frozen=True)
class FamilyScenario(Scenario):
    """y is drawn by `response(key, truth(x))`, and `noise` plays no part."""

    response: Callable[[PRNGKeyArray, Array], Array] = jax.random.bernoulli
    losses: tuple[Loss, ...] = (Logistic(),)  # those that suit it, with its own first

    def sample(self, key: PRNGKeyArray, n: int) -> tuple[Array, ...]:
        design_key, response_key = jax.random.split(key)
        x = self._draw_x(design_key, n)
        return x, self.response(response_key, self._truth_at(x)).astype(float)


def _negative_binomial(theta: float, key: PRNGKeyArray, mean: Array) -> Array:
    first, second = jax.random.split(key)
    return jax.random.poisson(second, mean * jax.random.gamma(first, theta, mean.shape) / theta)


def _tweedie(power: float, dispersion: float, key: PRNGKeyArray, mean: Array) -> Array:
    """A Poisson number of gamma amounts, or at a power of 2 one amount."""
    if power == 2:
        return mean * dispersion * jax.random.gamma(key, 1 / dispersion, mean.shape)
    first, second = jax.random.split(key)
    claims = jax.random.poisson(first, mean ** (2 - power) / (dispersion * (2 - power)))
    shapes = jnp.maximum(claims, 1).astype(float) * ((2 - power) / (power - 1))
    amounts = dispersion * (power - 1) * mean ** (power - 1) * jax.random.gamma(second, shapes)
    return jnp.where(claims > 0, amounts, 0)


def binary(curve: str = "smooth", size: float = 2.0) -> Scenario:
    """y is 0 or 1, with log odds from `-size` to `size`. The risk is that of the probability.

    Args:
        curve: `"smooth"` is a sine, `"kinked"` a zigzag, and `"jumping"` three steps.
        size: The largest log odds.

    >>> js.scenarios.binary("jumping").truth(jnp.array([0.5])).tolist()
    [0.5]
    """
    return FamilyScenario(_Mean(curve, read_number("size", size)))


def counts(
    curve: str = "smooth", size: float = 1.0, rate: float = 3.0, theta: float | None = None
) -> Scenario:
    """y is a Poisson count, whose mean is `rate` times from `exp(-size)` to `exp(size)`.

    `curve` is as in `binary`. The risk is that of the mean. With `theta`, the count is negative
    binomial, with variance `mean + mean**2 / theta`.

    >>> js.scenarios.counts("jumping").truth(jnp.array([0.5])).tolist()
    [3.0]
    """
    mean = _Mean(curve, read_number("size", size), read_number("rate", rate, above=True))
    if theta is None:
        losses = Poisson(), NegativeBinomial(), Tweedie()
        return FamilyScenario(mean, response=jax.random.poisson, losses=losses)
    response = functools.partial(_negative_binomial, read_number("theta", theta, above=True))
    return FamilyScenario(
        mean, response=response, losses=(NegativeBinomial(), Poisson(), Tweedie())
    )


def costs(
    curve: str = "smooth", size: float = 1.0, power: float = 2.0, dispersion: float = 0.5
) -> Scenario:
    """y is an amount whose mean is from `exp(-size)` to `exp(size)`. `curve` is as in `binary`.

    Its variance is `dispersion * mean**power`. At a power of 2 it is gamma. Between 1 and 2 it is
    Tweedie's, and sometimes zero.

    >>> js.scenarios.costs("jumping").truth(jnp.array([0.5])).tolist()
    [1.0]
    """
    power = read_number("power", power, 1, 2)
    losses = (Gamma(), Tweedie()) if power == 2 else (Tweedie(power),)
    response = functools.partial(_tweedie, power, read_number("dispersion", dispersion, above=True))
    mean = _Mean(curve, read_number("size", size), 1.0)
    return FamilyScenario(mean, response=response, losses=(*losses, Poisson()))


@dataclasses.dataclass(frozen=True)
class GroupScenario(Scenario):
    count: int = 1


def groups(count: int = 4, noise: Noise = NORMAL) -> Scenario:
    """A dose and a group's code. Each group has a logistic curve, with a midpoint of its own.

    The midpoints are evenly spaced from 0.3 to 0.7. Fit it with
    `js.Additive({0: js.By(1, levels=count)})`.

    >>> js.scenarios.groups(3).truth(jnp.array([[0.5, 1]])).round(3).tolist()
    [0.5]
    """
    check_count("count", count, 2)

    def design(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        x = jax.random.uniform(key, shape)
        return x.at[:, 1].set(jnp.minimum(jnp.floor(count * x[:, 1]), count - 1))

    def truth(x: Array) -> Array:
        return jax.nn.sigmoid(12 * (x[:, 0] - 0.3 - 0.4 * x[:, 1] / (count - 1)))

    return GroupScenario(truth, 2, design, noise, count)
