"""Time a first fit and prediction of 1,000 rows, each in a fresh process with an empty cache.

With `--against FOLDER`, the `jaxshape` in that checkout takes turns with this one.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

# Each is a shape's name, the number of columns, and that of a table which was fitted before.
# A fourth entry is the height of a jump, for which `Auto` compiles its projections of every order.
CASES = {
    "the default fit": (None, 1, None),
    "additive, 3 columns": (None, 3, None),
    "the same, then 5 columns": (None, 5, 3),
    "`Auto`, 1 column": ("Auto", 1, None),
    "`Auto`, 3 columns": ("Auto", 3, None),
    "`Auto`, 1 column with a jump": ("Auto", 1, None, 1),
}


def first_call(shape, columns, earlier, jump=0):
    """Seconds, and the number of kernels ("fusions") that XLA compiled."""
    import jax
    import numpy as np

    import jaxshape as js

    def fit_and_predict(columns):
        rng = np.random.default_rng(0)
        x = rng.random((1000, columns))
        y = (np.sin(6 * x) + jump * (x > 0.5)).sum(axis=1) + rng.normal(0, 0.1, 1000)
        np.asarray(js.fit(x, y, shape and getattr(js, shape)())(x))

    def fusions():
        programs = jax.devices()[0].client.live_executables()
        return sum(m.to_string().count(" fusion(") for p in programs for m in p.hlo_modules())

    if earlier:
        fit_and_predict(earlier)
    before, start = fusions(), time.perf_counter()
    fit_and_predict(columns)
    return time.perf_counter() - start, fusions() - before


def run_apart(checkout, case):
    environment = os.environ | {
        "PYTHONPATH": str(checkout),
        "JAX_ENABLE_COMPILATION_CACHE": "false",
    }
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, "-P", __file__, "--one", case]
    return json.loads(subprocess.check_output(command, env=environment))


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.first_call", description=__doc__)
    parser.add_argument("--against", type=Path, help="another checkout, to compare with")
    parser.add_argument("--repeats", type=int, default=5, help="the table gives the median")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        print(json.dumps(first_call(*CASES[arguments.one])))
        return
    checkouts = [Path(__file__).parent.parent, *filter(None, [arguments.against])]
    print("| work |" + " first call | kernels compiled |" * len(checkouts))
    print("| --- |" + " --- | --- |" * len(checkouts))
    for case in CASES:
        runs = [[run_apart(c, case) for c in checkouts] for _ in range(arguments.repeats)]
        cells = (
            f" {statistics.median(seconds for seconds, _ in own):.1f} s | {own[0][1]:,} |"
            for own in zip(*runs, strict=True)
        )
        print(f"| {case} |", *cells, sep="", flush=True)


if __name__ == "__main__":
    main()
