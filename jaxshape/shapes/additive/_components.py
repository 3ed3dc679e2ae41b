"""The shapes that a user names for the terms of a sum: one for all, a list, or a dict."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jaxshape.shapes._bivariate import Bivariate
from jaxshape.shapes._coordinate_monotone import CoordinateMonotone
from jaxshape.shapes._free import Free, as_term
from jaxshape.shapes._monotone import Monotone
from jaxshape.shapes._multi_convex import MultiConvex
from jaxshape.shapes._paired import Paired
from jaxshape.shapes.additive._checking import check_one_column
from jaxshape.shapes.protocols._shape import Shape
from jaxshape.shapes.protocols._vector_L import entries_of


@dataclasses.dataclass(frozen=True, repr=False)
class ByName(Mapping[Any, Any]):
    """A dict that can be hashed, and so be static under `jit`. A value is a shape or a tuple."""

    pairs: tuple[tuple[Any, Any], ...]

    def __getitem__(self, name: Any) -> Any:
        return dict(self.pairs)[name]

    def __iter__(self) -> Iterator[Any]:
        return (name for name, _ in self.pairs)

    def __len__(self) -> int:
        return len(self.pairs)

    def __repr__(self) -> str:
        return repr(dict(self.pairs))


Components = Shape | Sequence[Shape] | Mapping[Any, Any] | None


def each_component(components: Components, count: int) -> tuple[Shape, ...]:
    """The shapes that were listed, or else `count` of the one that was given or of the default."""
    if isinstance(components, Sequence):
        return tuple(components)
    if isinstance(components, Mapping):
        # `fit` has replaced names by a list. Without a table, only positions can be matched.
        return tuple(components.get(j, Monotone()) for j in range(count))
    return (components or Monotone(),) * count


def named_terms(components: Components) -> list[tuple[Any, Shape]]:
    """Each shape with its key, which is None for one that was given for all the columns."""
    if isinstance(components, Sequence):
        return list(enumerate(components))
    if not isinstance(components, Mapping):
        return [] if components is None else [(None, components)]
    each = ((key, own if isinstance(own, tuple) else (own,)) for key, own in components.items())
    return [(key, shape) for key, shapes in each for shape in shapes]


def read_components(name: str, value: Any) -> Shape | tuple[Shape, ...] | ByName | None:
    """None, a term, or a tuple or mapping of terms; or else an error."""
    if isinstance(value, Mapping):
        named = ((key, own) for key, own in value.items() if own is not None)
        return ByName(tuple((key, _for_key(f"{name}[{key!r}]", key, own)) for key, own in named))
    if isinstance(value, list | tuple):
        return tuple(_term(f"{name}[{j}]", shape) for j, shape in enumerate(value))
    return None if value is None else _term(name, value)


def _for_key(label: str, key: Any, value: Any) -> Shape | tuple[Shape, ...]:
    if isinstance(value, list | tuple):
        shapes = tuple(_term(f"{label}[{j}]", shape) for j, shape in enumerate(value))
        if not 0 < len(set(shapes)) == len(shapes):
            raise ValueError(f"{label} must list different shapes, such as a trend and a season.")
        return shapes
    is_free = as_term(value) == Free()
    if not isinstance(key, tuple) or not (is_free or isinstance(value, _SURFACES)):
        return _term(label, value)
    if len(key) != 2 or key[0] == key[1]:
        raise ValueError(f"{label} is a surface, which takes two different columns in a sum.")
    if isinstance(value, Bivariate):
        return value
    entries_of(value, 2)  # It raises if its settings are for another number of columns.
    return Bivariate(None if is_free else value)


_SURFACES = CoordinateMonotone, MultiConvex, Bivariate


def _term(label: str, shape: Any) -> Shape:
    shape = as_term(shape)
    if not isinstance(shape, Paired):
        check_one_column(label, shape)
    return shape
