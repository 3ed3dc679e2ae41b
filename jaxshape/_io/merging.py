"""Where float32 cannot tell apart values of x that the user's float64 can."""

import numpy as np

from jaxshape._io.warning import warn

# Chance merges a few neighbours in any long column, which is harmless. These do harm: a merged
# group that holds this share of the distinct values, or one that hides so many times the largest
# step of y between the neighbours that stay apart.
_SHARE, _STEPS = 0.01, 2


def floats_could_merge(labels: np.ndarray) -> bool:
    """Whether float32 could confuse two of these numbers, or one of them with the next integer."""
    distinct = np.unique(labels[np.isfinite(labels)])
    if np.abs(distinct).max(initial=0) >= 2**24:
        return True
    return len(np.unique(distinct.astype(np.float32))) < len(distinct)


def warn_if_merged(name: str, x: np.ndarray, y: np.ndarray | None) -> None:
    """`x` is one column of finite numbers, which will be fitted in float32, as in `Unit`."""
    if x.dtype != np.float64 or len(x) < 2:
        return
    order = np.argsort(x)
    x = x[order]
    low, high = x[0], x[-1]
    origin = np.float32(low) if high - low <= min(abs(low), abs(high)) else np.float32(0)
    seen = (x - origin).astype(np.float32)
    distinct, apart = np.diff(x) > 0, np.diff(seen) > 0
    merged = distinct & ~apart
    if not merged.any():
        return
    groups = np.cumsum(apart)[merged]
    harmful = np.bincount(groups).max() >= _SHARE * distinct.sum()
    if y is not None:
        steps = np.abs(np.diff(y[order]))
        harmful |= steps[merged].max() > _STEPS * steps.max(where=~merged, initial=0)
    if harmful:
        warn(
            f"{name} has distinct values that float32 cannot tell apart, such as "
            f"{float(x[:-1][merged][0])!r} and {float(x[1:][merged][0])!r}, so they were merged. "
            "Use float64, with jax.config.update('jax_enable_x64', True), or transform it so that "
            "they lie further apart."
        )
