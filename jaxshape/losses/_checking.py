"""A user's loss and responses, checked, with any exposure moved into the weights."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxshape._base.derivatives import refusing_derivatives
from jaxshape._compile.promotion import with_standard_promotion
from jaxshape._compile.tracing import Numbers, is_traced
from jaxshape._io.checks import describe_fault
from jaxshape.losses._gamma import Gamma
from jaxshape.losses._log_linked import LogLinked
from jaxshape.losses._logistic import Logistic
from jaxshape.losses._loss import Loss
from jaxshape.losses._negative_binomial import NegativeBinomial
from jaxshape.losses._poisson import Poisson
from jaxshape.losses._tweedie import Tweedie

_REMEDIES = {
    Logistic: "Use 0 and 1 or booleans. For successes out of trials, fit their ratio, with the "
    "trials as weights",
    Poisson: "Use counts",
    NegativeBinomial: "Use counts",
    Gamma: "For amounts that may be zero, use js.Tweedie(). Otherwise drop those rows",
    Tweedie: "Drop refunds and other negative amounts, or net them against their claims",
}


def check_is_loss(loss: Any) -> None:
    if not isinstance(loss, Loss):
        shown = (
            f"the class itself: write {loss.__name__}()" if isinstance(loss, type) else repr(loss)
        )
        raise TypeError(f"loss must be a js.Loss, such as js.Quantile(0.9), not {shown}.")
    try:
        hash(loss)
    except TypeError:
        raise TypeError(
            f"loss {loss!r} is not hashable. Make it a dataclass with frozen=True, and hold "
            "tuples in place of lists or arrays."
        ) from None


def check_domain(loss: Loss, y: Numbers, weights: Numbers | None) -> None:
    """Raise if a concrete y of positive weight is one that the loss does not accept."""
    low, high = loss.domain
    # With nothing to refuse, y can stay on its device.
    if is_traced(y, weights) or (low, high) == (-np.inf, np.inf):
        return
    y = np.asarray(y)
    bad = loss._refuses(y) & (True if weights is None else np.asarray(weights) > 0)
    if bad.any():
        fault = f"below {low:g}" if high == np.inf else f"outside [{low:g}, {high:g}]"
        fault = fault if loss._takes_ends else f"{low:g} or less"
        remedy = _REMEDIES.get(type(loss), "Drop those rows")
        raise ValueError(
            f"{describe_fault('y', bad, fault)}, which {type(loss).__name__} does not accept. "
            f"{remedy}, or use another loss."
        )


@with_standard_promotion
def as_rates(
    loss: Loss, y: Numbers, weights: Numbers | None, *, drop: bool = False
) -> tuple[Loss, Numbers, Numbers | None]:
    """A count with an exposure is a rate, with the exposure in its weight.

    With `drop`, a row whose exposure is missing gets weight zero. The loss that is returned has no
    exposure, unless its variance depends on that.
    """
    if not isinstance(loss, LogLinked) or loss.exposure is None:
        return loss, y, weights
    if isinstance(loss.exposure, str):
        raise TypeError(f"exposure names {loss.exposure!r}, but there is no frame. Pass numbers.")
    if loss.exposure.shape not in ((), y.shape[-1:], y.shape):
        raise ValueError(
            f"y has shape {y.shape} but exposure has shape {loss.exposure.shape}. Give one "
            "exposure for each row, or one for them all. To have it follow the rows through "
            "cross-validation, make it a column of x and give its name."
        )
    arrays: Any = jnp if is_traced(loss, y, weights) else np
    y, exposure, weights = arrays.broadcast_arrays(
        *(arrays.asarray(a, float) for a in (y, loss.exposure, 1 if weights is None else weights))
    )
    idle = (weights == 0) | ((exposure == 0) & (y == 0)) | (drop & arrays.isnan(exposure))
    bad = ~idle & ~((exposure > 0) & (exposure < np.inf))
    if arrays is np and (bad.any() or idle.all()):
        fault = describe_fault("exposure", bad | idle.all(), "missing, infinite or not positive")
        raise ValueError(f"{fault}. Drop those rows. Zero is allowed only where y is zero.")
    exposure = arrays.where(idle | bad, 1, exposure)
    loss = loss._holding(exposure=exposure if isinstance(loss, NegativeBinomial) else None)
    # Under a trace, a negative rate reports the bad exposure.
    return loss, arrays.where(bad, -1, y / exposure), arrays.where(idle, 0, weights * exposure)


_undifferentiated = refusing_derivatives(
    TypeError,
    "Only a fit under js.Squared() can be differentiated in its data or L. Put "
    "jax.lax.stop_gradient around them. Any fit can be differentiated in its new points.",
)


def undifferentiated(arrays: Any) -> Any:
    """The same arrays. A derivative through them raises, where it would silently be zero."""
    return _undifferentiated(arrays)
