"""How often a GPU's host waits under other losses: `python -m benchmarks.round_trips [ROWS]`.

The accelerator's kernels run on the CPU to be counted, so a row of the table can take minutes.
"""

import functools
import sys

import numpy as np
from scipy import special

import jaxshape as js
from benchmarks.loops import round_trips
from jaxshape._compile.dispatch import parallel_kernels

SHAPES = js.Constrained("increasing"), js.Convex(), js.KMonotone(3), js.Auto()
LOSSES = js.Logistic(), js.Huber(), js.Quantile(0.9)


def noisy_sine(loss, n):
    rng = np.random.default_rng(0)
    x = rng.random(n, np.float32)
    if isinstance(loss, js.Logistic):
        return x, np.float32(rng.random(n) < special.expit(2 * np.sin(6 * x)))
    return x, np.sin(6 * x) + 0.1 * rng.standard_normal(n, np.float32)


def main(n):
    print("| shape |", " | ".join(f"`{loss!r}`" for loss in LOSSES), "|")
    for shape in SHAPES:
        counts = (
            round_trips(functools.partial(js.fit, shape=shape, loss=loss), *noisy_sine(loss, n))
            for loss in LOSSES
        )
        print(f"| `{shape!r}` |", " | ".join(f"{count:,}" for count in counts), "|", flush=True)


if __name__ == "__main__":
    with parallel_kernels(True):
        main(int(sys.argv[1]) if sys.argv[1:] else 1000)
