"""The trial that `_compile/kernel_check.py` runs: sort and pool, with each of the two kernels."""

import gzip
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from jaxshape._base.ordering import argsort
from jaxshape._compile.dispatch import parallel_kernels
from jaxshape._solvers.isotonic.projection import pool

_ROWS = 1 << 13
# With their hint the serial kernels run as 3 operations, and without it as 17 or many more.
_MOST_OPERATIONS = 10


def _projection(*, parallel: bool) -> Callable[[], np.ndarray]:
    x, noise = np.random.default_rng(0).random((2, _ROWS), np.float32)
    with parallel_kernels(parallel):
        project = jax.jit(lambda x, y: pool(y[argsort(x)], None, None, None).level)
        compiled = project.lower(x, x + noise).compile()
    return lambda: np.asarray(compiled(x, x + noise))


def _operations(run: Callable[[], object]) -> int:
    """How many operations XLA's profiler sees in a run. Unlike a time, that has no noise."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            run()
        traces = Path(folder).rglob("*.trace.json.gz")
        return sum(gzip.decompress(path.read_bytes()).count(b'"hlo_op"') for path in traces)


def fault() -> str | None:
    """What is wrong with the serial kernels, if anything is."""
    serial, parallel = (_projection(parallel=way) for way in (False, True))
    if not np.allclose(serial(), parallel(), rtol=0, atol=1e-4):
        return "they give wrong results"
    if _operations(serial) > _MOST_OPERATIONS:
        return "they are not compiled to native loops"
    return None


if __name__ == "__main__":
    if found := fault():
        print(found)
        sys.exit(1)
