"""Pooling adjacent violators on a stack, for any kind of block.

`join(left, right)` merges two neighbouring blocks, and `rises(left, right)` says whether they may
stay apart.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jaxtyping import Array, PyTree

from jaxshape._base.scalar import Buffer, Memory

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
