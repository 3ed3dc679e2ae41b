"""Where eager calls run, in a process whose first CPU device poses as an accelerator."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxshape as js
from jaxshape._compile import placement, staging
from jaxshape._compile.dispatch import target


def where(result):
    (device,) = set().union(*(a.devices() for a in jax.tree.leaves(result)))
    return device


def main():
    jax.config.update("jax_num_cpu_devices", 2)
    accelerator, host = jax.devices()
    jax.default_backend = lambda: "gpu"
    placement.host_device = staging.host_device = lambda: host
    x = np.linspace(0, 1, 40)
    y = np.sin(4 * x) + np.random.default_rng(0).normal(0, 0.1, 40)

    fit = js.fit(pd.Series(x), list(y), key=jax.random.key(3))
    assert where(fit) == where(fit(x)) == where(js.project.isotonic(y)) == host
    assert not any(a.committed for a in jax.tree.leaves(fit))
    np.testing.assert_array_equal(fit(x), js.fit(x, y, key=3)(x))

    # The result works with arrays that are elsewhere, and those stay where they are.
    there = jax.device_put(x, accelerator)
    assert where(fit(there)) == where(fit(jnp.asarray(x))) == where(fit(x) + there) == accelerator
    np.testing.assert_allclose(jax.jit(js.predict)(fit, there), fit(x), atol=1e-6)

    # What names a device, or is large, or is traced, is left to JAX.
    assert where(js.project.isotonic(jnp.asarray(y))) == accelerator
    assert where(js.project.isotonic(y, jnp.ones(40))) == accelerator
    assert where(js.project.isotonic(np.zeros(placement.MOST_ON_HOST + 1))) == accelerator
    assert where(jax.jit(lambda: js.project.isotonic(y))()) == accelerator
    with jax.default_device(accelerator):
        assert where(js.project.isotonic(y)) == accelerator

    # So is a fit that would take a CPU minutes.
    device_for = placement.on_host_if_small(lambda *_: jax.config.jax_default_device)
    assert device_for(np.zeros((100, 2)), js.MultiConvex()) == host
    assert device_for(np.zeros((5000, 2)), js.MultiConvex()) is None


if __name__ == "__main__":
    with target("cpu"):
        main()
