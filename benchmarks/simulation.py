"""`simulate` against a NumPy and SciPy script. As a module: a long study's overhead and memory."""

import functools
import os
import resource
import sys
import tempfile
import time

import jax
import numpy as np

import jaxshape as js
from benchmarks.harness import Row, Work
from benchmarks.isotonic import scipy_fit, zigzag_sample


def increasing(x, y, key):
    # With the split stated, a small n is fitted once, as the script does, and not averaged.
    split = js.Holdout() if len(y) < 2000 else None
    return js.fit(x, y, js.Monotone("increasing"), split=split, key=key)


def study(n, replications):
    return js.simulate(
        js.scenarios.univariate1(), {"ours": increasing}, [n], replications, progress=False
    )


def script(n, replications):
    rng, risks = np.random.default_rng(0), []
    for _ in range(replications):
        curve = scipy_fit(*zigzag_sample(rng, n), rng)
        # Sorted points are several times faster to interpolate at, even with the sort.
        t = np.sort(rng.random(10**5))
        risks.append(
            np.mean((np.interp(t, *curve) - np.interp(3 * t, range(4), [1, 0, 1, 0])) ** 2)
        )
    return risks


def use_every_core():
    """As the `jaxshape` command does."""
    jax.config.update("jax_num_cpu_devices", os.cpu_count())


def against_script(cores):
    if cores:
        use_every_core()

    def check(ours, theirs):
        np.testing.assert_allclose(np.mean(ours), np.mean(theirs), rtol=0.1)

    return Work(
        lambda: study(10_000, 300).mse["ours"],
        {"NumPy + SciPy": lambda: script(10_000, 300)},
        check,
    )


ROWS = [
    Row("simulate, 300 x 10,000, one device", lambda: against_script(False), 3, 10),
    Row("simulate, 300 x 10,000, a device a core", lambda: against_script(True), 3, 10),
]


def long_study(replications):
    """Four scenarios with a checkpoint, against one compiled loop that only draws, fits and scores.

    The loop runs a twentieth as many replications before the study, and as many after it.
    """
    scales = 0.05, 0.1, 0.2, 0.4
    scenarios = {str(a): js.scenarios.univariate1(js.scenarios.normal(a)) for a in scales}
    each, n, points = replications // len(scales), 200, 500

    def bare(scale, key):
        keys, truth = jax.random.split(key, 4), scenarios["0.1"].truth
        x = jax.random.uniform(keys[0], (n,))
        y = truth(x) + scale * jax.random.normal(keys[1], (n,))
        t = (np.arange(points) + jax.random.uniform(keys[2], (points,))) / points
        return ((increasing(x, y, keys[3])(t) - truth(t)) ** 2).mean()

    loop = jax.jit(lambda scale, keys: jax.lax.map(functools.partial(bare, scale), keys))
    keys = jax.random.split(jax.random.key(0), each // 20)

    def timed(work):
        start = time.perf_counter()
        return jax.block_until_ready(work()), time.perf_counter() - start

    def run(count, folder=None):
        estimators, options = {"ours": increasing}, {"test_points": points, "checkpoint": folder}
        return js.simulate(scenarios, estimators, [n], count, progress=False, **options)

    jax.block_until_ready([loop(0.1, keys), run(1).mse])
    before = timed(lambda: [loop(scale, keys) for scale in scales])[1]
    with tempfile.TemporaryDirectory() as folder:
        found, spent = timed(lambda: run(each, folder))
    after = timed(lambda: [loop(scale, keys) for scale in scales])[1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(found.performance())
    print(f"{spent:.1f} s; the loop alone {20 * before:.1f} s and {20 * after:.1f} s")
    print(f"peak memory {peak / (1e6 if sys.platform == 'darwin' else 1e3):.0f} MB")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    long_study(int(float(sys.argv[1])))
