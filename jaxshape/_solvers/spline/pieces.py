"""The arithmetic of a discrete spline's pieces, which both kernels share.

A piece is a polynomial on a run of rows, in Newton's basis on the k rows from its first. It agrees
with the piece before it on k - 1 of those, so at a knot only the coefficient of degree k - 1 jumps.
The k-th divided differences of the fit are `leading`, except for one at each knot, which exceeds
it by a positive multiple of the jump.

For given knots, one sweep gathers what the rows left of each piece say about it, and one what the
rows right of it say. Each piece is then solved alone. Passing a solution from piece to piece would
be cheaper, but the end pieces often have huge coefficients, whose rounding would spread.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.floats import from_limits
from jaxshape._base.scans import cumsum, indices
from jaxshape._compile.scalar import at, window
from jaxshape._solvers.spline import givens, newton_basis
from jaxshape._solvers.spline.givens import Squares


class Rows(NamedTuple):
    """Sorted distinct points. Only the first `count` are real, and x repeats its last value."""

    x: Float[Array, " n+k"]
    y: Float[Array, " n"]
    weights: Float[Array, " n"]
    count: Int[Array, ""]  # type: ignore[assignment]

    @property
    def k(self) -> int:
        return self.x.shape[-1] - self.y.shape[-1]

    def nodes(self, row: Array) -> Float[Array, " k"]:
        return window(self.x, row, self.k)

    def transition(self, start: Array, end: Array) -> Float[Array, "k k+1"]:
        return newton_basis.transition(self.nodes(start), self.nodes(end))

    def observed(self, row: Array) -> Squares:
        return givens.observed(self.k, *at((self.y, self.weights), row))

    def join(self, left: Squares, right: Squares, start: Array, middle: Array) -> Squares:
        """The squared error over two runs, which begin at `start` and at `middle`."""
        return givens.add_later(left, right, self.transition(start, middle))

    def may_start_piece(self, row: Array) -> Bool[Array, "..."]:
        return (row > 0) & (row <= self.count - self.k)


class Pieces(NamedTuple):
    """A spline. Entries from `count` on mean nothing."""

    starts: Int[Array, " n"]
    coefficients: Float[Array, "n k+1"]
    count: Int[Array, ""]  # type: ignore[assignment]

    def cleared(self) -> "Pieces":
        """With zeros in the entries that mean nothing."""
        used = indices(len(self.starts)) < self.count
        coefficients = jnp.where(used[:, None], self.coefficients, 0)
        return Pieces(jnp.where(used, self.starts, 0), coefficients, self.count)

    def of_rows(self) -> Int[Array, " n"]:
        """The piece that each row belongs to."""
        n = len(self.starts)
        starts = jnp.where(indices(n) < self.count, self.starts, n)
        return cumsum(jnp.zeros(n, bool).at[starts].set(True, mode="drop")) - 1


def block_slot(start: Array, size: Array) -> Array:
    """Where a table of 2 n entries keeps the aligned block of `size` rows, a power of two."""
    return 2 * start + size - 1


def largest_block(start: Array, end: Array) -> Array:
    """The size of the largest aligned block that begins at `start` and stops by `end`."""
    room = jnp.int32(1) << (31 - lax.clz(jnp.maximum(end - start, 1)))
    limits = start | room
    return limits & -limits


def jump_at_knot(before: Array, transition: Array, after: Array) -> Float[Array, ""]:
    """The rise at a knot in the coefficient of degree k - 1."""
    return after[-2] - before[-2] - transition[-1, -1] * before[-1]


def rounding_size(coefficients: Array, nodes: Array, last: Array) -> Float[Array, ""]:
    """A bound on the terms that are added to evaluate a piece, up to its `last` x."""
    return newton_basis.evaluate(jnp.abs(coefficients), jnp.minimum(nodes, last), last)


def violation_of(multiplier: Array, size: Array, on_trial: Array) -> Array:
    """How much a row calls for a knot: its multiplier, if that is positive beyond rounding.

    The multiplier is the sum, from the row on, of the weighted residuals times Newton's polynomial
    of degree k - 1 on the row's nodes. `size` bounds its terms. Where rounding hides its sign, a
    row on trial gets the least positive number.
    """
    eps = from_limits(size.dtype, lambda limits: limits.eps)
    # Below the root of the least number, a refit's squares would underflow.
    noise = 2 * eps * size + from_limits(size.dtype, lambda limits: limits.tiny**0.5)
    doubt = jnp.where(on_trial & (multiplier >= -noise), _least_positive(size), 0)
    return jnp.where(multiplier > noise, multiplier, doubt)


def is_certain(violation: Array) -> Bool[Array, "..."]:
    return violation > _least_positive(violation)


def _least_positive(like: Array) -> Float[Array, ""]:
    return from_limits(like.dtype, lambda limits: limits.tiny)
