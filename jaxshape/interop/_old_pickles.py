"""The migration for pickles of version 0.1, which name each class by its module of that time."""

import contextlib
import os
import pickle
import sys
import types
from collections.abc import Callable
from typing import IO, Any

from jaxshape.interop._records import RECORDS

# The modules of version 0.1 that have gone, or that have lost a record or a public name.
_OLD_MODULES = {
    "_base": "status",
    "estimators": "_auto _columns _density _fit _inputs _interval _prediction_interval "
    "_quantiles _result",
    "interop": "_plot_rates",
    "montecarlo": "_discrete",
    "project": "_pieces _planes _spline",
    "shapes": "_additive _multi_index _shape",
    "shapes.additive": "_additive",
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
        for folder, files in _OLD_MODULES.items():
            for name in (f"jaxshape.{folder}.{file}" for file in files.split()):
                if name in sys.modules:
                    stack.callback(sys.modules.__setitem__, name, sys.modules[name])
                stack.callback(sys.modules.pop, name, None)
                sys.modules[name] = _stand_in(name)
        return load(file)


def _stand_in(name: str) -> types.ModuleType:
    """A module that has every record and every public name."""
    module, package = types.ModuleType(name), sys.modules["jaxshape"]
    for front in package.plot, package.scenarios, package:
        vars(module).update({own: getattr(front, own) for own in front.__all__})
    vars(module).update(RECORDS)
    return module
