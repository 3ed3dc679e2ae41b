"""The default fit's risk on the paper's scenarios, over that of one plain half split and a refit.

Run as `python -m benchmarks.accuracy_default [replications]`. Both see the same draws.
"""

import functools
import sys

import jax
import numpy as np

import jaxshape as js
from jaxshape.studies._estimators import fit as plain

SIZES = 100, 500, 2000
CASES = [
    *((f"univariate{k}", None) for k in range(1, 5)),
    *((f"univariate{k}", js.Convex()) for k in (3, 4)),
    *((f"additive{k}", None) for k in range(1, 5)),
]


def risks(scenario, shape, n, replications):
    points = scenario.sample(jax.random.key(0), 8192)[0]
    truth = np.asarray(scenario.truth(points))
    draws = jax.jit(jax.vmap(functools.partial(scenario.sample, n=n)))
    data = jax.device_get(draws(jax.random.split(jax.random.key(n), replications)))
    for key, (x, y) in enumerate(zip(*data, strict=True)):
        fits = (fit(x, y, shape=shape, key=key) for fit in (js.fit, plain))
        yield [np.mean((np.asarray(fit(points)) - truth) ** 2) for fit in fits]


def main(replications):
    print("| scenario | shape |", " | ".join(f"n = {n:,}" for n in SIZES), "|")
    print("| --- " * (2 + len(SIZES)) + "|")
    for name, shape in CASES:
        cells = []
        for n in SIZES:
            ours, theirs = np.transpose(
                [*risks(getattr(js.scenarios, name)(), shape, n, replications)]
            )
            ratio = ours.mean() / theirs.mean()
            error = np.std(ours - ratio * theirs, ddof=1) / theirs.mean() / np.sqrt(replications)
            cells.append(f"{ratio:.2f} ± {error:.2f}")
        print("|", " | ".join([name, "`Convex`" if shape else "default", *cells]), "|", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
