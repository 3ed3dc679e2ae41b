"""Small dense factorisations. Those of LAPACK are not differentiated, nor batched on a CPU.

jaxlib shares a batch of LAPACK calls among XLA's threads, and waits for them on one of those same
threads. When several CPU devices do so at once, every thread waits, and the program hangs.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float

from jaxshape._base.scans import indices
from jaxshape._compile.dispatch import one_by_one
from jaxshape._compile.scalar import at

T = TypeVar("T")


def unbatched_on_cpu(function: Callable[..., T]) -> Callable[..., T]:
    """The same function of arrays, which on a CPU `vmap` calls for one member at a time."""

    def call(*arrays: Any) -> T:
        fixed = lax.stop_gradient(arrays)
        return lax.platform_dependent(*fixed, cpu=one_by_one(function), default=function)

    return call


@unbatched_on_cpu
def solve_positive(matrix: Float[Array, "k k"], right: Float[Array, " k"]) -> Float[Array, " k"]:
    """Solve a positive definite system."""
    return cho_solve(cho_factor(matrix), right)


@unbatched_on_cpu
def invert_positive(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The inverse of a positive definite matrix."""
    return cho_solve(cho_factor(matrix), jnp.eye(len(matrix), dtype=matrix.dtype))


@unbatched_on_cpu
def eigh(matrix: Float[Array, "k k"]) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
    """The rising eigenvalues of a symmetric matrix, and its eigenvectors as columns."""
    sizes, axes = jnp.linalg.eigh(matrix)
    return sizes, axes


def invert_correlations(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """A generalised inverse of a correlation matrix, by the sweep operator, with no LAPACK.

    A variable that the earlier ones explain to half the float's digits gets a row of zeros.
    """
    least = jnp.finfo(matrix.dtype).eps ** 0.5
    return -swept(matrix, lambda pivot: jnp.where(pivot > least, pivot, jnp.inf))[0]


def swept(
    table: Float[Array, "k wide"], guarded: Callable[[Array], Array]
) -> tuple[Float[Array, "k wide"], Float[Array, ""]]:
    """Gauss-Jordan elimination of a symmetric matrix, which further columns may follow.

    The matrix becomes minus its inverse, and each further column the solution for it. The log
    determinant comes too. Each pivot is `guarded` first, and an infinite one drops its variable.
    """
    size, width = table.shape

    def sweep(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, determinant = state
        row, own = at(table, k), indices(width) == k
        pivot, row = guarded(at(row, k)), jnp.where(own, -1, row)
        kept = jnp.where(own[:size, None] | own[None], 0, table)
        return kept - row[:size, None] * (row / pivot)[None], determinant + jnp.log(pivot)

    return lax.fori_loop(np.int32(0), np.int32(size), sweep, (table, jnp.zeros((), table.dtype)))
