"""A user's statistic: how it is called, and how what it returns becomes named arrays."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxshape.inference._shape_test import ShapeTest
from jaxshape.montecarlo._scenario import Draw

# A statistic's label, and then its keys in any dicts.
Path = tuple[str, ...]
# This ends the path of a pair, which is an interval. No label or key is empty.
PAIR = ""
# The estimator has the same key, but no split of it has so many parts as to reach this one.
_STREAM = np.uint32(0xFFFF_FFFF)


def unmarked(key: Path) -> Path:
    """A record's key, without the mark of a pair."""
    return key[:-1] if key[2:] and key[-1] == PAIR else key


def evaluated(statistic: Callable[..., Any], fit: Any, drawn: Draw, truth: Any) -> Any:
    """It gets the true function, or a key, if it has such a parameter that nothing else fills."""
    signature = inspect.signature(statistic)
    filled = signature.bind_partial(fit, *drawn.data)
    filled.apply_defaults()
    wanted = signature.parameters.keys() - filled.arguments.keys()
    extras = {"truth": truth} if "truth" in wanted else {}
    if "key" in wanted:
        extras["key"] = jax.random.fold_in(drawn.key(), _STREAM)
    return statistic(fit, *drawn.data, **extras)


def flattened(value: Any, path: Path) -> Iterator[tuple[Path, Any]]:
    """Each part that is to be one array. None stands for nothing to record."""
    if isinstance(value, ShapeTest):
        value = {"p_value": value.p_value}
    if isinstance(value, Mapping):
        if PAIR in (names := [*map(str, value)]) or len(set(names)) < len(names):
            raise ValueError(f"Statistic {path[0]!r} must have distinct keys, none of them empty.")
        for name, part in zip(names, value.values(), strict=True):
            yield from flattened(part, (*path, name))
    elif value is not None:
        yield (*path, PAIR) if type(value) is tuple and len(value) == 2 else path, value


def leaves(tree: Mapping[str, Any], path: Path = ()) -> Iterator[tuple[Path, np.ndarray]]:
    for name, value in tree.items():
        if isinstance(value, dict):
            yield from leaves(value, (*path, name))
        else:
            yield (*path, name), value


def nested(arrays: Mapping[Path, np.ndarray]) -> dict[str, Any]:
    """The inverse of `leaves`."""
    tree: dict[str, Any] = {}
    for path, values in arrays.items():
        *outer, last = path
        place = tree
        for name in outer:
            place = place.setdefault(name, {})
        if not isinstance(place, dict) or last in place:
            raise ValueError(f"Statistic {path[0]!r} must return the same form every time.")
        place[last] = values
    return tree
