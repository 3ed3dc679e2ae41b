"""Pointwise confidence intervals in one call."""

import math
from typing import Any

from jaxtyping import Array, Float

from jaxshape._compile.placement import on_host_if_small
from jaxshape._io.checks import check_level
from jaxshape.inference._hulc import hulc_interval
from jaxshape.inference._infer import DRAWS, MOST_DRAWS, infer_call
from jaxshape.inference._plan import Plan, is_sum
from jaxshape.inputs._call import Call
from jaxshape.inputs._data import Data
from jaxshape.inputs._request import Options
from jaxshape.losses._loss import Loss
from jaxshape.losses._squared import Squared
from jaxshape.selection._mean import Mean
from jaxshape.selection._selector import Selector
from jaxshape.shapes.additive._additive import has_pairs
from jaxshape.shapes.protocols._shape import Shape

# A high level gets enough draws that this many fall outside the interval.
_OUTSIDE = 10


@on_host_if_small
def confidence_interval(
    x: Any,
    y: Any,
    at: Any,
    shape: Shape | None = None,
    *,
    level: float = 0.95,
    loss: Loss = Squared(),
    weights: Any = None,
    clusters: Any = None,
    L: Any = None,
    select: Selector = Mean(),
    key: Any = None,
    missing: str = "raise",
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Pointwise intervals for the regression function: `js.infer(x, y, ...).interval(at, level)`.

    `infer` takes no surface, and no table that is past its limit on size or has fewer rows than
    coefficients. For those, under squared error, the interval is the range of the fits to a few
    disjoint batches of the rows. That keeps its level where the function is smooth, but not at
    kinks, jumps or edges.

    Args:
        at: The points, as in `predict`.
        level: The coverage to aim for. It is static under `jit`.

    The other arguments are as in `fit`.

    Returns:
        `(lower, upper)`. Under a transformation, bad input makes both NaN.

    >>> x = np.linspace(0, 1, 100)
    >>> y = x + np.random.default_rng(0).normal(0, 0.1, 100)
    >>> lower, upper = js.confidence_interval(x, y, 0.5, js.Linear())
    >>> bool(0.45 < lower < 0.5 < upper < 0.55)
    True
    """
    check_level(level)
    options = Options(L, select, key=key)
    call = Call.of(
        x, y, shape, options, loss=loss, weights=weights, clusters=clusters, missing=missing
    )
    is_plain = type(loss) is Squared and clusters is None and call.responses is None
    if is_plain and not _suits_infer(call.data, call.shape):
        return hulc_interval(call.data, at, call.shape, level, L, select, key)
    draws = min(max(DRAWS, 2 * math.ceil(_OUTSIDE / 2 / (1 - level) - 1e-6)), MOST_DRAWS)
    return infer_call(call, draws).interval(at, level)


def _suits_infer(data: Data, shape: Shape) -> bool:
    if not is_sum(shape):
        return False
    if has_pairs(shape):
        return True
    plan, used = Plan.of(data, shape), data.used()
    rows = len(data.y) if used is None else used.sum()
    return rows >= plan.least_rows and not plan.is_too_large(len(data.y))
