"""The blocks of the log-Lipschitz maximum-likelihood density.

On a block the density is a truncated exponential of rate L that holds the block's share of the
data. That is isotonic regression of share over `integral exp(-L x)`, but written with distances
inside a block alone, so nothing overflows however large L is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.scans import indices
from jaxshape._compile.dispatch import by_platform
from jaxshape._compile.scalar import Memory, at
from jaxshape._solvers.isotonic.hull_tiles import Height
from jaxshape._solvers.isotonic.hull_tree import hull_blocks
from jaxshape._solvers.isotonic.pava import push


class _Block(NamedTuple):
    first: Array
    mass: Array
    start: Array
    end: Array

    def join(self, right: "_Block") -> "_Block":
        return _Block(self.first, self.mass + right.mass, self.start, right.end)


def _rises(L: Array, left: _Block, right: _Block) -> Array:
    """Whether the density jumps up between two blocks. An overflow to infinity compares rightly."""
    return right.mass * jnp.expm1(L * (left.end - left.start)) > left.mass * -jnp.expm1(
        -L * (right.end - right.start)
    )


def _on_stack(rows: _Block, count: Array, L: Array) -> Array:
    memory = Memory()
    stack = memory.buffer(rows)
    starts = memory.buffer(jnp.zeros(len(rows.first), bool))

    def add(i: Array, depth: Array) -> Array:
        return push(memory, stack, depth, at(rows, i), _Block.join, lambda *pair: _rises(L, *pair))

    def mark(i: Array) -> None:
        starts[stack.peek(i).first] = jnp.array(True)

    memory.each(0, memory.for_loop(0, count, add, jnp.int32(0)), mark)
    return starts.arrays


class _Stretch(NamedTuple):
    """A `Span` whose height is the density at the cut, over L."""

    mass: Array
    length: Array

    def join(self, right: "_Stretch") -> "_Stretch":
        return _Stretch(self.mass + right.mass, self.length + right.length)

    def opening(self, L: Array) -> Height:
        return Height(self.mass, -jnp.expm1(-L * self.length))

    def closing(self, L: Array) -> Height:
        return Height(self.mass, jnp.expm1(L * self.length))


def _by_hull(rows: _Block, count: Array, L: Array) -> Array:
    lengths = jnp.where(rows.first < count, rows.end - rows.start, 0)
    return hull_blocks(_Stretch(rows.mass, lengths), count, L)[0]


_kernel = by_platform(_on_stack, _by_hull)


def exponential_blocks(
    starts: Float[Array, " n"],
    ends: Float[Array, " n"],
    mass: Float[Array, " n"],
    count: Int[Array, ""],
    L: Float[Array, ""],
) -> Bool[Array, " n"]:
    """Which of `count` adjoining intervals begin a block. The rest must be massless."""
    return _kernel(_Block(indices(len(starts)), mass, starts, ends), count, L)
