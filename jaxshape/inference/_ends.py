"""The ends of intervals and bands, from the draws. Each also holds the fit's own value."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from jaxshape._base.cumulative import running
from jaxshape._base.floats import divide, held_within
from jaxshape._base.ordering import argsort
from jaxshape._base.scans import indices, take
from jaxshape._base.units import Wide
from jaxshape._compile.sharding import shardable
from jaxshape._compile.staging import quick_jit
from jaxshape.inference._outward import outward
from jaxshape.inference._wald import t_quantile
from jaxshape.losses._quantile import Quantile
from jaxshape.results._fit import Fit
from jaxshape.results._prediction import Way, components_at, evaluate, over_fits
from jaxshape.shapes._with_missing import unwrapped
from jaxshape.shapes.constrained._shape import Constrained

# A band holds the pointwise interval that leaves out this share of what the band does.
_FAR = 0.2
# It allows for at most so many independent points, which is three for each piece of a spline.
_MOST_INDEPENDENT = 100
# The draws are read at so many points at once, which bounds the memory.
_AT_ONCE = 512
_LINKED = Way(linked=True)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Cover:
    level: float
    at_once: bool = False

    def outside(self, draws: int, share: float = 1) -> int:
        """The rank, from either end, of the draw that leaves this share of the tail beyond it."""
        return max(int((draws + 1) * share * (1 - self.level) / 2 + 1e-6), 1)


def _kth(values: Float[Array, "k B"], ranks: tuple[int, ...]) -> Float[Array, "ranks 2 k"]:
    """For each rank, the value of that rank from below and that from above."""
    # On a CPU only float32 has a quick `top_k`, and it is enough to find the order.
    centred = values - values[:, :1]
    keys = divide(centred, jnp.abs(centred).max(axis=1, keepdims=True)).astype(jnp.float32)
    places = lax.top_k(jnp.stack([-keys, keys]), max(ranks))[1][..., np.array(ranks) - 1]
    return values[indices(len(values))[None, None], jnp.moveaxis(places, -1, 0)]


def _ends_of(
    read: Callable[[Wide], Float[Array, "B k"]], points: Wide, spare: Array, cover: Cover
) -> Float[Array, "2 m"]:
    """`read` gives the draws at some of the points."""
    count = len(points.rounded)
    width = min(count, _AT_ONCE)
    places = indices(-(-count // width) * width).reshape(-1, width)
    parts = jax.tree.map(lambda a: jnp.asarray(a)[jnp.minimum(places, count - 1)], points)

    def pointwise(part: Wide) -> tuple[Array, Array | None]:
        values = read(part).T
        ranks = (cover.outside(values.shape[-1], share) for share in (1, _FAR))
        ends = _kth(values, tuple(ranks))
        if not cover.at_once:
            return ends[0], None
        centre = values.mean(axis=-1, keepdims=True)
        scores = divide(jnp.abs(values - centre), values.std(axis=-1, keepdims=True))
        largest = jnp.where(jnp.isnan(scores), 0, scores).max(axis=0)
        return jnp.stack([*ends[0], *ends[1], centre[:, 0]]), largest

    found, largest = lax.map(pointwise, parts)
    low, high, *band = jnp.swapaxes(found, 0, 1).reshape(found.shape[1], -1)[:, :count]
    if largest is not None:
        (least, most, centre), multiple = band, _widening(largest.max(axis=0), spare, cover.level)
        low = jnp.minimum(least, centre + multiple * (low - centre))
        high = jnp.maximum(most, centre + multiple * (high - centre))
    return jnp.stack([low, high])


def _widening(largest: Float[Array, " B"], spare: Array, level: float) -> Float[Array, ""]:
    """A band over the pointwise intervals, from each draw's largest standard score.

    It is Sidak's, for as many independent points as would give those scores their upper quartile.
    Their far tail is not used: it belongs to a few sharpened draws, and so to a few places.
    """
    quartile = _kth(largest[None], (len(largest) // 4,))[0, 1, 0]
    each = jnp.log1p(-erfc(quartile / math.sqrt(2)))
    independent = jnp.clip(math.log(0.75) / jnp.minimum(each, -1e-6), 1, _MOST_INDEPENDENT)
    return t_quantile(level ** (1 / independent), spare) / t_quantile(level, spare)


def _tightened(band: Float[Array, "2 m"], x: Float[Array, " m"]) -> Float[Array, "2 m"]:
    """A rising curve is above every earlier lower end, and below every later upper one."""
    is_placed = ~jnp.isnan(x) & ~jnp.isnan(band).any(axis=0)
    order = argsort(jnp.where(is_placed, x, jnp.inf))
    low, high = take(
        (jnp.where(is_placed, band[0], -jnp.inf), jnp.where(is_placed, band[1], jnp.inf)), order
    )
    tight = jnp.stack([running(lax.max, low), running(lax.min, high, reverse=True)])
    return jnp.where(is_placed[None], jnp.zeros_like(band).at[:, order].set(tight), band)


@quick_jit
def ends_at(
    fit: Fit, points: Wide, draws: Fit, spare: Array, cover: Cover
) -> Float[Array, "*batch 2 m"]:
    """On the scale of y."""

    def one(fit: Fit, draws: Fit, spare: Array, points: Wide) -> Array:
        # `Auto` takes even one column as a matrix.
        placed = jax.tree.map(jnp.ravel, points) if draws.shape.univariate else points
        ends = _ends_of(lambda part: evaluate(draws, part, _LINKED), placed, spare, cover)
        shape = unwrapped(fit.shape)
        if cover.at_once and isinstance(shape, Constrained) and shape.constraint.trend:
            ends = _tightened(ends, shape.constraint.trend * fit._x_unit.standardise(points))
        if isinstance(fit.loss, Quantile) and fit._limits is not None:
            ends = held_within(ends, *fit._limits)
        (low, high), own = fit.loss.inverse_link(ends), evaluate(fit, points)
        ends = jnp.stack(outward(jnp.minimum(low, own), jnp.maximum(high, own), fit))
        bounds = shape.bounds if isinstance(shape, Constrained) else np.array([-np.inf, np.inf])
        return held_within(ends, *jnp.asarray(np.clip(bounds, *fit.loss.domain), ends.dtype))

    return over_fits(one, fit, draws, spare, shared=(points,))


@quick_jit
def term_ends(
    fit: Fit, points: Wide, draws: Fit, spare: Array, j: int, cover: Cover
) -> Float[Array, "2 m"]:
    """Of one term of one sum, on the predictor's scale."""
    low, high = _ends_of(lambda part: components_at(draws, part, Way())[:, j], points, spare, cover)
    own = components_at(fit, points, Way())[j]
    return jnp.stack([jnp.minimum(low, own), jnp.maximum(high, own)])


def ends_of_function(function: Callable[[Fit], Any], fit: Fit, draws: Fit, cover: Cover) -> Any:
    """A pair of whatever the function returns. A draw that gives NaN counts against both ends."""
    axes = fit.status.ndim
    for _ in range(axes):
        function = jax.vmap(function)
    drawn, own = jax.vmap(function, axes, -1)(draws), function(fit)
    return tuple(
        jax.tree.map(functools.partial(_end, cover=cover, side=side), drawn, own)
        for side in (-1, 1)
    )


@functools.partial(jax.jit, static_argnames=("cover", "side"))
@shardable
def _end(drawn: Float[Array, "... B"], own: Array, *, cover: Cover, side: int) -> Array:
    drawn, own = (side * jnp.asarray(a, float) for a in (drawn, own))
    rank, unknown = cover.outside(drawn.shape[-1]), jnp.isnan(drawn)
    end = jnp.sort(jnp.where(unknown, jnp.inf, drawn), axis=-1)[..., -rank]
    return side * jnp.where(unknown.all(axis=-1), jnp.nan, jnp.fmax(end, own))
