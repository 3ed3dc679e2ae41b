"""Pooling adjacent violators, for any kind of block: on a stack, or in wide rounds.

Both take `join(left, right)`, which merges two neighbouring blocks, and `rises(left, right)`,
which says whether they may stay apart.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from jaxshape._base.scalar import Buffer, Memory
from jaxshape._base.scans import indices, run_bounds, run_scan, take

Block = TypeVar("Block")


class _Top(NamedTuple):
    """The block being built, and the number of finished ones beneath it."""

    depth: Array
    block: PyTree


def push(
    memory: Memory,
    stack: Buffer[Block],
    depth: Array,
    block: Block,
    join: Callable[[Block, Block], Block],
    rises: Callable[[Block, Block], Array],
) -> Array:
    """Put a block on the first `depth`, pooling those it fails to rise above; the new depth."""
    top = memory.while_loop(
        lambda top: (top.depth > 0) & ~rises(stack.peek(top.depth - 1), top.block),
        lambda top: _Top(top.depth - 1, join(stack.peek(top.depth - 1), top.block)),
        _Top(depth, block),
    )
    stack[top.depth] = top.block
    return top.depth + 1


class _Round(NamedTuple):
    starts: Bool[Array, " n"]
    blocks: PyTree  # for each row, its block as the round found it
    changed: Bool[Array, ""]


def merge_violators(
    rows: Block,
    starts: Bool[Array, " n"],
    join: Callable[[Block, Block], Block],
    rises: Callable[[Block, Block], Array],
) -> tuple[Bool[Array, " n"], Block]:
    """Which of the `starts` survive, and each row's block. Each round but the last removes one.

    A boundary is no knot if any span that ends there lies above any span that starts there.
    Testing adjacent blocks alone would let an outlier eat its neighbours one round at a time, so
    each block also meets the span that reaches to the nearest violation on either side.
    """
    before = indices(len(starts)) - 1

    def merge(state: _Round) -> _Round:
        first, last = run_bounds(state.starts)
        own = take(run_scan(join, rows, state.starts), last)
        prior = take(own, before)
        violated = state.starts & ~rises(prior, own)
        after_violator = state.starts & take(violated, take(first, before))
        before_violator = state.starts & take(violated, last + 1)
        ahead = run_scan(join, rows, after_violator, reverse=True)
        behind = take(run_scan(join, rows, before_violator), before)
        kept = state.starts & ~violated & rises(prior, ahead) & rises(behind, own)
        return _Round(kept, own, jnp.any(kept != state.starts))

    start = _Round(starts & (before >= 0), rows, jnp.array(True))
    end = lax.while_loop(lambda state: state.changed, merge, start)
    return end.starts | (before < 0), end.blocks
