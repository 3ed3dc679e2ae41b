"""A description of a scenario or an estimator that is the same in every process and release.

It names the difference when a checkpoint is resumed under other settings. It covers values, and
the terms that code is written with; other changes are caught by replaying a replication.
"""

import contextlib
import dataclasses
import dis
import functools
import hashlib
import numbers
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_DEEPEST = 12
_LIBRARIES = ("jax", "jaxshape", "numpy", "scipy", "sklearn")


def describe(value: Any, path: str, depth: int = 0) -> Iterator[tuple[str, str]]:
    """Pairs of a path, such as `scenario.noise.scale`, and the text of what lies there."""
    text, parts = _split(value)
    yield path, text
    for name, part in parts if depth < _DEEPEST else ():
        yield from describe(part, f"{path}.{name}", depth + 1)


def _split(value: Any) -> tuple[str, list[tuple[Any, Any]]]:
    if value is None or isinstance(value, bool | str):
        return repr(value), []
    if isinstance(value, numbers.Real):
        return repr(float(value)), []
    if isinstance(value, np.ndarray | jax.Array):
        return _array_text(value), []
    if isinstance(value, functools.partial):
        text, parts = _split(value.func)
        return text, [*parts, *enumerate(value.args), *sorted(value.keywords.items())]
    if isinstance(value, list | tuple):
        return f"{len(value)} items", list(enumerate(value))
    if isinstance(value, dict):
        return f"{len(value)} items", list(value.items())
    if isinstance(value, types.ModuleType | type):
        return value.__name__, []
    name = type(value).__name__.lstrip("_")
    if dataclasses.is_dataclass(value):
        # Defaults are left out, so that an option added later does not make a difference.
        fields = [(f, getattr(value, f.name)) for f in dataclasses.fields(value) if f.init]
        return name, [(f.name, v) for f, v in fields if not _is_default(v, f.default)]
    if hasattr(value, "get_params"):
        return name, sorted(value.get_params(deep=False).items())
    module = str(getattr(value, "__module__", "")).partition(".")[0]
    if callable(value) and module in _LIBRARIES and hasattr(value, "__name__"):
        return value.__name__, []
    function = getattr(value, "__wrapped__", value)
    if isinstance(function, types.FunctionType):
        return "a function", _inputs_of(function)
    return name, [(k, v) for k, v in getattr(value, "__dict__", {}).items() if k[0] != "_"]


def _is_default(value: Any, default: Any) -> bool:
    return value is default or (type(value) is type(default) and (value == default) is True)


def _array_text(array: Any) -> str:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    if array.size <= 4 or array.dtype == object:
        return str(array.tolist())
    digest = hashlib.sha256(array.tobytes()).hexdigest()[:8]
    return f"an array of shape {array.shape} and hash {digest}"


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def _inputs_of(function: types.FunctionType) -> list[tuple[Any, Any]]:
    """What a function is written with, and the variables that it reads from outside.

    Bytecode changes with Python's version, but these sets do not.
    """
    terms, outside, scope = set(), {}, function.__globals__
    for step in _instructions(function.__code__):
        if step.opname == "LOAD_GLOBAL" and step.argval in scope:
            outside[step.argval] = scope[step.argval]
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD", "COMPARE_OP"):
            terms.add(step.argval)
        elif step.opname == "BINARY_OP" and step.argrepr != "[]":
            terms.add(step.argrepr)
        elif step.opname.endswith(("_CONST", "_SMALL_INT")) and type(step.argval) in (int, float):
            terms.add(repr(step.argval))
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    for name, cell in cells:
        with contextlib.suppress(ValueError):  # It is not yet assigned.
            outside[name] = cell.cell_contents
    defaults = (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
    read = [(name, outside[name]) for name in sorted(outside) if outside[name] is not function]
    return [("code", " ".join(sorted(terms))), ("defaults", defaults), *read]
