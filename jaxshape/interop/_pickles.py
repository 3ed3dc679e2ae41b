"""Pickles that still open after the package's classes have moved.

By default a pickle names each class by its private module. Here a result pickles as its saved
format, and a shape, loss or other setting by a name that stays. Such pickles name only `restore`
and `create`, so those two functions must stay in this module.
"""

import copyreg
import functools
import pkgutil
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxshape._io.archive import check_format, stamp
from jaxshape.interop._records import RECORDS, decode, encode
from jaxshape.interop._saving import KINDS, as_in_use

# These have their own ways of pickling, which name the class.
_AS_USUAL = int | Warning


def restore(header: dict[str, Any], arrays: dict[str, np.ndarray], others: list[Any]) -> Any:
    check_format(header, "This pickle")
    return decode(header["content"], as_in_use(header["kind"], arrays, "This pickle"), others)


def create(name: str, *arguments: Any) -> Any:
    cls = RECORDS.get(name) or pkgutil.resolve_name(name)
    return cls.__new__(cls, *arguments)


def _as_saved(kind: str, result: Any) -> tuple[Any, ...]:
    arrays: dict[str, np.ndarray] = {}
    others: list[Any] = []
    header = stamp() | {"kind": kind, "content": encode(result, arrays, others)}
    return restore, (header, arrays, others)


def _by_name(name: str, value: Any) -> tuple[Any, ...]:
    usual: Any = object.__reduce_ex__(value, 2)
    _, (_, *arguments), *state = usual
    return create, (name, *arguments), *state


def pickle_by_name(classes: Iterable[Any], module: str) -> None:
    """Register these classes, which a public module offers. Their subclasses pickle as usual."""
    for cls in classes:
        if isinstance(cls, type) and cls not in RECORDS.values() and not issubclass(cls, _AS_USUAL):
            copyreg.pickle(cls, functools.partial(_by_name, f"{module}:{cls.__name__}"))


def pickle_as_saved() -> None:
    """Register the results, and the records that they are made of."""
    for name, cls in RECORDS.items():
        copyreg.pickle(cls, functools.partial(_by_name, name))
    for kind, cls in KINDS.items():
        copyreg.pickle(cls, functools.partial(_as_saved, kind))
