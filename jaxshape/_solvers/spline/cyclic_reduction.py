"""Least squares on a chain, in which each term links two neighbouring unknowns.

Cyclic reduction eliminates every other unknown and repeats, so the work is linear and takes
2 log n steps. Terms are combined by rotations without square roots (Gentleman, 1973). No normal
equations are formed, so weights of very different sizes cost no accuracy.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxshape._base.scans import following, select


class Terms(NamedTuple):
    """`own_weight (a - own)**2 + onward_weight (b + carry a - onward)**2`, where b follows a.

    A negative `own_weight` marks a place with no term, where a is just another name for b.
    """

    own_weight: Array
    own: Array
    onward_weight: Array
    carry: Array
    onward: Array

    def only_where(self, present: Array) -> "Terms":
        return self._replace(own_weight=jnp.where(present, self.own_weight, -1))

    def is_absent(self) -> Array:
        return self.own_weight < 0


def _middle(left: Terms, right: Terms) -> tuple[Array, Array, Array]:
    """The weight, carry and target of the two squares that hold the shared unknown but no later."""
    weight = left.onward_weight + right.own_weight
    share = left.onward_weight / weight
    return weight, share * left.carry, share * left.onward + right.own_weight / weight * right.own


@jax.jit
def _eliminate(left: Terms, right: Terms) -> Terms:
    """The least sum of two terms over their shared unknown."""
    weight, carry, target = _middle(left, right)
    pull = left.onward_weight * (right.own_weight / weight) * left.carry
    own_weight = left.own_weight + pull * left.carry
    both = Terms(
        own_weight,
        left.own_weight / own_weight * left.own + pull / own_weight * (left.onward - right.own),
        right.onward_weight * (weight / (weight + right.onward_weight * right.carry * right.carry)),
        -right.carry * carry,
        right.onward - right.carry * target,
    )
    return select(right.is_absent(), left, select(left.is_absent(), right, both))


@jax.jit
def _restore(left: Terms, right: Terms, before: Array, after: Array) -> Array:
    """The best shared unknown, given those on either side."""
    weight, carry, target = _middle(left, right)
    pull = right.onward_weight * right.carry
    total = weight + pull * right.carry
    best = weight / total * (target - carry * before) + pull / total * (right.onward - after)
    return jnp.where(right.is_absent(), after, jnp.where(left.is_absent(), before, best))


def _in_fours(terms: Terms) -> list[Terms]:
    rows = [
        jnp.pad(values, (0, -len(values) % 4), constant_values=-(name == "own_weight"))
        for name, values in terms._asdict().items()
    ]
    return [Terms(*(lax.slice(row, [k], row.shape, [4]) for row in rows)) for k in range(4)]


def reduced(terms: Terms) -> Terms:
    """The chain of every fourth unknown."""
    a, b, c, d = _in_fours(terms)
    # The barriers keep XLA from redoing a level inside the next.
    return lax.optimization_barrier(_eliminate(_eliminate(a, b), _eliminate(c, d)))


def restored(terms: Terms, first: Float[Array, " quarter"]) -> Float[Array, " n"]:
    """All the unknowns, given every fourth."""
    (a, b, c, d), after = _in_fours(terms), following(first, 0)
    third = _restore(_eliminate(a, b), _eliminate(c, d), first, after)
    values = first, _restore(a, b, first, third), third, _restore(c, d, third, after)
    return lax.optimization_barrier(jnp.stack(values, axis=1).ravel()[: len(terms.own)])


def solve_chain(terms: Terms) -> Float[Array, " n"]:
    """The n unknowns that minimise the sum of n terms, the last of which has no onward weight."""
    return terms.own if len(terms.own) == 1 else restored(terms, solve_chain(reduced(terms)))
