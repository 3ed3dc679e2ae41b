"""Result codes, which travel with a fit where an exception cannot."""

import enum
import functools

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Int

from jaxshape._compile.tracing import is_traced, working_dtype
from jaxshape._io.warning import warn


class ConvergenceWarning(RuntimeWarning):
    """A solver ran out of iterations or of precision, so its result is not exact.

    >>> issubclass(js.ConvergenceWarning, RuntimeWarning)
    True
    """


class Status(enum.IntEnum):
    """How a fit ended. `fit.status` is an integer array that compares with these.

    After `NOT_CONVERGED` a fit holds the solver's last iterate. After any later code it is NaN.

    >>> js.Status.BAD_WEIGHTS.message
    'A weight is negative, NaN or infinite, or all are zero. Use finite weights >= 0.'
    """

    OK = 0
    NOT_CONVERGED = 1
    OVERFLOW = 2
    BAD_L = 3
    TOO_FEW_ROWS = 4
    NOT_FINITE = 5
    BAD_WEIGHTS = 6
    OUT_OF_RANGE = 7
    NOT_RUN = 8
    WEAK_INSTRUMENTS = 9
    COARSE_INSTRUMENTS = 10

    @property
    def message(self) -> str:
        """The cause, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The fit succeeded.",
    Status.NOT_CONVERGED: (
        "The solver reached its iteration limit, or that of the float type's precision, so the "
        "result is approximate. Use float64 (jax_enable_x64), or raise the shape's iteration "
        "limit where it has one."
    ),
    Status.OVERFLOW: (
        "The result is beyond the range of the float type. Use a less extreme L, rescale x or y, "
        "or use float64 (jax_enable_x64)."
    ),
    Status.BAD_L: (
        "L or a candidate is NaN or infinite, or the bounds hold no value. Use finite values, "
        "bounds with lower <= upper, L >= 0 for Constrained or Categorical, and for a density "
        "L > 0."
    ),
    Status.TOO_FEW_ROWS: (
        "Too few rows have positive weight to train on some and hold others out. Add rows, "
        "change the split, ask for fewer blocks, or pass a known L=."
    ),
    Status.NOT_FINITE: (
        "x or y is NaN or infinite in a row of positive weight, or an instrument is. Drop those "
        "rows, or give them weight zero."
    ),
    Status.BAD_WEIGHTS: (
        "A weight is negative, NaN or infinite, or all are zero. Use finite weights >= 0."
    ),
    Status.OUT_OF_RANGE: (
        "y, or a parameter of the loss, is outside its range. Logistic takes y from 0 to 1, and "
        "Gamma y > 0. Poisson, NegativeBinomial and Tweedie take y >= 0 with a positive exposure. "
        "A level lies between 0 and 1, a power between 1 and 2, and a threshold or a theta above 0."
    ),
    Status.NOT_RUN: "The study stopped before this replication. Resume it with js.simulate.",
    Status.WEAK_INSTRUMENTS: (
        "The instruments are too weak: their first-stage F is below 10, so an estimate would be "
        "biased and its intervals wrong, and the fit is NaN. A curve needs stronger ones than "
        "js.Linear() does. Check that endogenous= is the column that they move."
    ),
    Status.COARSE_INSTRUMENTS: (
        "The instruments take too few values, apart from the other columns of x, so the fit is "
        "NaN. A line needs two values, and a curve four. Add instruments, or use js.Linear()."
    ),
}


_IN_FLOAT64 = {
    Status.NOT_CONVERGED: (
        "The solver reached its iteration limit, or that of float64's precision, so the result is "
        "approximate. Raise the shape's iteration limit where it has one, lower its order, or "
        "round x so that values which almost tie do tie."
    ),
    Status.OVERFLOW: (
        "The result is beyond the range of float64. Use a less extreme L, or rescale x or y."
    ),
}


def message_in(status: Status, dtype: DTypeLike) -> str:
    """The message for a result of this float type. Float64 is no remedy where it is in use."""
    return _IN_FLOAT64.get(status, status.message) if dtype == np.float64 else status.message


def flag(condition: ArrayLike, status: Status) -> Int[Array, "..."]:
    """`status` where `condition` holds, and `OK` elsewhere."""
    return jnp.where(condition, jnp.int32(status), jnp.int32(Status.OK))


def worst(*statuses: ArrayLike) -> Int[Array, ""]:
    """The code to report among many. Codes are ordered so that a cause outranks its effects."""
    return functools.reduce(jnp.maximum, (jnp.max(jnp.asarray(s, jnp.int32)) for s in statuses))


def failed(status: Array | np.ndarray) -> Array | np.ndarray:
    """Whether a result is void, and not merely approximate."""
    return status > int(Status.NOT_CONVERGED)


def report(status: Array | np.ndarray, dtype: DTypeLike | None = None) -> None:
    """Raise or warn, on behalf of the public function that calls this, unless under a trace."""
    if is_traced(status):
        return
    code = Status(np.max(np.asarray(status), initial=0))
    if code is Status.OK:
        return
    message = message_in(code, working_dtype() if dtype is None else dtype)
    if code is Status.NOT_CONVERGED:
        warn(message, ConvergenceWarning)
    elif code in (Status.WEAK_INSTRUMENTS, Status.COARSE_INSTRUMENTS):
        # That is a finding and no bad input, and the printout has its evidence.
        warn(message)
    else:
        raise ValueError(message)
