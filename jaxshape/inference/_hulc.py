"""Pointwise intervals for a surface, or a table too large for `infer`, by HulC.

The method is that of Kuchibhotla, Balakrishnan and Wasserman (2024). The rows are dealt at random
into a few batches, six at 95%. Each is fitted on its own, at the given L or else at its own L
loosened by half. The interval is the range of the fits. It has its level wherever a fit is as
likely to fall above the truth as below, which fails at kinks, jumps and edges.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxshape._base.scans import indices, take
from jaxshape._base.units import Wide, standard_weights
from jaxshape._compile.sharding import shardable
from jaxshape._io.status import Status, flag, report, worst
from jaxshape.inference._dealing import random_places
from jaxshape.inference._outward import outward
from jaxshape.inputs._data import Data, Sample, eager_size
from jaxshape.inputs._given_L import read_L
from jaxshape.inputs._keys import as_threefry, read_key
from jaxshape.inputs._request import check_own_choice, check_selector
from jaxshape.procedures._held_out import HeldOut
from jaxshape.procedures._known import Known
from jaxshape.procedures._procedure import Procedure
from jaxshape.procedures._safeguards import Safeguards
from jaxshape.procedures._self_tuned import SelfTuned
from jaxshape.results._fit import Fit
from jaxshape.results._prediction import at_points, evaluate
from jaxshape.selection._mean import Mean
from jaxshape.selection._selector import Selector
from jaxshape.selection._splits import Holdout
from jaxshape.shapes.protocols._self_tuning import SelfTuning
from jaxshape.shapes.protocols._shape import Shape
from jaxshape.shapes.protocols._vector_L import entries_of

_SPLIT = Holdout()
# The L of least error is a little too small, which biases the fit where the curve is steepest.
# Intervals need no bias more than they need the least error.
_SLACK = 0.5


def hulc_interval(
    data: Data, at: Any, shape: Shape, level: float, L: Any, select: Selector, key: Any
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    batches = _batches_for(level)
    check_selector(select)
    check_own_choice(shape, L=L is not None, select=select != Mean())
    idle = all(entry.role == "none" for entry in entries_of(shape, data.x.shape[1]))
    Ls, known = read_L(0 if L is None and idle else L, shape, data.columns)
    used = data.used()
    rows = len(data.y) if used is None else int(used.sum())
    least = batches * (_SPLIT.least_rows if Ls is None else 1)
    if rows < least:
        raise ValueError(
            f"An interval at level {level} fits {batches} batches, which takes at least {least} "
            f"rows of positive weight, but x has {rows}. Add rows, or lower the level."
        )
    sample = data.sample(shape.univariate, eager_size(shape, data))
    fits = _fit_batches(sample, shape, select, Ls, known, read_key(key), batches=batches)
    report(fits.status)
    fits = dataclasses.replace(fits, _columns=data.columns)
    lower, upper = at_points(_extremes, fits, at)
    return lower, upper


def _batches_for(level: Any) -> int:
    """All of B median-unbiased fits fall on one side of the truth with probability 2**(1 - B)."""
    return max(math.ceil(math.log2(2 / (1 - float(level)))), 2)


@functools.partial(jax.jit, static_argnames="batches")
@shardable
def _fit_batches(
    sample: Sample,
    shape: Shape,
    select: Selector,
    Ls: Array | None,
    known: Array | None,
    key: PRNGKeyArray,
    *,
    batches: int,
) -> Fit:
    n = len(sample.y.rounded)
    given = (
        jnp.ones_like(sample.y.rounded) if sample.weights is None else jnp.asarray(sample.weights)
    )
    weights, valid = standard_weights(given)
    places, size = random_places(sample, shape, key)[0], -(-n // batches) * batches
    dealt = jnp.full(size, n, jnp.int32).at[places].set(jnp.where(places < n, indices(n), n))
    rows = dealt.reshape(-1, batches).T
    parts = Sample(*take((sample.x, sample.y), rows), jnp.where(rows < n, take(weights, rows), 0))
    # A fall back on a simpler fit would add bias.
    guards = Safeguards.suited_to(shape, select, sample.width, stated=True)._replace(rivals=False)

    def procedure(key: PRNGKeyArray) -> Procedure:
        if Ls is not None:
            return Known(Ls)
        if isinstance(shape, SelfTuning):
            return SelfTuned(key)
        return HeldOut(select, _SPLIT, key, known, safeguards=guards, slack=_SLACK)

    keys = jax.random.split(as_threefry(key), batches)
    fits = jax.vmap(lambda part, key: procedure(key)(part, shape))(parts, keys)
    # A batch with no rows would be taken for one with bad weights.
    status = jnp.where(jnp.sum(weights > 0) < batches, Status.TOO_FEW_ROWS, fits.status)
    status = worst(status, flag(~valid, Status.BAD_WEIGHTS))
    return dataclasses.replace(fits, status=jnp.full_like(fits.status, status))


@jax.jit
@shardable
def _extremes(fits: Fit, points: Wide) -> Float[Array, "2 m"]:
    # Pairwise, because a reduction by `min` or `max` may drop NaN.
    values = evaluate(fits, points)
    lower, upper = (functools.reduce(pick, values) for pick in (jnp.minimum, jnp.maximum))
    return jnp.stack(outward(lower, upper, fits))
