"""Constraint generation for convex regression: which of the n**2 constraints the solver holds.

Each plane keeps a fixed number of *targets*: the points that it is held below. They start as near
neighbours and a few far points. Before each Newton step, one pass over all the pairs finds each
plane's worst violators, which take the places of its least binding targets. That pass costs
`d n**2`, far less than the step's factorisation, and no n x n array outlives it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxshape._base.mapping import map_in_batches
from jaxshape._base.scans import indices, take
from jaxshape._solvers.qp.interior_point import Iterate

T = TypeVar("T")

# The most pairs of points that exist at once.
_PAIRS = 1 << 17
# A plane has so many near and far targets for each of its d + 1 coefficients. Beyond so many
# points the factorisation is most of a step, and twice as many near ones pay by saving steps.
_NEAR, _FAR, _FEW_POINTS = 3, 1, 512


def over_points(function: Callable[[Array], T], points: Array, others: int) -> T:
    """`vmap` in batches, for a function that compares its point with so many others."""
    return map_in_batches(function, points, max(_PAIRS // others, 1))


def _least_of_groups(values: Float[Array, " n"], groups: int) -> Int[Array, " groups"]:
    """The place of the least among every so many values. It stands in for a far slower `top_k`."""
    table = jnp.pad(values, (0, -len(values) % groups), constant_values=jnp.inf)
    return lax.argmin(table.reshape(-1, groups), 0, jnp.int32) * groups + indices(groups)


def first_targets(x: Float[Array, "n d"], count: Int[Array, ""]) -> Int[Array, "K n"]:
    """For each of the first `count` points, others among those. A point may come twice."""
    (n, d), row = x.shape, indices(len(x))
    near = _NEAR * (d + 1) * (1 if n <= _FEW_POINTS else 2)
    size = near + _FAR * (d + 1)

    def targets(i: Array) -> Array:
        distances = sum((column - column[i]) ** 2 for column in x.T)
        close = _least_of_groups(jnp.where((row < count) & (row != i), distances, jnp.inf), near)
        bits = (i * size + indices(size)).astype(jnp.uint32) * jnp.uint32(0x9E3779B1) >> 8
        far = (i + 1 + bits.astype(jnp.int32) % jnp.maximum(count - 1, 1)) % jnp.maximum(count, 1)
        chosen = jnp.concatenate([close, far[near:]])
        return jnp.where((chosen < count) & (chosen != i), chosen, far)

    return over_points(targets, row, n).T


class Pairs(NamedTuple):
    """All the constraints. Only the first `count` points are real."""

    x: Float[Array, "n d"]
    count: Int[Array, ""]  # type: ignore[assignment]
    curvature: Float[Array, " d"]

    def bend(self, reaches: Float[Array, "d *pairs"]) -> Float[Array, "*pairs"]:
        """How far the surface may fall below a plane, at these steps from the plane's point."""
        return jnp.asarray(sum(c / 2 * r**2 for c, r in zip(self.curvature, reaches, strict=True)))

    def margins(self, unknowns: Float[Array, "d+1 n"], i: Int[Array, ""]) -> Float[Array, " n"]:
        """How far each point is from violating the constraint of plane i."""
        margins = unknowns[0] - unknowns[0, i]
        for k, column in enumerate(self.x.T):
            reach = column - column[i]
            margins += reach * (self.curvature[k] / 2 * reach - unknowns[k + 1, i])
        return margins

    def exchange(self, now: Iterate, doubt: Array) -> tuple[Iterate, Float[Array, ""]]:
        """An `interior_point.Exchange`."""
        (n, d), (unknowns, slack, multipliers, targets) = self.x.shape, now
        row, slot = indices(n), indices(len(targets))[:, None]

        def violators(i: Array) -> tuple[Array, Array]:
            real = (row < self.count) & (i < self.count)
            found = _least_of_groups(jnp.where(real, self.margins(unknowns, i), 0), max(d, 2))
            values, reaches = take(unknowns[0], found), take(self.x, found) - self.x[i]
            rise = (reaches * unknowns[1:, i]).sum(axis=1) - self.bend(reaches.T)
            return found, jnp.where(take(real, found), unknowns[0, i] + rise - values, 0)

        found, violations = over_points(violators, row, n)
        product = jnp.sum(slack * multipliers) / (len(targets) * self.count)
        least = jnp.finfo(slack.dtype).eps ** 0.8

        def admit(state: tuple[Iterate, Array], new: tuple[Array, Array]) -> tuple[Any, None]:
            (now, binding), (target, violation) = state, new
            place = slot == lax.argmin(binding, 0, jnp.int32)
            # Dropping a target that binds upsets the multipliers, and the steps that mend them
            # cause violations of their own. So that waits for one that exceeds their doubt.
            worthwhile = violation > jnp.where(binding.min(axis=0) < 1, least, doubt)
            place &= worthwhile & (now.working_set != target).all(axis=0)
            room = jnp.maximum(violation, jnp.sqrt(product))
            fresh = room, product / room, target
            changed = (jnp.where(place, a, b) for a, b in zip(fresh, now[1:], strict=True))
            return (Iterate(unknowns, *changed), jnp.where(place, jnp.inf, binding)), None

        (after, _), _ = lax.scan(admit, (now, multipliers / slack), (found.T, violations.T))
        return after, violations.max()
