"""A rough additive fit, in one linear solve, for backfitting to start from."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxshape._base.floats import divide
from jaxshape._base.linear_algebra import solve_positive
from jaxshape._base.mapping import over_columns
from jaxshape._base.scans import indices, maxima
from jaxshape._compile.compiler_options import FEW_ROWS
from jaxshape._compile.dispatch import either

_POWERS = 4
_RIDGE = 1e-4
_TILE = 2048
# Each product rearranges all the curves, which from about here on costs more than its arithmetic.
_MANY_COLUMNS = 16
# The number of coefficients for each column.
FREEDOM = 1 + _POWERS


@jax.default_matmul_precision("highest")
def ridge_start(
    x: Float[Array, "d n"],
    y: Float[Array, " n"],
    weights: Array,
    adjusted: Callable[[Array], Array] | None = None,
) -> Float[Array, "d n"]:
    """Each column's term at the rows, by ridge regression of a centred y on a few curves a column.

    From zero, the first column would take the effects of all those that it is correlated with.
    Sweeps never undo that at a row which several terms can each fit alone, as in the tails.

    `adjusted` removes from a vector what other terms explain. The regression is on what it leaves.
    """
    share = weights / weights.sum()

    def curves(column: Float[Array, " n"]) -> Float[Array, "k n"]:
        high, minus_low = maxima(*(jnp.where(weights > 0, a, -jnp.inf) for a in (column, -column)))
        # Measured from its least value, a constant column is exactly zero.
        column = jnp.clip(column + minus_low, 0, high + minus_low)
        column -= column @ share
        column = divide(column, jnp.sqrt(column**2 @ share))
        bent = jnp.tanh(column / 2)
        own = jnp.stack([column, *(bent**power for power in range(1, _POWERS + 1))])
        return own - (own @ share)[:, None]

    basis = over_columns(curves, x)
    left = basis
    if adjusted is not None:
        left, y = lax.map(adjusted, basis.reshape(-1, len(y))).reshape(basis.shape), adjusted(y)
    gram, pull = either(_products_by_tile, _products, left, y, share)
    gram = gram.reshape(pull.size, -1) + _RIDGE * jnp.eye(pull.size, dtype=y.dtype)
    coefficients = solve_positive(gram, pull.ravel())
    # In float32 very many like columns can defeat the factorisation. Any start will do then.
    coefficients = jnp.where(jnp.isfinite(coefficients).all(), coefficients, 0)
    return over_columns(jnp.matmul, coefficients.reshape(len(x), -1), basis)


def _products(curves: Float[Array, "d k n"], y: Array, share: Array) -> tuple[Array, Array]:
    """The weighted products of each curve with every other, and with y."""
    rows = curves.reshape(-1, len(y))
    if len(curves) > _MANY_COLUMNS:
        weighted = curves * share
        return weighted @ rows.T, weighted @ y
    return over_columns(lambda own: ((own * share) @ rows.T, (own * share) @ y), curves)


def _products_by_tile(curves: Array, y: Array, share: Array) -> tuple[Array, Array]:
    """Once the curves have left a CPU's cache, each row of `_products` costs ten times as much."""
    n = len(y)
    if n <= FEW_ROWS:
        return _products(curves, y, share)

    def tile(first: Array) -> tuple[Array, Array]:
        # The last tile is moved back to fit, and the rows that it repeats get no weight.
        start = jnp.minimum(first, n - _TILE)
        *own, weights = (lax.dynamic_slice_in_dim(a, start, _TILE, -1) for a in (curves, y, share))
        return _products(own[0], own[1], jnp.where(start + indices(_TILE) < first, 0, weights))

    gram, pull = lax.map(tile, _TILE * indices(-(-n // _TILE)))
    return gram.sum(axis=0), pull.sum(axis=0)
