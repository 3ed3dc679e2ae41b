"""Pooling adjacent violators on an accelerator, by merging convex hulls in a binary tree.

The blocks of an isotonic fit are the edges of the lower convex hull of the cumulative sums. The
hull's possible vertices are the n + 1 cuts before, between and after the rows. Tiles of 16 or 32
cuts are solved directly, in `hull_tiles`. They are the leaves of a tree, in which each node keeps
only its bridge: the one edge that joins the hulls of its two halves. A bridge is found by
descending both halves together (Overmars and van Leeuwen, 1981).

Each level of the tree has half the nodes of the last, so the work is nearly linear in n. It takes
about log(n)**2 wide steps whatever the data, so the host never waits. No cumulative sum is formed:
a span of rows is only ever built by joining smaller ones, so a heavy row cannot round away a light
one.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.scans import gather, indices, packed, select, take, unpacked
from jaxshape._compile.dispatch import parallel_kernels
from jaxshape._solvers.isotonic.hull_tiles import S, Span, solve_tiles


class _Node(NamedTuple):
    """An edge of a hull, and the rows on either side of it under the same node or in its tile.

    Above the tiles the edge is the bridge. Within a tile it is the block of the node's middle row.
    """

    before: Any
    edge: Any
    after: Any
    passed: Any  # the rest of the parent's rows, which a search leaves behind on its way here


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Tree:
    """The nodes within tiles, by middle row, and then those above, by the tile before that row.

    Cut j is at *place* 2 j + 1, and the node whose middle row is j at 2 j + 2. So the lowest set
    bit of a place is its number of cuts.
    """

    nodes: Float[Array, "slots fields"]
    bridges: Int[Array, "tiles 2"]  # the first cut and the last, for each node above the tiles
    like: Any  # any span
    depth: int = dataclasses.field(metadata={"static": True})  # a tile has 2**depth cuts

    def read(self, place: Array) -> _Node:
        """A cut reads the row after it."""
        row = (place - 1) >> 1
        above = (len(self.bridges) << self.depth) + (row >> self.depth)
        slot = lax.select(place & ((2 << self.depth) - 1) == 0, above, row)
        return unpacked(gather(self.nodes, slot), _Node(*[self.like] * len(_Node._fields)))


def _empty(like: S) -> S:
    return jax.tree.map(jnp.zeros_like, like)


def hull_blocks(
    rows: S, count: Int[Array, ""], L: Any, x: Float[Array, " n"] | None = None
) -> tuple[Bool[Array, " n"], Int[Array, " n"], S]:
    """For each row: whether it starts a block, and its block's last row and span.

    The first `count` rows have positive weight. The rest are empty, and join the last block. Spans
    with a method `measured` need the rows' `x`.
    """
    n = len(jax.tree.leaves(rows)[0])
    # Larger tiles save traffic, but the time to compile one grows as the square of its numbers.
    depth = 5 if x is None else 4
    tile, tiles = 1 << depth, (n >> depth) + 1
    rows, x = jax.tree.map(lambda a: jnp.pad(a, (0, tiles * tile - n)), (rows, x))
    first, end, parts = solve_tiles(rows, count, L, x, tile)

    middles = jax.tree.map(lambda a: a[tile - 1 :: tile], rows)
    roots = jax.tree.map(lambda a: a[tile // 2 - 1 :: tile], parts)
    passed = _passed(roots, middles, indices(tiles), 1)
    is_root = indices(tile)[None] == tile // 2 - 1
    passed = jax.tree.map(lambda a: jnp.where(is_root, a[:, None], 0).ravel(), passed)
    nodes = jnp.pad(packed(_Node(*parts, passed)), [(0, 1 << (tiles - 1).bit_length()), (0, 0)])
    tree = _Tree(nodes, jnp.zeros((tiles, 2), jnp.int32), _empty(middles), depth)
    for levels in _groups(n, depth, x is None):
        add_level = functools.partial(_add_level, middles, n, count, L, levels)
        tree = lax.scan(add_level, tree, np.array(levels, np.int32))[0]

    # Rounding may end a search inside one of a tile's blocks. Its spans then end where that begins.
    tree = dataclasses.replace(tree, bridges=take(first, tree.bridges))
    row = jnp.minimum(indices(n), count - 1)
    first, end, edge = take(_highest_edges(tree, (first, end, parts[1])), row)
    return first == indices(n), end - 1, edge


def _groups(n: int, depth: int, lean: bool) -> Iterator[range]:
    """The levels above the tiles, in groups that share a loop as wide as the lowest of them needs.

    Nodes of level k have halves of 2**k cuts. A loop for each level would take long to compile,
    and only `lean` spans, which have no x, repay a third.
    """
    bounds = (depth, depth + 2, depth + 4, 32) if lean else (depth, depth + 4, 32)
    for low, high in itertools.pairwise(bounds):
        if low < n.bit_length():
            yield range(low, min(high, n.bit_length()))


def _passed(nodes: tuple[S, S, S], middles: S, number: Array, tiles: Array | int) -> S:
    """What lies beside each node of a level in its parent, given its number and its `tiles`.

    It means nothing where the rows end within the node's right sibling, or before. No bridge
    depends on it there, as that parent is never a left half.
    """
    sibling = take(functools.reduce(lambda a, b: a.join(b), nodes), number ^ 1)
    middle = take(middles, (number | 1) * tiles - 1)
    return select(number & 1 == 0, middle.join(sibling), sibling.join(middle))


class _Descent(NamedTuple):
    """The search for one end of a bridge, which lies among the cuts of the node at `place`."""

    place: Int[Array, " nodes"]
    earlier: Any  # the rows of this half that precede the node, or its tile
    later: Any  # and those that follow it

    def is_over(self) -> Array:
        return self.place & 1 == 1

    def moved(self, tree: _Tree, move: Array) -> tuple["_Descent", _Node]:
        """The search after a move, and its node. At a cut, `before` and `after` lie around that.

        A move of -1 goes to the left child, one of 1 to the right, and one of 0 nowhere.
        """
        place = self.place + move * ((self.place & -self.place) >> 1)
        node, counts = tree.read(place), place & ((1 << tree.depth) - 1) == 0
        new = _Descent(
            place,
            select(counts & (move > 0), self.earlier.join(node.passed), self.earlier),
            select(counts & (move < 0), node.passed.join(self.later), self.later),
        )
        return new, node._replace(
            after=select(new.is_over(), node.edge.join(node.after), node.after)
        )


class _Bridging(NamedTuple):
    """The search for a bridge, and the moves that its two ends are to make next.

    The moves are one number, which a step stores and the next obeys. XLA may compute a comparison
    once for each of its uses, and near a tie those could round differently.
    """

    left: _Descent
    right: _Descent
    moves: Int[Array, " nodes"]  # the digits, in base 4, are each end's move plus one

    def moved(self, tree: _Tree) -> tuple[_Descent, _Node, _Descent, _Node]:
        left = self.left.moved(tree, (self.moves >> 2) - 1)
        return *left, *self.right.moved(tree, (self.moves & 3) - 1)


def _moves(left: Array | int, right: Array | int) -> Array:
    return jnp.asarray(4 * (left + 1) + right + 1, jnp.int32)


def _narrow(tree: _Tree, middle: Span, count: Array, L: Any, search: _Bridging) -> _Bridging:
    """Halve the cuts at which the bridge may begin, or those at which it may end, or both."""
    left, own, right, other = search.moved(tree)
    inner_left, inner_right = (
        own.after.join(left.later).join(middle),
        right.earlier.join(other.before),
    )
    between = inner_left.join(inner_right)
    # An edge that is out of order with the rows between the two is surely under the bridge.
    left_pools = ~left.is_over() & (own.edge.closing(L).mean >= between.opening(L).mean)
    right_pools = ~right.is_over() & (between.closing(L).mean >= other.edge.opening(L).mean)
    # If both are in order, one of them is clear of it. Where their lines cross tells which.
    excess = inner_left.opening(L).excess_over(own.edge.closing(L))
    crosses_late = excess >= -inner_right.closing(L).excess_over(other.edge.opening(L))
    left_clear = ~left.is_over() & (right.is_over() | crosses_late)
    moves = jnp.where(
        left_pools | right_pools,
        _moves(-left_pools.astype(jnp.int32), right_pools.astype(jnp.int32)),
        jnp.where(left_clear, _moves(1, 0), _moves(0, -1)),
    )
    # A node past the last row has no cuts in its right half. A single cut has no move to make.
    moves = jnp.where(right.place > 2 * count + 1, _moves(0, -1), moves)
    return lax.optimization_barrier(_Bridging(left, right, moves))


def _add_level(
    middles: Span, n: int, count: Array, L: Any, group: range, tree: _Tree, level: Array
) -> tuple[_Tree, None]:
    """Find the bridges of one level, and what lies beside its nodes."""
    # Spare places in the loop repeat the level's last node.
    half, number = 1 << level, jnp.minimum(indices((n >> (group[0] + 1)) + 1), n >> (level + 1))
    place = 2 * half * (2 * number + 1)
    tile = (place >> (tree.depth + 1)) - 1
    middle = lax.optimization_barrier(take(middles, tile))
    empty, stay = _empty(middle), jnp.full_like(place, _moves(0, 0))
    ends = _Descent(place - half, empty, empty), _Descent(place + half, empty, empty)
    # Two steps an iteration write each other's arrays, and so launch no copies. Small spans compile
    # soon enough for that. A CPU would fuse the two in spite of the barrier, and decide twice.
    twice = len(jax.tree.leaves(middle)) <= 2 and not parallel_kernels.value
    end = lax.fori_loop(
        0,
        2 * group[-1],
        lambda _, search: _narrow(tree, middle, count, L, search),
        _Bridging(*ends, stay),
        unroll=1 + twice,
    )
    left, own, right, other = end.moved(tree)
    bridge = own.after.join(left.later).join(middle).join(right.earlier.join(other.before))
    parts: tuple[Span, Span, Span] = (
        left.earlier.join(own.before),
        bridge,
        other.after.join(right.later),
    )
    parts = lax.optimization_barrier(parts)
    passed = _passed(parts, middles, number, 2 * half >> tree.depth)
    cuts = jnp.where(place <= 2 * count, jnp.stack([left.place, right.place]) >> 1, 0).T
    slots = (len(tree.bridges) << tree.depth) + tile
    nodes = tree.nodes.at[slots].set(packed(_Node(*parts, passed)), mode="drop")
    bridges = tree.bridges.at[tile].set(cuts, mode="drop")
    return dataclasses.replace(tree, nodes=nodes, bridges=bridges), None


def _highest_edges(tree: _Tree, within: tuple[Array, Array, Any]) -> tuple[Any, ...]:
    """For each row, the first cut, last cut and span of the highest edge that passes under it."""
    tiles, row = len(tree.bridges), indices(len(within[0]))
    heights = np.arange(max((tiles - 1).bit_length(), 1), dtype=np.int32)[:, None]

    def ancestor(tile: Array, height: Any) -> Array:
        return (tile >> (height + 1) << (height + 1)) + (1 << height) - 1

    # An ancestor past the last tile reads that tile's entry, which holds no bridge.
    bridges = take(tree.bridges, ancestor(indices(tiles)[None], heights))
    rows = row.reshape(1, tiles, -1)
    covers = (bridges[..., :1] <= rows) & (rows < bridges[..., 1:])
    height = jnp.where(covers, heights[..., None], -1).max(axis=0).ravel()
    edges = tree.read((indices(tiles) + 1) << (tree.depth + 1)).edge
    above = *jnp.unstack(tree.bridges, axis=1), lax.optimization_barrier(edges)
    above = take(above, ancestor(row >> tree.depth, jnp.maximum(height, 0)))
    return select(height >= 0, above, within)
