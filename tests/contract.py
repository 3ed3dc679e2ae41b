"""What every shape promises. A shape's test file subclasses `ShapeContract`.

Compilation is nearly all of the cost, so the tests share a few programs and one size.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from jaxshape._compile.dispatch import parallel_kernels
from tests import compiled


def member(fits, *index):
    return jax.tree.map(lambda leaf: leaf[index], fits)


class ShapeContract:
    shape: js.Shape
    columns = None  # None for x of shape (n,)
    rows = 50
    L = 4.0  # a known value that suits `truth`
    tolerance = 1e-9  # between two routes to one fit, in float64
    float32_tolerance = 1e-3
    splits = True  # whether the choice of L depends on the key

    def truth(self, x):
        return np.sin(4 * x) if self.columns is None else np.sin(3 * x).sum(axis=-1)

    def draw(self, seed, rows=None):
        rng, rows = np.random.default_rng(seed), rows or self.rows
        x = rng.random(rows if self.columns is None else (rows, self.columns))
        return x, self.truth(x) + 0.1 * rng.normal(size=rows), rng.uniform(0.5, 2, rows)

    @property
    def points(self):
        return 0.1 + 0.8 * self.draw(99, 20)[0]

    def fit(self, x, y, weights=None, key=None, **options):
        return js.fit(x, y, self.shape, weights=weights, key=key, **options)

    def assert_same(self, fit, other, tolerance=None):
        tolerance = tolerance or self.tolerance
        assert fit.converged
        assert other.converged
        assert_allclose(fit(self.points), other(self.points), rtol=0, atol=tolerance)

    def assert_learns(self, fit):
        truth = self.truth(self.points)
        assert fit.converged
        assert np.mean((fit(self.points) - truth) ** 2) < 0.5 * truth.var()

    def test_is_an_immutable_pytree_of_arrays_that_learns(self):
        fit = self.fit(*self.draw(0))
        self.assert_learns(fit)
        assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(fit))
        assert_array_equal(np.abs(fit.direction), 1)
        assert_array_equal(js.predict(fit, self.points), self.fit(*self.draw(0))(self.points))
        assert len(repr(fit).splitlines()) < 10
        with pytest.raises(dataclasses.FrozenInstanceError):
            fit.L = 0

    @pytest.mark.slow
    def test_jit_of_nested_vmap_gives_the_eager_fits_and_voids_only_bad_members(self):
        x, y, weights = map(np.stack, zip(*(self.draw(seed) for seed in range(6)), strict=True))
        weights[1, -7:], y[1, -7:], x[1, -3:] = 0, np.nan, np.inf
        y[2, 3], x[3, 5], weights[4, 1], weights[5, 1:] = np.nan, np.inf, -1, 0
        over_keys = jax.vmap(self.fit, (None, None, None, 0))
        fits = jax.jit(jax.vmap(over_keys, (0, 0, 0, None)))(x, y, weights, jnp.arange(2))
        predictions = fits(self.points)
        assert predictions.shape == (6, 2, len(self.points))
        for data, key in np.ndindex(2, 2):
            eager = self.fit(x[data], y[data], weights[data], key)
            assert_allclose(predictions[data, key], eager(self.points), atol=self.tolerance)
            assert_allclose(
                fits.selection.loss[data, key], eager.selection.loss, atol=self.tolerance
            )
        assert (fits.selection.loss[0, 0] != fits.selection.loss[0, 1]) == self.splits
        codes = ["OK", "OK", "NOT_FINITE", "NOT_FINITE", "BAD_WEIGHTS", "TOO_FEW_ROWS"]
        assert [js.Status(int(code)).name for code in fits.status[:, 0]] == codes
        assert np.isnan(predictions[2:]).all()
        assert np.isnan(fits.L[2:]).all()

    @pytest.mark.slow
    def test_vmap_over_L_and_fit_path_give_the_fits_at_each_L(self):
        x, y, weights = self.draw(1)
        Ls = np.array([self.L, 0, 3 * self.L])
        path = js.fit_path(x, y, Ls, self.shape, weights=weights)
        mapped = jax.jit(jax.vmap(lambda L: self.fit(x, y, weights, L=L)))(np.r_[Ls, np.nan])
        for j, L in enumerate(Ls):
            self.assert_same(member(path, j), self.fit(x, y, weights, L=L))
            self.assert_same(member(mapped, j), member(path, j))
            assert_array_equal(path.L[j], L)
        assert mapped.status[3] == js.Status.BAD_L

    def test_weightless_rows_count_for_nothing(self):
        x, y, weights = self.draw(2)
        where = [0, 0, 17, self.rows]
        padded = (
            np.insert(a, where, v, axis=0) for a, v in [(x, np.nan), (y, 1e300), (weights, 0)]
        )
        self.assert_same(self.fit(*padded), self.fit(x, y, weights))

    def test_ties_are_pooled_with_summed_weights(self):
        x, y, weights = self.draw(3)
        y_tied, weights_tied = np.r_[y, y[:9] - 3], np.r_[weights, weights[:9] / 4]
        y_tied[:9] += 1
        weights_tied[:9] *= 3 / 4
        tied = self.fit(np.concatenate([x, x[:9]]), y_tied, weights_tied, L=self.L)
        self.assert_same(tied, self.fit(x, y, weights, L=self.L))

    def test_units_do_not_matter(self):
        x, y, weights = self.draw(4)
        fit, moved = self.fit(x, y, weights), self.fit(700 * x - 9000, 0.03 * y + 5, 1e7 * weights)
        restored = (moved(700 * self.points - 9000) - 5) / 0.03
        assert_allclose(restored, fit(self.points), rtol=0, atol=self.tolerance)
        assert_allclose(moved.selection.loss / 0.03**2, fit.selection.loss, atol=self.tolerance)

    @pytest.mark.slow
    def test_the_reported_L_gives_the_same_fit(self):
        x, y, weights = self.draw(4)
        x, y, points = 700 * x - 9000, 0.03 * y + 5, 700 * self.points - 9000
        chosen = self.fit(x, y, weights, split=js.Holdout())
        known = self.fit(x, y, weights, L=chosen.L)
        # A known L takes its direction from the training loss, which can only improve on it.
        losses = [np.average((y - fit(x)) ** 2, weights=weights) for fit in (known, chosen)]
        assert losses[0] <= losses[1] + self.tolerance
        if np.array_equal(known.direction, chosen.direction):
            assert_allclose(known(points), chosen(points), rtol=0, atol=self.tolerance)

    @pytest.mark.slow
    def test_float32_keeps_unix_timestamps(self):
        x, y, weights = self.draw(5)
        expected = self.fit(x, y, weights)
        with jax.enable_x64(False):
            fit = self.fit(1.7e9 + 3000 * x, y + 100, weights)
            result = fit(1.7e9 + 3000 * self.points)
        assert fit.converged
        assert result.dtype == np.float32
        assert_allclose(
            np.float64(result) - 100, expected(self.points), atol=self.float32_tolerance
        )

    @pytest.mark.slow
    def test_accelerator_kernels_give_the_same_fit(self):
        with parallel_kernels(True):
            fit = self.fit(*self.draw(6))
        self.assert_same(fit, self.fit(*self.draw(6)))

    @pytest.mark.slow
    def test_lowers_for_accelerators(self):
        def predictions(x, y, weights):
            selectors = js.Mean(), js.MedianOfMeans()
            return [self.fit(x, y, weights, select=select)(x) for select in selectors]

        data = (np.stack([a, a]) for a in self.draw(0))
        compiled.assert_lowers_for_accelerators(jax.vmap(predictions), *data)

    @pytest.mark.slow
    def test_median_of_means_with_cross_fitting(self):
        select = js.MedianOfMeans(self.L * np.array([0, 1, 2, 4]))
        fit = self.fit(*self.draw(7), select=select, split=js.CrossFit(3), refit=False)
        self.assert_learns(fit)
        assert len(fit.L) == 3
        assert np.isin(fit.L, select.candidates).all()

    @pytest.mark.slow
    def test_the_loss_is_that_of_the_held_out_rows(self):
        x, y, weights = self.draw(8)
        train = np.arange(self.rows) % 3 > 0
        select = js.Mean(self.L * np.array([2, 0, 1]))
        fit = self.fit(x, y, weights, select=select, split=train, refit=False)
        expected = np.average((y - fit(x)) ** 2, weights=weights * ~train)
        assert_allclose(fit.selection.loss, expected, atol=self.tolerance)
        self.assert_learns(fit)

    def test_constant_y_constant_x_and_one_row(self):
        x, y, weights = self.draw(9)
        flat = self.fit(x, np.full(self.rows, 2.5), weights)
        assert_allclose(flat(self.points), 2.5, atol=self.tolerance)
        single = self.fit(np.ones_like(x), y, weights)
        assert_allclose(
            single(np.ones_like(self.points)), np.average(y, weights=weights), atol=self.tolerance
        )
        lone = self.fit(x, y, np.arange(self.rows) == 4, L=self.L)
        assert_allclose(lone(x[4:5]), y[4], atol=self.tolerance)

    @pytest.mark.parametrize("gap", ["tie", "ulp", "subnormal"])
    def test_x_almost_or_quite_tied_at_the_edges(self, gap):
        x, y, weights = self.draw(10)
        x[:3], x[3:6] = 0, 1
        if gap == "ulp":
            x[1], x[2], x[4] = 1e-300, np.nextafter(1e-300, 1), np.nextafter(1, 0)
        if gap == "subnormal":
            x[1], x[2] = 5e-324, 1e-310
        for fit in self.fit(x, y, weights), self.fit(x, y, weights, L=self.L):
            assert fit.converged
            assert np.abs(fit(x)).max() < 3 * np.abs(y).max()

    def test_saves_and_loads_whole(self, tmp_path):
        fit = self.fit(*self.draw(0))
        js.save(tmp_path / "fit.npz", fit)
        loaded = js.load(tmp_path / "fit.npz")
        jax.tree.map(functools.partial(assert_array_equal, strict=True), loaded, fit)
        assert_array_equal(loaded(self.points), fit(self.points))

    def test_nan_at_prediction_is_nan_there_alone(self):
        fit, points = self.fit(*self.draw(0)), self.points
        expected = np.array(fit(points))
        points.reshape(len(points), -1)[3, -1] = expected[3] = np.nan
        assert_array_equal(fit(points), expected)


class UnivariateContract(ShapeContract):
    def test_holds_its_edge_values(self):
        x, y, weights = self.draw(0)
        fit = self.fit(x, y, weights)
        edges = fit([x.min(), x.min(), x.max(), x.max()])
        assert_allclose(fit([-np.inf, -3, 1.5, 1e300]), edges, atol=1e-12)

    @pytest.mark.slow
    def test_jvp_and_vjp_of_a_known_L_match_differences(self, rng):
        x, y, weights = self.draw(11)
        x[:4] = x[4:8]

        def predictions(y, weights, L):
            return self.fit(x, y, weights, L=L)(self.points)

        primals = y, weights, np.float64(self.L / 2)
        tangents = tuple(rng.normal(size=a.shape) for a in primals)
        cotangent, step = rng.normal(size=len(self.points)), 1e-6

        @jax.jit
        def derivatives(*primals):
            _, forward = jax.jvp(predictions, primals, tangents)
            return forward, jax.vjp(predictions, *primals)[1](cotangent)

        forward, reverse = derivatives(*primals)
        ahead, behind = (
            predictions(*(a + h * d for a, d in zip(primals, tangents, strict=True)))
            for h in (step, -step)
        )
        assert_allclose(forward, (ahead - behind) / (2 * step), atol=1e-6)
        assert_allclose(sum(map(np.vdot, reverse, tangents)), cotangent @ forward, atol=1e-9)

    @pytest.mark.slow
    def test_accelerator_kernels_give_the_same_gradient(self):
        x, y, weights = self.draw(12)

        def total(y, weights, L):
            return jnp.sum(self.fit(x, y, weights, L=L)(self.points) ** 2)

        gradient = jax.jit(jax.grad(total, (0, 1, 2)))
        with parallel_kernels(True):
            found = gradient(y, weights, self.L / 2)
        assert_allclose(np.hstack(found), np.hstack(gradient(y, weights, self.L / 2)), atol=1e-9)

    @pytest.mark.slow
    def test_grad_takes_linear_memory(self):
        def total(x, y, weights, L):
            return self.fit(x, y, weights, L=L)(x).sum()

        n, gradient = 10**5, functools.partial(jax.grad, argnums=(1, 2, 3))(total)
        assert compiled.scratch_bytes(gradient, *self.draw(0, n), self.L) < 5000 * n
