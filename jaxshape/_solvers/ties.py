"""From rows in any order, with ties and weightless rows, to distinct sorted points."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.floats import divide
from jaxshape._base.ordering import argsort
from jaxshape._base.scans import Runs, any_of, cumsum, indices, previous, take
from jaxshape._compile.compiler_options import SHORT
from jaxshape._compile.dispatch import by_platform, either
from jaxshape._compile.promotion import with_standard_promotion
from jaxshape._compile.scalar import Memory, at, stored
from jaxshape._compile.staging import stage


class Axis(NamedTuple):
    """One covariate, sorted once for every L, direction and fold."""

    order: Int[Array, " n"]  # the rows by rising x; the unused ones come last
    x: Float[Array, " n"]  # in that order; unused rows repeat the largest
    level: Int[Array, " n"]  # in that order; which of the distinct values a row has

    @classmethod
    def of(cls, order: Int[Array, " n"], x: Float[Array, " n"]) -> Self:
        return cls(order, x, cumsum(x > previous(x, jnp.inf)))


@stage
def sort_column(x: Float[Array, " n"], used: Bool[Array, " n"]) -> Axis:
    order = argsort(jnp.where(used, x, jnp.inf))
    last = jnp.maximum(jnp.sum(used, dtype=jnp.int32) - 1, 0)
    return Axis.of(order, take(x, take(order, jnp.minimum(indices(len(x)), last))))


class _Numbering(NamedTuple):
    """Of the levels that have a used row, which are the points."""

    before: Int[Array, " n"]  # for each row, how many points lie below its level
    rows: Int[Array, " n+1"]  # a row of each point
    count: Int[Array, ""]  # type: ignore[assignment]


def _number_in_turn(level: Int[Array, " n"], used: Bool[Array, " n"]) -> _Numbering:
    memory, zero = Memory(), jnp.int32(0)
    before, rows = memory.zeros(zero, len(level)), memory.zeros(zero, len(level) + 1)
    # A test of `used` inside the loop would become a branch, which a random split defeats.
    marks = stored(jnp.where(used, level, -1))

    def visit(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (count, last), (own, mark) = state, at((level, marks), i)
        # Every row is written to the next point's place, and the one that begins it stays there.
        before[i], rows[count] = count - (own == last), i
        return count + (mark > last), jnp.maximum(mark, last)

    count = memory.unrolled(len(level), 4, visit, (zero, zero - 1))[0]
    return _Numbering(before.arrays, rows.arrays, count)


def _number_at_once(level: Int[Array, " n"], used: Bool[Array, " n"]) -> _Numbering:
    n = len(level)
    present = jnp.zeros(n, jnp.int32).at[jnp.where(used, level, n)].set(1, mode="drop")
    upto = cumsum(present > 0)
    before = take(previous(upto, 0), level)
    rows = (
        jnp.zeros(n + 1, jnp.int32).at[jnp.where(used, before, n + 1)].set(indices(n), mode="drop")
    )
    return _Numbering(before, rows, upto[-1])


_number = by_platform(_number_in_turn, _number_at_once)


class Points(NamedTuple):
    """The distinct x that have weight, in order, and how the rows map to them.

    The first `count` entries are real. The rest repeat the last x, with weight zero.
    """

    x: Float[Array, " m"]
    weights: Float[Array, " m"]
    count: Int[Array, ""]  # type: ignore[assignment]
    order: Int[Array, " n"]  # as `Axis.order`
    cell: Int[Array, " n"]  # in that order; the first point at or after a row, or else the last
    share: Float[Array, " n"]  # in that order; a row's fraction of its point's weight

    @classmethod
    def of(cls, axis: Axis, weights: Float[Array, " n"], capacity: int | None = None) -> Self:
        """The points of the rows with positive weight, of which there are at most `capacity`."""
        m = len(weights) if capacity is None else capacity
        weights = take(weights, axis.order)
        cell, row, count = _number(axis.level, weights > 0)
        cell = jnp.minimum(cell, jnp.maximum(count - 1, 0))
        x = take(axis.x, take(row, jnp.minimum(indices(m), count - 1)))
        total = Runs(cell).sums(weights)
        return cls(x, total[:m], count, axis.order, cell, divide(weights, Runs(cell).spread(total)))

    def means(self, y: Float[Array, " n"]) -> Float[Array, " m"]:
        """Each point's weighted mean of a finite `y`, which is in the order given."""
        return Runs(self.cell).sums(self.share * take(y, self.order))[: len(self.x)]

    def row_cells(self) -> Int[Array, " n"]:
        """`cell`, in the order given."""
        return jnp.zeros_like(self.cell).at[self.order].set(self.cell, unique_indices=True)


def _pooled_in_general(axis: Axis, weights: Array, y: Array) -> tuple[Array, Array, Array]:
    points = Points.of(axis, weights)
    return points.x, points.weights, points.means(y)


@jax.custom_jvp
def _sparing_distinct_rows(axis: Axis, weights: Array, y: Array) -> tuple[Array, Array, Array]:
    own, place = take(weights, axis.order), indices(len(y))
    alone = jnp.where(place <= axis.level[-1], (axis.level == place) & (own > 0), own == 0)

    def as_they_are() -> tuple[Array, Array, Array]:
        return axis.x, own, jnp.where(own > 0, take(y, axis.order), 0)

    return lax.cond(any_of(~alone), lambda: _pooled_in_general(axis, weights, y), as_they_are)


@_sparing_distinct_rows.defjvp
@with_standard_promotion
def _derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    # JAX cannot transpose a `cond` that `vmap` has rewritten, so no tangent may pass through one.
    return jax.jvp(_pooled_in_general, primals, tangents)


def pooled(
    axis: Axis, weights: Float[Array, " n"], y: Float[Array, " n"]
) -> tuple[Array, Array, Array]:
    """The x and weights of `Points.of`, and the means of y there."""
    # The test would make an accelerator wait.
    if len(y) <= SHORT:
        return _pooled_in_general(axis, weights, y)
    return either(_sparing_distinct_rows, _pooled_in_general, axis, weights, y)
