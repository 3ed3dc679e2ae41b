"""A kernel for an absent device is traced only if a program is lowered for that device."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxshape._compile import dispatch
from jaxshape._compile.deferred import tracing_context
from jaxshape._compile.dispatch import by_platform, target

flag = tracing_context(False)


@pytest.fixture(autouse=True)
def _for_every_device():
    with target(None):
        yield


def kernels(traced):
    def kernel(name):
        def double(a, b):
            traced.append((name, flag.value, jnp.zeros(()).dtype))
            return {"sum": 2 * a + b, "count": jnp.sum(a > 0, dtype=jnp.int32)}

        return double

    return by_platform(kernel("serial"), kernel("parallel"), scalar=False)


def test_a_cpu_traces_an_accelerators_kernel_only_to_export_it():
    traced, rows = [], np.ones((2, 3), np.float32)
    kernel = kernels(traced)

    @jax.jit
    def program(rows):
        with flag(True), jax.enable_x64(False):
            return jax.vmap(kernel)(rows, rows)

    assert program(rows)["count"].tolist() == [3, 3]
    assert {name for name, *_ in traced} == {"serial"}
    jax.export.export(program, platforms=["cuda"])(rows)
    assert traced[-1] == ("parallel", True, np.float32)


def test_beside_an_accelerator_the_cpus_kernel_is_traced_late_and_is_right(monkeypatch, rng):
    monkeypatch.setattr(dispatch, "_has_an_accelerator", lambda: True)
    traced, a, b = [], rng.normal(size=(2, 3, 4)), rng.normal(size=(3, 4))
    program = jax.jit(jax.vmap(jax.vmap(kernels(traced)), (0, None))).trace(a, b)
    assert {name for name, *_ in traced} == {"parallel"}
    found = program.lower().compile()(a, b)
    assert traced[-1][0] == "serial"
    assert_array_equal(found["sum"], 2 * a + b)
    assert_array_equal(found["count"], (a > 0).sum(axis=2))
