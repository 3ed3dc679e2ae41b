import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxshape as js

pytestmark = [pytest.mark.slow, pytest.mark.optimised]


def dip(x):
    return -np.exp(-(((x - 0.6) / 0.06) ** 2))


@pytest.mark.parametrize(
    ("shape", "boundary", "inside"),
    [
        ("increasing", np.zeros_like, lambda x: np.floor(5 * x)),
        (js.Linear(), lambda x: 3 * x, np.negative),
        (js.Constrained("concave", lower=0), np.zeros_like, lambda x: 2 - np.abs(3 * x - 1)),
    ],
    ids=["increasing", "line", "concave"],
)
def test_keeps_its_level_and_finds_a_dip(rng, shape, boundary, inside):
    def tested(truth, count):
        x = rng.random((count, 120))
        y = truth(x) + (0.1 + 0.2 * x) * rng.standard_t(5, x.shape)
        return [js.shape_test(*own, shape) for own in zip(x, y, strict=True)]

    for truth, count in (boundary, 300), (inside, 60):
        rejected = sum(bool(own.p_value < 0.05) for own in tested(truth, count))
        assert stats.binomtest(rejected, count, 0.05, "greater").pvalue > 0.001
    found = tested(lambda x: boundary(x) + dip(x), 20)
    assert np.mean([own.p_value < 0.05 for own in found]) > 0.8
    assert np.mean([own.between[0] < 0.6 < own.between[1] + 0.05 for own in found]) > 0.8


def test_one_peak_is_told_from_two_under_a_link(rng):
    x = rng.random(120)
    one, two = (rng.binomial(20, special.expit(np.sin(k * x))) / 20 for k in (3, 9))
    options = {"loss": js.Logistic(), "weights": np.full(120, 20), "key": 1}
    assert js.shape_test(x, one, "unimodal", **options).p_value > 0.05
    assert js.shape_test(x, two, "unimodal", **options).p_value < 0.001


def test_allows_for_the_other_terms_in_a_batch(rng):
    """y falls along the first column only because the second goes with it."""
    x = rng.random((100, 120, 2))
    x[..., 1] += x[..., 0]
    y = -2 * x[..., 1] + 0.2 * rng.normal(size=(100, 120))
    y[-1] += dip(x[-1, :, 0])
    y[-2, 0] = np.nan
    shape = js.Additive([js.Constrained("increasing"), js.Monotone()])
    found = jax.vmap(lambda x, y: js.shape_test(x, y, shape))(x, y)
    assert np.mean(found.p_value[:-2] < 0.05) < 0.12
    assert np.isnan(found.p_value[-2])
    assert found.p_value[-1] < 0.01
