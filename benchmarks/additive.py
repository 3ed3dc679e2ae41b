"""The additive fit against pyGAM.

Run as `python -m benchmarks.additive [replications]`, it prints the accuracy tables of the docs.
"""

import functools
import sys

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

INDICES = np.array([[2, -1, 0, 1, 1], [1, 2, -2, 0, 1]]) / np.sqrt([[7], [10]])
# For x uniform on [-1, 1]: a link for each index.
LINKS = {
    "tanh(2t)": [lambda t: np.tanh(2 * t)],
    "t^2": [np.square],
    "cos(4t)": [lambda t: np.cos(4 * t)],
    "sign(t)": [np.sign],
    "sin(3t) and abs(t)": [lambda t: np.sin(3 * t), np.abs],
}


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
    return np.square((2 * x - 1) @ INDICES[0])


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


def additive_errors(columns, truth, replications):
    rng = np.random.default_rng(1)
    for key in range(replications):
        fit, points = js.fit(*sample(rng, columns, truth), key=key), rng.random((8192, columns))
        yield np.mean((fit(points) - truth(points)) ** 2)


def index_recovery(links, replications):
    """For each replication, the cosine of the worst-recovered index, and the mean squared error."""
    rng, indices = np.random.default_rng(1), INDICES[: len(links)]

    def truth(x):
        return sum(link((2 * x - 1) @ index) for link, index in zip(links, indices, strict=True))

    for key in range(replications):
        fit = js.fit(*sample(rng, 5, truth), js.MultiIndex(len(links)), key=key)
        points = rng.random((8192, 5))
        cosines = np.abs(np.asarray(fit.index) @ indices.T).max(axis=0)
        yield cosines.min(), np.mean((fit(points) - truth(points)) ** 2)


def print_accuracy(replications):
    print("| scenario | d | mean MSE | standard error |\n| --- | --- | --- | --- |")
    for name, (columns, truth) in (SCENARIOS | {"3, widened": WIDE}).items():
        errors = np.array(list(additive_errors(columns, truth, replications)))
        spread = errors.std(ddof=1) / np.sqrt(replications)
        print(f"| {name} | {columns} | {errors.mean():.2e} | {spread:.0e} |", flush=True)
    print("\n| links | cosine over 0.99 | least cosine | mean MSE |\n| --- | --- | --- | --- |")
    for name, links in LINKS.items():
        cosines, errors = np.transpose(list(index_recovery(links, replications)))
        found = f"{np.sum(cosines > 0.99)} of {replications}"
        print(f"| {name} | {found} | {cosines.min():.4f} | {errors.mean():.2e} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_accuracy(int(sys.argv[1]) if sys.argv[1:] else 100)
