"""The base of selectors and losses: frozen dataclasses, some of whose fields may be arrays."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxshape._compile.tracing import Numbers, is_traced


class Settings:
    """A pytree whose fields are static, except those that are named in `_arrays`."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    # The fields that are pytree leaves, so that new values need no new compilation. They hash by
    # value, for users who pass the object to `jit` as a static argument.
    _arrays: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        jax.tree_util.register_pytree_node_class(cls)

    def tree_flatten(self) -> tuple[list[Any], tuple[tuple[str, Any], ...]]:
        # A field of arrays may hold a column's name instead, and that is static too.
        items = sorted(vars(self).items())
        static = {k: v for k, v in items if k not in self._arrays or isinstance(v, str)}
        arrays = [None if name in static else getattr(self, name) for name in self._arrays]
        return arrays, tuple(static.items())

    @classmethod
    def tree_unflatten(cls, static: tuple[tuple[str, Any], ...], arrays: list[Any]) -> Self:
        # JAX rebuilds pytrees around placeholders, which must not meet the input checks.
        settings = object.__new__(cls)
        vars(settings).update(zip(cls._arrays, arrays, strict=True), **dict(static))
        return settings

    def _identity(self) -> tuple[Any, ...]:
        arrays, static = self.tree_flatten()
        values = (a.tobytes() if isinstance(a, np.ndarray) else id(a) for a in arrays)
        return type(self), static, *values

    def __hash__(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Settings) and self._identity() == other._identity()

    def __repr__(self) -> str:
        fields = dataclasses.fields(self) if hasattr(self, "__dataclass_fields__") else ()
        values = {field.name: getattr(self, field.name) for field in fields}
        with np.printoptions(threshold=6, edgeitems=2):
            given = ", ".join(f"{name}={v}" for name, v in values.items() if v is not None)
        return f"{type(self).__name__}({given})"


def frozen(values: Numbers) -> Numbers:
    """Traced values as they are; concrete ones as a read-only float64 copy."""
    if is_traced(values):
        return values
    copy = np.array(values, np.float64)
    copy.flags.writeable = False
    return copy
