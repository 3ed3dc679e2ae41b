"""What one merge on the isotonic path does to the blocks, and to a quadratic loss of the fit.

As L falls, neighbouring blocks merge and never part. Take any loss `sum v (t - f(s))**2` in which
each `f(s)` is a mix of the fit at two neighbouring points. Between merges the fit is linear in L,
so the loss is quadratic in L. At a merge it stays continuous, and its slope and curvature jump by
amounts that depend on the two blocks and their neighbours alone.

Write `phi` for how much `f(s)` moves when one block is raised by one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxshape._base.floats import from_limits


class Link(NamedTuple):
    """A block and the gap before it. Only differences are kept, so tiny gaps lose nothing."""

    rise: Array  # this block's mean of y, less the previous block's
    run: Array  # the same for x
    coupling: Array  # sum v phi phi_previous
    weight: Array
    mass: Array  # sum v phi**2
    residual: Array  # sum v phi (t - f), with f continued to L = 0
    drift: Array  # sum v phi df/dL

    def plus(self, other: "Link") -> "Link":
        return Link(*(a + b for a, b in zip(self, other, strict=True)))

    def mirrored(self, sign: Array | int) -> "Link":
        """That of `sign * y`, at a fit that is `sign` times this one's."""
        return self._replace(rise=sign * self.rise, residual=sign * self.residual)


class Kinks(NamedTuple):
    """Below `L`, the loss gains `slope (L' - L) + curvature (L' - L)**2`."""

    L: Array
    slope: Array
    curvature: Array


class Merge(NamedTuple):
    joined: Link
    to_previous: Link  # what to add to the link before the pair
    to_next: Link  # and to the one after it
    kink: Kinks


def critical_value(rise: Array, run: Array) -> Array:
    """The L at which two blocks are level, kept small enough that its square can be summed."""
    limit = from_limits(rise.dtype, lambda limits: limits.max**0.4)
    tiny = from_limits(run.dtype, lambda limits: limits.tiny)
    return jnp.clip(-rise / jnp.maximum(run, tiny), -limit, limit)


def merge(left: Link, right: Link, next_coupling: Array, L: Array) -> Merge:
    """Join two neighbours that are level at `L`."""
    weight = left.weight + right.weight
    # From here on the left block is higher by `up (rise + L run)`, the right lower by `down (...)`.
    up, down = right.weight / weight, left.weight / weight
    rise, run, shared = right.rise, right.run, right.coupling
    left_pull = up * left.mass - down * shared
    right_pull = up * shared - down * right.mass
    drift = up * left.drift - down * right.drift
    residual = up * left.residual - down * right.residual - L * drift
    kink = Kinks(
        L, -2 * run * residual, run * (2 * drift + run * (up * left_pull - down * right_pull))
    )

    def nudge(pull: Array, share: Array | None = None) -> Link:
        zero = jnp.zeros_like(pull)
        gap = (zero, zero) if share is None else (share * rise, share * run)
        return Link(*gap, zero, zero, zero, -pull * rise, pull * run)

    pull = left_pull + right_pull
    joined = Link(
        left.rise + up * rise,
        left.run + up * run,
        left.coupling,
        weight,
        left.mass + right.mass + 2 * shared,
        left.residual + right.residual - pull * rise,
        left.drift + right.drift + pull * run,
    )
    return Merge(joined, nudge(up * left.coupling), nudge(-down * next_coupling, down), kink)
