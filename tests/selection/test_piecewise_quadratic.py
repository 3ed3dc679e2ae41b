import jax
import numpy as np
from numpy.testing import assert_allclose

from jaxshape.selection._piecewise_quadratic import _heights


def test_heights_keep_their_digits_near_the_minimum(kernel, precision, rng):
    for least in 0, 17, 39:
        heights = 10.0 ** (np.abs(np.arange(40) - least) / 8) * rng.uniform(1, 1.2, 40)
        heights[least] = 0
        rises = np.r_[-np.diff(heights), 0].astype(precision)
        assert_allclose(jax.jit(_heights)(rises), heights, rtol=32 * np.finfo(precision).eps)
