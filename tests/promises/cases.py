"""Every shape and loss, each with data that suit it. A new one joins `CASES`."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from scipy import special

import jaxshape as js

INDEX = np.array([2, -1, 2]) / 3


def member(fits, *index):
    return jax.tree.map(lambda leaf: leaf[index], fits)


def waves(x):
    return np.sin(4 * x) if x.ndim == 1 else np.sin(3 * x).sum(axis=-1)


def rise_with_a_jump(x):
    return np.tanh(4 * x - 2) + (x > 0.6)


def waves_and_a_line(x):
    """What a line missed would be overdispersion, which depends on how the rows are grouped."""
    return waves(x[:, ::2]) + x[:, 1]


def five_levels(x):
    return np.argsort(x) % 5 / 4


def with_a_factor(x):
    return np.c_[x[:, :-1], five_levels(x[:, -1])]


def with_three_groups(x):
    return np.c_[x[:, 0], np.floor(3 * x[:, 1]), x[:, 2:]]


def groups_and_a_surface(x):
    return np.sin(3 * x[:, 0] + x[:, 1]) + 2 * x[:, 2] * x[:, 3]


@dataclasses.dataclass(frozen=True)
class Case:
    shape: js.Shape
    loss: js.Loss = dataclasses.field(default_factory=js.Squared)
    truth: Callable = waves  # the predictor
    columns: int | None = None  # None for x of shape (n,)
    design: Callable | None = None  # from uniform numbers to x, if that has levels
    rows: int = 50
    L: float = 4.0  # a known value that suits `truth`
    tolerance: float = 1e-9  # between two routes to one fit, in float64
    float32_tolerance: float = 1e-3
    splits: bool = True  # whether the choice of L depends on the key
    is_quick: bool = False  # whether a plain `pytest` runs any of its tests
    is_scalable: tuple[bool, ...] | bool = True  # whether a column's unit is arbitrary

    @property
    def takes_L(self):
        return not isinstance(self.shape, js.extend.SelfTuning)

    @property
    def has_L(self):
        return self.takes_L and getattr(self.shape, "role_of_L", None) != "none"

    def draw(self, seed, rows=None):
        """x, y and weights."""
        rng, rows = np.random.default_rng(seed), rows or self.rows
        x = rng.random(rows if self.columns is None else (rows, self.columns))
        x = x if self.design is None else self.design(x)
        if self.loss == js.Squared():
            return x, self.truth(x) + 0.1 * rng.normal(size=rows), rng.uniform(0.5, 2, rows)
        if self.loss == js.Logistic():
            return x, rng.binomial(30, special.expit(self.truth(x))) / 30, np.full(rows, 30.0)
        if self.loss == js.Poisson():
            return x, rng.poisson(10 * np.exp(self.truth(x))) / 10, np.full(rows, 10.0)
        if isinstance(self.loss, js.NegativeBinomial):
            return (
                x,
                1.0 * rng.negative_binomial(9, 1 / (1 + np.exp(self.truth(x)) / 9)),
                np.ones(rows),
            )
        if isinstance(self.loss, js.Gamma | js.Tweedie):
            return x, rng.gamma(50, np.exp(self.truth(x)) / 50), np.ones(rows)
        return x, self.truth(x) + 0.1 * rng.standard_t(3, rows), np.ones(rows)

    def in_other_units(self, x, scale, shift):
        """A period is in the units of x, and a code of a group has none."""
        if isinstance(self.shape, js.Periodic):
            return js.Periodic(scale * self.shape.period), scale * x + shift // scale * scale
        return self.shape, np.where(self.is_scalable, scale * x + shift, x)

    def fit_in_other_units(self, scale, shift, x, *rest):
        """The fit, and the points in its units."""
        shape, x = self.in_other_units(x, scale, shift)
        fit = dataclasses.replace(self, shape=shape).fit(x, *rest)
        return fit, self.in_other_units(self.points, scale, shift)[1]

    @property
    def points(self):
        x = self.draw(99, 20)[0]
        return 0.1 + 0.8 * x if self.design is None else x

    def fit(self, x, y, weights=None, key=None, **options):
        if self.takes_L and not self.has_L:
            # With no split there would be no selection to read.
            options = {"split": js.Holdout()} | options
        return js.fit(x, y, self.shape, loss=self.loss, weights=weights, key=key, **options)


RISING = js.Constrained("increasing")
TABLE = {
    "truth": waves_and_a_line,
    "columns": 3,
    "design": with_a_factor,
    "rows": 100,
    "splits": False,
}
FACTOR = {"truth": lambda x: 2 * np.sin(40 * x), "design": five_levels, "splits": False}
CASES = {
    "Monotone": Case(js.Monotone(), is_quick=True),
    "Convex": Case(js.Convex(), L=16.0, is_quick=True),
    "KMonotone": Case(js.KMonotone(3), L=64.0),
    "Constrained": Case(RISING, truth=rise_with_a_jump, L=0.05, splits=False, is_quick=True),
    "ExactConstrained": Case(
        js.Constrained("increasing", "concave", smooth=False), truth=lambda x: 3 * np.sqrt(x)
    ),
    "Linear": Case(js.Linear(), truth=lambda x: 2 * x, is_quick=True),
    "Categorical": Case(
        js.Categorical(),
        truth=lambda x: np.sin(40 * x),
        design=five_levels,
        L=0.05,
        splits=False,
        is_quick=True,
    ),
    # One order keeps compilation short, and the code that combines them is the same.
    "Auto": Case(js.Auto(orders=(1,), repeats=2), is_quick=True),
    "Additive": Case(js.Additive(), columns=3, rows=100, L=1.0, is_quick=True),
    "MultiIndex": Case(
        js.MultiIndex(),
        # The points lie about the peak, where a unit sine varies no more than the noise.
        truth=lambda x: 2 * np.sin(3 * x @ INDEX),
        columns=3,
        rows=100,
        L=6.0,
        # An optimiser finds the index, which a loss fixes only to the root of the precision.
        tolerance=1e-6,
    ),
    # Fifty scattered rows would leave a finer lattice almost empty. The truth's largest slope is 3.
    "Blocks": Case(js.CoordinateMonotone(resolution=8), columns=2, L=3.0),
    "Lattice": Case(
        js.CoordinateMonotone((1, 2), "lse", resolution=8),
        columns=2,
        tolerance=1e-6,
        float32_tolerance=1e-2,
    ),
    "MultiConvex": Case(js.MultiConvex(), columns=2, tolerance=1e-7, float32_tolerance=1e-2),
    "Logistic": Case(js.Monotone(), js.Logistic(), splits=False, is_quick=True),
    "Poisson": Case(RISING, js.Poisson(), truth=rise_with_a_jump, splits=False),
    "PoissonTable": Case(
        js.Additive([js.Monotone(), js.Linear(), js.Categorical()]), js.Poisson(), **TABLE
    ),
    "Periodic": Case(js.Periodic(1), truth=lambda x: np.sin(2 * np.pi * x), L=0.05, splits=False),
    "NegativeBinomial": Case(js.Categorical(), js.NegativeBinomial(), **FACTOR, tolerance=1e-5),
    "Tweedie": Case(js.Categorical(), js.Tweedie(1.5), **FACTOR),
    "PairedTerms": Case(
        js.Additive({0: js.By(1, levels=3), (2, 3): js.Auto()}),
        js.Gamma(),
        truth=groups_and_a_surface,
        columns=4,
        design=with_three_groups,
        rows=100,
        # Paired terms solve normal equations, and their backfit stops sooner.
        tolerance=1e-6,
        float32_tolerance=1e-2,
        splits=False,
        is_scalable=(True, False, True, True),
    ),
    "Quantile": Case(js.Monotone(), js.Quantile(0.5), splits=False),
    "Huber": Case(RISING, js.Huber(), truth=rise_with_a_jump, splits=False),
}
