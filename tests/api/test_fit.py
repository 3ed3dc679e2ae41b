import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from tests.reference import noisy_zigzag

UP, DOWN = js.Monotone("increasing"), js.Monotone("decreasing")


@pytest.mark.parametrize(
    ("shape", "x", "y", "weights", "expected"),
    [
        (UP, [1, 2, 2, 2, 3, 4], [1, 5, 6, 4, 1, 7], None, [1, 4, 4, 7]),
        (DOWN, [1, 1, 2, 2, 3], [2, 4, 6, 6, 1], None, [4.5, 4.5, 1]),
        (UP, [1, 2, 3, 4, 5], [2, 9, -9, 1, 4], [1, 0, 0, 3, 1], [1.25, 1.25, 1.25, 1.25, 4]),
        (UP, [1, 1, 2, 3, 3], [0, 2, 4, 5, 7], None, [1, 4, 6]),
        (UP, [1, np.nextafter(1, 2), 2], [1, 2, 3], None, [1, 2, 3]),
        (UP, [1e-30, 1e-20, 1], [1, 2, 3], None, [1, 2, 3]),
        (UP, [5, 5, 5], [1, 2, 6], [1, 1, 2], [3.75]),
        (UP, [5], [7], None, [7]),
    ],
)
def test_plain_isotonic_regression(shape, x, y, weights, expected):
    assert_allclose(js.fit(x, y, shape, weights=weights, L=0)(np.unique(x)), expected, rtol=1e-15)


def test_timestamps_in_float32_give_the_curve_of_the_centred_data(float32, rng):
    x, y = 60.0 * np.arange(50), np.sin(np.arange(50) / 6) + 0.01 * rng.normal(size=50)
    centred, raw = js.fit(x, y), js.fit(x + 1.7e9, y + 1e6)
    assert_allclose(raw.L, centred.L, rtol=1e-5)
    assert_allclose(raw.selection.loss, centred.selection.loss, rtol=1e-4)
    # A float32 near 10^6 has steps of 1/16, and the result is right to the nearest one.
    assert_allclose(np.float64(raw(x + 1.7e9 + 7)) - 1e6, centred(x + 7), atol=1 / 32 + 1e-5)
    shifted = js.fit(x + 1.7e9, y)
    # With the fit and the points as constants, XLA must not add their two parts before centring.
    assert_allclose(jax.jit(lambda fit: fit(x + 1.7e9 + 7))(shifted), centred(x + 7), atol=1e-5)


def test_data_too_small_for_the_float_type_warns_and_stays_finite():
    with pytest.warns(RuntimeWarning, match="x is too small for float64"):
        fit = js.fit([0, 5e-324, 1e-323], [1, 2, 6], UP, L=0)
    assert_allclose(fit([0, 5e-324, 1]), 3)


def test_keys_of_every_kind_agree(rng):
    x, y = noisy_zigzag(rng, 50)
    keys = 3, np.int8(3), jnp.array(3), jax.random.key(3), jax.random.PRNGKey(3)
    assert len({float(js.fit(x, y, key=key).selection.loss) for key in keys}) == 1
    assert js.fit(x, y).selection.loss == js.fit(x, y, key=0).selection.loss
    assert js.fit(x, y).selection.loss != js.fit(x, y, key=3).selection.loss


@pytest.mark.slow
def test_eager_and_jitted_fits_are_the_same_pytree(rng):
    x, y = noisy_zigzag(rng, 50)
    eager, jitted = js.fit(x, y), jax.jit(js.fit)(x, y, select=js.Mean())
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12, strict=True), eager, jitted)


@pytest.mark.slow
def test_under_a_users_shard_map(rng):
    x, y = noisy_zigzag(rng, 2, 50)
    mesh, spec = Mesh(np.array(jax.devices()[:1]), ("data",)), PartitionSpec("data")
    chosen = jax.vmap(lambda x, y: js.fit(x, y, UP).L)
    sharded = jax.shard_map(chosen, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    assert_allclose(jax.jit(sharded)(x, y)[1], js.fit(x[1], y[1], UP).L)


def test_prediction_takes_the_shape_of_its_points():
    fit, path = js.fit([0, 1], [0, 2], UP, L=0), js.fit_path([0, 1], [0, 2], [0, 1, 2], UP)
    for given, expected in [((), ()), ((0,), (0,)), ((4, 1), (4,)), ((4, 2), (4, 2))]:
        assert fit(np.zeros(given)).shape == expected
        assert path(np.zeros(given)).shape == (3, *expected)
    assert_array_equal(jax.jit(jax.vmap(jax.grad(fit)))(jnp.array([-1, 0.3, 1])), [0, 2, 2])


def test_summaries():
    x = np.linspace(0, 1, 50)
    text = repr(js.fit(x, 5 * abs(x - 0.5)))
    assert "rows          50" in text
    assert "on new rows, estimated" in text.partition("MSE")[2]
    path = js.fit_path([0, 1], [0, 2], [0, 1, 2], UP)
    assert "0 to 2 (given)" in repr(path)
    assert "3 OK" in repr(path)
    assert "Drop those rows" in repr(jax.jit(lambda y: js.fit(x, y, UP, L=0))(x * np.nan))
    assert "ShapeDtypeStruct" in repr(jax.eval_shape(lambda: path))


X, Y = np.arange(6.0), np.arange(6.0)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"y": Y[:5]}, ValueError, "x has 6 rows but y has 5"),
        ({"weights": [1]}, ValueError, "x has 6 rows but weights has 1"),
        ({"y": [0, 1, np.nan, 3, np.inf, 5]}, ValueError, "y has 2 values .* row 2. Drop"),
        ({"x": jnp.array([np.nan, *X[1:]])}, ValueError, "x has 1 value .* row 0"),
        ({"weights": [1, 1, -1, 1, 1, 1]}, ValueError, "weights .* negative, the first in row 2"),
        ({"weights": np.zeros(6)}, ValueError, "weights are all zero"),
        ({"x": [], "y": []}, ValueError, "x is empty"),
        ({"x": 3}, ValueError, "x must have shape"),
        ({"y": np.ones((6, 2, 2))}, ValueError, "y must have shape .* jax.vmap"),
        ({"x": X[:2], "y": Y[:2]}, ValueError, "at least 3 rows .* L="),
        ({"weights": [1, 1, 0, 0, 0, 0]}, ValueError, "at least 3 rows .* has 2.* L="),
        ({"split": js.CrossFit(7)}, ValueError, "at least 7 rows .* L="),
        ({"split": np.ones(6, bool)}, ValueError, "False for at least 1.* L="),
        ({"split": [True, False]}, ValueError, "split has 2"),
        ({"split": [0, 1, 2]}, TypeError, "boolean array"),
        ({"split": 0.5}, TypeError, "split must be js.Holdout"),
        ({"split": js.Holdout}, TypeError, r"write Holdout\(\)"),
        ({"select": "mean"}, TypeError, r"select must be js.Mean\(\)"),
        ({"shape": js.Monotone}, TypeError, r"write Monotone\(\)"),
        ({"x": np.ones((6, 2)), "shape": UP}, ValueError, "takes one column.* Additive"),
        ({"L": np.nan}, ValueError, "L has 1 value that is NaN"),
        ({"L": [1, 2]}, ValueError, "js.fit_path"),
        ({"x": 1e300 * X, "shape": UP, "L": 1e300}, ValueError, "less extreme L"),
        ({"refit": "yes"}, TypeError, "refit must be True or False"),
        ({"key": 0.5}, TypeError, "key must be"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        js.fit(**{"x": X, "y": Y} | arguments)


def test_misspelt_options_list_what_is_allowed():
    with pytest.raises(ValueError, match=r"'auto', 'increasing', 'decreasing'.*mean 'increasing'"):
        js.Monotone("incresing")
    with pytest.raises(ValueError, match="'linear', 'step'"):
        js.Monotone(interpolation="cubic")


def test_importing_changes_no_setting_and_loads_no_extra():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxshape
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"pandas", "polars", "matplotlib", "sklearn", "scipy.optimize"} & set(sys.modules)
# This can be set only while no back end has started.
jax.config.update("jax_num_cpu_devices", 3)
assert jax.device_count() == 3
"""
    subprocess.run([sys.executable, "-c", program], check=True)
