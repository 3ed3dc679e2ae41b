"""Several quantile curves at once, which are put in order wherever they would cross."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxshape._compile.placement import is_eager, on_host_if_small
from jaxshape._compile.sharding import shardable
from jaxshape._compile.tracing import is_traced
from jaxshape._io.reading import read_numbers
from jaxshape._io.status import report
from jaxshape.api._fit import fit_data
from jaxshape.inputs._data import Data
from jaxshape.inputs._loss import with_loss
from jaxshape.inputs._request import Options
from jaxshape.inputs._table_shapes import read_problem
from jaxshape.losses._quantile import Quantile
from jaxshape.results._fit import Fit
from jaxshape.results._prediction import bare
from jaxshape.selection._mean import Mean
from jaxshape.selection._selector import Selector
from jaxshape.shapes.protocols._shape import Shape


@on_host_if_small
def fit_quantiles(
    x: Any,
    y: Any,
    levels: Any,
    shape: Shape | None = None,
    *,
    weights: Any = None,
    L: Any = None,
    select: Selector = Mean(),
    split: Any = None,
    key: Any = None,
    missing: str = "raise",
) -> Fit:
    """A batch of fits under `Quantile`, one for each level, whose curves never cross.

    Each level is fitted with its own L. A prediction sorts the levels' values at each point, which
    cannot raise their summed pinball loss.
    `components` are those of a level's own fit, before that sorting.

    Args:
        levels: Different numbers between 0 and 1. They are static under `jit`.

    The other arguments are as in `fit`.

    >>> x, y = np.repeat([0, 1], 5), np.array([1, 2, 3, 4, 5, 2, 4, 6, 8, 10])
    >>> js.fit_quantiles(x, y, [0.1, 0.5, 0.9], L=0)([0, 1]).tolist()
    [[1.0, 2.0], [3.0, 6.0], [5.0, 10.0]]
    """
    levels, options = _read_levels(levels), Options(L, select, split, key=key)
    data, shape = read_problem(x, y, weights, shape, missing, default=options.leave_L_to_us)
    result = quantile_fits(data, shape, levels, options)
    report(result.status)
    return result


def quantile_fits(data: Data, shape: Shape, levels: np.ndarray, options: Options) -> Fit:
    """`fit_quantiles`, for rows that have been read. It leaves a bad status to its caller."""

    def one(level: Any) -> Fit:
        return fit_data(*with_loss(data, shape, Quantile(level), "raise"), options)

    if is_eager(data[:3], options):
        fits = _stacked([one(level) for level in levels])
    else:
        fits = jax.lax.map(one, jnp.asarray(levels))
    return _with_peers(fits, order=tuple(np.argsort(levels).tolist()))


def _read_levels(value: Any) -> np.ndarray:
    levels = read_numbers("levels", value)
    if is_traced(levels):
        raise TypeError("levels must be known numbers. Under jit, close over them.")
    levels = np.asarray(levels, np.float64)
    inside = np.all((levels > 0) & (levels < 1))
    if levels.ndim != 1 or not inside or not 0 < len(set(levels.tolist())) == len(levels):
        raise ValueError(
            "levels must be a list of different numbers strictly between 0 and 1, such as "
            f"[0.1, 0.5, 0.9], not {levels.tolist()}."
        )
    return levels


@jax.jit
def _stacked(fits: list[Fit]) -> Fit:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *fits)


@functools.partial(jax.jit, static_argnames="order")
@shardable
def _with_peers(fits: Fit, *, order: tuple[int, ...]) -> Fit:
    """Each member carries all the curves, so that it predicts alike when it is taken out."""
    rising = jax.tree.map(lambda a: a[np.array(order)], bare(fits))
    peers = jax.tree.map(lambda a: jnp.broadcast_to(a, (len(order), *a.shape)), rising)
    return dataclasses.replace(fits, _peers=peers, _rank=jnp.asarray(np.argsort(order), jnp.int32))
