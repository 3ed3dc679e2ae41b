"""The negative binomial loss of a rate, and the estimate of its `theta`."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxshape._base.sums import total
from jaxshape._compile.tracing import is_traced
from jaxshape.losses._log_linked import LogLinked
from jaxshape.losses._loss import read_number

# The range of the estimate. Its top stands for counts that vary no more than Poisson's.
_LEAST_THETA, _MOST_THETA = 1e-3, 1e5
# They place its logarithm to within 1e-6.
_BISECTIONS = 24
# The series of the digamma function is accurate to 1e-7 from this argument on.
_SERIES_FROM = 4


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class NegativeBinomial(LogLinked):
    """Half the negative binomial deviance, for counts that vary more than Poisson's.

    A count of mean m has variance `m + m**2 / theta`. The fit is a rate, and the shape holds for
    its logarithm.

    Args:
        exposure: As in `Poisson`.
        theta: A known value. By default it is estimated with the fit, by restricted maximum
            likelihood, and `fit.loss.theta` reports it. It is 100,000 if the counts show no
            more variance than Poisson's.

    >>> y = np.random.default_rng(0).negative_binomial(2, 0.2, 2000)
    >>> fit = js.fit(np.linspace(0, 1, 2000), y, js.Linear(), loss=js.NegativeBinomial())
    >>> round(float(fit.loss.theta)), round(float(fit(0.5)))
    (2, 8)
    """

    exposure: Any = None
    theta: Any = None

    name = "negative binomial loss"
    _arrays = ("exposure", "theta")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.theta is not None:
            object.__setattr__(self, "theta", read_number("theta", self.theta))
            if not is_traced(self.theta) and not self._is_valid():
                raise ValueError(f"theta must be positive and finite, not {self.theta}.")

    def _is_valid(self) -> Any:
        return self.theta is None or (self.theta > 0) & (self.theta < math.inf)

    def _theta_for(self, rate: Array) -> Array:
        """Within a fit each row has its own, which is theta over that row's exposure."""
        if self.theta is None:
            raise ValueError("This NegativeBinomial has no theta yet. Give one, or use fit.loss.")
        return jnp.broadcast_to(self.theta, rate.shape)

    def value(self, y: Array, predictor: Array) -> Array:
        y, rate = jnp.broadcast_arrays(y, jnp.exp(predictor))
        theta, excess = self._theta_for(rate), predictor - jnp.log(jnp.where(y > 0, y, 1))
        change = (rate - y) / (y + theta)
        ratio = jnp.where(change > -0.5, jnp.log1p(change), jnp.log((rate + theta) / (y + theta)))
        return (y + theta) * ratio - y * excess

    def derivatives(self, y: Array, predictor: Array) -> tuple[Array, Array]:
        rate = jnp.exp(predictor)
        theta = self._theta_for(rate)
        share = theta / (theta + rate)
        return (rate - y) * share, rate * share * (y + theta) / (theta + rate)


def likeliest_theta(counts: Array, means: Array, weights: Array, leverage: Array) -> Array:
    """The root of the score, by bisection. `leverage` is the fit's coefficients over its rows.

    Each coefficient costs half the logarithm of a row's information, as in Cox and Reid (1987).
    """

    def halve(_: int, ends: Float[Array, " 2"]) -> Array:
        middle = ends.mean()
        theta = jnp.exp(middle)
        scores = _digamma_rise(theta, counts) - jnp.log1p(means / theta)
        scores += (means - counts - leverage * means / (2 * theta)) / (theta + means)
        rises = total(jnp.where(weights > 0, weights * scores, 0)) > 0
        return jnp.where(rises, ends.at[0].set(middle), ends.at[1].set(middle))

    ends = jnp.log(jnp.array([_LEAST_THETA, _MOST_THETA], means.dtype))
    return jnp.exp(lax.fori_loop(0, _BISECTIONS, halve, ends)[1])


def _digamma_rise(theta: Array, counts: Array) -> Array:
    """`digamma(theta + counts) - digamma(theta)`, which keeps its digits for a large theta."""
    steps = sum(counts / (theta + k + counts) / (theta + k) for k in range(_SERIES_FROM))
    low, high = 1 / (theta + _SERIES_FROM), 1 / (theta + _SERIES_FROM + counts)
    squares = low**2, high**2
    series = 1 / 12 - sum(squares) / 120 + (sum(squares) ** 2 - math.prod(squares)) / 252
    return steps + jnp.log1p(counts * low) + counts * high * low * (1 / 2 + (low + high) * series)
