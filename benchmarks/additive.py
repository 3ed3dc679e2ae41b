"""The time of an additive fit, against pyGAM."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxshape as js
from benchmarks.harness import Row, Work


def on_host(scenario):
    """A scenario's number of columns, and its truth for NumPy arrays of any batch shape."""
    return scenario.dim, lambda x: np.reshape(
        np.asarray(scenario.truth(x.reshape(-1, x.shape[-1]))), x.shape[:-1]
    )


SCENARIOS = {k: on_host(getattr(js.scenarios, f"additive{k}")()) for k in range(1, 5)}
# Scenario 3, with fifteen more columns that do not matter.
WIDE = 20, SCENARIOS[3][1]
ZIGZAG = 1, lambda x: np.asarray(js.scenarios.univariate1().truth(x[..., 0]))
JUMPS = 1, lambda x: np.asarray(js.scenarios.univariate2().truth(x[..., 0]))


def sample(rng, columns, truth, n=2000):
    x = rng.random((n, columns))
    return x, truth(x) + 0.1 * rng.normal(size=n)


def by_pygam(x, y):
    import pygam

    return pygam.LinearGAM(n_splines=30).gridsearch(x, y, progress=False)


def against_pygam(columns, truth, shape=None, most_error=0.003):
    rng = np.random.default_rng(0)
    x, y = sample(rng, columns, truth)
    points = rng.random((2000, columns))

    def check(fit, gam):
        # The estimators differ, so each is held to the truth, to well within the noise.
        for predictions in fit(points), gam.predict(points):
            assert np.mean((predictions - truth(points)) ** 2) < most_error

    return Work(lambda: js.fit(x, y, shape), {"pyGAM": lambda: by_pygam(x, y)}, check)


def alone(shape, columns, truth, n):
    x, y = map(jnp.asarray, sample(np.random.default_rng(0), columns, truth, n))
    # Under `jit` nothing is padded, so the sizes are exactly a factor of ten apart.
    fit = jax.jit(lambda x, y: js.fit(x, y, shape))
    return Work(lambda: fit(x, y))


def single_index(x):
    return np.square((2 * x - 1) @ np.array([2, -1, 0, 1, 1]) / np.sqrt(7))


ROWS = [
    Row("Additive fit, n = 2,000, d = 2", lambda: against_pygam(*SCENARIOS[1]), 15, 100),
    Row("Additive fit, n = 2,000, d = 5", lambda: against_pygam(*SCENARIOS[3]), 15, 100),
    Row("Additive fit, n = 2,000, d = 20", lambda: against_pygam(*WIDE)),
    Row("Auto fit, n = 2,000, d = 1", lambda: against_pygam(*ZIGZAG, js.Auto()), 1, 10),
    Row("Auto fit, n = 2,000, d = 5", lambda: against_pygam(*SCENARIOS[3], js.Auto()), 1, 10),
    # Here `Auto` fits its projections of order 2 too. A spline blurs the jumps.
    Row("Auto fit, n = 2,000, with jumps", lambda: against_pygam(*JUMPS, js.Auto(), 0.02), 1, 5),
]

SCALING = [
    *(
        Row(
            f"Additive fit, d = 5, n = {n:,}",
            functools.partial(alone, js.Additive(), *SCENARIOS[3], n),
        )
        for n in (2000, 20_000, 200_000)
    ),
    *(
        Row(
            f"MultiIndex fit, d = 5, n = {n:,}",
            functools.partial(alone, js.MultiIndex(), 5, single_index, n),
        )
        for n in (2000, 20_000)
    ),
]
