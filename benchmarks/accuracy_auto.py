"""The accuracy of `Auto`: `python -m benchmarks.accuracy_auto WHICH`.

WHICH is `scenarios`, `development`, `tuning` or `real`. All but the last need `Rscript` with mgcv
(Debian's `r-cran-mgcv`).
"""

import dataclasses
import itertools
import sys

import jax
import numpy as np

import jaxshape as js
from benchmarks.curves import DEVELOPMENT, TUNING
from benchmarks.curves_in_r import mgcv
from benchmarks.tables import fitting, ratios, show

ESTIMATORS = {"Auto": fitting(js.Auto()), "mgcv": mgcv()}
SINGLE = {repr(own): own for own in (js.Monotone(), js.Convex(), js.KMonotone(3))}
DESIGNS = jax.random.uniform, lambda key, shape: jax.random.beta(key, 1.5, 2.2, shape)
NOISES = 0.1, 0.25, 0.6


def scenarios():
    each = {str(k): getattr(js.scenarios, f"univariate{k}")() for k in range(1, 5)}
    singles = {name: fitting(shape, split=js.Holdout()) for name, shape in SINGLE.items()}
    study = js.simulate(each, ESTIMATORS | singles, [200, 2000], 100, test_points=2000)
    show("scenario", "n", "`Auto`", "over mgcv's", "over the best single shape's")
    for name, (i, n) in itertools.product(each, enumerate(study.sizes)):
        risks = {own: mean[i] for own, (mean, _) in study[name].means().items()}
        over_best = risks["Auto"] / min(map(risks.get, singles))
        over_mgcv = ratios(study[name], *ESTIMATORS, 3)[i]
        show(name, f"{n:,}", f"{risks['Auto']:.2e}", over_mgcv, f"{over_best:.2f}")


def varied(truth, n, replications):
    """Even and uneven designs, at three levels of noise, which count alike."""
    cases = list(itertools.product(DESIGNS, NOISES))
    each = {
        str(k): js.Scenario(truth, design=design, noise=js.scenarios.normal(scale))
        for k, (design, scale) in enumerate(cases)
    }
    study = js.simulate(each, ESTIMATORS, [n], replications, test_points=1000, progress=False)
    weights = [scale**-2 for _, scale in cases]
    risks = {name: np.average(own, 0, weights) for name, own in study.mse.items()}
    return ratios(dataclasses.replace(study["0"], mse=risks), *ESTIMATORS, 3)


def against_mgcv(curves):
    show("curve", "n = 200, 100 replications", "n = 2,000, 10 replications")
    for name, truth in curves.items():
        show(name, *varied(truth, 200, 100), *varied(truth, 2000, 10))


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
