"""Errors for concrete bad input. Each names the argument, the first bad row and the remedy."""

import difflib
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
from jax.typing import DTypeLike

from jaxshape._compile.tracing import Numbers, is_emulated, is_traced

MISSING = "missing, NaN or infinite"
_ON_TPU = (
    "On a TPU, float64 has only the range of float32. Rescale the data, or use another device."
)


def check_option(name: str, value: Any, allowed: Collection[str]) -> None:
    """Raise unless `value` is one of the allowed strings."""
    if isinstance(value, str) and value in allowed:
        return
    near = difflib.get_close_matches(str(value).lower(), allowed, n=1)
    raise ValueError(
        f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}."
        + (f" Did you mean {near[0]!r}?" if near else "")
    )


def check_count(name: str, value: Any, least: int) -> None:
    """Raise unless `value` is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python int, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")


def check_flag(name: str, value: Any) -> None:
    """Raise unless `value` is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False (and static under jit), not {value!r}.")


def check_level(level: Any) -> None:
    """Raise unless an interval's coverage is a number between 0 and 1."""
    if not isinstance(level, numbers.Real):
        raise TypeError(f"level must be a Python number (and static under jit), not {level!r}.")
    if not 0 < float(level) < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95, not {level}.")


def check_weights(weights: Numbers | None) -> None:
    """Raise unless concrete weights are finite, not negative, and not all zero on the last axis."""
    if weights is None or is_traced(weights):
        return
    values = np.asarray(weights)
    remedy = "Use finite weights >= 0; a row of weight zero is ignored."
    _refuse("weights", ~np.isfinite(values), MISSING, remedy)
    _refuse("weights", values < 0, "negative", remedy)
    empty = np.asarray(~values.any(axis=-1))
    if empty.any():
        where = f" in batch member {_first(empty)}" if empty.ndim else ""
        raise ValueError(f"weights are all zero{where}. Give at least one row a positive weight.")


def check_finite(name: str, values: Numbers, used: Any, dtype: DTypeLike) -> None:
    """Raise if concrete `values` are not finite in `dtype` wherever `used` (it broadcasts)."""
    if is_traced(values, used):
        return
    size = np.abs(np.asarray(values))
    if (size <= _largest(dtype)).all():
        return
    _refuse(
        name,
        ~np.isfinite(size) & np.asarray(used),
        MISSING,
        "Drop those rows, or give them weight zero.",
    )
    _refuse(
        name,
        (size > _largest(dtype)) & np.asarray(used),
        f"too large for {np.dtype(dtype)}",
        _ON_TPU
        if is_emulated(dtype)
        else "Rescale it, or call jax.config.update('jax_enable_x64', True).",
    )


def check_parameter(name: str, values: Numbers, dtype: DTypeLike) -> None:
    """Raise unless concrete values of L, or candidates for it, are finite in `dtype`."""
    if is_traced(values):
        return
    size = np.atleast_1d(np.abs(np.asarray(values)))
    # Asking for the device starts JAX's back end, which making a selector should not do.
    if not (size <= _largest(np.float32)).all():
        remedy = _ON_TPU if is_emulated(dtype) else "Use finite values."
        _refuse(name, ~(size <= _largest(dtype)), f"NaN or infinite in {np.dtype(dtype)}", remedy)


def holds_a_value(lower: Any, upper: Any) -> Any:
    """Whether bounds, concrete or traced, admit a finite value. None stands for no bound."""
    lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def _largest(dtype: DTypeLike) -> float:
    return float(np.finfo(np.float32 if is_emulated(dtype) else dtype).max)


def _first(bad: np.ndarray) -> int | tuple[int, ...]:
    index = tuple(int(i) for i in np.unravel_index(np.argmax(bad), bad.shape))
    return index[0] if len(index) == 1 else index


def describe_fault(name: str, bad: np.ndarray, fault: str) -> str:
    """How many values have the fault, and where the first is."""
    count = np.count_nonzero(bad)
    what = "1 value that is" if count == 1 else f"{count} values that are"
    where = "in row" if bad.ndim == 1 else "at index"
    return f"{name} has {what} {fault}, the first {where} {_first(bad)}"


def _refuse(name: str, bad: np.ndarray, fault: str, remedy: str) -> None:
    if bad.any():
        raise ValueError(f"{describe_fault(name, bad, fault)}. {remedy}")
