"""The rows of the accelerator table, and the kinds of data that each can be given."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxshape as js
from benchmarks.accelerator.cost import Meter
from jaxshape.montecarlo._replicate import Plan
from jaxshape.montecarlo._runner import Stages
from jaxshape.montecarlo._scenario import read_seed

BATCH = 16
_TEST_POINTS = js.simulate.__kwdefaults__["test_points"]


def _unchanged(values):
    return values


@dataclasses.dataclass(frozen=True)
class Data:
    """A kind of data, as changes to a uniform design, to standard normal errors and to f."""

    design: Callable = _unchanged
    errors: Callable = _unchanged
    truth: Callable = _unchanged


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
    "skewed": Data(design=lambda uniform: uniform**8),
    # Wherever the truth both rises and falls, either direction meets jumps that go against it.
    "steps both ways": Data(
        truth=lambda y: jnp.round(2 * y) / 2, errors=lambda normal: normal / 10
    ),
}


@dataclasses.dataclass(frozen=True)
class Fits:
    """A batch of calls of `function(x, y)`."""

    function: Callable
    truth: Callable
    n: int
    columns: tuple[int, ...] = ()
    noise: float = 0.1

    def sample(self, data, batch=BATCH):
        """So many data sets, as float32 arrays of x and y."""
        rng, shape = np.random.default_rng(0), (batch, self.n)
        x = np.asarray(data.design(rng.random(shape + self.columns, np.float32)))
        y = data.truth(self.truth(x)) + self.noise * data.errors(rng.standard_normal(shape))
        return x, np.asarray(y, np.float32)

    def readings(self, kinds):
        """The meter's reading on each kind of data."""
        meter = Meter(jax.vmap(self.function), *self.sample(USUAL))
        return (meter(*self.sample(data)) for data in kinds)


@dataclasses.dataclass(frozen=True)
class Replications:
    """A batch of `simulate` with the default fit, as the programs that an accelerator runs.

    With `fits=False` a fit that was made beforehand stands in, which leaves the draw, the
    predictions and the risk.
    """

    scenario: js.Scenario
    n: int
    fits: bool = True

    def readings(self, kinds):
        """The meter's reading on each kind of data."""
        for data in kinds:
            draw, assess = (Meter(*program)(*program[1:]) for program in self._programs(data))
            yield draw.then(assess)

    def _programs(self, data):
        """Each as a function followed by its arguments."""
        scenario, n = self._scenario_of(data), self.n
        estimator = js.fit if self.fits else _standing_in(js.fit(*scenario.replication(n, 0), L=3))
        plan = Plan(scenario, {"ours": estimator}, {}, _TEST_POINTS)
        stages = Stages.of(plan, n, plan.shared_inputs(read_seed(0)))
        numbers, assess = np.arange(BATCH, dtype=np.int32)[None], stages.assess["ours"]
        draw = stages.draw.side_by_side, [numbers], stages.draw.constants
        *drawn, _ = jax.jit(draw[0])(*draw[1:])
        return [draw, (assess.side_by_side, drawn, assess.constants)]

    def _scenario_of(self, data):
        def design(key, shape):
            return data.design(jax.random.uniform(key, shape))

        def noise(key, x):
            return 0.1 * data.errors(jax.random.normal(key, x.shape[:1]))

        # `simulate` has a shorter way to the test points of a design that it knows to be uniform.
        changes = {} if data.design is _unchanged else {"design": design}
        if data.truth is not _unchanged:
            changes["truth"] = lambda x: data.truth(self.scenario.truth(x))
        return dataclasses.replace(self.scenario, noise=noise, **changes)


def _standing_in(fit):
    """An estimator that returns this fit, though the compiler must take it for a new one."""
    return lambda x, y, key: jax.tree.map(lambda a: jnp.where(jnp.isnan(y[0]), 0 * a, a), fit)


def _zigzag(x):
    return np.abs(np.abs(3 * x - 2) - 1)


_ONE_COLUMN, _TWO_COLUMNS = js.scenarios.univariate1(), js.scenarios.additive1()
WORKLOADS = [
    ("isotonic", Fits(lambda x, y: js.project.isotonic(y), lambda x: 3 * np.sort(x), 10_000)),
    ("default", Fits(js.fit, _zigzag, 10_000)),
    ("low-noise", Fits(js.fit, lambda x: np.sin(6 * x), 2000, noise=1e-4)),
    ("median", Fits(functools.partial(js.fit, select=js.MedianOfMeans()), _zigzag, 10_000)),
    (
        "convex",
        Fits(functools.partial(js.fit, shape=js.Convex()), lambda x: np.sin(8 * x - 4), 2000),
    ),
    ("additive", Fits(js.fit, lambda x: _zigzag(x[..., 0]) - _zigzag(x[..., 1]), 2000, (2,))),
    (
        "constrained",
        Fits(
            functools.partial(js.fit, shape=js.Constrained("increasing")),
            lambda x: np.tanh(6 * x - 3),
            2000,
        ),
    ),
    ("quantile", Fits(functools.partial(js.fit, loss=js.Quantile(0.9)), _zigzag, 2000)),
    (
        "logistic",
        Fits(lambda x, y: js.fit(x, y > 0.5, loss=js.Logistic()), _zigzag, 2000, noise=0.5),
    ),
    ("simulate, one column", Replications(_ONE_COLUMN, 10_000)),
    ("simulate, two columns", Replications(_TWO_COLUMNS, 2000)),
    ("draw and risk alone, one column", Replications(_ONE_COLUMN, 200, fits=False)),
    ("draw and risk alone, one column", Replications(_ONE_COLUMN, 10_000, fits=False)),
    ("draw and risk alone, two columns", Replications(_TWO_COLUMNS, 200, fits=False)),
    ("draw and risk alone, two columns", Replications(_TWO_COLUMNS, 10_000, fits=False)),
]
