"""Instruments: `python -m benchmarks.accuracy_instruments [error|coverage] [development]`.

x and the instrument are uniform, with a normal copula, as in Chetverikov and Wilhelm (2017). The
noise has a standard deviation of 0.3, and a correlation of 0.6 with the rest of x's normal score.
No constant was chosen on the reported curves.
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from scipy.interpolate import BSpline

import jaxshape as js
from benchmarks.tables import show

# Each has the words of a shape that it keeps.
REPORTED = {
    "a logarithm": (lambda x: jnp.log1p(6 * x) / 2, ("increasing", "concave")),
    "a demand curve": (lambda x: 0.5 / (x + 0.4), ("decreasing", "convex")),
    "a plateau": (lambda x: jnp.minimum(2 * x, 0.9), ("increasing",)),
    "an S": (lambda x: ndtr((x - 0.4) / 0.15), ("increasing",)),
    "a hump": (lambda x: 5 * x**2 * (1 - x), ("unimodal",)),
}
DEVELOPMENT = {
    "square": (lambda x: x**2 + 0.2 * x, ("increasing",)),
    "sine": (lambda x: 0.7 * jnp.sin(3 * x), ("concave",)),
    "logistic": (lambda x: jax.nn.sigmoid(10 * (x - 0.5)), ("increasing",)),
    "line": (lambda x: 0.8 * x, ("increasing",)),
    "root": (jnp.sqrt, ("increasing",)),
    "hinge": (lambda x: 2 * jnp.maximum(x - 0.6, 0), ("increasing",)),
    "bump": (lambda x: jnp.exp(-(((x - 0.45) / 0.25) ** 2)), ("unimodal",)),
}
CORRELATIONS, SIZES = (0.5, 0.8), (500, 5000)
# The numbers of B-splines in x and in the instrument.
SIEVES = [
    (j, k) for j in (2, 3, 4, 5, 6, 8) for k in (2, 3, 4, 5, 6, 8, 10, 14) if j <= k <= 2 * j + 2
]
POINTS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def scenario(curve, correlation):
    """Its second column is the instrument."""
    rest = np.sqrt(1 - correlation**2)

    def design(key, shape):
        w, own = jax.random.normal(key, shape).T
        return ndtr(jnp.stack([correlation * w + rest * own, w], axis=1))

    def noise(key, x):
        own = (ndtri(x[:, 0]) - correlation * ndtri(x[:, 1])) / rest
        return 0.3 * (0.6 * own + 0.8 * jax.random.normal(key, own.shape))

    return js.Scenario(lambda x: curve(x[:, 0]), 2, design, noise)


def ours(shape, x, y, key):
    fit = js.fit(x[:, 0], y, shape, instruments=x[:, 1])
    return lambda t: fit(t[:, 0])


def splines(x, count):
    degree = min(count - 1, 3)
    knots = np.r_[[0] * degree, np.linspace(0, 1, count - degree + 1), [1] * degree]
    return BSpline.design_matrix(x, knots, degree).toarray()


def sieve(j, k, x, y):
    own, instruments = splines(x[:, 0], j), splines(x[:, 1], k)
    crossed = instruments.T @ own
    weighted = np.linalg.solve(instruments.T @ instruments, crossed).T
    found = np.linalg.solve(weighted @ crossed, weighted @ (instruments.T @ y))
    return lambda t: splines(t[:, 0], j) @ found


def error(curves):
    """Each cell has two errors over the best sieve's: with no shape, and with the true one."""
    sieves = {str(own): js.OnHost(functools.partial(sieve, *own)) for own in SIEVES}
    show("curve", *(f"n = {n:,}, {a}" for a in CORRELATIONS for n in SIZES))
    found = []
    for name, (curve, words) in curves.items():
        shapes = {"free": js.Auto(), "shaped": js.Constrained(*words)}
        estimators = {own: functools.partial(ours, shape) for own, shape in shapes.items()}
        scenarios = {str(a): scenario(curve, a) for a in CORRELATIONS}
        options = {"test_points": 500, "progress": False}
        means = js.simulate(scenarios, estimators | sieves, SIZES, 100, **options).means()
        best = np.min([means[own][0] for own in sieves], axis=0)
        found.append([(means[own][0] / best).ravel() for own in shapes])
        show(name, *(f"{a:.2f}; {b:.2f}" for a, b in zip(*found[-1], strict=True)))
    show("geometric mean", *(f"{a:.2f}; {b:.2f}" for a, b in np.exp(np.log(found).mean(axis=0)).T))


def coverage(curves):
    """Each cell has the least coverage at five points, that of the band, and the mean width."""

    def inferred(x, y, key):
        result = js.infer(x[:, 0], y, js.Auto(), instruments=x[:, 1], key=key, draws=400)
        return functools.partial(lambda result, t: result(t[:, 0]), result)

    def held(fit, x, y, truth):
        (result,), grid = fit.args, np.linspace(0.02, 0.98, 49)
        (lower, upper), values = result.band(grid), truth(grid[:, None])
        points = {"interval": result.interval(POINTS), "truth": truth(POINTS[:, None])}
        return {"points": points, "band": jnp.all((lower <= values) & (values <= upper))}

    show("curve", *(f"n = {n:,}, {a}" for a in CORRELATIONS for n in SIZES))
    for name, (curve, _) in curves.items():
        scenarios = {str(a): scenario(curve, a) for a in CORRELATIONS}
        options = {"statistics": {"held": held}, "test_points": 9, "progress": False}
        study = js.simulate(scenarios, {"ours": inferred}, SIZES, 200, **options)
        table = study.performance("held.points")
        points = table["coverage"]["ours"].estimate.min(axis=-1)
        widths = table["width"]["ours"].estimate.mean(axis=-1)
        bands = study.performance("held.band")["mean"]["ours"].estimate
        each = zip(points.ravel(), bands.ravel(), widths.ravel(), strict=True)
        show(name, *(f"{a:.0%}; {b:.0%}; {c:.2f}" for a, b, c in each))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in [own for own in (error, coverage) if own.__name__ in sys.argv] or (error, coverage):
        part(DEVELOPMENT if "development" in sys.argv else REPORTED)
