"""The multivariate shapes beside gradient boosting: `python -m benchmarks.accuracy_surfaces`.

Each figure is the mean squared error over the surface's variance, on uniform points in the unit
square or cube with noise of 0.1. With the word `development`, it shows instead how the resolution
of `CoordinateMonotone` matters, on the other surfaces that set its default.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxshape as js
from benchmarks.accuracy_auto import boosting
from benchmarks.tables import fitting, show

SURFACES = {
    "`2 abs(x1 - x2)`": lambda x: 2 * jnp.abs(x[:, 0] - x[:, 1]),
    "a saddle": lambda x: 4 * (x[:, 0] - 0.5) * (x[:, 1] - 0.5),
    "a ripple": lambda x: jnp.cos(6 * jnp.linalg.norm(x, axis=1)) / 2,
    "a raised corner": lambda x: 1.0 * (x.min(axis=1) > 0.4),
}
DEVELOPMENT = {
    "waves": lambda x: jnp.sin(3 * x).sum(axis=1),
    "product": lambda x: 2 * x[:, 0] * x[:, 1],
    "step": lambda x: 1.0 * (x[:, 0] + x[:, 1] > 1),
    "bump": lambda x: jnp.exp(-8 * jnp.sum((x - 0.4) ** 2, axis=1)),
    "maximum": lambda x: 2 * x.max(axis=1),
}


def unexplained(surfaces, estimators, n, d, replications):
    scenarios = {name: js.Scenario(truth, d) for name, truth in surfaces.items()}
    study = js.simulate(scenarios, estimators, [n], replications, test_points=2000)
    show("surface", *estimators)
    for name, truth in surfaces.items():
        variance = truth(np.random.default_rng(0).random((10**5, d))).var()
        show(name, *(f"{mean[0] / variance:.3f}" for mean, _ in study[name].means().values()))


def against_boosting():
    estimators = {
        "`CoordinateMonotone`": fitting(js.CoordinateMonotone()),
        "at `resolution=64`": fitting(js.CoordinateMonotone(resolution=64)),
        "`MultiConvex`": fitting(js.MultiConvex()),
        "boosting": js.OnHost(boosting),
    }
    unexplained(SURFACES, estimators, 300, 2, 5)


def development():
    for n, d, sizes in (40, 2, (3, 8)), (300, 2, (7, 14)), (2000, 2, (16, 40)), (1000, 3, (5, 10)):
        print(f"\nn = {n:,}, d = {d}")
        each = {str(own): fitting(js.CoordinateMonotone(resolution=own)) for own in (None, *sizes)}
        unexplained(DEVELOPMENT, each, n, d, 3)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    development() if sys.argv[1:] == ["development"] else against_boosting()
