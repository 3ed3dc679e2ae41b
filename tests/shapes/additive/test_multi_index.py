import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from benchmarks.accuracy_additive import LINKS, index_recovery
from tests.promises.cases import CASES, INDEX
from tests.shapes.additive.test_additive import Line, by_nnls

SINGLE = js.MultiIndex()


draw = CASES["MultiIndex"].draw


@pytest.mark.parametrize("link", ["tanh(2t)", "t^2", "cos(4t)", "sign(t)"])
@pytest.mark.slow
def test_recovers_a_single_index(link):
    cosines, _ = index_recovery(LINKS[link], 20)
    assert np.mean(cosines > 0.99) >= 0.95


@pytest.mark.slow
def test_recovers_two_indices_in_the_order_of_their_links(rng):
    x, indices = rng.uniform(-1, 1, (500, 3)), np.array([INDEX, [0, 0.8, 0.6]])
    links = np.column_stack([3 * np.abs(x @ indices[0]), np.sin(3 * x @ indices[1]) / 2])
    fit = js.fit(x, links.sum(axis=1) + 0.1 * rng.normal(size=500), js.MultiIndex(2))
    assert (np.abs(np.sum(fit.index * indices, axis=1)) > 0.99).all()
    assert np.mean((fit.components(x) - (links - links.mean(axis=0))) ** 2) < 0.1**2
    assert_allclose(fit.intercept + fit.components(x).sum(axis=1), fit(x))
    assert fit.L.shape == fit.direction.shape == (2,)


@pytest.mark.slow
def test_the_link_is_the_projection_along_the_reported_index_at_the_reported_L():
    x, y, weights = draw(0)
    x, y = x * [1000, 30, 0.1] + 7, 50 * y
    fit = js.fit(x, y, SINGLE, weights=weights)
    assert_allclose(np.linalg.norm(fit.index), 1)
    expected = by_nnls(x @ np.asarray(fit.index).T, y, weights, fit.L, np.asarray(fit.direction))
    assert_allclose(fit(x), expected, atol=1e-6)


@pytest.mark.slow
def test_the_units_of_a_column_change_only_its_entry():
    x, y, weights = draw(1)
    scale = np.array([1e6, 1, 1e-5])
    fit, moved = (js.fit(x * s, y, SINGLE, weights=weights) for s in (1, scale))
    assert_allclose(moved(x * scale), fit(x), atol=1e-6)
    restored = moved.index * scale
    assert_allclose(restored / np.linalg.norm(restored), fit.index, atol=1e-6)


def test_the_leading_entry_is_positive(rng):
    x = rng.normal(size=(100, 3))
    for index in [0.8, -0.6, 0], [-0.8, 0.6, 0], [0, 0.6, -0.8]:
        fit = js.fit(x, np.tanh(x @ index), SINGLE)
        assert_allclose(fit.index[0], np.multiply(index, 1 if 0.8 in index else -1), atol=0.01)


def test_a_stated_direction_decides_the_sign(rng):
    x, shape = rng.normal(size=(100, 3)), js.MultiIndex(component=js.Monotone("decreasing"))
    for index in INDEX, -INDEX:
        fit = js.fit(x, -np.tanh(x @ index), shape, L=0)
        assert_allclose(fit.index[0], index, atol=0.01)
        assert_array_equal(fit.direction, [-1])


def test_a_tie_for_the_leading_entry_does_not_turn_the_refit_round(rng):
    for key in range(10):
        x = rng.normal(size=(100, 3))
        truth = np.exp(np.tanh(x[:, 0] - x[:, 1]) * 2)
        fit = js.fit(x, truth + 0.1 * rng.normal(size=100), SINGLE, key=key)
        assert np.mean((fit(x) - truth) ** 2) < 0.01 * truth.var()


def test_constant_and_duplicated_columns():
    x, _, _ = draw(2)
    x[:, 1], x[:, 2] = 5, x[:, 0]
    fit = js.fit(x, np.sin(6 * x[:, 0]), SINGLE)
    assert_allclose(fit.index, [[0.5**0.5, 0, 0.5**0.5]], atol=1e-6)
    assert_allclose(fit(x), np.sin(6 * x[:, 0]), atol=0.05)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: js.MultiIndex(0), ValueError, "m must be at least 1"),
        (lambda: js.MultiIndex(js.Monotone()), TypeError, "m must be a Python int"),
        (lambda: js.MultiIndex(starts=0), ValueError, "starts must be at least 1"),
        (lambda: js.MultiIndex(1, "convex"), TypeError, "component must be a shape"),
        (lambda: js.MultiIndex(2, [js.Monotone()]), ValueError, "1 shape.*m is 2"),
        (lambda: js.MultiIndex(1, Line()), ValueError, "must have an `order`"),
        (lambda: js.fit(*draw(0)[:2], js.MultiIndex(4)), ValueError, "m is 4 but x has 3"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
