"""A *family* of `Auto`: fits of one order and direction, averaged over the likely values of L.

A coarse grid on some of the halves finds the neighbourhood of the best L. A fine grid there is
fitted to every sample. Its fits are averaged with weights that fall exponentially in their held-out
loss, which varies far less from one data set to the next than the single best fit does. A mean of
fits whose k-th derivatives are at least `-L_j` has that shape too, at the mean of the `L_j`.

This is not the search of `Mean`, which goes on until one L is sharp, and so takes twice the fits
(`benchmarks/searches.py`). The constants were set on the development curves of
`benchmarks/curves.py`.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.floats import from_limits
from jaxshape._base.scans import indices
from jaxshape._compile.staging import stage
from jaxshape.procedures.auto._climb import Column, Found, Pace, Route, climb, left_out
from jaxshape.procedures.auto._samples import Samples
from jaxshape.shapes._univariate import OnPoints
from jaxshape.shapes.protocols._typical_L import typical_L

# A family's members: a polynomial, and then its two means over L.
MEMBERS = 3
_CANDIDATES = 12
# The coarse grid is fitted to this many pairs of halves.
_COARSE_PAIRS = 1
# Its largest values of L cost the most, and only follow the noise. So a half's climb ends once its
# held-out loss is above its least by this share, and by so many rows' noise.
_OVERFIT_SHARE, _OVERFIT_ROWS = 0.04, 30
# A candidate's weight is its held-out likelihood to the power of one over this.
_TEMPERATURE = 2
# The logarithm of its prior weight falls by this much for each coarse step in L. The first gives a
# supple member and the second a stiff one. The first also centres the fine grid.
_TILTS = np.array([0.6, 3.0])
# Candidates with less weight than this are left out.
_NEGLIGIBLE = 1e-3
# No knot is within this many bandwidths of either end, up to this share of the points.
_MARGIN, _WIDEST_MARGIN = 0.7, 0.1


class Members(NamedTuple):
    order: Int[Array, " members"]
    direction: Int[Array, " members"]
    L: Float[Array, " members"]
    status: Int[Array, " members"]
    fits: Float[Array, "members samples n"]
    fitted: Bool[Array, " members"]  # if not, its L and its fits mean nothing


class _Scale(NamedTuple):
    """What differs between the orders. As arrays, they let all the orders share compiled code."""

    order: Float[Array, ""]
    factorial: Float[Array, ""]
    unit: Float[Array, ""]  # a typical L
    step: Float[Array, ""]  # of the coarse grid
    spread: Float[Array, ""]  # of y


class _Round(NamedTuple):
    grid: Float[Array, " J"]  # as `arcsinh(L / unit)`
    route: Route
    is_hopeful: Bool[Array, ""]

    @classmethod
    def on(cls, grid: Array, scale: _Scale, *rest: Array) -> Self:
        return cls(grid, Route(scale.unit * jnp.sinh(grid), *rest), jnp.array(True))


def coarse_samples(samples: Samples) -> Bool[np.ndarray, " samples"]:
    """Those to which the coarse grid is fitted."""
    return samples.of_first(_COARSE_PAIRS)


def family(
    shape: OnPoints,
    pace: Pace,
    column: Column,
    targets: Array,
    samples: Samples,
    bar: Float[Array, ""],
    direction: Array,
) -> Members:
    """The family's means over L, for each sample's own target.

    It is given up if no value of the coarse grid has a held-out loss under the `bar`.
    """
    k, own = shape.order or 1, column.spreads
    # A wiggle of some frequency needs an L that grows as its k-th power, and so must the range.
    step = 0.35 + 0.65 * k
    facts = k, math.factorial(k), typical_L(own, k), step, own[1]
    scale = _Scale(*(jnp.asarray(fact, own.dtype) for fact in facts))

    def search(this: _Round, needed: Bool[Array, " samples"]) -> tuple[_Round, Members]:
        route, wanted = this.route, needed & this.is_hopeful
        found = climb(shape, pace, column, targets, samples, wanted, route, direction)
        return _conclude(this, scale, found, targets, samples, needed, bar, direction)

    first = coarse_samples(samples)
    grid = step * (indices(_CANDIDATES).astype(own.dtype) - 2)
    limit = 1 + jnp.maximum(_OVERFIT_SHARE, 2 * _OVERFIT_ROWS / samples.count.astype(own.dtype))
    start = _Round.on(grid, scale, jnp.zeros_like(scale.unit), limit, jnp.int32(_CANDIDATES))
    rounds = lax.scan(search, start, jnp.array([first, np.ones_like(first)]))[1]
    return jax.tree.map(lambda a: a[-1], rounds)


def _concluded(
    this: _Round,
    scale: _Scale,
    found: Found,
    targets: Array,
    samples: Samples,
    needed: Bool[Array, " samples"],
    bar: Float[Array, ""],
    direction: Array,
) -> tuple[_Round, Members]:
    """A finer grid about this round's best L, and the members that this round gives."""
    fits, statuses = found.fits.swapaxes(0, 1), found.statuses.max(axis=0)
    errors, unused = samples.held_out(targets - fits, needed), left_out(this.route, found)
    losses = jnp.where(unused, np.inf, samples.mean_loss(errors))
    is_hopeful = ~(losses.min() > bar)
    if samples.scoring is not None:
        # The user's loss has no natural zero, so the squares still say how large the noise is.
        scores = jnp.where(unused, np.inf, samples.scores(errors))
        losses = losses.min() + (scores - scores.min())
    noise, rows = losses / scale.spread**2, samples.count.astype(losses.dtype)
    best, shares = _by_likelihood(noise, rows, this.grid / scale.step)
    margin = _margin(scale, noise[best] / rows, this.grid[best])
    offsets, count = _fine_grid(scale.order)
    used, members = shares > 0, len(shares)
    grid = this.grid[best] + scale.step * offsets
    finer = _Round.on(grid, scale, margin, this.route.limit + np.inf, count)
    return finer._replace(is_hopeful=is_hopeful), Members(
        jnp.full(members, scale.order, jnp.int32),
        jnp.full(members, direction),
        jnp.sum(shares * this.route.Ls[None], axis=1),
        jnp.where(used, statuses[None], 0).max(axis=1),
        jnp.where(used[..., None, None], shares[..., None, None] * fits[None], 0).sum(axis=1),
        jnp.full(members, this.is_hopeful),
    )


_conclude = stage(_concluded, early=False)


def _fine_grid(order: Array) -> tuple[Float[Array, " J"], Int[Array, ""]]:
    """Offsets from the best coarse value, in coarse steps; and how many of them are fitted."""
    places = indices(_CANDIDATES).astype(order.dtype)
    # Going down sheds knots, which is quicker than finding them. From order 3 on a fit is slow,
    # and changes so little with L that the two ends add nothing.
    count = jnp.where(order > 2, 4, 6).astype(jnp.int32)
    last = (count - 1).astype(order.dtype)
    return ((last - 1) / 2 - jnp.minimum(places, last)) / 3, count


def _by_likelihood(
    noise: Float[Array, " J"], rows: Array, steps: Float[Array, " J"]
) -> tuple[Int[Array, ""], Float[Array, "members J"]]:
    """The likeliest candidate, and each member's weights. `noise` is each held-out loss, scaled."""
    # Fits that are exact to half the digits are equally good.
    noise += from_limits(noise.dtype, lambda limits: limits.eps)
    deviance = rows * jnp.log(noise / noise.min())
    logs = -deviance / (2 * _TEMPERATURE) - _TILTS.astype(noise.dtype)[:, None] * steps
    shares = jnp.exp(logs - logs.max(axis=1, keepdims=True))
    shares = jnp.maximum(shares - _NEGLIGIBLE, 0)
    return jnp.argmax(logs[0]), shares / shares.sum(axis=1, keepdims=True)


def _margin(scale: _Scale, noise: Array, place: Array) -> Float[Array, ""]:
    """The share of the points at each end that gets no knot.

    With a knot beside an end, a fit passes through the last row or two, at any L. Elsewhere its
    pieces are about a *bandwidth* long: `(variance / (n L**2)) ** (1 / (2 k + 1))`, where x has a
    range of one. `noise` is that `variance / n`, in the square of y's spread.
    """
    steepness = scale.factorial / 2 * jnp.cosh(place)
    power = 1 / (2 * scale.order + 1)
    return jnp.minimum(_MARGIN * noise**power / steepness ** (2 * power), _WIDEST_MARGIN)
