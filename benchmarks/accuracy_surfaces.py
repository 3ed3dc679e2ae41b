"""The multivariate shapes beside gradient boosting: `python -m benchmarks.accuracy_surfaces`.

Each figure is the mean squared error over the surface's variance, on uniform points in the unit
square or cube with noise of 0.1. With the word `development`, it shows instead how the resolution
of `CoordinateMonotone` matters, on the other surfaces that set its default.
"""

import sys

import jax
import numpy as np

import jaxshape as js
from benchmarks.accuracy_auto import boosting, show

SURFACES = {
    "`2 abs(x1 - x2)`": lambda x: 2 * np.abs(x[:, 0] - x[:, 1]),
    "a saddle": lambda x: 4 * (x[:, 0] - 0.5) * (x[:, 1] - 0.5),
    "a ripple": lambda x: np.cos(6 * np.linalg.norm(x, axis=1)) / 2,
    "a raised corner": lambda x: 1.0 * (x.min(axis=1) > 0.4),
}
DEVELOPMENT = {
    "waves": lambda x: np.sin(3 * x).sum(axis=1),
    "product": lambda x: 2 * x[:, 0] * x[:, 1],
    "step": lambda x: 1.0 * (x[:, 0] + x[:, 1] > 1),
    "bump": lambda x: np.exp(-8 * np.sum((x - 0.4) ** 2, axis=1)),
    "maximum": lambda x: 2 * x.max(axis=1),
}


def unexplained(method, truth, n, d, replications):
    rng, errors = np.random.default_rng(0), []
    for _ in range(replications):
        x, new = rng.random((n, d)), rng.random((2000, d))
        fit = method(x, truth(x) + 0.1 * rng.normal(size=n))
        errors.append(np.mean((fit(new) - truth(new)) ** 2) / truth(new).var())
    return np.mean(errors)


def by(shape):
    return lambda x, y: js.fit(x, y, shape)


def against_boosting():
    show("surface", "`CoordinateMonotone`", "at `resolution=64`", "`MultiConvex`", "boosting")
    shapes = js.CoordinateMonotone(), js.CoordinateMonotone(resolution=64), js.MultiConvex()
    for name, truth in SURFACES.items():
        errors = (unexplained(m, truth, 300, 2, 5) for m in (*map(by, shapes), boosting))
        show(name, *(f"{error:.3f}" for error in errors))


def development():
    show("n", "d", "resolution", *DEVELOPMENT)
    for n, d, sizes in (40, 2, (3, 8)), (300, 2, (7, 14)), (2000, 2, (16, 40)), (1000, 3, (5, 10)):
        for size in (None, *sizes):
            method = by(js.CoordinateMonotone(resolution=size))
            errors = (unexplained(method, f, n, d, 3) for f in DEVELOPMENT.values())
            show(str(n), str(d), str(size or "default"), *(f"{error:.3f}" for error in errors))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    development() if sys.argv[1:] == ["development"] else against_boosting()
