"""Convex regression in two dimensions against cvxreg, and the lattice estimators."""

import functools

import numpy as np

import jaxshape as js
from benchmarks.harness import Row, Work


def waves(x, rng):
    """A surface that is neither monotone nor convex, with noise."""
    return np.sin(3 * x).sum(axis=1) + 0.1 * rng.normal(size=len(x))


def against_cvxreg(n):
    from cvxreg.models import CR

    rng = np.random.default_rng(0)
    x = rng.random((n, 2))
    y = 4 * np.sum((x - 0.5) ** 2, axis=1) + 0.1 * rng.normal(size=n)
    shape = js.MultiConvex("convex")

    def check(ours, theirs):
        # Both are convex functions, so the one with the lesser loss is nearer the projection.
        assert np.mean((y - ours) ** 2) <= np.mean((y - theirs) ** 2) + 1e-12
        np.testing.assert_allclose(ours, theirs, atol=1e-3)

    # ECOS is cvxreg's default, and an interior-point method too.
    peers = {"cvxreg (ECOS)": lambda: CR().fit(x, y).predict(x)}
    return Work(lambda: js.fit(x, y, shape, L=0)(x), peers, check)


def scattered(n, shape, d=2, **options):
    rng = np.random.default_rng(0)
    x = rng.random((n, d))
    return Work(functools.partial(js.fit, x, waves(x, rng), shape, **options))


def lattice(sizes, shape, **options):
    x = np.indices(sizes).reshape(len(sizes), -1).T / np.subtract(sizes, 1)
    y = waves(x, np.random.default_rng(0))
    return Work(functools.partial(js.fit, x, y, shape, **options))


BLOCK, SQUARES = js.CoordinateMonotone(), js.CoordinateMonotone(estimator="lse")

ROWS = [Row("MultiConvex at one L, n = 200, d = 2", lambda: against_cvxreg(200), 15, 50)]

SCALING = [
    Row("CoordinateMonotone, 50 x 50, L selected", lambda: lattice((50, 50), BLOCK)),
    Row("CoordinateMonotone, 16 x 16 x 16, L selected", lambda: lattice((16, 16, 16), BLOCK)),
    Row("CoordinateMonotone lse, 50 x 50, L selected", lambda: lattice((50, 50), SQUARES)),
    *(
        Row(
            f"MultiConvex at one L, n = {n:,}, d = {d}",
            functools.partial(scattered, n, js.MultiConvex("convex"), d, L=9),
        )
        for n, d in [(1000, 2), (10_000, 2), (10_000, 5)]
    ),
    Row("MultiConvex, n = 2,000, d = 2, L selected", lambda: scattered(2000, js.MultiConvex())),
]
