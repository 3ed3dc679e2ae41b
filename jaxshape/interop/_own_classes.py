"""A user's own shape, loss or curve in a file, which holds its attributes and none of its code."""

import dataclasses
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from jaxshape.losses._loss import Loss
from jaxshape.shapes.protocols._shape import Shape


class OwnClassError(ValueError):
    """The file is whole, but needs a class that was not given."""


def _is_record(cls: Any) -> bool:
    is_named_tuple = isinstance(cls, type) and issubclass(cls, tuple) and hasattr(cls, "_fields")
    return is_named_tuple or (isinstance(cls, type) and dataclasses.is_dataclass(cls))


def attributes_of(value: Any) -> dict[str, Any]:
    if not (isinstance(value, Shape | Loss) or _is_record(type(value))):
        raise TypeError(
            f"A {type(value).__name__} cannot be saved. A shape or loss of your own may hold "
            "numbers, text, arrays, tuples, lists, dicts by text, NamedTuples and dataclasses. For "
            "anything else, such as a function, use pickle."
        )
    if isinstance(value, tuple):
        return value._asdict()  # type: ignore[attr-defined]
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    return {field.name: getattr(value, field.name) for field in fields} | getattr(
        value, "__dict__", {}
    )


def read_classes(classes: Any) -> list[type]:
    each = list(classes) if isinstance(classes, Iterable) else [classes]
    if not all(isinstance(cls, type) for cls in each):
        raise TypeError(f"classes must be classes, as in classes=[MyShape], not {classes!r}.")
    return each


def rebuilt(name: str, attributes: dict[str, Any], classes: Sequence[type]) -> Any:
    """No `__init__` is run, since the attributes are already what it made of its arguments."""
    beside = (
        own
        for cls in classes
        for own in getattr(sys.modules.get(cls.__module__), "__dict__", {}).values()
        if _is_record(own) and own.__module__ == cls.__module__
    )
    short = name.rpartition(".")[2]
    named = [cls for cls in (*classes, *beside) if cls.__name__ == short]
    if not named:
        raise OwnClassError(
            f"The file holds a {short}, which is not jaxshape's. Give its class, as in "
            f"js.load(path, classes=[{short}])."
        )
    cls: Any = next((own for own in named if own.__qualname__ == name), named[0])
    is_dataclass = dataclasses.is_dataclass(cls)
    fields = (
        [f.name for f in dataclasses.fields(cls)] if is_dataclass else getattr(cls, "_fields", ())
    )
    lacks = [
        own for own in fields if own not in attributes and not (is_dataclass and hasattr(cls, own))
    ]
    if lacks or (issubclass(cls, tuple) and len(attributes) > len(fields)):
        raise OwnClassError(
            f"The file's {short} has {[*attributes]}, but the class has {[*fields]}."
        )
    if issubclass(cls, tuple):
        return cls(**attributes)
    value = object.__new__(cls)
    for key, item in attributes.items():
        object.__setattr__(value, key, item)
    return value
