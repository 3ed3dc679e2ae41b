"""The restricted likelihood (REML) of a penalised least squares, at many penalties at once.

A penalty is a normal prior on the coefficients. With those integrated out, the *deviance*, which is
minus twice the log likelihood, needs only the least penalised mean square and one determinant
(Wood, 2011). `ridge_path` gives both for any basis, `levels_path` for a factor in linear time, and
`Noise` turns them into the deviance. Under a likelihood the least squares is a Newton step, and
this is Laplace's approximation.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxshape._base.floats import divide
from jaxshape._base.scans import indices
from jaxshape._base.sums import totals
from jaxshape._solvers.qp.nnls import System, swept

# The data must save this much deviance to overrule a likelihood's own variance. That is a one-sided
# test of overdispersion at the level of 1%.
_PRICE_OF_DISPERSION = 5.4


class Noise(NamedTuple):
    """What is known of the variance of a row of weight one. By default, nothing is.

    Attributes:
        least: That which a likelihood implies, or else zero.
        most: The greatest that overdispersion could make it.
        spent: The degrees of freedom that the other terms of a sum have taken from the rows.

    >>> noise = js.extend.Noise(least=1.0)
    >>> noise.variance(jnp.array([50.0, 110.0, 400.0]), 100).tolist()
    [1.0, 1.0, 4.0]
    """

    least: Array | float = 0.0
    most: Array | float = float("inf")
    spent: Array | float = 0.0

    def of_mean(self, weight: Array) -> Self:
        """The same for a mean of rows that have this much weight in all."""
        return type(self)(self.least / weight, self.most / weight, self.spent + 0 * weight)

    def spare(self, rows: Array, freedom: Array | float) -> Array:
        """The degrees of freedom that are left to estimate the variance."""
        return jnp.maximum(rows - self.spent - freedom, 1)

    def variance(self, squares: Array, spare: Array) -> Array:
        """The estimate from a weighted sum of squared residuals."""
        estimate = jnp.clip(squares / spare, self.least, self.most)
        known, free = self._deviances(squares, spare, squares)
        return jnp.where(known < free, self.least, estimate)

    def deviance(self, squares: Array, spare: Array, typical: Array) -> Array:
        """At that variance, less a constant. It is most precise for squares near `typical`."""
        return jnp.minimum(*self._deviances(squares, spare, typical))

    def _deviances(self, squares: Array, spare: Array, typical: Array) -> tuple[Array, Array]:
        def at(expected: Array) -> Array:
            return spare * ((squares - expected) / expected + jnp.log(expected / typical))

        least = spare * self.least
        known = jnp.where(least > 0, at(least) - _PRICE_OF_DISPERSION, jnp.inf)
        return known, at(jnp.clip(squares, least, spare * self.most))


def levels_path(
    shares: Float[Array, " m"], means: Float[Array, " m"], penalties: Float[Array, " J"]
) -> tuple[Float[Array, " J"], Float[Array, " J"]]:
    """As `ridge_path`, for a free constant and an effect for each level. The means are centred."""

    def at(penalty: Array) -> tuple[Array, Array]:
        kept = shares / (shares + penalty)
        terms = kept, kept * means, kept * means**2, jnp.log1p(shares / penalty)
        mass, pull, squares, determinant = totals(*terms)
        return penalty * jnp.maximum(squares - pull**2 / mass, 0), determinant + jnp.log(
            penalty * mass
        )

    return lax.map(at, penalties)


def ridge_path(
    system: System, unpenalised: int, penalties: Float[Array, " J"]
) -> tuple[Float[Array, " J"], Float[Array, " J"]]:
    """At each penalty: the least penalised sum of squares, and `log det(I + Z'Z / penalty)`.

    Z is what the first `unpenalised` columns leave of the others. It is reduced to a bidiagonal
    matrix (Golub and Kahan, 1965), starting from the target. Both results then follow from a
    recurrence of positive terms, whose length is the number of columns.
    """
    left = swept(system, indices(len(system.columns)) < unpenalised, unpenalised)[1]
    root = jnp.sqrt(system.weights)
    columns, target = root * left.columns[unpenalised:], root * left.target

    def deflate(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        columns, onward = state
        unit = divide(onward, jnp.sqrt(jnp.sum(onward**2)))
        across = jnp.sum(columns * unit, axis=1, keepdims=True)
        columns -= across * unit
        diagonal = jnp.sum(across**2)
        across = divide(across, jnp.sqrt(diagonal))
        onward = jnp.sum(across * columns, axis=0)
        return (columns - across * onward, onward), jnp.stack([diagonal, jnp.sum(onward**2)])

    def gather(state: tuple[Array, Array], squares: Array) -> tuple[tuple[Array, Array], None]:
        later, determinant = state
        precision = penalties + squares[1] / later
        own = 1 + squares[0] / precision
        return (own, determinant + jnp.log(own * precision / penalties)), None

    squares = lax.scan(deflate, (columns, target), None, len(columns))[1]
    start = jnp.ones_like(penalties), jnp.zeros_like(penalties)
    variance, determinant = lax.scan(gather, start, squares, reverse=True)[0]
    return jnp.sum(target**2) / variance, determinant
