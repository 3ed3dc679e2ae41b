"""Small dense factorisations that a CPU never makes in batches. None is differentiated.

jaxlib shares a batch of LAPACK calls among XLA's threads, and waits for them on one of those same
threads. When several CPU devices do so at once, every thread waits, and the program hangs.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxshape._base.scans import indices
from jaxshape._compile.dispatch import one_by_one
from jaxshape._compile.staging import is_brief

T = TypeVar("T")

_FEW_UNKNOWNS = 80


def unbatched_on_cpu(function: Callable[..., T]) -> Callable[..., T]:
    """The same function of arrays, which on a CPU `vmap` calls for one member at a time."""

    def call(*arrays: Any) -> T:
        fixed = lax.stop_gradient(arrays)
        return lax.platform_dependent(*fixed, cpu=one_by_one(function), default=function)

    return call


def solve_positive(matrix: Float[Array, "k k"], right: Float[Array, " k"]) -> Float[Array, " k"]:
    """Solve a positive definite system."""
    # Loading LAPACK would add a tenth to the time of a small first fit.
    if is_brief.value and len(right) <= _FEW_UNKNOWNS:
        bordered = jnp.block([[matrix, right[:, None]], [right[None], right[:1, None]]])
        return _swept(lax.stop_gradient(bordered), len(right), 0)[-1, :-1]
    return _by_cholesky(matrix, right)


@unbatched_on_cpu
def _by_cholesky(matrix: Float[Array, "k k"], right: Float[Array, " k"]) -> Float[Array, " k"]:
    return cho_solve(cho_factor(matrix), right)


@unbatched_on_cpu
def eigh(matrix: Float[Array, "k k"]) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
    """The rising eigenvalues of a symmetric matrix, and its eigenvectors as columns."""
    sizes, axes = jnp.linalg.eigh(matrix)
    return sizes, axes


def invert_correlations(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """A generalised inverse of a correlation matrix, by the sweep operator, with no LAPACK.

    A variable that the earlier ones explain to half the float's digits gets a row of zeros.
    """
    return -_swept(matrix, len(matrix), jnp.finfo(matrix.dtype).eps ** 0.5)


def _swept(matrix: Float[Array, "k k"], pivots: int, least: ArrayLike) -> Float[Array, "k k"]:
    """Gauss-Jordan elimination of the first variables. One whose pivot is too small is dropped."""

    def sweep(k: Array, swept: Array) -> Array:
        row, own = swept[k], indices(len(matrix)) == k
        scale, row = jnp.where(row[k] > least, 1 / row[k], 0), jnp.where(own, -1, row)
        return jnp.where(own[:, None] | own[None], 0, swept) - scale * row[:, None] * row[None]

    return lax.fori_loop(0, pivots, sweep, matrix)
