"""The trial that `_base/kernel_check.py` runs: sort and pool, with each of the two kernels."""

import sys
import timeit

import jax
import numpy as np

from jaxshape._base.dispatch import parallel_kernels
from jaxshape._base.ordering import argsort
from jaxshape._solvers.isotonic.projection import pool

_ROWS = 1 << 13
# The serial kernels are 13 to 20 times as fast as the others, and at most 3 without their hint.
_LEAD = 5


def _fit_and_time(*, parallel: bool) -> tuple[jax.Array, float]:
    x, noise = np.random.default_rng(0).random((2, _ROWS), np.float32)
    with parallel_kernels(parallel):
        project = jax.jit(lambda x, y: pool(y[argsort(x)], None, None, None).level)
        values = project(x, x + noise)
        times = timeit.repeat(lambda: project(x, x + noise).block_until_ready(), number=1, repeat=9)
    return values, min(times)


def fault() -> str | None:
    """What is wrong with the serial kernels, if anything is."""
    (serial, ours), (parallel, others) = (_fit_and_time(parallel=way) for way in (False, True))
    if not np.allclose(serial, parallel, rtol=0, atol=1e-4):
        return "they give wrong results"
    return "they are not compiled to native loops" if _LEAD * ours > others else None


if __name__ == "__main__":
    if found := fault():
        print(found)
        sys.exit(1)
