"""The linear fit: where the default search starts, and what any search must beat."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxshape._base.floats import divide
from jaxshape._base.linear_algebra import invert_correlations
from jaxshape._base.sums import totals

# The ridge is this share of the one that is best if all the slopes come from one normal law. The
# value was set on the development half of `benchmarks/real_tables.py`.
_RIDGE_SHARE = 0.5
_LEAST_SIGNAL = 0.05


class Line(NamedTuple):
    """Weighted linear regression on fixed columns, for one response after another."""

    weights: Float[Array, " n"]  # summing to one
    columns: Float[Array, "d n"]  # with mean zero and variance one, or zero if constant
    spreads: Float[Array, " d"]  # the standard deviations that they had
    gram: Float[Array, "d d"]
    inverse: Float[Array, "d d"]  # of the Gram matrix plus a ridge

    @classmethod
    def of(cls, x: Float[Array, "d n"], weights: Float[Array, " n"]) -> Self:
        """Least squares. Of columns that duplicate each other, the first takes the slope."""
        weights = weights / totals(weights)[0]
        means = _dot(x, weights)
        x -= means[:, None]
        spreads = jnp.sqrt(_dot(x**2, weights))
        # Rounding leaves a constant column a little off its mean. In standard units, any other
        # column's spread is far more than that.
        spreads = jnp.where(spreads > jnp.finfo(x.dtype).eps ** 0.5 * jnp.abs(means), spreads, 0)
        columns = divide(x, spreads[:, None])
        if len(x) == 1:
            gram = (spreads > 0).astype(x.dtype)[None]
        else:
            gram = jnp.matmul(weights * columns, columns.T, precision="highest")
        return cls(weights, columns, spreads, gram, _inverse(gram, 0))

    def shrunk(
        self, y: Float[Array, " n"], rows: Array, columns: ArrayLike, shrinking: ArrayLike = True
    ) -> tuple["Line", Float[Array, " n"], Float[Array, ""]]:
        """A ridge regression, what it leaves of y, and the standard deviation of y.

        The ridge grows with the noise in y, and with the number of columns to a row. It applies to
        the columns that are marked as `shrinking`.
        """
        y = self.centred(y)
        pulls, (variance,) = _dot(self.columns, self.weights * y), totals(self.weights * y**2)
        unexplained = 1 - divide(jnp.sum(pulls * _times(self.inverse, pulls)), variance)
        noise = jnp.clip(unexplained * (rows - 1) / jnp.maximum(rows - 1 - columns, 0.5), 0, 1)
        noise = jnp.where(rows > 1 + columns, noise, 1)
        ridge = _RIDGE_SHARE * columns / rows * noise / jnp.maximum(1 - noise, _LEAST_SIGNAL)
        inverse = _inverse(self.gram, ridge.astype(y.dtype) * shrinking)
        residual = y - _combined(self.columns, _times(inverse, pulls))
        return self._replace(inverse=inverse), residual, jnp.sqrt(variance)

    @property
    def freedom(self) -> Float[Array, ""]:
        """The effective number of coefficients, with the intercept."""
        return 1 + jnp.sum(self.inverse * self.gram)

    def centred(self, y: Float[Array, " n"]) -> Float[Array, " n"]:
        return y - totals(self.weights * y)[0]

    def coefficients(self, y: Float[Array, " n"]) -> Float[Array, " d"]:
        """Of the standardised columns, for a centred y."""
        return _times(self.inverse, _dot(self.columns, self.weights * y))

    def slopes(self, y: Float[Array, " n"]) -> Float[Array, " d"]:
        """Of the columns as they were given."""
        return divide(self.coefficients(self.centred(y)), self.spreads)

    def residual(self, y: Float[Array, " n"]) -> Float[Array, " n"]:
        """What the linear fit leaves of y, at every row."""
        y = self.centred(y)
        return y - _combined(self.columns, self.coefficients(y))


def _times(matrix: Float[Array, "m k"], vector: Float[Array, " k"]) -> Float[Array, " m"]:
    if len(vector) == 1:
        return matrix[:, 0] * vector
    return jnp.matmul(matrix, vector, precision="highest")


def _combined(rows: Float[Array, "d n"], factors: Float[Array, " d"]) -> Float[Array, " n"]:
    # Given the transposed rows, XLA would copy them all at each call.
    if len(rows) == 1:
        return rows[0] * factors
    return jnp.matmul(factors, rows, precision="highest")


def _dot(rows: Float[Array, "d n"], values: Float[Array, " n"]) -> Float[Array, " d"]:
    return totals(rows[0] * values) if len(rows) == 1 else _times(rows, values)


def _inverse(gram: Float[Array, "d d"], ridge: ArrayLike) -> Float[Array, "d d"]:
    if len(gram) == 1:
        return 1 / (jnp.ones_like(gram) + ridge)
    return invert_correlations(gram + ridge * jnp.eye(len(gram), dtype=gram.dtype))
