"""`Auto`'s *climb*: each sample's fits at one L after another, for as far as they are of use.

Which values count is for `left_out` to say, on every device. A CPU takes them in turn, and so can
spare itself some that will not count.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxshape._base.floats import from_limits
from jaxshape._base.mapping import map_in_batches, over_folds, with_row
from jaxshape._base.scans import cumsum, indices, positions, take
from jaxshape._compile.dispatch import either
from jaxshape._compile.scalar import at
from jaxshape._compile.staging import stage
from jaxshape._solvers.ties import Points
from jaxshape.procedures.auto._samples import Samples
from jaxshape.shapes._univariate import OnPoints

# The fit to all the rows matters most where halves have too few for the curve. Those prefer an L
# that is too small, so a positive L is raised by this factor.
_RAISE = 2


class Column(NamedTuple):
    """What the families of one column share."""

    x: Float[Array, " n"]
    points: Points  # of each sample
    cells: Int[Array, "samples n"]
    means: Float[Array, "samples n"]  # of its target, at its points
    spreads: Float[Array, " 2"]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Pace:
    samples: int = 1  # how many an accelerator fits at once


class Route(NamedTuple):
    Ls: Float[Array, " J"]  # rising, unless there is no limit
    margin: Float[Array, ""]  # as in `SplineProblem.with_margin`
    limit: Float[Array, ""]  # the ratio of a held-out loss to the least at which the climb ends
    count: Int[Array, ""]  # type: ignore[assignment]

    def steps_over(self, number: Array) -> Bool[Array, "..."]:
        """Only the first `count` values are fitted."""
        return number >= self.count

    def ends_at(self, loss: Array, earlier: Array) -> Bool[Array, "..."]:
        return loss > self.limit * earlier


class Found(NamedTuple):
    fits: Float[Array, "samples J n"]
    losses: Float[Array, "samples J"]  # each sample's own held-out loss
    statuses: Int[Array, "samples J"]


class _Sample(NamedTuple):
    is_needed: Bool[Array, ""]
    points: Points
    cells: Int[Array, " n"]
    means: Float[Array, " n"]
    target: Float[Array, " n"]
    train: Bool[Array, " n"]
    Ls: Float[Array, " J"]


class _Height(NamedTuple):
    start: PyTree  # the solver's
    number: Int[Array, ""]
    least: Float[Array, ""]
    ended: Bool[Array, ""]
    found: Found


def left_out(route: Route, found: Found) -> Bool[Array, " J"]:
    """The values of L that are stepped over, or lie past the end of some sample's climb."""
    earlier = np.tri(len(route.Ls), k=-1, dtype=bool)
    ends = earlier & route.ends_at(found.losses[:, :, None], found.losses[:, None, :])
    return (earlier & ends.any(axis=(0, 2))).any(axis=1) | route.steps_over(indices(len(earlier)))


@stage
def climb(
    shape: OnPoints,
    pace: Pace,
    column: Column,
    targets: Float[Array, "samples n"],
    samples: Samples,
    needed: Bool[Array, " samples"],
    route: Route,
    direction: Array,
) -> Found:
    """Each fit at every row. Those of unneeded samples, and of values left out, mean nothing."""
    raised = jnp.maximum(route.Ls, _RAISE * route.Ls)
    Ls = jnp.stack([route.Ls] * (len(targets) - 1) + [raised])
    each = _Sample(needed, column.points, column.cells, column.means, targets, samples.train, Ls)
    one = functools.partial(_climb_one, shape, column, samples, route, direction)
    return either(lambda: lax.map(one, each), lambda: _in_groups(one, each, pace.samples))


def _in_groups(one: Callable[[_Sample], Found], each: _Sample, width: int) -> Found:
    """The needed samples, so many at a time. Each of the others gets the results of one of them."""
    order, needed = positions(each.is_needed)
    places = indices(-(-len(order) // width) * width).reshape(-1, width)

    def group(own: Int[Array, " width"]) -> Found:
        members = take(each, take(order, own))
        return lax.cond(own[0] < needed, functools.partial(over_folds, one), _blank, members)

    found = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), lax.map(group, places))
    return take(found, cumsum(each.is_needed) - 1)


def _blank(each: _Sample) -> Found:
    fits = jnp.zeros((*each.Ls.shape, each.target.shape[-1]), each.target.dtype)
    return Found(fits, jnp.zeros_like(each.Ls), jnp.zeros(each.Ls.shape, jnp.int32))


def _climb_one(
    shape: OnPoints, column: Column, samples: Samples, route: Route, direction: Array, own: _Sample
) -> Found:
    # A spline's table of an unneeded sample would take as long as a fit.
    points = own.points._replace(count=jnp.where(own.is_needed, own.points.count, 1))
    solver = shape._solver_on(points, own.means, route.margin, few=True)
    # Fits that are exact to half the digits are equally good.
    rounding = from_limits(own.target.dtype, lambda limits: limits.eps) * column.spreads[1] ** 2

    def solved(start: PyTree, L: Array) -> tuple[Found, PyTree]:
        (curve, status), start = solver.step(start, L, direction)
        values = shape._evaluate_in(curve, column.x, own.cells)
        loss = samples.mean_loss(jnp.where(own.train, 0, own.target - values)) + rounding
        return Found(values, loss, jnp.asarray(status, jnp.int32)), start

    def step(height: _Height) -> _Height:
        new, start = solved(height.start, at(own.Ls, height.number))
        found, number = with_row(height.found, height.number, new), height.number + 1
        ended = route.ends_at(new.losses, height.least) | route.steps_over(number)
        return _Height(start, number, jnp.minimum(height.least, new.losses), ended, found)

    def in_turn() -> Found:
        least = jnp.full_like(rounding, np.inf)
        foot = _Height(solver.start, jnp.int32(0), least, ~own.is_needed, _blank(own))
        return lax.while_loop(lambda height: ~height.ended, step, foot).found

    def abreast() -> Found:
        return map_in_batches(lambda L: solved(solver.start, L)[0], own.Ls, solver.abreast)

    return either(in_turn, abreast)
