"""A loss that is bound to one data set, with what keeps its fits and its scores finite.

**Separation.** Where every y is 0, the best log odds or log rate is minus infinity. Such a fit is
held at *limits*: half an event, spread over all of the weight. An event is one count or success, or
else the smallest that the data hold, if that is less or if y is an amount.

**Outliers.** A response of 1e12 would drown the differences between candidates in rounding. Under
a loss with linear tails, its cost beyond a distant fence is the same for every candidate, so a
score leaves that part out.
"""

import dataclasses
import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxshape._base.floats import from_limits
from jaxshape._base.scans import maxima
from jaxshape._base.sums import total
from jaxshape.losses._loss import Likelihood, LinearTails, Loss
from jaxshape.losses._order_statistics import REMOTE, centre_and_spread

# The first guess holds the responses within so many spreads of their median.
_MILD = 8
_MOST_DOUBLINGS = 64
_OUTWARD = np.array([-1, 1], np.int32)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Objective(Loss):
    """Its `value` scores a fit. A solver minimises the plain `loss`. Each pair is (low, high)."""

    loss: Loss
    mild: Float[Array, " 2"]  # on the scale of y: the range of the first guess
    limits: Float[Array, " 2"]  # on the predictor's scale, as the rest are; infinite if none
    bracket: Float[Array, " 2"]  # holds each row's own best predictor, or else reaches the limit
    centre: Float[Array, ""]
    spread: Float[Array, ""]
    dispersions: Float[Array, " 2"]  # as in `Likelihood`; zero and infinity for any other loss

    _arrays: ClassVar[tuple[str, ...]] = (
        "loss",
        "mild",
        "limits",
        "bracket",
        "centre",
        "spread",
        "dispersions",
    )

    @classmethod
    def of(cls, loss: Loss, y: Float[Array, " n"], weights: Array, mass: Any = 0) -> Self:
        """`mass` is the sum of the weights before any scaling: the trials, or the exposure."""
        ends = [_near_end(loss, side, y, weights, mass) for side in (0, 1)]
        mild, limits = (jnp.stack(pair) for pair in zip(*ends, strict=True))
        linked = loss.link(jnp.clip(y, *mild))
        centre, spread = centre_and_spread(linked, weights)
        bracket = _bracket(loss, y, weights > 0, linked, limits, spread)
        if isinstance(loss, LinearTails):
            mild = centre + _MILD * spread * _OUTWARD
        dispersions: Any = 0, math.inf
        if isinstance(loss, Likelihood):
            dispersions = loss._dispersions(y, weights, total(weights) / mass)
        return cls(loss, mild, limits, bracket, centre, spread, jnp.asarray(dispersions, y.dtype))

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.loss.name

    @property
    def degree(self) -> int | None:  # type: ignore[override]
        return self.loss.degree

    @property
    def is_limited(self) -> bool:
        return any(map(math.isfinite, self.loss.domain))

    def refined(self, y: Array, weights: Array, predictor: Array, leverage: Array) -> Self:
        """With any parameter that is estimated from a fit. `leverage` is coefficients over rows."""
        return self

    def in_order(self, rows: Array) -> Self:
        """For the same rows, once they have been moved."""
        return self

    def guess(self, y: Array) -> Array:
        """A moderate predictor for each row, from its own response."""
        return self.loss.link(jnp.clip(y, *self.mild))

    def within_reach(self, y: Array) -> Array:
        """The responses on the predictor's scale, held at the limits and the fences."""
        linked = jnp.clip(self.loss.link(y), *self.limits)
        return self._fenced(linked) if isinstance(self.loss, LinearTails) else linked

    def value(self, y: Array, predictor: Array) -> Array:
        if not isinstance(self.loss, LinearTails):
            values = self.loss.value(y, jnp.clip(predictor, *self.limits))
            return jnp.minimum(values, from_limits(values.dtype, lambda limits: limits.max**0.75))
        # Past both the fence and the prediction, moving y changes the two losses alike.
        fence, elbow = self._fenced(y), self.loss._elbow
        y = jnp.clip(
            y, jnp.minimum(fence, predictor) - elbow, jnp.maximum(fence, predictor) + elbow
        )
        return self.loss.value(y, predictor) - self.loss.value(y, fence)

    def left_out(self, y: Float[Array, " n"], weights: Float[Array, " n"]) -> Float[Array, ""]:
        """The mean of what `value` leaves out of the loss."""
        if not isinstance(self.loss, LinearTails):
            return jnp.zeros((), y.dtype)
        return total(weights * self.loss.value(y, self._fenced(y))) / total(weights)

    def _fenced(self, y: Array) -> Array:
        return jnp.clip(y, *(self.centre + REMOTE * self.spread * _OUTWARD))


def _near_end(loss: Loss, side: int, y: Array, weights: Array, mass: Any) -> tuple[Array, Array]:
    """At one end of the domain: the first guess's most extreme y, and the predictor's limit."""
    end, inward = loss.domain[side], 1 - 2 * side
    none = jnp.asarray(-inward * math.inf, y.dtype)
    if not math.isfinite(end):
        return none, none
    distance, used = inward * (y - end), weights > 0
    inside = used & (distance > 0)
    distance = jnp.where(inside.any(), jnp.where(inside, distance, jnp.inf), 1)
    least, lightest = maxima(
        *(jnp.where(used, -a, -jnp.inf) for a in (distance, weights * distance))
    )
    event = -lightest / total(weights)
    if getattr(loss, "_counts", True):
        event = jnp.minimum(event, 1 / jnp.asarray(mass, y.dtype))
    resolution = from_limits(
        y.dtype, lambda limits: max(4 * limits.eps * abs(end), limits.tiny**0.5)
    )
    floor = jnp.clip(event / 2, resolution, np.ptp(loss.domain).item() / 4)
    mild = end + inward * jnp.maximum(jnp.where(inside.any(), -least / 4, 0), floor)
    limit = loss.link(end + inward * floor)
    return mild, jnp.where(jnp.isfinite(loss.link(jnp.asarray(end, y.dtype))), none, limit)


def _bracket(
    loss: Loss, y: Array, used: Array, linked: Array, limits: Array, spread: Array
) -> Float[Array, " 2"]:
    """The range of the linked responses, widened until every row's loss rises beyond it."""
    outward = _OUTWARD.astype(y.dtype)
    ends = outward * jnp.stack(maxima(*(jnp.where(used, a, -jnp.inf) for a in (-linked, linked))))
    if isinstance(loss, LinearTails):
        return ends
    ends = jnp.where(jnp.isfinite(limits), limits, ends + outward * spread)

    def too_near(ends: Array) -> Array:
        slopes = loss.derivatives(*jnp.broadcast_arrays(y[None], ends[:, None]))[0]
        return jnp.any(used[None] & (outward[:, None] * slopes < 0), axis=1) & jnp.isinf(limits)

    def widen(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, ends, short = state
        ends += jnp.where(short, outward * (ends[1] - ends[0]), 0)
        return count + 1, ends, too_near(ends)

    start = jnp.int32(0), ends, too_near(ends)
    return lax.while_loop(lambda s: s[2].any() & (s[0] < _MOST_DOUBLINGS), widen, start)[1]
