import dataclasses
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

import jaxshape as js
from benchmarks.accuracy_additive import additive_error
from tests import compiled
from tests.promises.cases import CASES, member
from tests.reference import held_out_loss

ROWS = 100
INCREASING = js.Additive(js.Monotone("increasing"))


draw = CASES["Additive"].draw


def by_nnls(x, y, weights, L, directions=1, orders=1):
    """The fitted values, as non-negative least squares on the generators of the cones."""
    free, rays, offset = [], [], 0
    for t, bound, sign, k in zip(x.T, *np.broadcast_arrays(L, directions, orders), strict=True):
        knots = np.unique(t)
        free += [t**power for power in range(k)]
        for i in range(k, len(knots)):
            rays.append(sign * (t >= knots[i]) * np.prod(t[:, None] - knots[i - k + 1 : i], axis=1))
        offset = offset - sign * bound * t**k / math.factorial(k)
    root = np.sqrt(weights)[:, None]
    free, both = root * np.transpose(free), root * np.transpose([*rays, y - offset])
    both -= free @ np.linalg.lstsq(free, both)[0]
    coefficients = nnls(both[:, :-1], both[:, -1], maxiter=100_000)[0]
    return y - (both[:, -1] - both[:, :-1] @ coefficients) / root[:, 0]


def awkward(kind, rng):
    x = rng.random((ROWS, 3))
    if kind == "correlated":
        x = x[:, :1] + 0.05 * x
    if kind == "duplicated":
        x[:, 2] = x[:, 0]
    if kind == "mirrored":
        x[:, 2] = -x[:, 0]
    if kind == "constant":
        x[:, 1] = 7
    if kind == "binary":
        x[:, :2] = x[:, :2] > 0.5
    if kind == "one-hot":
        x = np.eye(3)[rng.integers(3, size=ROWS)]
    if kind == "tied":
        x = x.round(1)
    truth = np.sin(3 * x).sum(axis=1) + x[:, 0]
    return x, truth + 0.1 * rng.normal(size=ROWS), truth


KINDS = pytest.mark.parametrize(
    "kind",
    ["plain", "correlated", "duplicated", "mirrored", "constant", "binary", "one-hot", "tied"],
)


@KINDS
def test_a_known_L_solves_the_quadratic_program(kind, rng):
    for L in [0, 0, 0], [0.5, 2, 1], [-1, 3, 0], [30, 30, 30]:
        x, y, _ = awkward(kind, rng)
        weights = 10 ** rng.uniform(-1, 1, ROWS)
        fit = js.fit(x, y, weights=weights, L=L)
        assert_allclose(fit(x), by_nnls(x, y, weights, L, np.asarray(fit.direction)), atol=1e-8)


@KINDS
@pytest.mark.slow
def test_awkward_columns_are_fitted_to_within_the_noise(kind, rng):
    x, y, truth = awkward(kind, rng)
    fit = js.fit(x, y)
    assert fit.converged
    assert np.mean((fit(x) - truth) ** 2) < 0.1**2


def test_a_constant_column_has_no_component(rng):
    x, y, _ = awkward("constant", rng)
    assert_allclose(js.fit(x, y).components(rng.normal(size=(9, 3)))[:, 1], 0, atol=1e-12)


def test_a_known_L_takes_the_directions_of_least_training_loss():
    for seed in range(4):
        x, y, weights = draw(seed)
        fit, L = js.fit(x, y, weights=weights, L=0.5), np.full(3, 0.5)
        fitted = (by_nnls(x, y, weights, L, 1 - 2 * np.array(s)) for s in np.ndindex(2, 2, 2))
        least = min(weights @ (y - values) ** 2 for values in fitted)
        assert_allclose(weights @ (y - fit(x)) ** 2, least, rtol=1e-8)


@pytest.mark.slow
def test_many_directions_are_found_by_reversing_one_at_a_time(rng):
    x, signs = rng.random((ROWS, 7)), np.array([-1, 1, -1, -1, 1, 1, -1])
    fit = js.fit(x, x @ signs + 0.05 * rng.normal(size=ROWS), L=0)
    assert_array_equal(fit.direction, signs)


@pytest.mark.slow
def test_each_component_has_its_own_order_direction_and_L():
    x, y, weights = draw(0)
    shape = js.Additive(
        [js.Convex("concave"), js.Monotone("increasing"), js.KMonotone(3, "positive")]
    )
    for L in [0, 1, 2], [-3, 0, 40]:
        fit = js.fit(x * [1, 10, 100], y, shape, weights=weights, L=np.divide(L, [1, 10, 1e6]))
        assert_array_equal(fit.direction, [-1, 1, 1])
        expected = by_nnls(x, y, weights, L, [-1, 1, 1], [2, 1, 3])
        assert_allclose(fit(x * [1, 10, 100]), expected, atol=1e-7)


@pytest.mark.optimised
@pytest.mark.slow
def test_mixed_orders_are_chosen_and_come_back_in_the_order_of_the_columns(rng):
    x = rng.random((1000, 3))
    terms = np.column_stack([x[:, 0] > 0.5, -np.abs(4 * x[:, 1] - 2), -2.0 * (x[:, 2] > 0.3)])
    shape = js.Additive([js.Monotone(), js.Convex(), js.Monotone()])
    fit = js.fit(x, terms.sum(axis=1) + 0.1 * rng.normal(size=1000), shape)
    assert_array_equal(fit.direction, [1, -1, -1])
    assert np.mean((fit.components(x) - (terms - terms.mean(axis=0))) ** 2, axis=0).max() < 1e-3
    words = r"x\[0\] .*slope at least.*\n.*second derivative at most.*\n.*slope at most"
    assert re.search(words, repr(fit))
    assert fit.selection.candidates.shape == fit.selection.scores.shape == (3, 128)


@pytest.mark.slow
def test_choices_for_mixed_shapes_come_back_in_the_order_of_the_columns(rng):
    x, up, down = rng.random((ROWS, 3)), js.Monotone("increasing"), js.Monotone("decreasing")
    fit = js.fit(x, x @ [2, -5, 9] + 0.01 * rng.normal(size=ROWS), js.Additive([up, down, up]))
    assert_array_equal(fit.direction, [1, -1, 1])
    assert_allclose(fit.L, [-2, -5, -9], atol=0.5)


@dataclasses.dataclass(frozen=True)
class Line(js.Shape):
    """A user's shape, with no order: a line whose slope is at least -L."""

    def solve(self, design, y, weights, L, direction):
        x_mean, y_mean = (jnp.average(a, weights=weights) for a in (design, y))
        lever = weights * (design - x_mean)
        slope = jnp.maximum(lever @ y / (lever @ design), -L)
        return js.Solution((slope, y_mean - slope * x_mean))

    def evaluate(self, curve, x):
        return curve[0] * x + curve[1]


def test_a_users_shape_is_a_component_in_the_users_units(rng):
    x = rng.normal(size=(ROWS, 2)) @ [[100, 1], [0, 1]]
    y = x @ [-0.5, 40] + rng.normal(size=ROWS)
    fit = js.fit(x, y, js.Additive(Line()), L=0.25)
    rest = np.polyval(np.polyfit(x[:, 1], y + 0.25 * x[:, 0], 1), x[:, 1])
    assert_allclose(fit(x), rest - 0.25 * x[:, 0], atol=1e-8)


@pytest.mark.slow
def test_one_column_with_cross_fitting_has_the_least_pooled_loss():
    x, y, weights = draw(0)
    x, y, weights = (a[np.argsort(x[:, 0])] for a in (x, y, weights))  # Rows are dealt by rank.
    split = js.CrossFit(3)
    fit = js.fit(x[:, :1], y, INCREASING, weights=weights, split=split)
    trains = np.asarray(split.divide(jax.random.key(0), jnp.ones(ROWS, bool)).train)
    loss = held_out_loss(x[:, 0], y, weights, trains)
    assert_allclose(fit.selection.loss, loss(float(fit.L[0])), rtol=1e-9)
    assert fit.selection.loss <= min(map(loss, np.linspace(-5, 20, 300))) + 1e-12


@pytest.mark.optimised
@pytest.mark.parametrize(("scenario", "target"), [(1, 8e-4), (2, 1.6e-3), (3, 1.1e-3), (4, 2e-3)])
@pytest.mark.slow
def test_accuracy_in_the_papers_scenarios(scenario, target):
    assert additive_error(str(scenario), replications=20)[0] < target


@pytest.mark.slow
def test_correlated_columns_with_tails_are_fitted_to_within_the_noise(rng):
    errors = []
    for _ in range(5):
        x = 0.95 * rng.normal(size=(4000, 1)) + 0.3 * rng.normal(size=(4000, 5))
        truth = np.sin(2 * x[:, 1]) + np.abs(x[:, 3]) - x[:, 4]
        fit = js.fit(x[:2000], truth[:2000] + 0.1 * rng.normal(size=2000))
        errors.append(np.mean((fit(x[2000:]) - truth[2000:]) ** 2))
    assert np.mean(errors) < 0.1**2


def test_each_column_has_its_own_units():
    x, y, weights = draw(1)
    scale, shift = np.array([1e-6, 3, 1e7]), np.array([0, -50, 1.7e9])
    fit, moved = js.fit(x, y, weights=weights), js.fit(x * scale + shift, 5 * y, weights=weights)
    assert_allclose(moved.L * scale / 5, fit.L, rtol=1e-6)
    assert_allclose(moved.components(x * scale + shift) / 5, fit.components(x), atol=1e-8)


def test_components_are_centred_and_add_up():
    x, y, weights = draw(2)
    fit = js.fit(x, 100 * y + 5000, weights=weights)
    assert fit.shape == js.Additive()
    assert_allclose(weights @ fit.components(x), 0, atol=1e-8)
    assert_allclose(fit.intercept, np.average(100 * y + 5000, weights=weights))
    points = 3 * x.reshape(4, 25, 3) - 1
    assert_allclose(fit.intercept + fit.components(points).sum(axis=-1), fit(points))
    edges = fit.components([x.min(axis=0), x.max(axis=0)])
    assert_allclose(fit.components([[-np.inf] * 3, [9] * 3], extrapolate="edge"), edges)


@pytest.mark.slow
def test_components_of_a_batch_and_at_missing_points():
    x, y, weights = draw(1)
    path = js.fit_path(x, y, [1.0, 0, 3], weights=weights)
    path = dataclasses.replace(path, status=path.status.at[1].set(js.Status.BAD_L))
    x[4, 1] = np.nan
    components = path.components(x)
    assert components.shape == (3, ROWS, 3)
    assert_allclose(components[2], member(path, 2).components(x))
    assert_array_equal(np.isnan(path.intercept), [False, True, False])
    assert np.isnan(components[1]).all()
    assert_array_equal(np.isnan(components[0]).T, [np.isnan(path(x)[0])] * 3)


def test_a_frames_columns_are_matched_by_name():
    x, y, _ = draw(3)
    frame = pd.DataFrame(x, columns=["a", "b", "c"])
    fit = js.fit(frame, y)
    assert_array_equal(fit.components(frame[["c", "a", "b"]]), fit.components(x))


@jax.jit
def derivatives(x, primals, tangents, cotangent):
    def outputs(y, weights, L):
        fit = js.fit(x, y, INCREASING, weights=weights, L=L)
        return jnp.column_stack([fit(x), fit.intercept + fit.components(x + 0.03)])

    values, linear = jax.linearize(outputs, *primals)
    return values, linear(*tangents), jax.linear_transpose(linear, *primals)(cotangent)


# The fitted values are always unique. So are the components, once rows share their values of x.
@pytest.mark.parametrize(("kind", "unique"), [("tied", 4), ("plain", 1), ("duplicated", 1)])
@pytest.mark.slow
def test_jvp_and_vjp_match_differences(kind, unique, rng):
    x, y, _ = awkward(kind, rng)
    primals = y, rng.uniform(0.5, 2, ROWS), np.array([0.5, 0.0, 1.0])
    tangents = tuple(rng.normal(size=a.shape) for a in primals)
    cotangent, step = rng.normal(size=(ROWS, 4)) * (np.arange(4) < unique), 1e-6

    def moved(h):
        at = tuple(a + h * d for a, d in zip(primals, tangents, strict=True))
        return derivatives(x, at, tangents, cotangent)

    _, forward, reverse = moved(0)
    differences = (moved(step)[0] - moved(-step)[0]) / (2 * step)
    assert_allclose(forward[:, :unique], differences[:, :unique], atol=1e-5)
    assert_allclose(sum(map(np.vdot, reverse, tangents)), np.vdot(cotangent, forward), atol=1e-6)


@pytest.mark.slow
def test_stopping_early_warns_and_keeps_the_last_iterate(rng):
    x, y, _ = awkward("correlated", rng)
    with pytest.warns(js.ConvergenceWarning, match="iteration limit"):
        fit = js.fit(x, y, js.Additive(js.Monotone("increasing"), max_sweeps=3), L=1)
    assert fit.status == js.Status.NOT_CONVERGED
    assert np.mean((fit(x) - y) ** 2) < y.var()


@pytest.mark.slow
def test_the_program_does_not_grow_with_the_columns():
    def lines(columns):
        program = jax.jit(js.fit).lower(np.zeros((ROWS, columns)), np.zeros(ROWS))
        return len(program.as_text().splitlines())

    assert lines(20) < 1.02 * lines(2)


@pytest.mark.slow
def test_the_projections_stay_native_inside_the_sweeps():
    def fit(x, y):
        return js.fit(x, y, INCREASING, L=1.0)

    compiled.assert_scalar_loops_are_fast(fit, *draw(0, 40_000)[:2], rows=40_000)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x, y: js.Additive("convex"), TypeError, "components must be a shape"),
        (lambda x, y: js.Additive([js.Monotone]), TypeError, r"components\[0\].*Monotone\(\)"),
        (lambda x, y: js.Additive(js.Additive()), ValueError, "shape of one column"),
        (lambda x, y: js.Additive(max_sweeps=0), ValueError, "max_sweeps must be at least 1"),
        (lambda x, y: js.fit(x, y, js.Additive([js.Monotone()])), ValueError, "1 shape.*3 column"),
        (lambda x, y: js.fit(x, y, L=[1, 2]), ValueError, r"have shape \(3,\)"),
        (lambda x, y: js.fit(x, y).components(x[:, :2]), ValueError, "must have 3 column"),
        (lambda x, y: js.fit(x, y).index, AttributeError, "Additive has no index.*MultiIndex"),
        (lambda x, y: js.fit(y, y, L=0).intercept, AttributeError, "Monotone has no intercept"),
        (lambda x, y: js.fit(y, y, L=0).components(y), AttributeError, "no components.*Additive"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(*draw(0)[:2])
