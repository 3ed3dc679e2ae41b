"""Coverage, size and power: `python -m benchmarks.accuracy_inference [WORD ...]`.

A word names a part (`coverage`, `tests` or `clusters`), a row of `FITS`, or a number of rows. The
coverage and the tests need `Rscript` with mgcv. No constant was chosen on these curves.

Each replication of `js.simulate` draws x and standard normal errors. Every case makes its own y
from those, so that all the cases of a row of `FITS` share one compiled program.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, ndtr
from scipy import stats

import jaxshape as js

FEATURE, ORDINARY, SIGMA = 0.58, np.array([0.12, 0.3, 0.45, 0.8]), 0.2
CURVES = {
    "wave": lambda x: jnp.cos(7 * x) / 2,
    "rise": lambda x: jnp.tanh(5 * x - 2) / 2,
    "bowl": lambda x: jnp.exp(-4 * x),
    "kink": lambda x: x / 2 + 2 * jnp.maximum(x - FEATURE, 0),
    "jump": lambda x: x / 2 + (x > FEATURE),
    "faint jump": lambda x: x / 2 + 0.4 * (x > FEATURE),
}
_SCORES = np.linspace(-5.5, 5.5, 1001)
_T3 = stats.t.ppf(stats.norm.cdf(_SCORES), 3)
NOISES = {
    "normal": lambda x, e: SIGMA * e,
    "t(3)": lambda x, e: 0.7 * SIGMA * jnp.interp(e, _SCORES, _T3),
    "unequal": lambda x, e: SIGMA * (0.25 + 1.5 * x) * e,
}
RISING = js.Constrained("increasing")


class Fitting(NamedTuple):
    shape: js.Shape | None
    loss: js.Loss
    curves: tuple[str, ...]
    noises: tuple[str, ...] = ("normal",)
    columns: int = 1

    @property
    def cases(self):
        """Other noise than the first is tried on the first and the last curve."""
        ends = self.curves[0], self.curves[-1]
        others = [(curve, noise) for noise in self.noises[1:] for curve in ends]
        return [(curve, self.noises[0]) for curve in self.curves] + others

    def predictor(self, curve, x):
        own = CURVES[curve](x[..., 0]) + jnp.sin(3 * x[..., 1:] - 1.5).sum(axis=-1) / 2
        return {js.Logistic: 3 * own - 1, js.Poisson: 1.5 * own + 1}.get(type(self.loss), own)

    def response(self, curve, noise, x, e):
        predictor = self.predictor(curve, x)
        if isinstance(self.loss, js.Logistic):
            return 1.0 * (ndtr(e) < jax.nn.sigmoid(predictor))
        if isinstance(self.loss, js.Poisson):
            k, logs = jnp.arange(150.0), predictor[..., None]
            upto = jnp.cumsum(jnp.exp(k * logs - jnp.exp(logs) - gammaln(k + 1)), axis=-1)
            return jnp.sum(upto < ndtr(e)[..., None] - 1e-5, axis=-1, dtype=float)
        level = stats.norm.ppf(self.loss.level) if isinstance(self.loss, js.Quantile) else 0
        return predictor + NOISES[noise](x[..., 0], e - level)


FITS = {
    "default": Fitting(None, js.Squared(), ("wave", "kink", "faint jump", "jump"), tuple(NOISES)),
    "increasing": Fitting(RISING, js.Squared(), ("rise", "kink", "jump"), tuple(NOISES)),
    "convex": Fitting(js.Constrained("convex"), js.Squared(), ("bowl", "kink")),
    "Auto": Fitting(js.Auto(), js.Squared(), ("wave", "jump")),
    "sum": Fitting(None, js.Squared(), ("wave", "jump"), columns=2),
    "Logistic": Fitting(None, js.Logistic(), ("wave", "kink", "jump")),
    "Poisson": Fitting(None, js.Poisson(), ("wave", "kink", "jump")),
    "Quantile": Fitting(None, js.Quantile(0.75), ("wave", "jump")),
    "Huber": Fitting(None, js.Huber(), ("wave", "jump"), ("t(3)",)),
}

_R = """
paths <- commandArgs(TRUE); suppressMessages(library(mgcv)); d <- as.integer(paths[5])
xs <- as.matrix(read.table(paths[1])); ats <- as.matrix(read.table(paths[2]))
formula <- reformulate(sprintf("s(X%d, k = 20)", 1:d), "y")
frame <- function(own) setNames(data.frame(matrix(own, ncol = d, byrow = TRUE)), paste0("X", 1:d))
found <- sapply(seq_len(nrow(xs)), function(i) {
  n <- ncol(xs) / (d + 1); rows <- frame(xs[i, 1:(n * d)]); rows$y <- xs[i, -(1:(n * d))]
  model <- bam(formula, paths[4], rows, method = "fREML")
  own <- predict(model, frame(ats[i, ]), se.fit = TRUE)
  c(own$fit - 1.96 * own$se.fit, own$fit + 1.96 * own$se.fit, summary(model)$s.pv[1])
})
write.table(t(found), paths[3], row.names = FALSE, col.names = FALSE)
"""


def by_mgcv(x, y, at, family="gaussian"):
    """For each data set: the ends at its points, and the first term's p-value."""
    with tempfile.TemporaryDirectory() as folder:
        script, rows, points, out = (Path(folder) / name for name in ("R", "x", "at", "out"))
        script.write_text(_R)
        np.savetxt(rows, np.c_[x.reshape(len(x), -1), y], "%.7g")
        np.savetxt(points, at.reshape(len(x), -1), "%.7g")
        subprocess.run(["Rscript", script, rows, points, out, family, str(x.shape[-1])], check=True)
        found = np.loadtxt(out)
    return found[:, :-1].reshape(len(x), 2, -1), found[:, -1]


def replicated(statistic, columns, n, count):
    """`statistic(x, e)` in each replication."""
    scenario = js.Scenario(lambda x: 0 * x[:, 0], columns, noise=js.scenarios.normal(1))
    statistics = {"own": lambda _, x, e: statistic(x, e), "x": lambda _, x, e: jnp.c_[x, e]}
    estimators = {"none": lambda x, y, key: lambda x: 0 * x[:, 0]}
    options = {"statistics": statistics, "progress": False, "test_points": 9}
    found = js.simulate(scenario, estimators, [n], count, **options).statistics["none"]
    return found["own"][0], found["x"][0, ..., :-1], found["x"][0, ..., -1]


def points_of(x):
    """The first and last rows; the feature, and the rows beside it; ordinary points; and a grid."""
    own = x[:, 0]
    before, after = jnp.where(own <= FEATURE, own, 0).max(), jnp.where(own > FEATURE, own, 1).min()
    special = jnp.array([own.min(), own.max(), before, after, FEATURE])
    first = jnp.r_[special, ORDINARY, jnp.linspace(own.min(), own.max(), 100)]
    return jnp.full((len(first), x.shape[1]), 0.5).at[:, 0].set(first)


def show_coverage(name, n, count):
    fitting = FITS[name]

    def statistic(x, e):
        def ends(y):
            result = js.infer(x, y, fitting.shape, loss=fitting.loss)
            both = jnp.array([result.interval(points_of(x)), result.band(points_of(x))])
            return fitting.loss.link(both)

        return jax.lax.map(ends, jnp.stack([fitting.response(*c, x, e) for c in fitting.cases]))

    ends, x, e = replicated(statistic, fitting.columns, n, count)
    at, ordinary = np.asarray(jax.vmap(points_of)(x)), slice(5, 9)
    family = {js.Logistic: "binomial", js.Poisson: "poisson"}.get(type(fitting.loss), "gaussian")
    for k, (curve, noise) in enumerate(fitting.cases):
        truth = np.asarray(fitting.predictor(curve, at))

        def summary(own, truth):
            inside = (own[:, 0] <= truth) & (truth <= own[:, 1])
            each = inside.mean(axis=0)
            least = each[ordinary].min(), each[:2].min(), each[2:4].min(), each[4]
            return ", ".join(f"{100 * share:.0f}" for share in least), inside.all(axis=1).mean()

        (pointwise, _), (_, whole) = (summary(ends[:, k, j], truth) for j in (0, 1))
        # Widths are on the scale of y, since a probability's upper end may round to one.
        widths = np.diff(fitting.loss.inverse_link(ends[:, k]), axis=2)[:, :, 0]
        theirs = ratio = "-"
        if not isinstance(fitting.loss, js.Quantile | js.Huber):
            few = slice(count // 4)
            y = np.asarray(fitting.response(curve, noise, x[few], e[few]))
            found = by_mgcv(x[few], y, at[few], family)[0]
            theirs = summary(found, truth[few])[0]
            width = np.diff(fitting.loss.inverse_link(found), axis=1)[:, 0, ordinary]
            ratio = f"{np.mean(widths[few, 0, ordinary].mean(axis=0) / width.mean(axis=0)):.2f}"
        wider = np.nanmedian(widths[:, 1] / widths[:, 0])
        label = curve if noise == "normal" else f"{curve}, {noise}"
        cells = (
            name,
            label,
            f"{n:,}",
            pointwise,
            theirs,
            ratio,
            f"{100 * whole:.0f}",
            f"{wider:.2f}",
        )
        print("|", " | ".join(cells), "|", flush=True)


def _dip(x):
    return x / 2 - 0.3 * jnp.exp(-(((x - 0.5) / 0.06) ** 2))


# For each test: the truths, of which the first lies on the null's boundary.
TESTS = {
    "term": {
        "zero": lambda x: 0 * x,
        "slope": lambda x: x / 8,
        "wave": lambda x: CURVES["wave"](x) / 8,
    },
    "increasing": {"zero": lambda x: 0 * x, "jump": CURVES["jump"], "dip": _dip},
    "convex": {"line": lambda x: x, "kink": CURVES["kink"], "dip": _dip},
    "line": {"line": lambda x: x, "parabola": lambda x: x**2 / 2, "dip": _dip},
}


def show_tests(name, n, count):
    truths = TESTS[name]
    cases = [(next(iter(truths)), noise) for noise in NOISES]
    cases += [(truth, "normal") for truth in list(truths)[1:]]

    def responses(x, e):
        return jnp.stack([truths[t](x[..., 0]) + NOISES[own](x[..., 0], e) for t, own in cases])

    def p_value(x, y):
        if name == "term":
            return js.infer(x, y, draws=100).p_values["x"]
        return js.shape_test(x, y, js.Linear() if name == "line" else name).p_value

    def statistic(x, e):
        return jax.lax.map(lambda y: p_value(x, y), responses(x, e))

    found, x, e = replicated(statistic, 1, n, count)
    cells = [f"{100 * share:.1f}" for share in (found < 0.05).mean(axis=0)]
    if name == "term":
        theirs = (by_mgcv(x, np.asarray(y), x[:, :2])[1] < 0.05 for y in responses(x, e))
        cells = [f"{a} ({100 * b.mean():.1f})" for a, b in zip(cells, theirs, strict=True)]
    others = (f"{truth}: {cell}" for truth, cell in zip(list(truths)[1:], cells[3:], strict=True))
    print("|", " | ".join([name, f"{n:,}", ", ".join(cells[:3]), *others]), "|", flush=True)


def show_clusters(n, count):
    """Twenty blocks of a series whose errors have a correlation of 0.7; or twenty subjects."""
    labels, at = np.arange(n) * 20 // n, np.r_[0.02, ORDINARY, 0.98]

    def statistic(x, e):
        series = jax.lax.scan(lambda last, new: (0.7 * last + 0.714 * new,) * 2, e[-1], e)[1]
        levels = e[:: n // 20][labels]
        xs = jnp.stack([jnp.linspace(0, 1, n), x[:, 0]])
        noises = SIGMA * jnp.stack([series, 0.7 * (levels + jnp.roll(e, 1))])

        def ends(own, clusters):
            result = js.infer(own[0], CURVES["rise"](own[0]) + own[1], clusters=clusters)
            return jnp.array(result.interval(at)) - CURVES["rise"](at)

        return jnp.stack(
            [jax.lax.map(lambda a, c=c: ends(a, c), (xs, noises)) for c in (None, labels)]
        )

    ends = replicated(statistic, 1, n, count)[0]
    least = ((ends[..., 0, :] <= 0) & (ends[..., 1, :] >= 0)).mean(axis=0).min(axis=-1)
    for name, (without, given) in zip(("series", "subjects"), least.T, strict=True):
        print(f"| {name} | {n:,} | {100 * without:.0f} | {100 * given:.0f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--replications", type=int, default=400)
    options = parser.parse_args()

    def kept(names):
        return [name for name in names if str(name) in options.words] or names

    parts, count = kept(["coverage", "tests", "clusters"]), options.replications
    for n in kept([100, 300, 2000]):
        for name in kept(list(FITS)) if "coverage" in parts else []:
            show_coverage(name, n, count)
            jax.clear_caches()
        for name in kept(list(TESTS)) if "tests" in parts else []:
            show_tests(name, n, count)
        if "clusters" in parts:
            show_clusters(n, count)


if __name__ == "__main__":
    main()
