"""Files of format 1, which every later release must open. Add to them; never rewrite one.

`python -m tests.interop.format1` writes those that are missing, and records their results.
"""

from pathlib import Path

import numpy as np

import jaxshape as js

FOLDER = Path(__file__).parent


def outputs(result):
    """What a user would read from a result, as one vector."""
    if isinstance(result, js.Study):
        parts = [result.sizes, *result.mse.values(), *result.L.values(), *result.failed.values()]
        parts += [values for named in result.statistics.values() for values in named.values()]
    else:
        columns = 1 if isinstance(result, js.Density) else len(result._columns.names)
        points = np.linspace(0.2, 0.8, 3 * columns).reshape(3, columns)
        parts = [result(points), result.L, result.direction]
        parts += [] if result.selection is None else [result.selection.loss]
    return np.concatenate([np.ravel(part).astype(float) for part in parts])
