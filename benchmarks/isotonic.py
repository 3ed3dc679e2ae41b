"""The isotonic projection, and the Lipschitz fit, against SciPy."""

import functools
import math
import os

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import isotonic_regression

import jaxshape as js
from benchmarks.harness import Row, Work

CANDIDATES = np.geomspace(0.1, 100, 128)


def zigzag_sample(rng, *size):
    """The paper's Scenario 1."""
    x = rng.random(size)
    return x, np.interp(x, [0, 1 / 3, 2 / 3, 1], [1, 0, 1, 0]) + 0.1 * rng.normal(size=size)


def mended_jaxopt():
    """JAXopt 0.8.5 hands its Numba kernel a JAX array, which Numba now refuses. So convert it."""
    from jaxopt._src import isotonic

    kernel = isotonic._isotonic_l2_pav_numba
    isotonic._isotonic_l2_pav_numba = lambda y: kernel(np.array(y))
    return jax.jit(jax.vmap(isotonic.isotonic_l2_pav))


def projection(batch, n):
    import sklearn.isotonic

    y = np.linspace(0, 1, n) + 0.1 * np.random.default_rng(0).normal(size=(batch, n))
    on_device = jnp.asarray(y)
    by_jaxopt = mended_jaxopt()
    peers = {
        "SciPy": lambda: [isotonic_regression(row).x for row in y],
        "scikit-learn": lambda: [sklearn.isotonic.isotonic_regression(row) for row in y],
        "JAXopt": lambda: by_jaxopt(on_device),
    }
    check = functools.partial(np.testing.assert_allclose, atol=1e-9)
    return Work(lambda: js.project.isotonic(on_device), peers, check)


def scipy_fit(x, y, rng, candidates=CANDIDATES, tournament=False):
    """Half split, a loop over candidates, and a refit. It sorts and searches once.

    Returns the sorted x and the fitted values.
    """
    order = np.argsort(x)
    x, y = x[order], y[order]
    train = rng.permutation(len(x)) < (len(x) + 1) // 2
    x_train, y_train, x_test, y_test = x[train], y[train], x[~train], y[~train]
    x_test = np.clip(x_test, x_train[0], x_train[-1])
    right = np.maximum(np.searchsorted(x_train, x_test), 1)
    left = right - 1
    blend = (x_train[right] - x_test) / (x_train[right] - x_train[left])
    blocks = 4 * math.ceil(math.log(len(candidates)))
    block = rng.permutation(len(x_test)) % blocks
    losses = []
    for L in candidates:
        f = isotonic_regression(y_train + L * x_train).x - L * x_train
        after = f[right]
        error = y_test - after - blend * (f[left] - after)
        losses.append(np.bincount(block, error * error) if tournament else error @ error)
    scores = np.array(losses)
    if tournament:
        scores /= np.bincount(block)
        scores = np.median(scores[:, None] - scores[None], axis=-1).max(axis=1)
    L = candidates[np.argmin(scores)]
    return x, isotonic_regression(y + L * x).x - L * x


def batched_fit(select, every_core=False):
    if every_core:
        jax.config.update("jax_num_cpu_devices", os.cpu_count())
    rng = np.random.default_rng(0)
    x, y = zigzag_sample(rng, 50 + -50 % jax.device_count(), 10_000)
    arguments = jnp.asarray(x), jnp.asarray(y), jax.random.split(jax.random.key(0), len(x))
    if every_core:
        mesh = jax.make_mesh((jax.device_count(),), ("batch",))
        arguments = jax.device_put(arguments, jax.NamedSharding(mesh, jax.P("batch")))
    shape = js.Monotone("increasing")
    ours = jax.jit(jax.vmap(lambda x, y, key: js.fit(x, y, shape, select=select, key=key)))
    tournament = isinstance(select, js.MedianOfMeans)

    def peer():
        return [scipy_fit(*data, rng, tournament=tournament) for data in zip(x, y, strict=True)]

    def check(fits, curves):
        # The splits differ, so the fits agree only to well within the noise.
        t = np.linspace(0, 1, 1000)
        assert np.mean((fits(t) - np.array([np.interp(t, *curve) for curve in curves])) ** 2) < 1e-4

    return Work(lambda: ours(*arguments), {"SciPy loop": peer}, check)


def default_fit(n):
    x, y = zigzag_sample(np.random.default_rng(0), n)
    return Work(lambda: js.fit(x, y))


ROWS = [
    Row("isotonic projection, 200 x 5,000", lambda: projection(200, 5000), 1.1, 2),
    Row("isotonic projection, 1 x 10^6", lambda: projection(1, 10**6), 1, 2),
    Row("isotonic projection, 20,000 x 50", lambda: projection(20_000, 50), 11, 30),
    *(
        Row(f"Monotone fit, 50 x 10,000, {name}", functools.partial(batched_fit, *how), *targets)
        for name, how, targets in [
            ("Mean of 128", [js.Mean(CANDIDATES)], (6, 15)),
            ("MedianOfMeans of 128", [js.MedianOfMeans(CANDIDATES)], (6, 15)),
            ("exact over all L", [js.Mean()], (6, 15)),
            ("exact, a device a core", [js.Mean(), True], (10, 30)),
        ]
    ),
]

SCALING = [
    Row(f"default fit, n = 10^{power}", functools.partial(default_fit, 10**power))
    for power in (3, 5, 6, 7)
]
