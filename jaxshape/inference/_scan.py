"""A scan for evidence against a shape, over windows of every place and many widths.

The rows are cut into bins along each tested column, and a window is a run of bins. Under the shape,
certain contrasts of neighbouring windows' means cannot be positive, however rough the curve is:
the fall from one window to the next, say, or the middle one's height above its neighbours' chord.
The statistic is the largest contrast in standard errors, less an allowance that grows as windows
narrow (Duembgen and Spokoiny, 2001). It is compared with draws in which every contrast has mean
zero, which is the least favourable case (Hall and Heckman, 2000; Chetverikov, 2019).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxshape._base.floats import divide
from jaxshape._base.scans import add_by_label, cumsum, indices, take
from jaxshape._solvers.constrained.constraint import Constraint
from jaxshape.inference._chances import student
from jaxshape.inference._grid import Grid
from jaxshape.inference._model import Model, root_of
from jaxshape.inference._plan import Plan
from jaxshape.shapes._linear import Linear
from jaxshape.shapes.constrained._shape import Constrained

# Few rows still get several bins, as each may hold many events.
_LEAST_BINS, _BINS, _ROWS_IN_A_BIN = 20, 48, 5
_WIDTHS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24])
# For each middle window: whether each bin is in the window before it, in it, and in the one after.
_STARTS = np.arange(_BINS)[:, None, None] + _WIDTHS[:, None] * np.arange(-1, 2)
_OFFSETS = np.arange(_BINS) - _STARTS[..., None]
_WINDOWS = ((_OFFSETS >= 0) & (_WIDTHS[:, None, None] > _OFFSETS)).reshape(-1, 3, _BINS)


class Found(NamedTuple):
    p_value: Float[Array, ""]
    statistic: Float[Array, ""]
    column: Int[Array, ""]
    between: Float[Array, " 2"]


class _Bins(NamedTuple):
    """Of one column. Those that hold rows come first."""

    mass: Float[Array, " C"]
    x: Float[Array, " C"]  # this and `y` are sums, with the rows' weights
    y: Float[Array, " C"]  # less the other terms
    ends: Float[Array, "2 C"]
    influence: Float[Array, "n C"]  # of each row's noise on `y`


class _Contrasts(NamedTuple):
    """Each has two parts, of which the lesser counts. For most the two are the same."""

    weights: Float[Array, "k 2 C"]  # of the bins' sums
    offsets: Float[Array, " k"]


def scan(
    plan: Plan, model: Model, x: Float[Array, "d n"], bounds: Array, key: PRNGKeyArray
) -> Found:
    tested = [j for j, term in enumerate(plan.terms) if isinstance(term, Constrained | Linear)]
    bins = [_binned(plan, model, j, x[j]) for j in tested]
    root = root_of(model.variance.between(jnp.hstack([own.influence for own in bins])))
    noise = student(key, plan.draws, len(root), model.variance.spare) @ root.T

    found, drawn = [], []
    for k, (j, own) in enumerate(zip(tested, bins, strict=True)):
        weights, offsets = _contrasts(plan.constraint(j), plan.terms[j], bounds, own)
        part = slice(k * _BINS, (k + 1) * _BINS)
        errors = jnp.sqrt(jnp.sum((weights @ root[part]) ** 2, axis=-1))
        used = (weights != 0).any(axis=1)
        share = jnp.sum(used, axis=1, dtype=x.dtype) / jnp.sum(own.mass > 0, dtype=x.dtype)
        allowance = jnp.where(
            (errors > 0).all(axis=1), jnp.sqrt(2 * jnp.log(1 / share) + 2), jnp.inf
        )
        weights = divide(weights, errors[..., None])
        sizes = (weights @ own.y + divide(offsets[:, None], errors)).min(axis=1)
        drawn.append(jnp.max((weights @ noise[:, part].T).min(axis=1) - allowance[:, None], axis=0))
        best = jnp.argmax(sizes - allowance)
        low, high = (
            jnp.where(used[best], side * own.ends[i], -jnp.inf).max()
            for i, side in enumerate((-1, 1))
        )
        found.append(
            ((sizes - allowance)[best], sizes[best], jnp.int32(j), jnp.stack([-low, high]))
        )
    scores, *details = jax.tree.map(lambda *own: jnp.stack(own), *found)
    exceeding = jnp.sum(jnp.stack(drawn).max(axis=0) >= scores.max(), dtype=x.dtype)
    return Found((1 + exceeding) / (1 + plan.draws), *(a[jnp.argmax(scores)] for a in details))


def _binned(plan: Plan, model: Model, j: int, x: Float[Array, " n"]) -> _Bins:
    grid: Grid = jax.tree.map(lambda a: a[j], model.grids)
    roots = jnp.where(grid.points < len(x), model.roots, 0)
    counts = add_by_label((roots > 0).astype(x.dtype), grid.points, len(x))
    most = jnp.clip(counts.sum() // _ROWS_IN_A_BIN, _LEAST_BINS, _BINS)
    of_point = jnp.floor(most * (cumsum(counts) - counts / 2) / counts.sum())
    of_point = jnp.where(grid.count <= most, indices(len(x)), of_point.astype(jnp.int32))
    of_point = cumsum(jnp.diff(of_point, prepend=of_point[:1]) > 0)
    inside = (take(of_point, grid.points)[:, None] == indices(_BINS)[None]) & (roots[:, None] > 0)
    members = inside * roots[:, None]

    own = grid.at_rows(model.on_grid(plan, j, model.coefficients)) + model.coefficients[0]
    influence = members
    if len(plan.terms) > 1:
        others = jnp.asarray((plan.owners != j) & (plan.owners >= 0), x.dtype)
        influence -= model.rows @ (model.inverse.T @ (others[:, None] * (model.design.T @ members)))
    ends = [side * jnp.where(inside, side * x[:, None], -jnp.inf).max(axis=0) for side in (-1, 1)]
    mass, of_x, of_y = jnp.stack([roots, roots * x, model.residual + roots * own]) @ members
    return _Bins(mass, of_x, of_y, jnp.stack(ends), influence)


def _contrasts(constraint: Constraint, term: object, bounds: Array, bins: _Bins) -> _Contrasts:
    """Those that involve an empty window are zero."""
    windows = jnp.asarray(_WINDOWS, bins.mass.dtype) * (bins.mass > 0)[None, None].astype(
        bins.mass.dtype
    )
    masses = windows @ bins.mass
    means = divide(windows, masses[..., None])
    (before, middle, after), places = jnp.unstack(means, axis=1), means @ bins.x
    is_pair, is_triple = ((masses[:, :k] > 0).all(axis=1)[:, None] for k in (2, 3))
    along = divide(places[:, 1] - places[:, 0], places[:, 2] - places[:, 0])[:, None]
    bulge = jnp.where(is_triple, middle - before - along * (after - before), 0)

    signs = (1, -1) if isinstance(term, Linear) else (constraint.bend,) * abs(constraint.bend)
    plain = [(sign * bulge, 0) for sign in signs]
    if constraint.trend:
        plain.append((jnp.where(is_pair, constraint.trend * (before - middle), 0), 0))
    sides = zip((constraint.lower, constraint.upper), (-1, 1), bounds, strict=True)
    plain += [(side * middle, -side * bound) for is_stated, side, bound in sides if is_stated]
    pairs = [(jnp.stack([own, own], axis=1), offset) for own, offset in plain]
    if constraint.peak:
        dips = jnp.stack([before - middle, after - middle], axis=1)
        pairs.append((jnp.where(is_triple[..., None], dips, 0), 0))
    return _Contrasts(
        jnp.concatenate([own for own, _ in pairs]),
        jnp.concatenate([jnp.full(len(own), offset, own.dtype) for own, offset in pairs]),
    )
