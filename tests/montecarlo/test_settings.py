"""A study gives the same results under the JAX settings that users choose."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from jaxshape._compile.dispatch import parallel_kernels
from jaxshape.montecarlo._runner import Runner
from tests.montecarlo.cheap import mean, run

S = js.scenarios
EVERY_NOISE = S.heteroscedastic(
    S.contaminated(S.contaminated(S.pareto(), 0.5, S.sub_weibull()), 0.5, S.student_t())
)


@pytest.mark.parametrize(
    "scenario",
    [
        S.univariate4(noise=EVERY_NOISE),
        S.additive4(),
        S.laplace(),
        js.Scenario(lambda x: x > 0, design=jax.random.normal),
    ],
    ids=["noises", "additive", "density", "boolean"],
)
def test_strict_promotion_and_rbg_keys(scenario, float32):
    def risks():
        # These are new functions each time, so that no program is reused.
        fresh = type(scenario)(
            lambda x: scenario.truth(x), scenario.dim, scenario.design, scenario.noise
        )
        estimators = {"whole": lambda *data, key: lambda t: jnp.full(len(t), 1, int)}
        return run(fresh, estimators, [20], 3, test_points=100).mse["whole"]

    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.default_prng_impl("rbg"),
    ):
        strict = risks()
    assert_array_equal(strict, risks())


def test_an_rbg_key_gives_one_study_at_any_width():
    def risks(seed):
        return run(sizes=[20], key=jax.random.key(seed, impl="rbg")).mse["mean"]

    one_by_one = risks(1)
    assert not np.isin(risks(2), one_by_one).any()
    with parallel_kernels(True):
        assert_allclose(risks(1), one_by_one, rtol=1e-12)


def study_of_arrays(place=lambda array: array, **options):
    """Its functions close over arrays and a key, whose types have the mesh that is set."""
    slopes, key = place(jnp.arange(4.0)), jax.random.key(1)
    powers = jnp.array([1.0, -2.0])
    scenario = js.Scenario(lambda x: slopes.sum() * x + jax.random.normal(key, ()))
    estimators = {
        "mean": mean,
        "line": lambda x, y, key: lambda t: y[0] * jnp.polyval(powers, t),
        "host": js.OnHost(lambda x, y: np.poly1d(y[:2])),
    }
    study = run(scenario, estimators, [20], 9, key=key, test_points=100, **options)
    return np.array(list(study.mse.values()))


def check_under_meshes():
    expected, used, call = study_of_arrays(), set(), Runner.__call__
    Runner.__call__ = lambda self, *a: used.add(self.layout.mesh.size) or call(self, *a)
    pair = Mesh(jax.devices()[1:3], ("z",))
    for kind, shape, wide, mesh, devices in [
        (AxisType.Explicit, (2, 2), False, None, 4),
        (AxisType.Explicit, (2, 2), True, pair, 2),
        (AxisType.Auto, (2, 2), True, None, 4),
        (AxisType.Auto, (2, 1), False, None, 2),
    ]:
        used.clear()
        outer = jax.make_mesh(shape, ("a", "b"), axis_types=(kind, kind))
        with jax.set_mesh(outer), parallel_kernels(wide):
            risks = study_of_arrays(lambda a: jax.device_put(a, PartitionSpec("a")), mesh=mesh)
            assert jax.sharding.get_mesh() == outer
        assert_allclose(risks, expected, rtol=1e-12)
        assert used == {devices}


@pytest.mark.slow
def test_under_set_mesh_on_four_devices():
    program = """
import jax
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
from tests.montecarlo.test_settings import check_under_meshes
check_under_meshes()
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)
