"""Intervals for a new y, by conformalised quantile regression (Romano, Patterson, Candes, 2019)."""

import dataclasses
import functools
import math
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxshape._base.ordering import argsort
from jaxshape._base.scans import take
from jaxshape._base.units import Wide
from jaxshape._compile.placement import on_host_if_small
from jaxshape._compile.sharding import shardable
from jaxshape._compile.tracing import is_traced
from jaxshape._io.checks import check_level
from jaxshape._io.status import Status, flag, report, worst
from jaxshape._io.warning import warn
from jaxshape.api._quantiles import quantile_fits
from jaxshape.inference._dealing import random_places
from jaxshape.inference._outward import outward
from jaxshape.inputs._data import Sample, eager_size
from jaxshape.inputs._keys import as_threefry, read_key
from jaxshape.inputs._request import Options
from jaxshape.inputs._table_shapes import read_problem
from jaxshape.results._fit import Fit
from jaxshape.results._prediction import at_points, bare, evaluate
from jaxshape.shapes.additive._additive import takes_missing
from jaxshape.shapes.protocols._shape import Shape

# Three rows to choose L with, and two to calibrate with.
_LEAST_ROWS = 5


@on_host_if_small
def prediction_interval(
    x: Any,
    y: Any,
    at: Any,
    shape: Shape | None = None,
    *,
    level: float = 0.9,
    weights: Any = None,
    key: Any = None,
    missing: str = "raise",
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Intervals that hold a new y with probability at least `level`, at every number of rows.

    A random half of the rows fits a lower and an upper quantile curve. The other half says how far
    both must move, out or in. The probability is over the data and a new row like them. It is an
    average over x, and need not hold at each x.

    Args:
        at: The points, as in `predict`.
        level: The coverage. It is static under `jit`.
        weights: They enter the fits. In the second half, each row of positive weight counts once.

    The other arguments are as in `fit`.

    Returns:
        `(lower, upper)`. With under about `2 / (1 - level)` rows they are infinite, with a warning.
        Under a transformation, bad input makes both NaN.

    >>> x = np.linspace(0, 1, 400)
    >>> y = x + np.random.default_rng(0).normal(0, 0.1, 400)
    >>> lower, upper = js.prediction_interval(x, y, 0.5)
    >>> bool(0.25 < lower < 0.4 and 0.6 < upper < 0.75)
    True
    """
    check_level(level)
    data, shape = read_problem(x, y, weights, shape, missing, default=True)
    used = data.used()
    _check_rows(len(data.y) if used is None else int(used.sum()), float(level))
    sample = data.sample(shape.univariate, eager_size(shape, data))
    held, fit_key = _halved(sample, shape, read_key(key))
    arrays: Any = jnp if is_traced(held) else np
    given = arrays.ones(len(data.y)) if data.weights is None else arrays.asarray(data.weights)
    train = data._replace(weights=arrays.where(arrays.asarray(held)[: len(given)], 0, given))
    levels = np.array([1 - float(level), 1 + float(level)]) / 2
    fits = quantile_fits(train, shape, levels, Options(key=fit_key))
    status, margin = _calibrated(bare(fits), sample, held, level=float(level))
    report(status)
    lower, upper = at_points(_widened, dataclasses.replace(fits, status=status), at, margin)
    return lower, upper


def _check_rows(rows: int, level: float) -> None:
    if rows < _LEAST_ROWS:
        raise ValueError(
            f"A prediction interval takes at least {_LEAST_ROWS} rows of positive weight, but x "
            f"has {rows}. Add rows."
        )
    top, bottom = _as_ratio(level)
    if rows < (least := 2 * math.ceil(Fraction(top, bottom - top))):
        warn(
            f"Only an infinite interval can promise a level of {level} from {rows} rows. A finite "
            f"one takes {least}. Add rows, or lower the level."
        )


def _as_ratio(level: float) -> tuple[int, int]:
    """In small integers, so that both precisions agree on a rank, and 0.9 is nine tenths."""
    top, bottom = Fraction(level).limit_denominator(40_000).as_integer_ratio()
    return (top, bottom) if top < bottom else (39_999, 40_000)


@jax.jit
@shardable
def _halved(
    sample: Sample, shape: Shape, key: PRNGKeyArray
) -> tuple[Bool[Array, " n"], PRNGKeyArray]:
    """The rows that calibrate, and a key for the fits."""
    own, other = jax.random.split(as_threefry(key))
    place, count = random_places(sample, shape, own)
    return place < count // 2, other


@functools.partial(jax.jit, static_argnames="level")
@shardable
def _calibrated(fits: Fit, sample: Sample, held: Array, *, level: float) -> tuple[Array, Array]:
    """The fits' statuses, and the `ceil((m + 1) level)`-th smallest of the m held-out excesses."""
    lower, upper = evaluate(fits, sample.x)
    x, y = sample.x.rounded.reshape(len(held), -1), sample.y.rounded
    bad = (jnp.isinf(x) | (jnp.isnan(x) & (not takes_missing(fits.shape)))).any(axis=1)
    status = worst(fits.status, flag(held & (bad | ~jnp.isfinite(y)), Status.NOT_FINITE))
    if sample.weights is not None:
        status = worst(status, flag(jnp.isinf(sample.weights), Status.BAD_WEIGHTS))
    excess = jnp.where(held, jnp.maximum(lower - y, y - upper), jnp.inf)
    (top, bottom), count = _as_ratio(level), held.sum(dtype=jnp.int32)
    rank = top * ((count + 1) // bottom) - (-top * ((count + 1) % bottom)) // bottom
    margin = jnp.where(rank > count, jnp.inf, take(excess, take(argsort(excess), rank - 1)))
    return jnp.full_like(fits.status, status), margin


@jax.jit
@shardable
def _widened(fits: Fit, points: Wide, margin: Array) -> Float[Array, "2 m"]:
    """Curves that are moved inward stop where they meet."""
    curves = evaluate(fits, points)
    middle = curves.mean(axis=0)
    ends = jnp.minimum(curves[0] - margin, middle), jnp.maximum(curves[1] + margin, middle)
    return jnp.stack(outward(*ends, fits, margin))
