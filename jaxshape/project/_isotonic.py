"""The projection on monotone sequences."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxshape._base.floats import exponent_of, largest_size, times_two_to
from jaxshape._base.scans import cumsum, indices, positions, take
from jaxshape._base.sums import largest_size_in_tiles
from jaxshape._base.units import cast_weights, standard_weights
from jaxshape._compile.dispatch import looped_on_cpu
from jaxshape._compile.placement import on_host_if_small
from jaxshape._compile.staging import wide_jit
from jaxshape._compile.tracing import Numbers, is_traced
from jaxshape._io.checks import check_finite, check_flag, check_weights, holds_a_value
from jaxshape._io.reading import read_numbers
from jaxshape._solvers.convex_loss.threshold_bisection import Chain, minimise_on_chain
from jaxshape._solvers.isotonic.max_min import SHORT, by_max_min
from jaxshape._solvers.isotonic.pava import Elementwise, levels_between
from jaxshape._solvers.isotonic.projection import pool
from jaxshape.losses._checking import as_rates, check_domain, check_is_loss, undifferentiated
from jaxshape.losses._gamma import Gamma
from jaxshape.losses._huber import Huber, threshold_along
from jaxshape.losses._logistic import Logistic
from jaxshape.losses._loss import Loss
from jaxshape.losses._negative_binomial import NegativeBinomial
from jaxshape.losses._objective import Objective
from jaxshape.losses._poisson import Poisson
from jaxshape.losses._squared import Squared
from jaxshape.losses._tweedie import Tweedie
from jaxshape.project._batching import (
    check_aligned,
    check_broadcast,
    over_batch,
    read_rows,
    result_dtype,
    with_padding,
)


@on_host_if_small
def isotonic(
    y: Any,
    weights: Any = None,
    *,
    increasing: bool = True,
    lower: Any = None,
    upper: Any = None,
    loss: Loss = Squared(),
) -> Float[Array, "*batch n"]:
    """The monotone sequence nearest to `y` in weighted least squares, along the last axis.

    Under squared error it differentiates in `y`, `weights` and the bounds, forward and reverse, in
    linear memory.

    Args:
        y: Shape `(*batch, n)`.
        weights: Not negative; broadcasts against `y`. An entry of weight zero is ignored, whatever
            it holds, and takes the result before it (after it, at the start).
        increasing: False for a non-increasing result.
        lower: A bound on the result: a number, or shape `(*batch, 1)`.
        upper: Likewise.
        loss: Another `Loss` to minimise, exactly. The result is on the scale of `y`. Where several
            sequences are best, it is midway between the least and the greatest of them.

    Returns:
        An array of the broadcast shape. Under a transformation, a batch member with bad input is
        all NaN; concrete bad input raises.

    >>> js.project.isotonic([1.0, 3.0, 2.0, 4.0]).tolist()
    [1.0, 2.5, 2.5, 4.0]
    """
    check_flag("increasing", increasing)
    y = read_rows("y", y)
    weights = None if weights is None else read_rows("weights", weights)
    check_aligned(y=y, weights=weights)
    check_is_loss(loss)
    check_domain(loss, y, weights)
    if isinstance(loss, NegativeBinomial) and loss.exposure is not None:
        raise ValueError(
            "project.isotonic takes no exposure under NegativeBinomial. Use js.fit, with "
            "js.Constrained('increasing', smooth=False)."
        )
    dtype = result_dtype(y)
    loss, y, weights = as_rates(loss, y, weights)
    bounds = _read_bound("lower", lower, y, dtype), _read_bound("upper", upper, y, dtype)
    _check_bounds(*bounds)

    def run(weights: Numbers | None, y: Numbers) -> tuple[Array, Array]:
        with np.errstate(over="ignore"):
            arrays = y.astype(dtype), cast_weights(weights, dtype), *bounds
        return _project(loss, *arrays, increasing=bool(increasing))

    result, valid = with_padding(run, weights, y)
    # The data stay on the device unless there is a fault to find.
    if is_traced(valid) or not valid:
        check_weights(weights)
        check_finite("y", y, True if weights is None else weights > 0, dtype)
    return result


def _read_bound(name: str, value: Any, y: Numbers, dtype: np.dtype) -> Numbers | None:
    if value is None:
        return None
    bound = read_numbers(name, value).astype(dtype)
    if bound.ndim and bound.shape[-1] != 1:
        raise ValueError(
            f"{name} must be a number or have shape (*batch, 1), but has shape {bound.shape}. "
            "A bound applies to a whole sequence."
        )
    check_broadcast(y=y, **{name: bound})
    return bound if bound.ndim else bound[None]


def _check_bounds(lower: Numbers | None, upper: Numbers | None) -> None:
    if not is_traced(lower, upper):
        on_host = (None if bound is None else np.asarray(bound) for bound in (lower, upper))
        if not np.all(holds_a_value(*on_host)):
            raise ValueError(
                "lower and upper hold no finite value. Use lower <= upper, and no NaN."
            )


@functools.partial(wide_jit, static_argnames="increasing")
def _project(loss: Loss, *arrays: Array | None, increasing: bool) -> tuple[Array, Bool[Array, ""]]:
    project = functools.partial(_project_row, sign=1 if increasing else -1)
    # A batch has one loss, whose parameters travel as rows of one entry.
    dtype = arrays[0].dtype  # type: ignore[union-attr]
    result, valid = over_batch(
        project, jax.tree.map(lambda a: a.astype(dtype)[None], loss), *arrays
    )
    return result, valid.all()


def _project_row(
    loss: Loss, y: Array, weights: Array | None, lower: Array | None, upper: Array | None, sign: int
) -> tuple[Array, Array]:
    loss = jax.tree.map(lambda a: a[0], loss)
    valid = jnp.all(holds_a_value(lower, upper))
    if weights is not None:
        weights, valid_weights = standard_weights(weights)
        y, valid = jnp.where(weights > 0, y, 0), valid & valid_weights
    if type(loss) is not Squared:
        outside = loss._refuses(y)
        valid &= loss._is_valid() & ~jnp.any(
            outside if weights is None else outside & (weights > 0)
        )
    # On the scale of y, these likelihoods have the solution of least squares.
    if type(loss) in (Squared, Logistic, Poisson, NegativeBinomial, Gamma, Tweedie):
        return _least_squares(y, weights, lower, upper, jnp.array(sign, y.dtype), valid)
    valid &= largest_size(y) < jnp.inf
    loss, y, used = undifferentiated((loss, y, jnp.ones_like(y) if weights is None else weights))
    result = jnp.clip(_under_loss(loss, y, used, jnp.int32(sign)), lower, upper)
    return jnp.where(valid, result, jnp.nan), valid


def _under_loss(loss: Loss, y: Array, weights: Array, direction: Array) -> Array:
    places, count = positions(weights > 0)
    x, own = indices(len(y)).astype(y.dtype), indices(len(y)) < count
    y, used = take(y, places), jnp.where(own, take(weights, places), 0)
    if isinstance(loss, Huber) and loss.threshold is None:
        loss = Huber(threshold_along(x, y, used))
    chain, objective = Chain(x, y, used, jnp.zeros_like(y)), Objective.of(loss, y, used)
    fit = minimise_on_chain(objective, chain, jnp.zeros(1, y.dtype), direction, rough=False)[:, 0]
    return take(loss.inverse_link(fit), cumsum(weights > 0) - 1)


def _in_range(
    largest: Array, lower: Array | None, upper: Array | None, sign: Array, valid: Array
) -> tuple[Elementwise, Elementwise, Array]:
    """The maps from y to what is pooled, and from a level to the result; and whether y is valid."""
    valid &= largest < jnp.inf
    # Leave room above for sums, and as much as possible below for small values and weights.
    exponent = exponent_of(largest) - 64
    lower, upper = jax.tree.map(lambda bound: bound[0], (lower, upper))

    def before(y: Array) -> Array:
        return times_two_to(jnp.where(valid, sign * y, 0), -exponent)

    def after(level: Array) -> Array:
        # Clipping the unbounded solution is exact, as the bounds are the same for every entry.
        result = jnp.clip(sign * times_two_to(level, exponent), lower, upper)
        return jnp.where(valid, result, jnp.nan)

    return before, after, valid


def _in_one_pass(y: Array, weights: Array | None, *rest: Any) -> tuple[Array, Array]:
    """Fresh pages for an array between two passes would cost a CPU as much as the pooling."""
    before, after, valid = _in_range(largest_size_in_tiles(y), *rest)
    if weights is None and len(y) <= SHORT:
        return after(by_max_min(before(y))), valid
    return levels_between(before, after, y, weights), valid


@functools.partial(looped_on_cpu, serial=_in_one_pass)
def _least_squares(y: Array, weights: Array | None, *rest: Any) -> tuple[Array, Array]:
    before, after, valid = _in_range(largest_size(y), *rest)
    return after(pool(before(y), weights, None, None).level), valid
