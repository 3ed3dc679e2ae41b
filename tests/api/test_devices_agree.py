"""An accelerator's kernels give the CPU's fits, on data that are hard for them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from jaxshape._compile.dispatch import parallel_kernels

ROWS = 2100


def hard_data(rng):
    x, noise = rng.random(ROWS), rng.normal(size=ROWS)
    clusters = (np.floor(8 * x) + 1e-3 * (8 * x % 1)) / 8
    cases = {
        "noisy": (x, np.abs(np.abs(3 * x - 2) - 1) + 0.1 * noise),
        "no noise": (x, np.sin(6 * x)),
        "little noise": (x, np.sin(6 * x) + 1e-4 * noise),
        "steps both ways": (x, np.round(2 * np.sin(6 * x)) + 0.01 * noise),
        "heavy ties": (x.round(2), (np.sin(6 * x) + 0.3 * noise).round()),
        "skewed": (x**8, np.sin(6 * x) + 0.1 * noise),
        "clustered": (clusters, np.sin(6 * clusters) + 0.1 * noise),
        "an outlier": (x, np.where(x == np.sort(x)[ROWS // 2], -50, x**2)),
        "steeper than its line": (x, np.exp(3 * x) / 10 + 0.01 * noise),
        # Its best L is far above a first valley, where a search of the low values alone would stop.
        "a quick ripple": (x, np.sin(6 * x) + 0.1 * np.sin(600 * x) + 0.1 * noise),
    }
    return np.array(list(cases.values())).swapaxes(0, 1)


@pytest.mark.parametrize(
    "options",
    [{}, {"select": js.MedianOfMeans()}, {"shape": js.Convex()}],
    ids=["default", "median", "convex"],
)
@pytest.mark.slow
def test_both_kernels_give_one_fit(rng, options):
    x, y = hard_data(rng)

    def results(parallel):
        def one(x, y):
            fit = js.fit(x, y, **options)
            return fit(x), fit.selection.loss, fit.status

        with parallel_kernels(parallel):
            return jax.jit(jax.vmap(one))(x, y)

    (values, loss, status), expected = results(True), results(False)
    assert_allclose(values, expected[0], rtol=0, atol=1e-8)
    assert_allclose(loss, expected[1], rtol=1e-8, atol=1e-16)
    assert_array_equal(status, expected[2])
