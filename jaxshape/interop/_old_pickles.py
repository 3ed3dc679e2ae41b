"""The migration for pickles of version 0.1, which name each class by its module of that time."""

import contextlib
import importlib
import os
import pickle
import sys
from collections.abc import Callable
from typing import IO, Any

# Whoever moves a class that such a pickle can hold adds its old module here.
_MOVED = {
    "jaxshape.project._pieces": "jaxshape._solvers.spline.pieces",
    "jaxshape.project._planes": "jaxshape._solvers.qp.supporting_planes",
    "jaxshape.project._spline": "jaxshape._solvers.spline.projection",
    "jaxshape.shapes._additive": "jaxshape.shapes.additive._additive",
    "jaxshape.shapes._multi_index": "jaxshape.shapes.additive._multi_index",
    "jaxshape.shapes._shape": "jaxshape.shapes.protocols._shape",
}


def load_old_pickle(
    file: str | os.PathLike[str] | IO[bytes], load: Callable[[IO[bytes]], Any] = pickle.load
) -> Any:
    """Open a pickle that was written with jaxshape 0.1. Pickle the result again, to upgrade it.

    Like any unpickling, this can run code from the file. Use it only on files that you trust.

    Args:
        file: A path, or a binary file that is open for reading.
        load: What reads the file. For one that `joblib.dump` wrote, pass `joblib.load`.

    >>> import io, pickle
    >>> js.load_old_pickle(io.BytesIO(pickle.dumps(js.Convex())))
    Convex(direction='auto')
    """
    with contextlib.ExitStack() as stack:
        if isinstance(file, str | os.PathLike):
            file = stack.enter_context(open(file, "rb"))
        # Any reader finds a class through its module, so the old names exist while it reads.
        for old, new in _MOVED.items():
            sys.modules[old] = importlib.import_module(new)
            stack.callback(sys.modules.pop, old, None)
        return load(file)
