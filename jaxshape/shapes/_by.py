"""A curve for each level of a factor. All of them are broken lines through one set of nodes."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.floats import divide, held_within
from jaxshape._base.ordering import argsort, count_below
from jaxshape._base.scans import indices, previous, take
from jaxshape._compile.padding import padded_size
from jaxshape._io.checks import check_count
from jaxshape._solvers.beams import Warp
from jaxshape._solvers.ties import Points, sort_column
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes._free import Free, as_term
from jaxshape.shapes._linear import Linear
from jaxshape.shapes._paired import Paired
from jaxshape.shapes._periodic import Periodic, from_first
from jaxshape.shapes.additive._checking import check_one_column
from jaxshape.shapes.constrained._spline import around, closed
from jaxshape.shapes.protocols._beyond import Beyond
from jaxshape.shapes.protocols._shape import Shape
from jaxshape.shapes.protocols._vector_L import entries_of

MOST_GROUPS = 20_000
# The groups share this many nodes, but each has at least and at most the other two numbers.
_NODES, _LEAST_NODES, _MOST_NODES = 8192, 64, 512
# An exact projection has a node for each row. So many are allowed, for all the groups together.
MOST_EXACT_NODES = 2**24


class GroupCurves(NamedTuple):
    points: Float[Array, " M"]  # the nodes: rising, with repeats
    values: Float[Array, "G+1 M"]  # the last curve is for a level that was not seen
    shares: Float[Array, "G M"]  # of the rows' weight, at each node

    def group_of(self, codes: Array) -> Int[Array, " m"]:
        count = len(self.values) - 1
        known = (codes >= 0) & (codes < count) & (codes == jnp.floor(codes))
        return jnp.where(known, codes, count).astype(jnp.int32)

    def beyond(self, shape: "By", x: Float[Array, "m 2"]) -> Beyond:
        groups = self.group_of(x[:, 1])
        is_new = ~take(jnp.append(self.shares.any(axis=1), False), groups)
        if shape.is_cyclic:
            return Beyond(is_new, jnp.zeros_like(x[:, 0]), jnp.zeros_like(x[:, 0]))
        pair = x.at[:, 1].set(groups.astype(x.dtype))
        low, high = self.points[:1], self.points[-1:]
        found = shape.past(self, pair, jnp.pad(low, (0, 1)), jnp.append(high, len(self.values)))
        return found._replace(outside=found.outside | is_new)


class Grouping(NamedTuple):
    """Each row counts as if it lay at the node nearest to it."""

    x: Float[Array, "n 2"]
    nodes: Float[Array, " M"]
    warp: Warp
    cells: Int[Array, " n"]  # the group times M, plus the node


@dataclasses.dataclass(frozen=True, repr=False)
class By(Paired):
    """A curve for each level of a factor, each with its own height. It is a term of `Additive`.

    The curves differ from a shared one as far as the data show, so a thin group borrows from the
    rest. A group with many rows may have a smoothness and jumps of its own. The factor then needs
    no term. Given alone to `js.fit`, it stands for `Additive(By(...))`.

    Args:
        factor: The name of the column of groups, or its position if x has no names.
        shape: What each curve keeps to: any shape of one column but `Categorical`. The default is
            `Auto()`. With `Constrained(smooth=False)` each group gets its own exact projection.
        levels: As in `Categorical`. With it, the factor may be a column of integer codes.

    >>> table = {"dose": [0, 1, 2, 0, 1, 2], "drug": ["a", "a", "a", "b", "b", "b"]}
    >>> fit = js.fit(table, [0, 2, 4, 0, 1, 2], js.Additive({"dose": js.By("drug", js.Linear())}))
    >>> {drug: round(float(dose), 2) for drug, dose in fit.inverse(1).items()}
    {'a': 0.5, 'b': 1.0}
    """

    factor: Any
    shape: Shape = dataclasses.field(default_factory=Free)
    levels: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.factor, str | int | np.integer) or isinstance(self.factor, bool):
            raise TypeError(
                "By takes the name of a column first, as in js.By('drug', js.Linear()), not "
                f"{type(self.factor).__name__}."
            )
        object.__setattr__(self, "shape", Free() if self.shape is None else as_term(self.shape))
        check_one_column("By's shape", self.shape)
        if isinstance(self.shape, Categorical) or self.shape.order is None:
            raise ValueError(
                f"By's shape must be a curve that has an order, not {self.shape!r}. For an effect "
                "of each pair of levels, join the two factors into one column."
            )
        if self.levels is not None:
            check_count("levels", self.levels, 1)
            object.__setattr__(self, "levels", int(self.levels))
            if self.levels > MOST_GROUPS:
                raise ValueError(
                    f"By takes at most {MOST_GROUPS:,} groups, but {self.factor!r} has "
                    f"{self.levels:,}. For a height for each, leave the factor a term of its own."
                )

    def __repr__(self) -> str:
        return f"By({self.factor!r}, {self.shape!r})"

    @property
    def order(self) -> int | None:
        return self.shape.order

    @property
    def role_of_L(self) -> str:
        """A bound holds for every group. The penalties are too many for one L."""
        return "bound" if entries_of(self.shape, 1)[0].role == "bound" else "none"

    @property
    def is_cyclic(self) -> bool:
        return isinstance(self.shape, Periodic)

    @property
    def is_exact(self) -> bool:
        return getattr(self.shape, "exact", False)

    @property
    def count(self) -> int:
        assert self.levels is not None
        return self.levels

    def node_count(self, rows: int) -> int:
        if self.is_exact:
            return padded_size(rows)
        return int(
            np.clip(1 << (_NODES // self.count).bit_length() >> 1, _LEAST_NODES, _MOST_NODES)
        )

    def prepare(self, x: Float[Array, "n 2"], used: Bool[Array, " n"]) -> Grouping:
        own, size = x[:, 0], self.node_count(len(x))
        if self.is_cyclic:
            design = around(own, used)
            own, spare = design.x[: len(x)], len(design.x) - len(x)
            points = closed(Points.of(design.axis, jnp.pad(used, (0, spare)).astype(x.dtype)))
        else:
            points = Points.of(sort_column(own, used), used.astype(x.dtype))
        warp = Warp.of(points, bends=not isinstance(self.shape, Linear | Periodic))
        nodes = take(points.x, indices(size)) if self.is_exact else _nodes(points, warp, size)
        nearest = count_below(nodes, _nearest(nodes, own))
        groups = jnp.clip(x[:, 1], 0, self.count - 1).astype(jnp.int32)
        return Grouping(x, nodes, warp, groups * size + nearest)

    def evaluate(self, curve: GroupCurves, x: Float[Array, "m 2"]) -> Float[Array, " m"]:
        nodes, start = curve.points, curve.group_of(x[:, 1]) * len(curve.points)
        own = from_first(x[:, 0], nodes[0]) if self.is_cyclic else x[:, 0]
        own = held_within(own, nodes[0], nodes[-1])
        cell = count_below(nodes, own)
        ends = jnp.maximum(cell - 1, 0), cell
        (left, right), (before, after) = (
            [take(a, offset + end) for end in ends]
            for a, offset in ((nodes, 0), (curve.values.ravel(), start))
        )
        return after + (before - after) * divide(right - own, right - left)


def _nodes(points: Points, warp: Warp, size: int) -> Float[Array, " size"]:
    """Most may be distinct x, evenly by rank. The rest fill the gaps, or else repeat a nearby x."""
    count, last, place = (
        jnp.clip(points.count, 2, size - size // 8),
        points.count - 1,
        indices(size),
    )
    steps = jnp.minimum(place, count - 1)
    by_rank = take(
        points.x, steps * (last // (count - 1)) + steps * (last % (count - 1)) // (count - 1)
    )
    shares = (place - count).astype(by_rank.dtype) / (size - 1 - count).astype(by_rank.dtype)
    even = warp.x_at(warp.unit_at(shares))
    nearest = _nearest(by_rank, even)
    # A sliver between two nodes would have a slope that is mostly rounding.
    is_near = jnp.abs(nearest - even) <= (even - previous(even, even[0])) / np.pi
    nodes = jnp.where(place < count, by_rank, jnp.where(is_near, nearest, even))
    return take(nodes, argsort(nodes))


def _nearest(ordered: Array, x: Array) -> Array:
    after = count_below(ordered, x)
    left, right = take(ordered, after - 1), take(ordered, after)
    # Rounding must not choose for an x that is midway, as on a regular grid.
    return jnp.where(x - left < 0.499 * (right - left), left, right)
