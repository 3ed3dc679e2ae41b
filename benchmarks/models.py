"""Simulated tables with groups, seasons, surfaces, counts and costs, and mgcv's fits of tables.

Each model draws its own truth. The `development` forms are those that constants were set on.
"""

import dataclasses
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxshape as js

_MGCV = """
suppressMessages(library(mgcv))
given <- commandArgs(TRUE)
rows <- read.csv(given[1], stringsAsFactors = TRUE)
found <- lapply(split(rows, rows$.set), function(own) {
  train <- own[own$.train == 1, ]; w <- train$.weight
  model <- suppressWarnings(gam(as.formula(given[3]), eval(parse(text = given[4])), train,
    weights = w, method = "REML", knots = eval(parse(text = given[5]))))
  suppressWarnings(predict(model, own[own$.train == 0, ]))
})
writeLines(format(unlist(found), digits = 17), given[2])
"""


def by_mgcv(tables, formula, family="gaussian", knots="NULL"):
    """The predictor at each table's new rows. A table is a pair of frames: the old, and the new."""
    parts = (
        part.assign(**{".set": k, ".train": 1 - is_new, ".weight": part.get(".weight", 1)})
        for k, pair in enumerate(tables)
        for is_new, part in enumerate(pair)
    )
    with tempfile.TemporaryDirectory() as folder:
        script, rows, result = (Path(folder) / name for name in ("R", "rows", "out"))
        script.write_text(_MGCV)
        pd.concat(parts).to_csv(rows, index=False)
        subprocess.run(["Rscript", script, rows, result, formula, family, knots], check=True)
        return np.split(np.loadtxt(result), np.cumsum([len(new) for _, new in tables])[:-1])


def normal(rng, predictor):
    return predictor + rng.normal(0, 0.4, len(predictor))


def overdispersed(rng, predictor):
    return rng.negative_binomial(3, 3 / (3 + np.exp(predictor)))


def gamma(rng, predictor):
    return rng.gamma(2, np.exp(predictor) / 2)


def compound(rng, predictor):
    """Tweedie's law, of power 1.5 and dispersion 2."""
    root = np.exp(predictor / 2)
    return rng.gamma(rng.poisson(root), root)


@dataclasses.dataclass(frozen=True)
class Model:
    """`formulas` are mgcv's: with its default bases, and with others that a user might try."""

    truth: Callable  # from a generator and whether it is for development, to a function of a frame
    columns: tuple[str, ...]
    shape: js.Shape | None
    formulas: tuple[str, ...]
    groups: int = 4
    loss: js.Loss = dataclasses.field(default_factory=js.Squared)
    noise: Callable = normal
    family: str = "gaussian"
    knots: str = "NULL"

    def table(self, rng, n):
        shares = np.linspace(1, 3, self.groups)
        codes = rng.choice(self.groups, n, p=shares / shares.sum())
        codes[: self.groups] = range(self.groups)
        frame = pd.DataFrame(rng.random((n, 3)), columns=["x", "z", "u"])
        labels = [f"g{code:03}" for code in codes]
        return frame.assign(g=labels, code=codes, t=6 * frame.x, phase=6 * frame.x % 1)

    def draws(self, n, count, *, development):
        """Each is a table with y, new rows, and the truth at those."""
        for seed in range(count):
            rng = np.random.default_rng([seed, n, development])
            truth, old, new = (
                self.truth(rng, development),
                self.table(rng, n),
                self.table(rng, 2000),
            )
            yield old.assign(y=self.noise(rng, np.asarray(truth(old)))), new, np.asarray(truth(new))

    def ours(self, table):
        return js.fit(table[list(self.columns)], table.y, self.shape, loss=self.loss)


def curve(rng, development):
    a, b, c = rng.uniform(0.25, 0.75), rng.uniform(0.7, 1.3), rng.choice([-1, 1])
    if development:
        forms = [
            lambda x: np.sin(7 * b * x + 6 * a),
            lambda x: 2 * np.exp(-(((x - a) / 0.2 / b) ** 2)) - 1,
            lambda x: 2 * x ** (3 * b) - 1,
        ]
    else:
        forms = [
            lambda x: 1.3 * np.cos(9 * b * (x - a)) * np.exp(-x),
            lambda x: np.tanh(6 * b * (x - a)),
            lambda x: np.log1p(12 * b * x) - 2.5 * a * x**2 - 1,
        ]
    form = forms[rng.integers(3)]
    return lambda x: c * form(x)


def jumping(rng, development):
    own, place = curve(rng, development), rng.uniform(0.2, 0.8)
    return lambda x: 0.4 * own(x) + 2 * (x > place) - 1


def season(rng, development):
    a, b, c = rng.random(3)
    if development:
        return lambda p: np.sin(2 * np.pi * (p + a)) + 0.5 * b * np.sin(4 * np.pi * (p + c))
    return lambda p: 2 * np.exp((1 + 4 * b) * (np.cos(2 * np.pi * (p + a)) - 1))


def shift(rng, development):
    """A season that is switched on for part of its period."""
    own, start, length = season(rng, development), rng.random(), rng.uniform(0.3, 0.6)
    return lambda p: 0.3 * own(p) + 2 * ((p - start) % 1 < length)


def of(column, form, offset=0):
    def truth(rng, development):
        own = form(rng, development)
        return lambda rows: offset + own(rows[column])

    return truth


def added(*truths):
    def truth(rng, development):
        each = [own(rng, development) for own in truths]
        return lambda rows: sum(own(rows) for own in each)

    return truth


def heights(rng, development):
    own = rng.normal(0, 0.5, 1000)
    return lambda rows: own[rows.code]


def unrelated(form, column="x"):
    def truth(rng, development):
        each = [form(rng, development) for _ in range(4)]
        return lambda rows: np.choose(rows.code, [own(rows[column]) for own in each])

    return truth


def alike(rng, development):
    own, (sizes, shifts) = curve(rng, development), rng.normal(0, [[0.25], [0.04]], (2, 1000))
    return lambda rows: (1 + sizes[rows.code]) * own(np.abs(rows.x + shifts[rows.code]))


def sigmoids(rng, development):
    middles, rates = rng.uniform(0.3, 0.7, 4), rng.uniform(*(8, 14) if development else (6, 20), 4)
    return lambda rows: 2.5 * expit(rates[rows.code] * (rows.x - middles[rows.code]))


def hills(rng, development):
    (a, b), (c, d) = rng.uniform(0.2, 0.8, (2, 2))
    if development:
        forms = [
            lambda x, z: np.sin(6 * a * x + 3 * c) * np.cos(6 * b * z),
            lambda x, z: 3 * x * z**2,
        ]
    else:
        forms = [
            lambda x, z: np.sin(8 * a * x * z + 3 * b),
            lambda x, z: np.tanh(4 * (x - z + a - b)),
        ]

    def peaks(x, z):
        width = 0.25 if development else 0.2
        return 2 * np.exp(-((x - a) ** 2 + (z - b) ** 2) / width**2) - np.exp(
            -(((x - c) / 0.4) ** 2) - ((z - d) / 0.3) ** 2
        )

    form = [*forms, peaks][rng.integers(3)]
    return lambda rows: form(rows.x, rows.z)


def rising(rng, development):
    a, b = rng.uniform(0.5, 2, 2)
    if development:
        return lambda rows: 2 * np.tanh(3 * rows.x**a * rows.z**b)
    return lambda rows: 2 * expit(5 * (a * rows.x + b * rows.z) - 2.5 * (a + b))


def cliff(rng, development):
    a, b = rng.uniform(0.3, 0.6, 2)
    if development:
        return lambda rows: 2 * ((rows.x > a) & (rows.z > b)) + 0.5 * rows.x
    return lambda rows: 2 * (a * rows.x + b * rows.z > (a + b) / 2) + 0.5 * rows.z


def bowl(rng, development):
    a, b, c = rng.uniform(0.3, 0.7, 3)
    if development:
        return lambda rows: 4 * (rows.x - a + c * (rows.z - b)) ** 2 + 2 * (rows.z - b) ** 2
    return lambda rows: 3 * np.hypot(np.hypot(rows.x - a, 2 * c * (rows.z - b)), 0.15)


_BY = "y ~ g + s(x, by = g)", "y ~ g + s(x, by = g, k = 20)", "y ~ s(x) + s(x, g, bs = 'fs')"
_CYCLE = "list(phase = c(0, 1))"
_SEASON = "y ~ s(phase, bs = 'cc')", "y ~ s(phase, bs = 'cc', k = 30)"
_SURFACE = "y ~ te(x, z) + s(u)", "y ~ s(x, z) + s(u)", "y ~ s(x, z, k = 90) + s(u)"
_CURVE = "y ~ s(x)", "y ~ s(x, k = 30)"


def _by(truth, shape=None, formulas=_BY, **options):
    return Model(added(truth, heights), ("x", "g"), js.By("g", shape), formulas, **options)


def _surface(truth, shape, **options):
    truth, terms = added(truth, of("u", curve)), js.Additive({("x", "z"): shape, "u": js.Auto()})
    return Model(truth, ("x", "z", "u"), terms, _SURFACE, **options)


def _under(form, loss, noise, family):
    return Model(of("x", form, 1.5), ("x",), None, _CURVE, loss=loss, noise=noise, family=family)


_LOSSES = {
    "NegativeBinomial": (js.NegativeBinomial(), overdispersed, "nb()"),
    "Poisson, overdispersed": (js.Poisson(), overdispersed, "quasipoisson"),
    "Gamma": (js.Gamma(), gamma, "Gamma('log')"),
    "Tweedie": (js.Tweedie(1.5), compound, "Tweedie(1.5, 'log')"),
}
MODELS = {
    "By: unrelated curves": _by(unrelated(curve)),
    "By: similar curves": _by(alike),
    "By: 30 similar curves": _by(
        alike, formulas=("y ~ s(x) + s(x, g, bs = 'fs', k = 5)",), groups=30
    ),
    "By: rising curves": _by(sigmoids, js.Constrained("increasing")),
    "By: jumps": _by(unrelated(jumping)),
    "Periodic": Model(of("phase", season), ("t",), js.Periodic(1), _SEASON, knots=_CYCLE),
    "Periodic: jumps": Model(of("phase", shift), ("t",), js.Periodic(1), _SEASON, knots=_CYCLE),
    "trend and season": Model(
        added(of("x", curve), of("phase", season)),
        ("t",),
        js.Additive({"t": [js.Auto(), js.Periodic(1)]}),
        tuple(f"{own} + s(t)" for own in _SEASON),
        knots=_CYCLE,
    ),
    "surface: smooth": _surface(hills, js.Auto()),
    "surface: CoordinateMonotone": _surface(rising, js.CoordinateMonotone()),
    "surface: MultiConvex": _surface(bowl, js.MultiConvex()),
    "surface: a jump, CoordinateMonotone": _surface(cliff, js.CoordinateMonotone()),
    "surface: counts": _surface(
        hills,
        js.Auto(),
        loss=js.Poisson(),
        noise=lambda rng, a: rng.poisson(np.exp(a)),
        family="poisson",
    ),
    **{
        f"Auto with a factor{name}": Model(
            added(of("x", form), of("z", curve), heights),
            ("x", "z", "g"),
            js.Auto(),
            ("y ~ s(x) + s(z) + g", "y ~ s(x, k = 30) + s(z) + g"),
        )
        for name, form in [("", curve), (": a jump", jumping)]
    },
    **{
        name + kind: _under(form, *own)
        for name, own in _LOSSES.items()
        for kind, form in [("", curve), (": a jump", jumping)]
    },
}
