"""The default fit's risk on the paper's scenarios, over that of one plain half split and a refit.

Run as `python -m benchmarks.accuracy_default [replications]`.
"""

import functools
import sys

import jax

import jaxshape as js
from benchmarks.tables import fitting, ratios, show
from jaxshape.studies._estimators import fit as plain

SIZES = 100, 500, 2000
CASES = [
    (None, [f"univariate{k}" for k in range(1, 5)]),
    (js.Convex(), ["univariate3", "univariate4"]),
    (None, [f"additive{k}" for k in range(1, 5)]),
]


def main(replications):
    show("scenario", "shape", *(f"n = {n:,}" for n in SIZES))
    for shape, names in CASES:
        scenarios = {name: getattr(js.scenarios, name)() for name in names}
        estimators = {"ours": fitting(shape), "plain": functools.partial(plain, shape=shape)}
        study = js.simulate(scenarios, estimators, SIZES, replications, test_points=8192)
        for name in names:
            show(name, "`Convex`" if shape else "default", *ratios(study[name], *estimators))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
