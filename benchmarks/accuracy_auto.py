"""The accuracy of `Auto`: `python -m benchmarks.accuracy_auto WHICH`.

WHICH is `scenarios`, `development`, `tuning` or `real`. All but the last need `Rscript` with mgcv
(Debian's `r-cran-mgcv`).
"""

import itertools
import sys

import jax
import numpy as np

import jaxshape as js
from benchmarks.curves import DEVELOPMENT, TUNING
from benchmarks.curves_in_r import POINTS, by_r

SINGLE_SHAPES = [js.Monotone(), js.Convex(), js.KMonotone(3)]


def show(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def compare(truth, n, replications, shapes=(), varied=False):
    """Each draw's mean squared error: of mgcv, of `Auto`, and of each shape, on one half split.

    With `varied`, half the designs are uneven, and the noise takes three levels, which count alike.
    """
    rng, draws = np.random.default_rng(0), []
    for r in range(replications):
        a, b = (1.5, 2.2) if varied and r % 2 else (1, 1)
        noise = (0.1, 0.25, 0.6)[r // 2 % 3] if varied else 0.1
        x, density = rng.beta(a, b, n), POINTS ** (a - 1) * (1 - POINTS) ** (b - 1)
        y = truth(x) + noise * rng.normal(size=n)
        draws.append((x, y, density / density.sum() * (0.1 / noise) ** 2))
    xs, ys, weights = map(np.array, zip(*draws, strict=True))
    found = [by_r("gaussian", xs, ys)] + [
        [js.fit(x, y, shape, split=js.Holdout())(POINTS) for x, y in zip(xs, ys, strict=True)]
        for shape in (js.Auto(), *shapes)
    ]
    return np.sum(weights * (np.array(found) - truth(POINTS)) ** 2, axis=2)


def ratio(ours, theirs):
    """That of the means, with its standard error."""
    value = ours.mean() / theirs.mean()
    error = np.std(ours - value * theirs, ddof=1) / theirs.mean() / np.sqrt(len(ours))
    return f"{value:.3f} ± {error:.3f}"


def scenarios():
    show("scenario", "n", "`Auto`", "over mgcv's", "over the best single shape's")
    for k, n in itertools.product(range(1, 5), (200, 2000)):
        truth = getattr(js.scenarios, f"univariate{k}")().truth
        gam, ours, *singles = compare(lambda x, f=truth: np.asarray(f(x)), n, 40, SINGLE_SHAPES)
        over_best = ours.mean() / np.mean(singles, axis=1).min()
        show(str(k), f"{n:,}", f"{ours.mean():.2e}", ratio(ours, gam), f"{over_best:.2f}")


def against_mgcv(curves):
    show("curve", "n = 200, 600 replications", "n = 2,000, 36 replications")
    for name, truth in curves.items():
        errors = compare(truth, 200, 600, varied=True), compare(truth, 2000, 36, varied=True)
        show(name, *(ratio(ours, gam) for gam, ours in errors))


def data_sets():
    from sklearn.datasets import load_diabetes
    from statsmodels import datasets

    for name, x, y in [
        ("engel", "income", "foodexp"),
        ("nile", "year", "volume"),
        ("macrodata", "realgdp", "unemp"),
        ("sunspots", "YEAR", "SUNACTIVITY"),
    ]:
        table = getattr(datasets, name).load_pandas().data
        yield name, table[[x]].to_numpy(), table[y].to_numpy()
    co2 = datasets.co2.load_pandas().data.dropna()
    yield "co2", (co2.index - co2.index[0]).days.to_numpy(float)[:, None], co2["co2"].to_numpy()
    yield "diabetes", *load_diabetes(return_X_y=True)


def gam(x, y):
    from pygam import LinearGAM

    return LinearGAM(n_splines=30).gridsearch(x, y, progress=False).predict


def boosting(x, y):
    from sklearn.ensemble import GradientBoostingRegressor

    options = {"learning_rate": 0.05, "n_iter_no_change": 20, "validation_fraction": 0.2}
    return GradientBoostingRegressor(n_estimators=2000, random_state=0, **options).fit(x, y).predict


def smoothing_spline(x, y):
    from scipy.interpolate import make_smoothing_spline

    if x.shape[1] > 1:
        return lambda t: np.nan
    knots, group, counts = np.unique(x[:, 0], return_inverse=True, return_counts=True)
    # SciPy searches a fixed range of penalties, which suits points about one apart.
    step = np.ptp(knots) / len(knots)
    spline = make_smoothing_spline(knots / step, np.bincount(group, y) / counts, counts)
    return lambda t: spline(np.clip(t[:, 0], knots[0], knots[-1]) / step)


def real():
    from sklearn.model_selection import RepeatedKFold

    methods = [lambda x, y: js.fit(x, y, js.Auto()), gam, boosting, smoothing_spline]
    for name, x, y in data_sets():
        x, y = np.asarray(x, float), np.asarray(y, float)
        folds = RepeatedKFold(n_splits=5, n_repeats=2, random_state=0).split(x)
        errors = [[np.mean((m(x[a], y[a])(x[b]) - y[b]) ** 2) for m in methods] for a, b in folds]
        show(
            name, f"{len(x)} x {x.shape[1]}", *(f"{error:.4g}" for error in np.mean(errors, axis=0))
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    {
        "scenarios": scenarios,
        "development": lambda: against_mgcv(DEVELOPMENT),
        "tuning": lambda: against_mgcv(TUNING),
        "real": real,
    }[sys.argv[1]]()
