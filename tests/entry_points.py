"""A call of every estimator, shape and projection, for tests of what they all promise."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxshape as js
from jaxshape._compile.dispatch import target

ROWS = 40


def read(fit, x):
    return fit(x), fit.L, fit.status


def fitting(shape=None, **options):
    return lambda x, y, w, key: read(js.fit(x, y, shape, weights=w, key=key, **options), x)


def summing(shape, **options):
    def call(x, y, w, key):
        fit = js.fit(x, y, shape, weights=w, key=key, **options)
        return *read(fit, x), fit.components(x), fit.intercept

    return call


def indexed(x, y, w, key):
    fit = js.fit(x, y, js.MultiIndex(), weights=w, key=key)
    return *read(fit, x), fit.index, fit.components(x)


def planes(x, y, w, key, split=None):
    fit = js.fit(x, y, js.MultiConvex(), weights=w, key=key, split=split)
    return *read(fit, x), fit.gap


def densities(**options):
    def call(x, y, w, key):
        density = js.fit_density(x, weights=w, key=key, **options)
        return density.pdf(x), density.cdf(x), density.quantile(x), density.sample(key, 3)

    return call


def derivatives(shape, *, in_x=False):
    def call(x, y, w, key):
        def total(y, w, L, t):
            return js.fit(x, y, shape, weights=w, L=L)(t).sum()

        # A surface has a kink at each row, where its slope in x is not defined.
        t = 0.1 + 0.7 * x if in_x else x
        return jax.grad(total, 3 if in_x else (0, 1, 2, 3))(y, w, y[0], t)

    return call


def projected(x, y, w, key):
    def both(y, w):
        return js.project.isotonic(y, w, lower=0), js.project.convex(x, y, w)

    return jax.jvp(both, (y, w), (w, y))


def reading(shape):
    def call(x, y, w, key):
        fit = js.fit(x, y, shape, weights=w)
        # A slope is not defined at a kink, and on a plateau an inverse has only half the digits.
        inner, values = 0.1 + 0.7 * x, fit(x)
        levels = values.min() + inner * jnp.ptp(values)
        return fit(2 * x, extrapolate="linear"), fit.derivative(inner), fit.inverse(levels), fit.L

    return call


def tabled(x, y, w, key):
    shape = js.Additive([js.Constrained("unimodal"), js.Categorical(3), js.Linear()])
    x = jnp.stack([jnp.where(y > 0, x[:, 0], np.nan), jnp.floor(3 * x[:, 1]), x[:, 2]], axis=1)
    return read(js.fit(x, y, shape, weights=w, key=key, missing="level"), x)


def inferred(x, y, w, key):
    clusters = jnp.arange(len(y), dtype=jnp.int32) // 2
    shape = js.Constrained("increasing")
    result = js.infer(x, y, shape, weights=w, clusters=clusters, key=key, draws=100)
    return result.band(x), result.interval(lambda fit: fit(x)), result.p_values


def tested(x, y, w, key):
    found = js.shape_test(x, y, js.Additive([js.Linear(), js.Monotone()]), weights=w, key=key)
    return found.p_value, found.statistic


def paired(x, y, w, key):
    x = jnp.c_[x[:, 0], jnp.floor(2 * x[:, 1]), x[:, 2]]
    shape = js.Additive({0: js.By(1, js.Periodic(0.7), 2), (0, 2): js.CoordinateMonotone()})
    result = js.infer(x, y, shape, weights=w, key=key, draws=100)
    return result(x), result.interval(x), result.fit.effects(1), result.p_values


def instrumented(x, y, w, key):
    shape = js.Additive([js.Constrained("increasing"), js.Linear()])
    own = jnp.c_[x[:, 0] + x[:, 2] / 20, x[:, 1]]
    fit = js.fit(own, y, shape, weights=w, instruments=x[:, 0])
    return fit(own), fit.first_stage_F


def under(loss, shape, **options):
    def call(x, y, w, key):
        x = jnp.floor(8 * x)
        return read(js.fit(x, jnp.exp(y), shape, loss=loss, weights=w, **options), x)

    return call


SURFACE = js.CoordinateMonotone(resolution=4)
FOLDS = {"split": js.CrossFit(2), "refit": False}
# Each is the number of columns of x (zero for a vector), and a function of (x, y, weights, key).
CALLS = {
    "isotonic": (0, lambda x, y, w, key: js.project.isotonic(y, w, increasing=False, upper=1)),
    "unimodal": (0, lambda x, y, w, key: js.project.unimodal(y, w)),
    "k-monotone projection": (0, lambda x, y, w, key: js.project.k_monotone(x, y, 3, w)),
    "projections' derivatives": (0, projected),
    "default": (0, lambda x, y, w, key: read(js.fit(x, y, key=key), x)),
    "folds": (0, fitting(**FOLDS)),
    "candidates": (0, fitting(select=js.Mean([0.0, 1.0, 3.0]), split=js.InSample())),
    "median": (0, fitting(select=js.MedianOfMeans())),
    "given split": (0, lambda x, y, w, key: read(js.fit(x, y, split=x < 0.6), x)),
    "known": (0, fitting(L=1.0)),
    "path": (0, lambda x, y, w, key: read(js.fit_path(x, y, [0, 1, 2], weights=w), x)),
    "convex": (0, fitting(js.Convex())),
    "k-monotone": (0, fitting(js.KMonotone(3), select=js.MedianOfMeans())),
    "constrained": (0, reading(js.Constrained("increasing"))),
    "bounded": (0, reading(js.Constrained("decreasing", "concave", lower=0, smooth=False))),
    "table": (3, tabled),
    "additive": (2, summing(None)),
    "mixed sum": (2, summing(js.Additive([js.Monotone(), js.Convex()]), select=js.MedianOfMeans())),
    "known sum": (2, summing(None, L=1.0)),
    "index": (2, indexed),
    "known index": (3, summing(js.MultiIndex(2), L=1.0)),
    "blocks": (2, fitting(js.CoordinateMonotone(resolution=4))),
    "lattice": (2, fitting(js.CoordinateMonotone((1, 2), "lse", resolution=4), L=1.0)),
    "planes": (2, planes),
    "auto": (0, summing(js.Auto((1, 2), repeats=1))),
    "auto sum": (2, summing(js.Auto((1,), repeats=1))),
    "density": (0, densities()),
    "density of folds": (0, densities(select=js.MedianOfMeans(), **FOLDS)),
    "interval": (
        2,
        lambda x, y, w, key: js.confidence_interval(x, y, x, SURFACE, level=0.5, key=key),
    ),
    "inference": (0, inferred),
    "shape test": (2, tested),
    "quantiles": (0, lambda x, y, w, key: js.prediction_interval(x, y, x, level=0.5, key=key)),
    "robust projection": (0, lambda x, y, w, key: js.project.isotonic(y, w, loss=js.Huber())),
    "newton": (0, under(js.Poisson(), js.Convex("convex"), L=1.0)),
    "local scoring": (0, under(js.Quantile(0.7), js.Categorical())),
    "scored sum": (2, under(js.Poisson(), js.Additive([js.Monotone(), js.Categorical()]))),
    "overdispersed": (0, under(js.NegativeBinomial(2.0), js.Linear())),
    "paired": (3, paired),
    "instruments": (3, instrumented),
    "monotone derivatives": (0, derivatives(js.Monotone())),
    "convex derivatives": (0, derivatives(js.Convex())),
    "additive derivatives": (2, derivatives(js.Additive())),
    "lattice derivatives": (2, derivatives(js.CoordinateMonotone(resolution=4), in_x=True)),
    "planes derivatives": (2, derivatives(js.MultiConvex(), in_x=True)),
}


def traced_strictly(name, device=None):
    """A batch of calls, traced under strict promotion and with keys that are not the default.

    Promotion is settled while tracing. A batch also calls the rules of `custom_vmap`. With no
    `device`, it holds the kernels of all.
    """
    columns, call = CALLS[name]
    with jax.default_prng_impl("rbg"), target(device):
        types = forms(columns, 2)
        with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
            return jax.make_jaxpr(jax.vmap(call))(*types)


def floats_of(program):
    return {a.dtype for a in program.out_avals if jnp.issubdtype(a.dtype, jnp.floating)}


def forms(columns, *batch):
    """The types of a call's arguments."""
    return jax.eval_shape(lambda: arguments(columns, *batch))


def arguments(columns, *batch):
    rng = np.random.default_rng(0)
    x = rng.random((*batch, ROWS, max(columns, 1)))
    y = np.sin(4 * x).sum(axis=-1) + rng.normal(0, 0.1, x.shape[:-1])
    arrays = x if columns else x[..., 0], y, rng.uniform(0.5, 2, y.shape)
    return *map(jnp.asarray, arrays), jax.random.split(jax.random.key(0), batch)
