"""What every loss says of itself."""

import abc
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxshape._base.floats import times_two_to
from jaxshape._compile.tracing import Numbers
from jaxshape._io.reading import read_numbers
from jaxshape._io.settings import Settings, frozen


class Loss(Settings, abc.ABC):
    """The cost of a prediction. Subclass it as a frozen dataclass, and write `value` in JAX.

    The *predictor* is the function that has the shape. The value must be convex in it, with a
    continuous derivative. A loss of your own is static under `jit`, so its fields must be
    hashable.

    Attributes:
        name: What a summary calls the mean loss.
        degree: Set it if shifting y and the predictor together leaves the loss as it is, and
            scaling them by c multiplies it by `c**degree`. With None, y is never rescaled.
        domain: The least and the greatest y that the loss accepts.

    >>> class Expectile(js.Loss):
    ...     degree = 2
    ...
    ...     def value(self, y, predictor):
    ...         return jnp.where(y > predictor, 0.75, 0.25) * (y - predictor) ** 2
    >>> js.project.isotonic([4.0, 0.0], loss=Expectile()).round(6).tolist()
    [3.0, 3.0]
    """

    name: ClassVar[str] = "loss"
    degree: ClassVar[int | None] = None
    domain: ClassVar[tuple[float, float]] = -math.inf, math.inf
    # Whether y may equal a finite end of the domain.
    _takes_ends: ClassVar[bool] = True

    @abc.abstractmethod
    def value(self, y: Float[Array, "*n"], predictor: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """Each row's loss."""

    def link(self, y: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """The rising function from the scale of y to the predictor's. By default, the identity."""
        return y

    def inverse_link(self, predictor: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """The prediction that a user sees. Write it if you write `link`."""
        return predictor

    def derivatives(self, y: Array, predictor: Array) -> tuple[Array, Array]:
        """The first and the second, in the predictor. By default JAX differentiates `value`."""
        slopes = jax.grad(lambda predictor: self.value(y, predictor).sum())
        return jax.jvp(slopes, (predictor,), (jnp.ones_like(predictor),))

    def _is_valid(self) -> Any:
        """Whether its parameters make sense. Under a trace nothing else has checked them."""
        return True

    def _refuses(self, y: Any) -> Any:
        """Which of these responses lie outside its domain."""
        low, high = self.domain
        return (y < low) | (y > high) if self._takes_ends else (y <= low) | (y >= high)

    def _holding(self, **arrays: Any) -> Self:
        """With these parameters, unchecked: those of a void fit may be NaN."""
        own, static = self.tree_flatten()
        values = [arrays.get(name, old) for name, old in zip(self._arrays, own, strict=True)]
        return self.tree_unflatten(tuple(item for item in static if item[0] not in arrays), values)


class Likelihood(Loss):
    """Minus a log likelihood, which says how noisy y is as well as where it lies.

    The *dispersion* is the variance of a row of weight one, over the loss's expected curvature.
    """

    # Whether y counts events, so that the likelihood alone gives its variance.
    _counts: ClassVar[bool] = True

    def _information(self, predictor: Array) -> Array:
        """The expected curvature. The curvature is linear in y, so it is that at the mean."""
        return self.derivatives(self.inverse_link(predictor), predictor)[1]

    @abc.abstractmethod
    def _dispersions(self, y: Array, weights: Array, one: Array) -> tuple[Array, Array]:
        """The dispersion that the likelihood implies, and the most that these rows could have.

        The weights have been scaled, so that `one` is what the user gave as 1.
        """


class LinearTails(Loss):
    """A loss of the residual that is linear far from zero, so that no outlier pulls hard."""

    @property
    @abc.abstractmethod
    def _elbow(self) -> Any:
        """The size of residual beyond which the loss is linear."""


def weighted_losses(loss: Loss, y: Array, predictor: Array, weights: Array) -> Float[Array, "*n"]:
    """Each row's loss times its weight. That is zero at weight zero, whatever the loss."""
    return jnp.where(weights > 0, weights * loss.value(y, predictor), 0)


def rescaled(loss: Loss, values: Float[Array, "*n"], exponent: Int[Array, ""]) -> Array:
    """What its values would be if y and the predictor were `2**exponent` times as large."""
    return times_two_to(values, (loss.degree or 0) * exponent)


def read_number(name: str, value: Any, remedy: str = "") -> Numbers:
    """A loss's parameter, which may be traced."""
    number = read_numbers(name, value)
    if number.ndim:
        raise ValueError(f"{name} must be one number, but has shape {number.shape}.{remedy}")
    return frozen(number)
