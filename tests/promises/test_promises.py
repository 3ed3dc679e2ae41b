"""What every estimator promises. Each of the `CASES` gets the promises that apply to it.

Compilation is nearly all of the cost, so a case's tests share a few programs and one size. They are
one class, which keeps them in one process.
"""

import dataclasses
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from jaxshape._compile.dispatch import parallel_kernels
from jaxshape.shapes.additive._components import named_terms
from tests import compiled
from tests.promises.cases import CASES, RISING, Case, member


class Promises:
    case: Case

    def assert_same(self, fit, other, tolerance=None):
        tolerance = tolerance or self.case.tolerance
        assert fit.converged
        assert other.converged
        assert_allclose(fit(self.case.points), other(self.case.points), rtol=0, atol=tolerance)

    def assert_learns(self, fit):
        truth = self.case.truth(self.case.points)
        assert fit.converged
        assert np.mean((fit.linear_predictor(self.case.points) - truth) ** 2) < 0.5 * truth.var()


class UnderEveryLoss(Promises):
    def test_is_an_immutable_pytree_of_arrays_that_learns(self):
        fit = self.case.fit(*self.case.draw(0))
        self.assert_learns(fit)
        assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(fit))
        assert_array_equal(np.abs(fit.direction), 1)
        assert_array_equal(
            js.predict(fit, self.case.points), self.case.fit(*self.case.draw(0))(self.case.points)
        )
        assert len(repr(fit).splitlines()) < 20
        with pytest.raises(dataclasses.FrozenInstanceError):
            fit.L = 0

    @pytest.mark.slow
    def test_jit_of_nested_vmap_gives_the_eager_fits_and_voids_only_bad_members(self):
        x, y, weights = map(
            np.stack, zip(*(self.case.draw(seed) for seed in range(6)), strict=True)
        )
        weights[1, -7:], y[1, -7:], x[1, -3:] = 0, np.nan, np.inf
        y[2, 3], x[3, 5], weights[4, 1], weights[5, 1:] = np.nan, np.inf, -1, 0
        over_keys = jax.vmap(self.case.fit, (None, None, None, 0))
        fits = jax.jit(jax.vmap(over_keys, (0, 0, 0, None)))(x, y, weights, jnp.arange(2))
        predictions = fits(self.case.points)
        assert predictions.shape == (6, 2, len(self.case.points))
        for data, key in np.ndindex(2, 2):
            eager = self.case.fit(x[data], y[data], weights[data], key)
            assert_allclose(
                predictions[data, key], eager(self.case.points), atol=self.case.tolerance
            )
            assert_allclose(
                fits.selection.loss[data, key], eager.selection.loss, atol=self.case.tolerance
            )
        assert (fits.selection.loss[0, 0] != fits.selection.loss[0, 1]) == self.case.splits
        codes = ["OK", "OK", "NOT_FINITE", "NOT_FINITE", "BAD_WEIGHTS", "TOO_FEW_ROWS"]
        assert [js.Status(int(code)).name for code in fits.status[:, 0]] == codes
        assert np.isnan(predictions[2:]).all()
        assert np.isnan(fits.L[2:]).all()

    def test_weightless_rows_count_for_nothing(self):
        x, y, weights = self.case.draw(2)
        where = [0, 0, 17, self.case.rows]
        padded = (
            np.insert(a, where, v, axis=0) for a, v in [(x, np.nan), (y, 1e300), (weights, 0)]
        )
        self.assert_same(self.case.fit(*padded), self.case.fit(x, y, weights))

    @pytest.mark.parametrize("tied", [False, True])
    def test_the_order_of_the_rows_does_not_matter(self, rng, tied):
        x, y, weights = self.case.draw(13)
        if tied:
            # Some rows differ only in y, and some only in weight.
            x, y[:9] = x[np.arange(len(x)) % 9 + 9 * (np.arange(len(x)) >= 30)], y[9:18]
        moved = rng.permutation(len(x))
        fit = self.case.fit(x[moved], y[moved], weights[moved], key=3)
        self.assert_same(fit, self.case.fit(x, y, weights, key=3))

    @pytest.mark.slow
    def test_simulate_with_the_accelerator_kernels_gives_the_same_fit(self):
        """Two promises, which would each compile the whole fit, share one program."""
        case, (x, y, weights) = self.case, self.case.draw(6)

        def estimator(x, y, key):
            assert parallel_kernels.value
            return case.fit(x, y, weights)

        scenario = js.Scenario(
            lambda x: jnp.zeros(len(x)), case.columns, lambda _, s: jnp.resize(x, s), lambda *_: y
        )
        options = {"statistics": {"at": lambda fit, *_: fit(case.points)}, "progress": False}
        with parallel_kernels(True):
            study = js.simulate(scenario, {"a": estimator}, [len(x)], 1, test_points=9, **options)
        expected = case.fit(x, y, weights)
        assert expected.converged
        assert study.status["a"].item() == js.Status.OK
        found = study.statistics["a"]["at"][0, 0]
        assert_allclose(found, expected(case.points), rtol=0, atol=case.tolerance)

    def test_saves_and_loads_whole(self, tmp_path):
        fit = self.case.fit(*self.case.draw(0))
        js.save(tmp_path / "fit.npz", fit)
        loaded = js.load(tmp_path / "fit.npz")
        jax.tree.map(functools.partial(assert_array_equal, strict=True), loaded, fit)
        assert_array_equal(loaded(self.case.points), fit(self.case.points))

    def test_nan_at_prediction_is_nan_there_alone(self):
        fit, points = self.case.fit(*self.case.draw(0)), self.case.points
        expected = np.array(fit(points))
        points.reshape(len(points), -1)[3, -1] = expected[3] = np.nan
        assert_array_equal(fit(points), expected)

    def test_is_drawn(self):
        x, y, weights = self.case.draw(0)
        fit = self.case.fit(x, y, weights)
        if self.case.columns is None:
            assert js.plot.fit(fit, x, y).has_data()
        elif hasattr(fit._curves, "components"):
            assert all(axes.has_data() for axes in js.plot.components(fit, x, y))
        else:
            assert js.plot.surface(fit, x).has_data()


class UnderOtherLosses(Promises):
    def test_the_units_of_x_do_not_matter(self):
        x, y, weights = self.case.draw(4)
        moved, points = self.case.fit_in_other_units(704, -9000, x, y, weights)
        expected = self.case.fit(x, y, weights)(self.case.points)
        assert_allclose(moved(points), expected, rtol=1e-6, atol=1e-9)

    def test_it_is_near_the_constant_on_noise(self):
        """On new rows, and by its own loss."""
        flat, losses = dataclasses.replace(self.case, truth=lambda x: np.zeros(len(x))), []
        new_x, new_y, _ = flat.draw(100, 2000)
        for seed in range(10):
            x, y, weights = flat.draw(seed)
            fits = flat.fit(x, y, weights), flat.fit(0 * x, y, weights)
            predictors = fits[0].linear_predictor(new_x), fits[1].linear_predictor(0 * new_x)
            losses.append([np.mean(fits[0].loss.value(new_y, own)) for own in predictors])
        ours, constant = np.mean(losses, axis=0)
        assert ours < 1.1 * constant

    @pytest.mark.slow
    def test_float32_gives_the_same_fit(self):
        x, y, weights = self.case.draw(5)
        expected = self.case.fit(x, y, weights).linear_predictor(self.case.points)
        with jax.enable_x64(False):
            fit = self.case.fit(x, y, weights)
            result = fit.linear_predictor(self.case.points)
        assert fit.converged
        assert_allclose(result, expected, atol=self.case.float32_tolerance)

    def test_a_derivative_in_y_is_refused(self):
        x, y, weights = self.case.draw(0)
        with pytest.raises(TypeError, match="stop_gradient"):
            jax.eval_shape(jax.grad(lambda y: self.case.fit(x, y, weights)(x).sum()), y)


class UnderALikelihood(Promises):
    def test_counts_give_the_same_fit_grouped_or_dealt_among_rows(self, rng):
        """To within what a search settles to. Copies of a row would not be independent."""
        x, y, weights = self.case.draw(3)
        events, trials = (np.round(a).astype(int) for a in (y * weights, weights))
        if self.case.loss == js.Logistic():
            first = rng.hypergeometric(events, trials - events, trials // 2)
        else:
            first = rng.binomial(events, 0.5)
        halves = np.tile(weights / 2, 2)
        dealt = np.concatenate([x, x]), np.r_[first, events - first] / halves, halves
        fits = self.case.fit(*dealt), self.case.fit(x, y, weights)
        assert_allclose(*(fit.linear_predictor(self.case.points) for fit in fits), atol=0.02)


class UnderSquaredError(Promises):
    def test_units_do_not_matter(self):
        x, y, weights = self.case.draw(4)
        fit = self.case.fit(x, y, weights)
        moved, points = self.case.fit_in_other_units(700, -9000, x, 0.03 * y + 5, 1e7 * weights)
        restored = (moved(points) - 5) / 0.03
        assert_allclose(restored, fit(self.case.points), rtol=0, atol=self.case.tolerance)
        assert_allclose(
            moved.selection.loss / 0.03**2, fit.selection.loss, atol=self.case.tolerance
        )

    @pytest.mark.slow
    def test_float32_keeps_unix_timestamps(self):
        x, y, weights = self.case.draw(5)
        expected = self.case.fit(x, y, weights)
        with jax.enable_x64(False):
            fit, points = self.case.fit_in_other_units(3000, 1.7e9, x, y + 100, weights)
            result = fit(points)
        assert fit.converged
        assert result.dtype == np.float32
        assert_allclose(
            np.float64(result) - 100, expected(self.case.points), atol=self.case.float32_tolerance
        )

    @pytest.mark.slow
    def test_lowers_for_accelerators(self):
        def predictions(x, y, weights):
            selectors = (js.Mean(), js.MedianOfMeans())[: 1 + self.case.takes_L]
            return [self.case.fit(x, y, weights, select=select)(x) for select in selectors]

        data = (np.stack([a, a]) for a in self.case.draw(0))
        compiled.assert_lowers_for_accelerators(jax.vmap(predictions), *data)

    def test_constant_y_constant_x_and_one_row(self):
        if self.case.design is not None:
            # A factor that was fitted at one level has not seen the others. Pytest undoes this.
            warnings.filterwarnings("ignore", ".*not among the fitted levels")
        x, y, weights = self.case.draw(9)
        flat = self.case.fit(x, np.full(self.case.rows, 2.5), weights)
        assert_allclose(flat(self.case.points), 2.5, atol=self.case.tolerance)
        single = self.case.fit(np.ones_like(x), y, weights)
        assert_allclose(
            single(np.ones_like(self.case.points)),
            np.average(y, weights=weights),
            atol=self.case.tolerance,
        )
        if self.case.takes_L:
            lone = self.case.fit(x, y, np.arange(self.case.rows) == 4, L=self.case.L)
        else:
            lone = self.case.fit(*(np.repeat(a[4:5], 3) for a in (x, y)))
        assert_allclose(lone(x[4:5]), y[4], atol=self.case.tolerance)

    @pytest.mark.parametrize("gap", ["tie", "ulp", "subnormal"])
    def test_x_almost_or_quite_tied_at_the_edges(self, gap):
        x, y, weights = self.case.draw(10)
        x[:3], x[3:6] = 0, 1
        if gap == "ulp":
            x[1], x[2], x[4] = 1e-300, np.nextafter(1e-300, 1), np.nextafter(1, 0)
        if gap == "subnormal":
            x[1], x[2] = 5e-324, 1e-310
        for options in [{}, {"L": self.case.L}][: 1 + self.case.takes_L]:
            fit = self.case.fit(x, y, weights, **options)
            assert fit.converged
            assert np.abs(fit(x)).max() < 3 * np.abs(y).max()


class AtAGivenL(Promises):
    @pytest.mark.slow
    def test_vmap_over_L_and_fit_path_give_the_fits_at_each_L(self):
        x, y, weights = self.case.draw(1)
        Ls = np.array([self.case.L, 0, 3 * self.case.L])
        path = js.fit_path(x, y, Ls, self.case.shape, weights=weights)
        mapped = jax.jit(jax.vmap(lambda L: self.case.fit(x, y, weights, L=L)))(np.r_[Ls, np.nan])
        for j, L in enumerate(Ls):
            self.assert_same(member(path, j), self.case.fit(x, y, weights, L=L))
            self.assert_same(member(mapped, j), member(path, j))
            assert_array_equal(path.L[j], L)
        assert mapped.status[3] == js.Status.BAD_L

    def test_ties_are_pooled_with_summed_weights(self):
        x, y, weights = self.case.draw(3)
        if self.case.shape in (RISING, js.Periodic(1)):
            # Tied rows also tell the noise, so only their order is of no account.
            x = x.round(1)
            self.assert_same(
                self.case.fit(x[::-1], y[::-1], weights[::-1]), self.case.fit(x, y, weights)
            )
            return
        y_tied, weights_tied = np.r_[y, y[:9] - 3], np.r_[weights, weights[:9] / 4]
        y_tied[:9] += 1
        weights_tied[:9] *= 3 / 4
        tied = self.case.fit(np.concatenate([x, x[:9]]), y_tied, weights_tied, L=self.case.L)
        self.assert_same(tied, self.case.fit(x, y, weights, L=self.case.L))

    @pytest.mark.slow
    def test_the_reported_L_gives_the_same_fit(self):
        x, y, weights = self.case.draw(4)
        x, y, points = 700 * x - 9000, 0.03 * y + 5, 700 * self.case.points - 9000
        chosen = self.case.fit(x, y, weights, split=js.Holdout())
        known = self.case.fit(x, y, weights, L=chosen.L)
        # A known L takes its direction from the training loss, which can only improve on it.
        losses = [np.average((y - fit(x)) ** 2, weights=weights) for fit in (known, chosen)]
        assert losses[0] <= losses[1] + self.case.tolerance
        if np.array_equal(known.direction, chosen.direction):
            assert_allclose(known(points), chosen(points), rtol=0, atol=self.case.tolerance)

    @pytest.mark.slow
    def test_the_loss_is_that_of_the_held_out_rows(self):
        x, y, weights = self.case.draw(8)
        train = np.arange(self.case.rows) % 3 > 0
        select = js.Mean(self.case.L * np.array([2, 0, 1]))
        fit = self.case.fit(x, y, weights, select=select, split=train, refit=False)
        expected = np.average((y - fit(x)) ** 2, weights=weights * ~train)
        assert_allclose(fit.selection.loss, expected, atol=self.case.tolerance)
        self.assert_learns(fit)


class AmongCandidates(Promises):
    @pytest.mark.slow
    def test_median_of_means_with_cross_fitting(self):
        select = js.MedianOfMeans(self.case.L * np.array([0, 1, 2, 4]))
        fit = self.case.fit(*self.case.draw(7), select=select, split=js.CrossFit(3), refit=False)
        self.assert_learns(fit)
        assert len(fit.L) == 3
        assert np.isin(fit.L, select.candidates).all()


class OfOneColumn(Promises):
    @pytest.mark.slow
    def test_jvp_and_vjp_of_a_known_L_match_differences(self, rng):
        x, y, weights = self.case.draw(11)
        x[:4] = x[4:8]

        def predictions(y, weights, L):
            return self.case.fit(x, y, weights, L=L)(self.case.points)

        primals = y, weights, np.float64(self.case.L / 2)
        tangents = tuple(rng.normal(size=a.shape) for a in primals)
        cotangent, step = rng.normal(size=len(self.case.points)), 1e-6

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


class WithEdges(Promises):
    def test_holds_its_edge_values(self):
        x, y, weights = self.case.draw(0)
        fit = self.case.fit(x, y, weights)
        edges = fit([x.min(), x.min(), x.max(), x.max()])
        assert_allclose(fit([-np.inf, -3, 1.5, 1e300], extrapolate="edge"), edges, atol=1e-12)


class OfACurve(Promises):
    @pytest.mark.slow
    def test_accelerator_kernels_give_the_same_gradient(self):
        x, y, weights = self.case.draw(12)

        def total(y, weights, L):
            return jnp.sum(self.case.fit(x, y, weights, L=L)(self.case.points) ** 2)

        gradient = jax.jit(jax.grad(total, (0, 1, 2)))
        with parallel_kernels(True):
            found = gradient(y, weights, self.case.L / 2)
        assert_allclose(
            np.hstack(found), np.hstack(gradient(y, weights, self.case.L / 2)), atol=1e-9
        )

    @pytest.mark.slow
    def test_grad_takes_linear_memory(self):
        def total(x, y, weights, L):
            return self.case.fit(x, y, weights, L=L)(x).sum()

        n, gradient = 10**5, functools.partial(jax.grad, argnums=(1, 2, 3))(total)
        assert compiled.scratch_bytes(gradient, *self.case.draw(0, n), self.case.L) < 5000 * n


def promises_of(case):
    is_squared = case.loss == js.Squared()
    is_lone = is_squared and case.shape.univariate
    applies = {
        UnderEveryLoss: True,
        UnderOtherLosses: not is_squared,
        UnderALikelihood: isinstance(case.loss, js.Logistic | js.Poisson),
        UnderSquaredError: is_squared,
        AtAGivenL: is_squared and case.takes_L,
        AmongCandidates: is_squared and case.has_L,
        OfOneColumn: is_lone,
        OfACurve: is_lone and case.design is None,
        WithEdges: is_lone and case.design is None and not isinstance(case.shape, js.Periodic),
    }
    return tuple(promises for promises, is_due in applies.items() if is_due)


for name, case in CASES.items():
    suite = type(f"Test{name}", promises_of(case), {"case": case})
    globals()[suite.__name__] = suite if case.is_quick else pytest.mark.slow(suite)
del suite


def test_every_public_shape_and_loss_has_a_case():
    public = [value for name in js.__all__ if isinstance(value := getattr(js, name), type)]
    kinds = {cls for cls in public if issubclass(cls, js.Shape | js.Loss)} - {js.Shape, js.Loss}
    assert js.Monotone in kinds
    named = (getattr(case.shape, "components", None) for case in CASES.values())
    parts = [shape for own in named for _, shape in named_terms(own)]
    parts += [part for case in CASES.values() for part in (case.shape, case.loss)]
    assert kinds <= set(map(type, parts))
