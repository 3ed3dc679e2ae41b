import functools
import json

import jax
import numpy as np
import pandas as pd

import jaxshape as js
from tests.interop.format1 import FOLDER, outputs

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
X = rng.random((20, 2))
x, y = X[:, 0], np.sin(3 * X).sum(axis=1) + 0.1 * rng.normal(size=20)
dates = pd.Series(pd.to_datetime(x, unit="s"), name="when")
known = functools.partial(js.fit, L=1)


def in_float32():
    with jax.enable_x64(False):
        return known(x, y)


def study():
    statistics = {"ends": lambda fit, x, y: fit([0, 1])}
    return js.simulate(js.scenarios.univariate1(), {"fit": known}, [20], 3, statistics=statistics)


MAKERS = {
    "monotone": lambda: js.fit(dates, pd.Series(y, name="level")),
    "monotone_float32": in_float32,
    "batch": lambda: js.fit_path(x, y, [0, 1], js.Monotone(interpolation="step")),
    "cross_fit": lambda: js.fit(x, y, select=js.Mean([0, 2]), split=js.CrossFit(2), refit=False),
    "convex": lambda: known(x, y, js.Convex("concave")),
    "k_monotone": lambda: known(x, y, js.KMonotone(3, "negative")),
    "additive": lambda: known(X, y, js.Additive([js.Monotone("increasing"), js.Convex("concave")])),
    "multi_index": lambda: known(X, y, js.MultiIndex()),
    "coordinate_block": lambda: known(X, y, js.CoordinateMonotone(resolution=4)),
    "coordinate_lse": lambda: known(X, y, js.CoordinateMonotone(estimator="lse", resolution=4)),
    "multi_convex": lambda: known(X, y, js.MultiConvex()),
    "auto": lambda: js.fit(x, y, js.Auto(orders=[1], repeats=2)),
    "density": lambda: js.fit_density(x),
    "study": study,
}

record = FOLDER / "expected.json"
expected = json.loads(record.read_text()) if record.exists() else {}
for name in MAKERS.keys() - expected.keys():
    result = MAKERS[name]()
    js.save(FOLDER / f"{name}.npz", result)
    expected[name] = outputs(result).tolist()
record.write_text(json.dumps(expected, indent=0, sort_keys=True) + "\n")
