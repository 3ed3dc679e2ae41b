"""Many responses over one x: a matrix or a frame with a column for each."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxshape._compile.tracing import Numbers, is_traced
from jaxshape._io.checks import MISSING, check_weights, describe_fault
from jaxshape._io.frames import collected, wrapped
from jaxshape._io.reading import named_columns, read_numbers
from jaxshape.inputs._data import Data


class Responses(NamedTuple):
    values: Numbers  # of shape (n, m)
    names: tuple[str, ...] | None
    weights: Numbers | None  # of that shape too, if they differ by response

    @classmethod
    def of(cls, y: Any, weights: Any) -> Self | None:
        """None, if y is one response."""
        y = collected(y)
        if _width(y) < 2:
            return None
        names, values = named_columns("y", wrapped(y)), read_numbers("y", y)
        own = read_numbers("weights", weights) if _width(weights) > 1 else None
        if own is not None and own.shape != values.shape:
            raise ValueError(
                f"y has shape {values.shape} but weights has shape {own.shape}. Give one weight "
                "for each row, or one for each entry of y."
            )
        if own is not None and not is_traced(own):
            check_weights(np.ravel(own))
        values, own = jax.tree.map(lambda a: a if is_traced(a) else np.asarray(a), (values, own))
        return cls(values, None if names is None else tuple(map(str, names)), own)

    @property
    def typical(self) -> Numbers:
        """A finite y to read x beside."""
        arrays: Any = jnp if is_traced(self.values) else np
        return arrays.where(arrays.isfinite(self.values[:, 0]), self.values[:, 0], 0)

    def label(self, place: int) -> str:
        return f"y[:, {place}]" if self.names is None else f"y[{self.names[place]!r}]"

    def check(self, data: Data, missing: str) -> None:
        """Raise if a response is a column of x too, or has a missing value that may not go."""
        if both := [name for name in data.columns.names if name in (self.names or ())]:
            raise ValueError(f"{both[0]!r} is a column of both x and y. Drop it from one of them.")
        used = data.used()
        if missing == "drop" or used is None or is_traced(self.values, self.weights):
            return
        for place, y in enumerate(self.values.T):
            bad = used & ~np.isfinite(y) & (self.weights is None or self.weights[:, place] > 0)
            if bad.any():
                raise ValueError(
                    f"{describe_fault(self.label(place), bad, MISSING)}. Drop such rows for each "
                    "response apart, as missing='drop' does."
                )


def for_one(data: Data, y: Numbers, weights: Numbers | None, missing: str) -> Data:
    """The rows of one response. If it has no value at all they stay, so that its fit says so."""
    arrays: Any = jnp if is_traced(data.weights, y, weights) else np
    if data.weights is not None:
        weights = data.weights if weights is None else data.weights * weights
    if missing == "drop":
        given = arrays.ones(len(y)) if weights is None else weights
        kept = arrays.where(arrays.isfinite(y), given, 0)
        weights = arrays.where(kept.any(), kept, given)
    return data._replace(y=y, weights=weights)


def _width(value: Any) -> int:
    if isinstance(value, list | tuple):
        return len(value[0]) if value and np.ndim(value[0]) == 1 else 1
    if getattr(value, "ndim", None) == 2:
        return value.shape[1]
    columns = named_columns("y", wrapped(value))
    return 1 if columns is None else len(columns)
