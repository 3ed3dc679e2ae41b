import numpy as np
from numpy.testing import assert_allclose

import jaxshape as js


def test_a_sum_of_lines_is_least_squares(rng):
    x, weights = rng.normal(size=(50, 3)), rng.uniform(0.5, 2, 50)
    x[:, 1] += 3 * x[:, 0]
    y, root = x @ [1, -2, 0.5] + rng.normal(size=50), np.sqrt(weights)
    slopes = np.linalg.lstsq(root[:, None] * np.c_[x, np.ones(50)], root * y)[0]
    fit = js.fit(x, y, js.Additive(js.Linear()), weights=weights)
    assert_allclose(fit(9 * x, extrapolate="linear"), 9 * x @ slopes[:3] + slopes[3], atol=1e-8)
    assert_allclose(fit.derivative(x[0]), slopes[:3], atol=1e-9)
