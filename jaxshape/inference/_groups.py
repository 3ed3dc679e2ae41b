"""The part of the linear model that is a `By`: a shared curve, and each group's deviation from it.

A few groups have free heights and slopes, and jumps of their own, and their draws are sharpened as
any curve's are. Many groups keep the variances between groups that the pilot estimated, so a thin
one's interval borrows from the rest, and holds on average over the groups.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxshape._base.scans import cumsum, indices, take
from jaxshape._solvers.constrained.penalised_spline import PIECES
from jaxshape.inference._grid import Grid
from jaxshape.inference._plan import JUMPS, LOOSER, WIDEST, GroupSizes
from jaxshape.procedures.penalised._pooled_curves import Pooled, PooledCurves, Spline
from jaxshape.shapes._by import By, GroupCurves, Grouping
from jaxshape.shapes._periodic import from_first
from jaxshape.shapes._with_missing import MISSING

# Many groups' heights and slopes are allowed this many times the variance that was estimated.
_MORE_VARIED = 1.5
# The tests compare so many cosine components of each curve.
_COMPONENTS = 4


class GroupBlock(NamedTuple):
    """Its coefficients are the shared ones, and then each group's."""

    design: Grouping
    shares: Float[Array, "G M"]
    shared: Float[Array, "M K"]
    own: Float[Array, "G M k"]
    jumps: Float[Array, "G J"]  # as in `Grid`
    precisions: Float[Array, " p"]  # for weights that sum to one
    freedom: Float[Array, ""]  # of a group, in the mean

    @classmethod
    def of(cls, term: By, design: Grouping, pooled: Pooled) -> Self:
        stand_in, sizes, nodes = PooledCurves(term), GroupSizes.of(term), design.nodes
        modes = jnp.delete(stand_in.basis(design, 0 * nodes), 2, axis=1)
        first, rest = jnp.delete(pooled.plain_precisions, 2, axis=1)  # type: ignore[arg-type]
        bends, masses = np.delete(stand_in.bends, 2).astype(nodes.dtype), pooled.shares.sum(axis=1)
        stiffest = WIDEST**4 * bends
        first = jnp.minimum(first / LOOSER**4, stiffest)
        rest = jnp.tile(
            rest / np.where(bends > 0, LOOSER**4, _MORE_VARIED).astype(nodes.dtype), (term.count, 1)
        )
        common, jumps = (
            jnp.full(form, jnp.inf, nodes.dtype) for form in (JUMPS, (term.count, JUMPS))
        )
        if pooled.shared is not None:
            assert pooled.alone is not None
            assert pooled.own_shares is not None
            common, found = _jumps(pooled.shared, nodes), jax.vmap(_jumps, (0, None))
            jumps = jnp.where(
                pooled.own_shares[:, None] > 0, found(pooled.alone, nodes), common[None]
            )

        def columns(count: int, places: Array) -> Array:
            steps = (nodes[:, None] > places[None]).astype(nodes.dtype)
            # On a circle, a jump brings the line that undoes it.
            steps -= term.is_cyclic * design.warp.unit(nodes)[:, None] * steps[-1:]
            return jnp.hstack([modes[:, :count], steps])

        shared = columns(len(bends), common[: sizes.shared_jumps]).at[:, 0].set(0)
        own = jax.vmap(lambda places: columns(sizes.modes, places))(jumps[:, : sizes.jumps])
        if sizes.are_few:
            # The intercept is the heaviest group's height, and each group has its own line.
            shared, own = shared.at[:, 1].set(0), own.at[jnp.argmax(masses), :, 0].set(0)
            rest = jnp.minimum(rest, masses[:, None] * stiffest[None])
        rest = jnp.pad(rest[:, : sizes.modes], [(0, 0), (0, sizes.jumps)])
        precisions = jnp.append(jnp.pad(first, (0, sizes.shared_jumps)), rest)
        jumps = jnp.where(indices(JUMPS)[None] < sizes.jumps, jumps, jnp.inf)
        return cls(
            design, pooled.shares, shared, own, jumps, precisions, pooled.freedom / term.count
        )

    def columns(self) -> Float[Array, "n p"]:
        """At the rows."""
        groups, nodes = jnp.divmod(self.design.cells, len(self.design.nodes))
        is_own = groups[:, None, None] == indices(len(self.own))[None, :, None]
        own = jnp.where(is_own, self.own[groups, nodes][:, None], 0)
        return jnp.hstack([take(self.shared, nodes), own.reshape(len(nodes), -1)])

    def split(self, coefficients: Float[Array, "*B p"]) -> tuple[Array, Float[Array, "*B G k"]]:
        first, rest = jnp.split(coefficients, [self.shared.shape[1]], axis=-1)
        return first, rest.reshape(*first.shape[:-1], len(self.own), -1)

    def values(self, coefficients: Float[Array, "B p"]) -> Float[Array, "B G M"]:
        first, rest = self.split(coefficients)
        return (first @ self.shared.T)[:, None] + jnp.einsum("bgk,gmk->bgm", rest, self.own)

    def curve(self, values: Float[Array, "G M"]) -> tuple[GroupCurves, Float[Array, ""]]:
        """One draw, and its mean over the rows. The rows say nothing of a level that is new."""
        padded = jnp.pad(values, [(0, 1), (0, 0)], constant_values=jnp.nan)
        return GroupCurves(self.design.nodes, padded, self.shares), jnp.sum(self.shares * values)

    def contrasts(self) -> list[tuple[Float[Array, "k p"], np.ndarray]]:
        """For the tests that all curves are level, and that all are the same; and their sizes."""
        warp, mass, count = self.design.warp, self.shares.sum(axis=0), len(self.own)
        turns = jnp.asarray(np.pi * np.arange(2 * _COMPONENTS + 1), mass.dtype)
        waves = jnp.cos(turns[:, None] * warp.place(warp.unit(self.design.nodes))[None])
        waves = mass[None] * waves.at[1:].add(-(waves[1:] @ mass)[:, None])
        masses = self.shares.sum(axis=1)
        own = jnp.einsum("cm,gmk->cgk", waves, self.own)
        shared, everyone = waves @ self.shared, (masses[None, :, None] * own).reshape(len(own), -1)
        is_own = jnp.diag(masses > 0)[None, :, :, None]
        each = jnp.where(is_own, own[:_COMPONENTS, None], 0).reshape(_COMPONENTS, count, -1)
        apart = jnp.where(masses[None, :, None] > 0, each - everyone[:_COMPONENTS, None], 0)
        apart = jnp.pad(apart, [(0, 0), (0, 0), (shared.shape[1], 0)]).reshape(
            -1, len(self.precisions)
        )
        mean = jnp.hstack([shared, everyone])[1:]
        varying = jnp.vstack([mean[:4], apart[count : 3 * count]])
        return [
            (varying, np.array([1, 4, 4 + count, 4 + 2 * count])),
            (apart, count * np.arange(1, _COMPONENTS + 1)),
        ]

    def grid(self, group: Int[Array, ""]) -> Grid:
        """One group's. The rows of the others lie at its last point, as missing ones would."""
        (_, nodes, warp, cells), seen = self.design, cumsum(take(self.shares, group) > 0)
        node = cells - group * len(nodes)
        is_own = (node >= 0) & (node < len(nodes))
        return Grid(
            jnp.append(nodes, jnp.asarray(MISSING, nodes.dtype)),
            warp.unit_at(jnp.linspace(0, 1, PIECES + 1, dtype=nodes.dtype)),
            take(self.jumps, group),
            jnp.where(is_own, jnp.maximum(take(seen, node) - 1, 0), len(cells)),
            seen[-1],
            jnp.where(is_own, node, len(nodes)),
            jnp.ones(len(cells), nodes.dtype),
        )


def _jumps(spline: Spline, nodes: Array) -> Float[Array, " J"]:
    """The node before each, in the order in which they were found; infinite if it is not in use."""
    curve = getattr(spline.curve, "cycle", spline.curve)
    before, after = (take(curve.points, curve.tuning.prior.jumps + k) for k in (0, 1))
    # Midway, since any node in the gap belongs to one side or the other.
    middle = from_first((before + after) / 2 - (before + after > 2 * nodes[-1]), nodes[0])
    places = jnp.max(jnp.where(nodes[None] <= middle[:, None], nodes[None], nodes[0]), axis=1)
    return lax.select(after > before, places, jnp.full_like(places, jnp.inf))
