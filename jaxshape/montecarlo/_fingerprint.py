"""A hash of a traced program: its operations, how they connect, and every constant that it reads.

A function's text does not show what it reads through an attribute, a frame or another function,
but its trace holds all of that. The hash is the same in every process that runs the same code on
the same kind of device. It takes one pass, which skips the inner programs that JAX has cached.
"""

import hashlib
import re
import weakref
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal


class Fingerprint(NamedTuple):
    digest: str
    calls_host: bool  # If so, the program does things that its trace does not show.


# The text that stands for a call to Python.
_HOST = "a call to the host"
_known: "weakref.WeakKeyDictionary[Any, Fingerprint]" = weakref.WeakKeyDictionary()


def fingerprint(value: Any) -> Fingerprint:
    """Of a jaxpr, an array or a setting, or of tuples and dicts of those."""
    digest, calls_host = hashlib.sha256(), False
    for token in _tokens(value):
        calls_host |= token is _HOST
        digest.update(token.encode() + b"\0")
    return Fingerprint(digest.hexdigest(), calls_host)


def _tokens(value: Any) -> Iterator[str]:
    if hasattr(value, "eqns"):
        jaxpr = getattr(value, "jaxpr", value)
        if jaxpr not in _known:
            _known[jaxpr] = fingerprint(_equations(jaxpr))
        yield _known[jaxpr].digest
        yield from [_HOST] * _known[jaxpr].calls_host
        yield from _tokens(getattr(value, "consts", ()))
    elif isinstance(value, list | tuple | Mapping):
        yield f"{len(value)} items"
        for item in sorted(value.items()) if isinstance(value, Mapping) else value:
            yield from _tokens(item)
    elif isinstance(value, str):
        yield value
    elif hasattr(value, "__array__") and not isinstance(value, type):
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        yield f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
    elif isinstance(value, jax.sharding.Sharding) or callable(value):
        # Neither where an array lies nor a rule for transforming the program changes its values.
        yield type(value).__name__
    else:
        yield re.sub(r" at 0x\w+", "", repr(value))


def _equations(jaxpr: Any) -> list[Any]:
    """The program, with its variables numbered in the order in which they appear."""
    numbers: dict[Any, int] = {}

    def named(variables: Any) -> list[Any]:
        return [
            (np.asarray(v.val), _type_of(v.aval))
            if isinstance(v, Literal)
            else f"{numbers.setdefault(v, len(numbers))} {_type_of(v.aval)}"
            for v in variables
        ]

    steps: list[Any] = [named([*jaxpr.constvars, *jaxpr.invars])]
    for step in jaxpr.eqns:
        name = _HOST if "callback" in step.primitive.name else step.primitive.name
        # An inner function's name is no part of what it computes.
        settings = {key: value for key, value in step.params.items() if key != "name"}
        steps.append((name, settings, named([*step.invars, *step.outvars])))
    return [*steps, named(jaxpr.outvars)]


def _type_of(aval: Any) -> str:
    return f"{getattr(aval, 'dtype', '')}{getattr(aval, 'shape', '')}"
