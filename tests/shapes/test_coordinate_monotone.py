import itertools
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from tests.quadratic import derivatives, grid, lattice_fit, max_min

# Fifty scattered rows would leave a finer lattice almost empty.
BLOCK = js.CoordinateMonotone(resolution=8)
MIXED = js.CoordinateMonotone((1, 2), "lse", resolution=8)
SQUARES = js.CoordinateMonotone(estimator="lse", resolution=8)


def lattice_sample(rng, sizes, share=1.0):
    """Unevenly spaced levels, each of which has weight in some cell."""
    levels = [np.cumsum(rng.uniform(0.3, 1.7, size)) / size for size in sizes]
    x = grid(*levels)
    y = np.sin(4 * x + rng.uniform(0, 6, len(sizes))).sum(axis=1) + 0.3 * rng.normal(size=len(x))
    filled = rng.random(sizes) < share
    filled[tuple(np.arange(max(sizes)) % size for size in sizes)] = True
    return levels, x, y, filled.ravel() * rng.uniform(0.5, 2, len(x))


def block_fit(x, y, weights, sizes, L, directions):
    ramp, falling = x @ (directions * L), tuple(np.flatnonzero(directions < 0))
    z, weights = (np.flip(a.reshape(sizes), falling) for a in (y + ramp, weights))
    return np.flip(max_min(z, weights), falling).ravel() - ramp


@pytest.mark.parametrize("sizes", [(8, 7), (4, 3, 5)])
def test_blocks_agree_with_brute_force_in_the_best_directions(rng, sizes):
    for share in 1, 0.7, 0.3, 0.3:
        _, x, y, weights = lattice_sample(rng, sizes, share)
        L, order = rng.uniform(-0.5, 2, len(sizes)), rng.permutation(len(y))
        fit = js.fit(x[order], y[order], BLOCK, weights=weights[order], L=L)
        options = np.array(list(itertools.product([1, -1], repeat=len(sizes))))
        fits = [block_fit(x, y, weights, sizes, L, directions) for directions in options]
        best = np.argmin([weights @ (y - values) ** 2 for values in fits])
        assert_array_equal(fit.direction, options[best])
        assert_allclose(fit(x)[weights > 0], fits[best][weights > 0], atol=1e-12)


@pytest.mark.parametrize(
    ("shape", "sizes"),
    [
        (SQUARES, (8, 7)),
        (MIXED, (8, 7)),
        (js.CoordinateMonotone((2, 1, 3), "lse", ("concave", "auto", "negative"), 5), (4, 3, 5)),
    ],
)
def test_least_squares_agree_with_a_generic_solver(rng, shape, sizes):
    orders = np.broadcast_to(shape.k, len(sizes))
    for share, scale in itertools.product([1, 0.6, 0.2], [0, 1, -0.3]):
        levels, x, y, weights = lattice_sample(rng, sizes, share)
        L = scale * rng.random(len(sizes)) * 3.0**orders
        fit = js.fit(x, y, shape, weights=weights, L=L)
        directions, values = np.array(fit.direction), np.array(fit(x))
        expected = lattice_fit(levels, y, weights, orders, L, directions)
        assert_allclose(values[weights > 0], expected[weights > 0], atol=1e-6)
        # The empty cells obey the constraints too.
        for matrix, bound in zip(derivatives(levels, orders, directions), L, strict=True):
            assert (matrix @ values).min() > -bound - 1e-6
    if len(sizes) == 3:
        assert_array_equal(directions[[0, 2]], -1)


def test_a_lone_empty_cell_of_a_plane_is_interpolated(rng):
    x = grid(np.arange(8.0), np.arange(7.0))
    y, weights = x @ [1, 1], np.any(x != [3, 4], axis=1)
    for shape in BLOCK, SQUARES, MIXED:
        assert_allclose(js.fit(x, y, shape, weights=weights, L=0.5)(x), y, atol=1e-5)


@pytest.mark.parametrize("shape", [BLOCK, SQUARES, MIXED])
def test_the_prediction_plus_h_keeps_its_shape_at_new_points(rng, shape):
    x = rng.random((60, 2))
    y = np.sin(5 * x).sum(axis=1) + 0.3 * rng.normal(size=60)
    for L in [0, 0], [2, 5], [-0.5, 1], [3, -0.5]:
        fit = js.fit(x, y, shape, L=L)
        for j, k in enumerate(np.broadcast_to(shape.k, 2)):
            # Order one holds everywhere, and order two between the end levels.
            axes = [np.linspace(-1, 2, 61)] * 2
            axes[j] = np.linspace(*((-1, 2) if k == 1 else (0.2, 0.8)), 61)
            points = grid(*axes)
            g = fit.direction[j] * fit(points) + L[j] * points[:, j] ** k / k
            assert np.diff(g.reshape(61, 61), k, axis=j).min() > -1e-9


def test_no_L_carries_an_empty_corner_away(rng):
    x = rng.random((60, 2))
    y = rng.random(60)
    for shape in BLOCK, SQUARES:
        fit = js.fit(x, y, shape, L=1e9)
        assert np.abs(fit(grid(*[np.linspace(-1, 2, 61)] * 2)) - 0.5).max() <= 0.5 + 1e-6
        _, cells, values, _ = lattice_sample(rng, (8, 7))
        assert_allclose(js.fit(cells, values, shape, L=1e9)(cells), values, atol=1e-6)


def test_scattered_rows_are_binned_at_the_resolution(rng):
    x, y = rng.random((64, 2)), rng.normal(size=64)
    bins = x.argsort(axis=0).argsort(axis=0) // 8
    centres = np.sort(x, axis=0).reshape(8, 8, 2).mean(axis=1)
    binned = np.take_along_axis(centres, bins, axis=0)
    assert_allclose(js.fit(x, y, SQUARES, L=1)(x), js.fit(binned, y, SQUARES, L=1)(x), atol=1e-9)


def test_the_default_resolution_follows_the_distinct_points(rng):
    def levels(x, used=True):
        used = np.broadcast_to(used, len(x))
        return jax.jit(js.CoordinateMonotone().prepare)(x, used).counts.tolist()

    x, rows = rng.random((900, 2)), np.arange(900)
    assert levels(x) == [17, 17]
    assert levels(x, rows < 300) == levels(x[rows % 300]) == [11, 11]
    assert levels(np.c_[x[:, 0], rows % 8]) == [40, 8]
    # A lattice keeps its levels, even with holes in it.
    assert levels(grid(np.arange(45.0), np.arange(20.0)), rng.random(900) < 0.4) == [45, 20]


@pytest.mark.slow
@pytest.mark.optimised
def test_a_ridge_on_scattered_rows_is_explained_on_average(rng):
    """One fit in ten or so leaves more, when its two axes take opposite directions."""
    shares = []
    for _ in range(20):
        x, new = rng.random((300, 2)), rng.random((2000, 2))
        truth = 2 * np.abs(new[:, 0] - new[:, 1])
        y = 2 * np.abs(x[:, 0] - x[:, 1]) + 0.1 * rng.normal(size=300)
        fit = js.fit(x, y, js.CoordinateMonotone())
        shares.append(np.mean((fit(new) - truth) ** 2) / truth.var())
    assert np.mean(shares) < 0.05


@pytest.mark.slow
def test_each_axis_gets_its_own_direction_and_L(rng):
    x = np.tile(grid(np.linspace(0, 1, 4), np.linspace(0, 100, 4)), (4, 1))
    for sign in 1, -1:
        truth = sign * (3.0 * (x[:, 0] > 0.5) - 3.0 * (x[:, 1] > 50) + x[:, 1] / 50)
        y = truth + 0.02 * rng.normal(size=64)
        fit = js.fit(x, y, BLOCK)
        assert_array_equal(fit.direction, [sign, -sign])
        assert_allclose(fit(x), truth, atol=0.05)
        # Along the second axis the truth runs against its direction, at a slope of 0.02.
        assert fit.L[1] > 0.019
        assert fit.selection.candidates.shape == fit.selection.scores.shape == (2, 128)
        assert np.isin(fit.L, fit.selection.candidates).all()
    assert re.search(r"x\[0\] .*slope at most.*\n.*x\[1\] .*slope at least", repr(fit))


@pytest.mark.slow
def test_a_stated_direction_is_kept_beside_a_free_one(rng):
    x = grid(np.arange(6), np.arange(5))
    shape = js.CoordinateMonotone(direction=["decreasing", "auto"])
    fit = js.fit(x, x @ [1, -1], shape, select=js.Mean([0]))
    assert_array_equal(fit.direction, [-1, -1])


def test_refuses_a_derivative_in_the_data(rng):
    x, y = rng.random((50, 2)), rng.random(50)
    with pytest.raises(NotImplementedError, match="not in x, y, weights or L"):
        jax.grad(lambda y: js.fit(x, y, BLOCK, L=3)(x).sum())(y)


@pytest.mark.parametrize(
    ("options", "columns", "message"),
    [
        ({"k": 2}, 2, "use estimator='lse'"),
        ({"k": (1, 4), "estimator": "lse"}, 2, r"k\[1\] must be at most 3"),
        ({"k": 0}, 2, "k must be at least 1"),
        ({"estimator": "blocks"}, 2, "Did you mean 'block'"),
        ({"direction": "convex"}, 2, "k=1, must be one of 'auto', 'increasing'"),
        ({"direction": ["auto", "up"]}, 2, r"direction\[1\] must be one of"),
        ({"k": (1, 1), "resolution": (4, 4, 4)}, 2, "k has 2, resolution has 3"),
        ({"k": (1, 1, 1)}, 2, "k has 3 entries but x has 2"),
        ({"resolution": 1}, 2, "resolution must be at least 2"),
        ({"resolution": 50}, 3, "125,000 cells.*at most 65,536"),
        ({"resolution": 40, "estimator": "lse"}, 3, "needs a table of 102,400,000"),
        ({"resolution": (64, 1024)}, 2, "most levels first"),
        ({}, 9, "at most 8 columns"),
    ],
)
def test_bad_options_and_sizes_are_refused(options, columns, message):
    with pytest.raises(ValueError, match=message):
        js.fit(np.zeros((9, columns)), np.zeros(9), js.CoordinateMonotone(**options))
