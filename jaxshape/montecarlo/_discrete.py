"""Scenarios whose y is 0 or 1, or a count. Their `truth` is the probability, or the rate."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxshape._io.checks import check_option
from jaxshape.montecarlo._noise import read_number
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
class DiscreteScenario(Scenario):
    """y is drawn with the mean `truth(x)`, and `noise` plays no part."""

    counts: bool = False

    def sample(self, key: PRNGKeyArray, n: int) -> tuple[Array, ...]:
        design_key, response_key = jax.random.split(key)
        x = self._draw_x(design_key, n)
        draw = jax.random.poisson if self.counts else jax.random.bernoulli
        return x, draw(response_key, self._truth_at(x)).astype(float)


def binary(curve: str = "smooth", size: float = 2.0) -> Scenario:
    """y is 0 or 1, with log odds from `-size` to `size`. The risk is that of the probability.

    Args:
        curve: `"smooth"` is a sine, `"kinked"` a zigzag, and `"jumping"` three steps.
        size: The largest log odds.

    >>> js.scenarios.binary("jumping").truth(jnp.array([0.5])).tolist()
    [0.5]
    """
    return DiscreteScenario(_Mean(curve, read_number("size", size)))


def counts(curve: str = "smooth", size: float = 1.0, rate: float = 3.0) -> Scenario:
    """y is a Poisson count, whose mean is `rate` times from `exp(-size)` to `exp(size)`.

    `curve` is as in `binary`. The risk is that of the mean.

    >>> js.scenarios.counts("jumping").truth(jnp.array([0.5])).tolist()
    [3.0]
    """
    mean = _Mean(curve, read_number("size", size), read_number("rate", rate, above=True))
    return DiscreteScenario(mean, counts=True)
