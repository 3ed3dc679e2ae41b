"""The projections on convex and k-monotone sequences."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxshape._base.scans import take
from jaxshape._base.units import Unit, Wide, cast_weights, standard_weights
from jaxshape._compile.placement import on_host_if_small
from jaxshape._compile.tracing import Numbers, is_traced
from jaxshape._io.checks import check_finite, check_weights
from jaxshape._io.merging import warn_if_merged
from jaxshape._io.reading import read_table
from jaxshape._io.status import Status, failed, flag, report, worst
from jaxshape._solvers.spline.projection import SplineProblem, check_order
from jaxshape._solvers.ties import Points, sort_column
from jaxshape.project._batching import (
    check_aligned,
    over_batch,
    read_rows,
    result_dtype,
    with_padding,
)


@on_host_if_small
def convex(x: Any, y: Any, weights: Any = None) -> Float[Array, "*batch n"]:
    """The values at `x` of the convex function nearest to `y` in weighted least squares.

    This is `k_monotone` with k = 2. For a concave function use `-convex(x, -y)`.

    >>> js.project.convex([0, 1, 2, 3], [3.0, 0.0, 3.0, 3.0]).round(6).tolist()
    [3.0, 0.5, 2.0, 3.5]
    """
    result, status = _checked(x, y, 2, weights)
    report(status, result.dtype)
    return result


@on_host_if_small
def k_monotone(x: Any, y: Any, k: int, weights: Any = None) -> Float[Array, "*batch n"]:
    """The weighted least-squares fit to `y` that has no negative k-th divided difference.

    Order 1 is non-decreasing and order 2 is convex. It differentiates in `y` and `weights`, forward
    and reverse, in linear memory.

    Args:
        x: Shape `(*batch, n)`, numbers or dates, in any order. Tied rows get one value.
        y: Broadcasts against `x`.
        k: From 1 to 5, and static under `jit`.
        weights: Not negative; broadcasts too. A row of weight zero is ignored, whatever it holds,
            and takes the fitted curve's value at its x: an edge value if that is outside or NaN.

    Returns:
        An array of the broadcast shape, in the order given. Under a transformation, a batch member
        with bad input is all NaN; concrete bad input raises.

    >>> js.project.k_monotone([0, 1, 2, 3], [0.0, 0.0, 20.0, 40.0], 3).round(6).tolist()
    [-1.0, 3.0, 17.0, 41.0]
    """
    check_order(k)
    result, status = _checked(x, y, int(k), weights)
    report(status, result.dtype)
    return result


def _checked(x: Any, y: Any, k: int, weights: Any) -> tuple[Array, Int[Array, ""]]:
    x, y = read_rows("x", read_table("x", x, ordered=True).values), read_rows("y", y)
    weights = None if weights is None else read_rows("weights", weights)
    check_aligned(x=x, y=y, weights=weights)
    dtype = result_dtype(y)

    def run(weights: Numbers | None, x: Numbers, y: Numbers) -> tuple[Array, Array]:
        return _project(Wide.of(x, dtype), Wide.of(y, dtype), cast_weights(weights, dtype), k=k)

    result, status = with_padding(run, weights, x, y)
    # The data stay on the device unless there is a fault to find.
    if is_traced(status) or int(status) != Status.OK:
        check_weights(weights)
        for name, values in (("x", x), ("y", y)):
            check_finite(name, values, True if weights is None else weights > 0, dtype)
    if dtype == np.float32 and x.ndim == y.ndim == 1 and not is_traced(x, y, weights):
        used = (
            np.ones(len(x), bool)
            if weights is None
            else np.reshape(weights, (-1, len(x))).any(axis=0)
        )
        warn_if_merged("x", np.asarray(x)[used], np.asarray(y)[used])
    return result, status


@functools.partial(jax.jit, static_argnames="k")
def _project(x: Wide, y: Wide, weights: Array | None, k: int) -> tuple[Array, Int[Array, ""]]:
    result, status = over_batch(functools.partial(_project_row, k=k), x, y, weights)
    return result, worst(status)


def _project_row(x: Wide, y: Wide, given: Array | None, k: int) -> tuple[Array, Array]:
    weights, valid = jnp.ones_like(y.rounded), jnp.array(True)
    if given is not None:
        weights, valid = standard_weights(given)
    used = weights > 0
    finite = jnp.all((jnp.isfinite(x.rounded) & jnp.isfinite(y.rounded)) | ~used)
    unit = Unit.of(y, used)
    t = Unit.of(x, used).standardise(x)
    t = jnp.where(finite, jnp.where(jnp.isnan(t), -jnp.inf, t), 0)
    points = Points.of(sort_column(t, used), weights)
    means = points.means(jnp.where(used & finite, unit.standardise(y), 0))
    problem = SplineProblem.of(points.x, means, points.weights, points.count, k)
    fit = problem.solve(jnp.zeros((), t.dtype), jnp.int32(1))
    values = take(fit.values, points.row_cells())
    result = unit.restore(values if given is None else jnp.where(used, values, fit.spline(t)))
    status = worst(
        fit.status,
        flag(~jnp.isfinite(result).all(), Status.OVERFLOW),
        flag(~finite, Status.NOT_FINITE),
        flag(~valid, Status.BAD_WEIGHTS),
    )
    return jnp.where(failed(status), jnp.nan, result), status
