"""Every estimator and loss, on the device against the CPU."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxshape as js
from benchmarks.device.worker import on_the_cpu, on_the_device

NOISE = 0.1
# The largest difference that passes, for y of size one. Rounding in float32 can tip the choice
# between two values of L that are equally good, so there it is a tenth of the noise.
TOLERANCES = {"float32": NOISE / 10, "float64": 1e-6}


def _fit(shape=None, response=lambda y: y, **options):
    def call(x, y):
        fit = js.fit(x, response(y), shape, **options)
        return fit(x), fit.status

    return call


def _table(x, y):
    shape = js.Additive([js.Constrained("unimodal"), js.Categorical(3), js.Linear()])
    return _fit(shape)(x.at[:, 1].set(jnp.floor(3 * x[:, 1])), y)


# Each is the number of columns of x (zero for a vector), and a function of x and y. Those that take
# longest to compile come first.
CALLS = {
    "Auto": (0, _fit(js.Auto())),
    "KMonotone": (0, _fit(js.KMonotone(3))),
    "Constrained, Categorical and Linear terms": (3, _table),
    "MultiIndex": (2, _fit(js.MultiIndex())),
    "Additive": (2, _fit()),
    "Convex": (0, _fit(js.Convex())),
    "Monotone": (0, _fit()),
    "prediction_interval": (0, lambda x, y: js.prediction_interval(x, y, x, level=0.5)),
    "confidence_interval": (0, lambda x, y: js.confidence_interval(x, y, x, level=0.5)),
    "Constrained": (0, _fit(js.Constrained("increasing"))),
    "MedianOfMeans": (0, _fit(select=js.MedianOfMeans())),
    "Quantile": (0, _fit(loss=js.Quantile(0.7))),
    "Huber": (0, _fit(loss=js.Huber())),
    "Logistic": (0, _fit(response=lambda y: y > 0.5, loss=js.Logistic())),
    "Poisson": (0, _fit(response=lambda y: jnp.floor(jnp.exp(y)), loss=js.Poisson())),
    "fit_density": (0, lambda x, y: js.fit_density(y).cdf(x)),
    "MultiConvex": (2, _fit(js.MultiConvex("convex"), L=8.0)),
    "CoordinateMonotone, block": (2, _fit(js.CoordinateMonotone(resolution=5))),
    "CoordinateMonotone, lse": (2, _fit(js.CoordinateMonotone(1, "lse", resolution=5), L=1.0)),
    "fit_path": (0, lambda x, y: js.fit_path(x, y, [0, 1, 4])(x)),
    "convex projection": (0, lambda x, y: js.project.convex(x, y)),
    "unimodal projection": (0, lambda x, y: js.project.unimodal(y)),
    "isotonic projection": (0, lambda x, y: js.project.isotonic(x + y)),
}


def difference(name, precision, rows):
    """The largest between the two results of a small batch. A status counts as a number."""
    columns, call = CALLS[name]
    rng = np.random.default_rng(0)
    x = rng.random((4, rows, max(columns, 1)))
    y = np.sin(4 * x).mean(axis=2) + rng.normal(0, NOISE, x.shape[:2])
    data = [a.astype(precision) for a in (x if columns else x[..., 0], y)]

    def results(place):
        with place(), jax.enable_x64(precision == "float64"):
            found = jax.jit(jax.vmap(call))(*data)
            return np.concatenate([np.ravel(a) for a in jax.tree.leaves(found)])

    largest = np.abs(results(on_the_device) - results(on_the_cpu)).max()
    # Compiled code holds memory maps, of which a process may have only some 65,000.
    jax.clear_caches()
    return float(largest)
