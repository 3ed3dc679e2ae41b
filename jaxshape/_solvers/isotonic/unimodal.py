"""Unimodal regression: the nearest sequence that rises and then falls.

The set is not convex. Its best member is an isotonic fit to some prefix and an antitonic fit to the
rest, so the work is to find the error of every prefix (Stout, 2008). A CPU reads those off the
stack of adjacent violators, in linear time. An accelerator finds each prefix's last block by
bisection, in aligned blocks that double, which takes a fixed log(n)**2 wide steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxshape._base.floats import divide, from_limits
from jaxshape._base.scans import indices, take
from jaxshape._compile.dispatch import by_platform
from jaxshape._compile.scalar import Memory, at
from jaxshape._solvers.isotonic.pava import push
from jaxshape._solvers.isotonic.projection import pool
from jaxshape._solvers.sparse_table import RangeTable


class _Block(NamedTuple):
    weight: Array
    mean: Array
    squares: Array  # about the mean

    def join(self, right: "_Block") -> "_Block":
        weight, rise = self.weight + right.weight, right.mean - self.mean
        own, other = divide(self.weight, weight), divide(right.weight, weight)
        squares = self.squares + right.squares + self.weight * other * rise**2
        return _Block(weight, own * self.mean + other * right.mean, squares)

    def error(self, bounds: Float[Array, " 2"]) -> Array:
        """That of the best constant within the bounds."""
        return self.squares + self.weight * (self.mean - jnp.clip(self.mean, *bounds)) ** 2


class _Stacked(NamedTuple):
    block: _Block
    beneath: Array  # the error of the blocks before it


def _errors_on_stack(y: Array, weights: Array, bounds: Array) -> Float[Array, " n"]:
    memory, zeros = Memory(), jnp.zeros_like(y)
    rows = _Block(weights, y, zeros)
    stack, errors = memory.buffer(_Stacked(rows, zeros)), memory.buffer(zeros)

    def add(row: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        depth = push(
            memory,
            stack,
            state[0],
            _Stacked(at(rows, row), state[1]),
            lambda left, right: _Stacked(left.block.join(right.block), left.beneath),
            lambda left, right: right.block.mean > left.block.mean,
        )
        top = stack[depth - 1]
        errors[row] = error = top.beneath + top.block.error(bounds)
        return depth, error

    memory.for_loop(0, len(y), add, (jnp.int32(0), zeros[0]))
    return errors.arrays


class _Solutions(NamedTuple):
    """For each row, within its aligned block."""

    start: Int[Array, " n"]  # of the last block of the fit to the prefix that ends at the row
    last: Int[Array, " n"]  # the end of the row's own block, in the fit to all the aligned block
    level: Float[Array, " n"]  # that block's mean


def _errors_by_doubling(y: Array, weights: Array, bounds: Array) -> Float[Array, " n"]:
    n, row = len(y), indices(len(y))
    table, powers = RangeTable.of(_Block(weights, y, 0 * y)), 1 << indices((n - 1).bit_length())

    def mean_from(first: Array) -> Array:
        return table.between(jnp.minimum(first, row), row).mean

    def merge(halves: _Solutions, half: Array) -> tuple[_Solutions, None]:
        base, late = row & -(2 * half), row & half > 0

        def extend(first: Array, stride: Array) -> tuple[Array, None]:
            # The early half's blocks join a late row's, from the right, until one lies below it.
            last, level = take(halves[1:], first - stride)
            joins = (first - stride >= base) & (level >= mean_from(last + 1))
            return jnp.where(joins, first - stride, first), None

        first = lax.scan(extend, base + half, powers[::-1])[0]
        reaches = late & (first < base + half) & (mean_from(first) >= mean_from(halves.start))
        start = jnp.where(reaches, first, halves.start)
        ends = jnp.where(reaches & (halves.last == row), row, -1)
        bridge = take(jnp.full(n, -1, jnp.int32).at[base].max(ends), base)
        since, level = take((start, mean_from(start)), bridge)
        pooled = (since <= row) & (row <= bridge)
        last, level = jnp.where(pooled, bridge, halves.last), jnp.where(pooled, level, halves.level)
        return _Solutions(start, last, level), None

    def jump(chain: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], None]:
        (errors, before), (more, further) = chain, take(chain, chain[1])
        return (errors + jnp.where(before < 0, 0, more), jnp.where(before < 0, -1, further)), None

    start = lax.scan(merge, _Solutions(row, row, y), powers)[0].start
    return lax.scan(jump, (table.between(start, row).error(bounds), start - 1), powers)[0][0]


_prefix_errors = by_platform(_errors_on_stack, _errors_by_doubling)


def last_to_rise(
    y: Float[Array, " n"], weights: Float[Array, " n"], count: Array, bounds: Float[Array, " 2"]
) -> Int[Array, ""]:
    """Where the rising part ends. Of splits that are equally good to rounding, it is the first.

    The first `count` rows have positive weight, and the rest none.
    """
    row = indices(len(y))
    both = take((y, weights), jnp.stack([row, count - 1 - row]))
    rising, falling = lax.map(lambda own: _prefix_errors(*own, bounds), both)
    errors = rising + jnp.where(row < count - 1, take(falling, count - 2 - row), 0)
    errors = jnp.where(row < count, errors, jnp.inf)
    slack = from_limits(y.dtype, lambda limits: 8 * limits.eps)
    return jnp.argmax(errors <= (1 + slack) * errors.min()).astype(jnp.int32)


def unimodal_values(
    y: Float[Array, " n"], weights: Float[Array, " n"], count: Array, bounds: Float[Array, " 2"]
) -> Float[Array, " n"]:
    """The projection, for rows as in `last_to_rise`. It is not yet clipped to the bounds."""
    row, last = indices(len(y)), last_to_rise(y, weights, count, bounds)
    # If nothing falls, the last row stands in, as no solver may meet an empty sample.
    sides = jnp.stack([row <= last, row >= jnp.minimum(last + 1, count - 1)])
    rising, falling = lax.map(
        lambda own: pool(*own, None, None).level, (jnp.stack([y, -y]), jnp.where(sides, weights, 0))
    )
    return jnp.where((row <= last) | (last == count - 1), rising, -falling)
