"""The rows of the accelerator table, and the kinds of data that each can be given."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxshape as js

BATCH = 16


def _unchanged(values):
    return values


@dataclasses.dataclass(frozen=True)
class Data:
    """A kind of data, as changes to a uniform design, to standard normal errors and to n."""

    design: Callable = _unchanged
    errors: Callable = _unchanged
    times_n: int = 1


def _clustered(uniform):
    """Eight clusters, each a thousandth as wide as the gaps between them."""
    return (jnp.floor(8 * uniform) + 1e-3 * (8 * uniform % 1)) / 8


USUAL = Data()
HARD = {
    "noise-free": Data(errors=lambda normal: 0 * normal),
    # x takes 50 values and the errors a few, so that y is tied too.
    "tied": Data(design=lambda uniform: jnp.floor(50 * uniform) / 50, errors=jnp.round),
    "clustered": Data(design=_clustered),
    # The tails fall roughly as the power 1.5, so the variance is infinite.
    "heavy-tailed": Data(errors=lambda normal: normal * jnp.exp(normal**2 / 3)),
    "ten times the n": Data(times_n=10),
}


@dataclasses.dataclass(frozen=True)
class Fits:
    """A batch of calls of `function(x, y)`."""

    function: Callable
    truth: Callable
    n: int
    columns: tuple[int, ...] = ()
    noise: float = 0.1

    def programs(self, data):
        """Each program that the work runs, as a function followed by its arguments."""
        rng, shape = np.random.default_rng(0), (BATCH, self.n * data.times_n)
        x = np.asarray(data.design(rng.random(shape + self.columns, np.float32)))
        y = self.truth(x) + self.noise * np.asarray(data.errors(rng.standard_normal(shape)))
        return [(jax.vmap(self.function), x, y.astype(np.float32))]


def _zigzag(x):
    return np.abs(np.abs(3 * x - 2) - 1)


WORKLOADS = {
    "isotonic": Fits(lambda x, y: js.project.isotonic(y), lambda x: 3 * np.sort(x), 10_000),
    "default": Fits(js.fit, _zigzag, 10_000),
    "low-noise": Fits(js.fit, lambda x: np.sin(6 * x), 2000, noise=1e-4),
    "median": Fits(functools.partial(js.fit, select=js.MedianOfMeans()), _zigzag, 10_000),
    "convex": Fits(functools.partial(js.fit, shape=js.Convex()), lambda x: np.sin(8 * x - 4), 2000),
    "additive": Fits(js.fit, lambda x: _zigzag(x[..., 0]) - _zigzag(x[..., 1]), 2000, (2,)),
}
