"""Marks that leave one value of a fixture to the slow tests."""

import numpy as np
import pytest

_SLOW = pytest.mark.slow

parallel_is_slow = pytest.mark.parametrize(
    "kernel", ["serial", pytest.param("parallel", marks=_SLOW)], indirect=True
)
float32_is_slow = pytest.mark.parametrize(
    "precision",
    [pytest.param(np.float32, marks=_SLOW), np.float64],
    ids=["float32", "float64"],
    indirect=True,
)
