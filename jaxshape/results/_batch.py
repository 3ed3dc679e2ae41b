"""What makes a batch of results index as an array does."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np

from jaxshape._compile.tracing import is_traced
from jaxshape.inputs._columns import Columns


class Batch:
    """A pytree whose arrays all begin with the axes of its `status`."""

    status: Any

    @property
    def _responses(self) -> tuple[str, ...] | None:
        """The names of the members, if they are the responses of a frame."""
        fit: Any = getattr(self, "fit", self)
        names = fit._columns.responses
        return names if names and self.status.shape == (len(names),) else None

    def __len__(self) -> int:
        if not self.status.ndim:
            raise TypeError(f"This {type(self).__name__} is not a batch, so it has no length.")
        return self.status.shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Self]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Self:
        """Members, by any index that `status` would take, or by their responses' names."""
        len(self)
        index, names = _places(index, self._responses), self._responses
        arrays: Any = jax.numpy if is_traced(index) else np
        # NumPy checks the index, which JAX would clip.
        flat = arrays.arange(self.status.size).reshape(self.status.shape)[index]
        places = arrays.unravel_index(flat, self.status.shape)

        def taken(leaf: Any) -> Any:
            if is_traced(leaf, flat) or len(leaf.sharding.device_set) > 1:
                return leaf[places]
            # On the host, a new index compiles nothing.
            return jax.device_put(np.asarray(leaf)[places])

        kept = None if names is None or is_traced(flat) else np.array(names, object)[flat]
        return named(jax.tree.map(taken, self), kept)


def _places(index: Any, names: tuple[str, ...] | None) -> Any:
    if isinstance(index, str):
        if names is None:
            raise KeyError(f"{index!r}: this batch has no names, so index it by position.")
        if index not in names:
            raise KeyError(f"{index!r} is not among the responses, such as {list(names[:5])}.")
        return names.index(index)
    is_names = isinstance(index, list) and any(isinstance(item, str) for item in index)
    return [_places(item, names) for item in index] if is_names else index


def named(result: Any, names: Any) -> Any:
    """A fit or an inference, with the name of its response, or with one for each member."""
    if hasattr(result, "fit"):
        return dataclasses.replace(result, fit=named(result.fit, names))
    columns: Columns = result._columns._replace(responses=None)
    if isinstance(names, str):
        columns = columns._replace(response=names)
    elif np.ndim(names) == 1:
        columns = columns._replace(responses=tuple(names))
    return dataclasses.replace(result, _columns=columns)
