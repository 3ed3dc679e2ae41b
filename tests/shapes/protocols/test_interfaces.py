"""A user's shape may implement each interface. These are lines and planes, with closed forms."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshape as js
from jaxshape import extend

X = np.random.default_rng(0).random((60, 2))
NOISE = np.random.default_rng(1).normal(0, 0.05, 60)


def slope_of(x, y, weights):
    centred = x - jnp.average(x, weights=weights)
    return jnp.sum(weights * centred * y) / jnp.sum(weights * centred**2)


@dataclasses.dataclass(frozen=True)
class Line(js.Shape):
    """A line whose slope is at least -L. It has no order, and so sees the user's units."""

    def solve(self, x, y, weights, L, direction):
        slope = jnp.maximum(slope_of(x, y, weights), -L)
        return js.Solution((jnp.average(y - slope * x, weights=weights), slope))

    def evaluate(self, curve, x):
        return curve[0] + curve[1] * x


def test_a_solver_is_given_its_state_in_the_order_that_it_asks_for():
    class Counting(Line, extend.AlongL):
        def solver(self, x, y, weights):
            def step(count, L, direction):
                return js.Solution((count, 0 * L)), count + 1

            return extend.Solver(step, jnp.zeros(()), falling=True)

    path = js.fit_path(X[:, 0], NOISE, [1, 3, 0, 2], Counting())
    assert path(0.5).tolist() == [2, 0, 3, 1]


def test_a_landscape_of_ones_own_decides_the_choice():
    class Penalised(Line, extend.AlongL):
        def landscape(self, trial):
            plain = super().landscape(trial)

            def totals(Ls, direction, blocks):
                losses, status = plain.totals(Ls, direction, blocks)
                return losses + 1e6 * (Ls[:, None] - 1) ** 2, status

            return plain._replace(totals=totals)

    x, select = X[:, 0], js.Mean([0, 1, 2])
    assert js.fit(x, NOISE - 3 * x, Line(), select=select).L == 2
    assert js.fit(x, NOISE - 3 * x, Penalised(), select=select).L == 1


class Plane(NamedTuple):
    intercept: jax.Array
    slopes: jax.Array

    def components(self, shape, x):
        return (x * self.slopes).T


@dataclasses.dataclass(frozen=True)
class GivenSlopes(extend.VectorL):
    """The plane whose slopes are exactly `direction * L`."""

    @property
    def univariate(self):
        return False

    def entries(self, columns):
        if columns != 2:
            raise ValueError("GivenSlopes takes two columns.")
        return [extend.Entry(1, (1, -1), 0, ("up", "down")), extend.Entry(1, (-1,), 1)]

    def solve(self, x, y, weights, L, direction):
        slopes = direction * L
        return js.Solution(Plane(jnp.average(y - x @ slopes, weights=weights), slopes))

    def evaluate(self, curve, x):
        return curve.intercept + x @ curve.slopes


def test_a_vector_L_is_searched_in_each_columns_units_and_its_curve_reports():
    x = X * [1000, 0.01]
    y = x @ [-0.002, -300] + NOISE
    chosen = js.fit(x, y, GivenSlopes(), select=js.Mean(bounds=(0, None)))
    assert_allclose(chosen.L, [0.002, 300], rtol=0.06)
    assert "direction down" in repr(chosen)
    assert "direction -1" in repr(chosen)
    known = js.fit(x, y, GivenSlopes(), L=[0.002, 300])
    assert known.direction.tolist() == [-1, -1]
    assert_allclose(known.components(x), x * [-0.002, -300])
    assert_allclose(known.intercept, NOISE.mean())
    with pytest.raises(AttributeError, match="GivenSlopes has no index"):
        _ = known.index
    with pytest.raises(ValueError, match="takes two columns"):
        js.fit(x[:, :1], y, GivenSlopes())


def test_a_term_is_refitted_by_its_own_smoother():
    class Quick(Line, extend.Term):
        def solve(self, *_):
            raise AssertionError("A known L needs only the smoother.")

        def smoother(self, design, x, weights, most):
            return x, weights

        def smooth(self, smoother, start, y, L, direction):
            x, weights = smoother
            solution = Line().solve(x, y, weights, L, direction)
            return solution, self.evaluate(solution.curve, x)

    y, design = X @ [2, -1] + NOISE, np.c_[X, np.ones(60)]
    expected = design @ np.linalg.lstsq(design, y)[0]
    assert_allclose(js.fit(X, y, js.Additive(Quick()), L=5)(X), expected, atol=1e-9)


@pytest.mark.parametrize(("scale", "shift"), [(2.0**90, 0), (2.0**-90, 0), (1, 1.7e9)])
def test_a_term_with_no_order_sees_the_users_units_and_leaves_the_sum_scaled(float32, scale, shift):
    # The bound holds the first slope at -1, in the user's units. The second term is free.
    y = -3 * X[:, 0] + X[:, 1] + NOISE
    shape = js.Additive([Line(), js.Monotone("increasing")])
    plain = js.fit(X, y, shape, L=[1, 0])
    moved = js.fit(X, scale * y + shift, shape, L=[scale, 0])
    assert moved.converged
    assert_allclose(np.float64(moved.components(X)) / scale, plain.components(X), atol=1e-4)
    assert_allclose(np.diff(plain.components([[0, 0], [1, 0]])[:, 0]), -1, rtol=1e-5)


class Best(extend.SelfTuning):
    """The least-squares line, which reports its slope as L."""

    def tune(self, rows, key):
        solution = Line().solve(rows.x, rows.y, rows.weights, jnp.inf, 1)
        losses = rows.loss.value(rows.y, self.evaluate(solution.curve, rows.x))
        loss = jnp.average(losses, weights=rows.weights)
        L = jnp.ldexp(solution.curve[1], rows.y_exponent - rows.x_exponent)
        return solution, extend.Choice(L, 1, loss, L[None], loss[None])

    evaluate = Line.evaluate


def test_a_shape_that_tunes_itself():
    x, y = 50 * X[:, 0], 900 * (X[:, 0] + NOISE)
    line, fit = np.polyfit(x, y, 1), js.fit(x, y, Best())
    assert_allclose(fit(x), np.polyval(line, x))
    assert_allclose([fit.L, fit.selection.loss], [line[0], np.var(y - fit(x))])
    assert_allclose(Best().solve(x, y, np.ones(60), 0, 1).curve, line[::-1])
    with pytest.raises(ValueError, match="Best splits the rows and chooses L itself"):
        js.fit(x, y, Best(), L=1)
    with pytest.raises(ValueError, match="must have one L"):
        js.Additive(Best())


def test_a_design_that_learns_from_y_learns_again_from_the_training_rows():
    class Level(extend.Adaptive):
        def design(self, rows):
            return jnp.average(rows.y, weights=rows.weights)

        def retrain(self, design, y, train, used):
            return jnp.average(y, weights=train)

        def solve(self, design, y, weights, L, direction):
            return js.Solution(design)

        def evaluate(self, curve, x):
            return jnp.full_like(x, curve)

    options = {"select": js.Mean([0]), "split": np.arange(60) < 20}
    assert_allclose(js.fit(X[:, 0], NOISE, Level(), **options)(0), NOISE.mean())
    assert_allclose(js.fit(X[:, 0], NOISE, Level(), **options, refit=False)(0), NOISE[:20].mean())


def test_a_limit_on_size_is_checked_and_sets_the_padding():
    class Small(Line, extend.SizeLimited):
        def check_size(self, rows, columns):
            if rows > 50:
                raise ValueError("Small takes at most 50 rows.")

        def padded_size(self, rows):
            return 50

        def solve(self, x, y, weights, L, direction):
            return js.Solution((len(x) + 0 * L, 0 * L))

    assert js.fit(X[:7, 0], NOISE[:7], Small(), L=0)(0) == 50
    with pytest.raises(ValueError, match="at most 50 rows"):
        js.fit(X[:, 0], NOISE, Small())


@pytest.mark.parametrize("kind", [js.Monotone, pytest.param(js.Convex, marks=pytest.mark.slow)])
def test_a_subclass_that_changes_nothing_gets_the_default_fit(kind):
    class Named(kind):
        pass

    x, y = X[:, 0], np.sin(5 * X[:, 0]) + NOISE
    assert_allclose(js.fit(x, y, Named())(x), js.fit(x, y, kind())(x), rtol=0, atol=1e-12)


@pytest.mark.slow
def test_subclasses_in_a_sum_and_under_another_loss_get_the_default_fit():
    class Curve(js.Monotone):
        pass

    class Sum(js.Additive):
        pass

    y = np.sin(5 * X).sum(axis=1) + NOISE
    assert_allclose(js.fit(X, y, Sum(Curve()))(X), js.fit(X, y)(X), rtol=0, atol=1e-12)
    fits = (js.fit(X[:, 0], y, shape, loss=js.Quantile(0.3)) for shape in (Curve(), js.Monotone()))
    assert_allclose(*(fit(X[:, 0]) for fit in fits), rtol=0, atol=1e-12)


class Capped(js.Monotone):
    def solve(self, design, y, weights, L, direction):
        return super().solve(design, y, weights, jnp.minimum(L, 0), direction)


class Flat(js.Convex):
    def solve(self, design, y, weights, L, direction):
        return super().solve(design, 0 * y, weights, 0 * L, direction)


def test_a_subclass_has_its_own_solve_used_at_a_known_L():
    assert js.fit([0, 1], [2, 0], Capped("increasing"), L=5)([0, 1]).tolist() == [1, 1]
    assert np.ptp(js.fit([0, 1, 2], [2, 0, 3], Flat(), L=5)([0, 1, 2])) == 0


@pytest.mark.slow
def test_a_subclass_has_its_own_solve_used_in_the_search_and_in_a_sum():
    x, grid, shape = X[:, 0], np.linspace(0, 1, 50), Capped("increasing")
    y, train = np.sin(5 * x) + NOISE, np.arange(60) % 2 == 0
    scores = js.fit(x, y, shape, select=js.Mean([0, 9]), split=train).selection.scores
    plain = js.fit(x[train], y[train], js.Monotone("increasing"), L=0)
    assert_allclose(scores, np.mean((plain(x[~train]) - y[~train]) ** 2))
    assert np.diff(js.fit(x, y, shape)(grid)).min() > -1e-12
    terms = js.fit(X, y + X[:, 1], js.Additive(shape)).components(np.c_[grid, grid])
    assert np.diff(terms, axis=0).min() > -1e-12
