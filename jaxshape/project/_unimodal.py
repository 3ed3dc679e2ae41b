"""The projection on sequences that rise and then fall."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxshape._base.floats import largest_size
from jaxshape._base.scans import cumsum, indices, positions, take
from jaxshape._base.units import Unit, Wide, cast_weights, standard_weights
from jaxshape._compile.placement import on_host_if_small
from jaxshape._compile.tracing import Numbers, is_traced
from jaxshape._io.checks import check_finite, check_weights
from jaxshape._solvers.isotonic.unimodal import unimodal_values
from jaxshape.project._batching import (
    check_aligned,
    over_batch,
    read_rows,
    result_dtype,
    with_padding,
)


@on_host_if_small
def unimodal(y: Any, weights: Any = None) -> Float[Array, "*batch n"]:
    """The sequence nearest to `y` that rises and then falls, along the last axis.

    Either part may be empty. Of several sequences that are equally near, the result is the one that
    stops rising first. It differentiates in `y` and `weights`. For a valley, negate `y` and the
    result. The arguments and bad input are as in `isotonic`.

    >>> js.project.unimodal([1.0, 3.0, 2.0, 6.0, 0.0, 1.0]).tolist()
    [1.0, 2.5, 2.5, 6.0, 0.5, 0.5]
    """
    y = read_rows("y", y)
    weights = None if weights is None else read_rows("weights", weights)
    check_aligned(y=y, weights=weights)
    dtype = result_dtype(y)

    def run(weights: Numbers | None, y: Numbers) -> tuple[Array, Array]:
        with np.errstate(over="ignore"):
            return _project(y.astype(dtype), cast_weights(weights, dtype))

    result, valid = with_padding(run, weights, y)
    if is_traced(valid) or not valid:
        check_weights(weights)
        check_finite("y", y, True if weights is None else weights > 0, dtype)
    return result


@jax.jit
def _project(y: Array, weights: Array | None) -> tuple[Array, Bool[Array, ""]]:
    result, valid = over_batch(_project_row, y, weights)
    return result, valid.all()


def _project_row(y: Array, given: Array | None) -> tuple[Array, Array]:
    weights, valid = standard_weights(jnp.ones_like(y) if given is None else given)
    used = weights > 0
    valid &= largest_size(jnp.where(used, y, 0)) < jnp.inf
    kept = Wide(jnp.where(used & valid, y, 0), None)
    unit, (rows, count) = Unit.of(kept, used), positions(used)
    y, weights = take((unit.standardise(kept), weights), rows)
    weights = jnp.where(indices(len(y)) < count, weights, 0)
    values = unimodal_values(y, weights, count, jnp.array([-jnp.inf, jnp.inf], y.dtype))
    return jnp.where(valid, unit.restore(take(values, cumsum(used) - 1)), jnp.nan), valid
