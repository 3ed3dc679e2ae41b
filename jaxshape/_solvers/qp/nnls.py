"""Small dense least squares with signs on the unknowns, by Lawson and Hanson's active set.

Each step is a weighted Gram-Schmidt sweep, with no square root and no normal equations, so rows of
very different weights cost no accuracy. With P unknowns and R rows a step takes P**2 (R + P)
operations. Early steps change many unknowns at once, and later ones follow the classical rule,
which must end.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.floats import divide, from_limits
from jaxshape._base.scans import following, indices, previous
from jaxshape._compile.dispatch import by_platform
from jaxshape._compile.scalar import at

_BOLD_STEPS = 24
_MOST_STEPS = 400


class System(NamedTuple):
    """The sum over the rows of `weights * (target - unknowns @ columns)**2`."""

    columns: Float[Array, "P R"]
    target: Float[Array, " R"]
    weights: Float[Array, " R"]

    def stacked(self, other: "System") -> "System":
        return System(*(jnp.concatenate(pair, axis=-1) for pair in zip(self, other, strict=True)))

    def floors(self) -> Float[Array, " P"]:
        """For each column, the sum of squares below which what is left of it is rounding."""
        share = from_limits(self.target.dtype, lambda limits: (16 * limits.eps) ** 2)
        return share * lax.stop_gradient(jnp.sum(self.weights * self.columns**2, axis=1))


def swept(
    system: System, free: Bool[Array, " P"], first: int | None = None
) -> tuple[Float[Array, " P"], System]:
    """The least squares on the free unknowns; and what they leave of every column and the target.

    An unknown whose column adds nothing to the earlier ones is zero. Only the `first` so many
    may be free, if that is given.
    """
    (count, rows), floors = system.columns.shape, system.floors()
    # Weightless rows that start as the identity record the combinations, so no back substitution.
    record = jnp.eye(count + 1, count, dtype=floors.dtype)
    table = jnp.hstack([jnp.vstack([system.columns, system.target]), record])
    weights = jnp.pad(system.weights, (0, count))

    def eliminate(table: Array, k: Array) -> tuple[Array, None]:
        column, wanted, floor = at((table, free, floors), k)
        products = jnp.sum(table * (weights * column), axis=1)
        norm = at(products, k)
        shares = divide(products, jnp.where(wanted & (norm > floor), norm, 0))
        return table - shares[:, None] * column, None

    table = lax.scan(eliminate, table, indices(first or count))[0]
    return -table[-1, rows:], System(table[:-1, :rows], table[-1, :rows], system.weights)


class _Search(NamedTuple):
    steps: Int[Array, ""]
    free: Bool[Array, " P"]
    held: Float[Array, " P"]  # a feasible point
    done: Bool[Array, ""]


class Support(NamedTuple):
    free: Bool[Array, " P"]  # the unknowns that no sign holds at zero
    unknowns: Float[Array, " P"]
    found: Bool[Array, ""]


def _find_support(system: System, signs: Array, allowed: Array) -> Support:
    floors, signed = system.floors(), signs != 0
    eps = from_limits(floors.dtype, lambda limits: limits.eps)
    noise = 4 * eps * jnp.sqrt(jnp.sum(system.weights * system.target**2))

    def advance(state: _Search) -> _Search:
        unknowns, left = swept(system, state.free)
        norms = jnp.sum(left.weights * left.columns**2, axis=1)
        pulls = signs * jnp.sum(left.weights * left.target * left.columns, axis=1)
        gains = divide(pulls, jnp.sqrt(jnp.where(norms > floors, norms, 0)))
        gains = jnp.where(allowed & ~state.free & (gains > noise), gains, 0)
        wrong, bold = state.free & signed & (signs * unknowns <= 0), state.steps < _BOLD_STEPS
        held = jnp.where(state.free, state.held, 0)
        reach = jnp.where(wrong, divide(held, held - unknowns), 1)
        # Neighbouring columns are alike, so of a run of violators only the worst is freed.
        peaks = (gains > previous(gains, 0)) & (gains >= following(gains, 0))
        place = indices(len(gains))
        freed = (gains > 0) & ~wrong.any() & jnp.where(bold, peaks, place == jnp.argmax(gains))
        dropped = wrong & (bold | (place == jnp.argmin(jnp.where(wrong, reach, 2))))
        held = jnp.where(wrong.any(), held + reach.min() * (unknowns - held), unknowns)
        free = (state.free & ~dropped) | freed
        return _Search(state.steps + 1, free, held, jnp.all(free == state.free))

    start = _Search(jnp.int32(0), allowed, jnp.zeros_like(floors), jnp.array(False))
    end = lax.while_loop(lambda state: ~state.done & (state.steps < _MOST_STEPS), advance, start)
    return Support(end.free, with_signs(end.held, signs), end.done)


# (system, signs, allowed): a sign is +1, -1, or 0 for none, and an unknown that is not allowed is
# zero. It is not differentiated; `swept` on the free unknowns is.
find_support = by_platform(_find_support, _find_support, scalar=False)


def with_signs(unknowns: Float[Array, " P"], signs: Array) -> Float[Array, " P"]:
    """With zero for any that rounding has left on the wrong side."""
    return jnp.where(signs * unknowns < 0, 0, unknowns)
