"""The paper's baselines, from the libraries of the `baselines` extra. They take x in [0, 1]."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxshape._io.extras import require
from jaxshape.montecarlo._host import OnHost

Predictor = Callable[[np.ndarray], np.ndarray]

_HELD_OUT = 0.2
_PENALTIES = np.geomspace(1e-3, 10, 10)
_TREES = (100, 1000, 2000, 4000, 8000)
# As in R's gbm, where a tree's "depth" is its number of splits.
_SPLITS = (2, 5)
_COSINES = 50
_SPLINES = 30


def _library(module: str) -> Any:
    return require(module, "baselines", "scikit-learn" if module.startswith("sklearn") else None)


def baselines() -> dict[str, OnHost]:
    """Raises at once if a library is missing, and not in the middle of a long run."""
    for module in "sklearn", "lightgbm", "pygam":
        _library(module)
    forest = _library("sklearn.ensemble").RandomForestRegressor(
        500, min_samples_split=6, max_features=1 / 3
    )
    return {
        "kernel ridge": OnHost(_kernel_ridge),
        "boosting": OnHost(_boosting),
        "random forest": OnHost(forest),
        "sieve": OnHost(_sieve),
        "GAM": OnHost(_gam),
    }


def _columns(x: np.ndarray) -> np.ndarray:
    return x.reshape(len(x), -1)


def _sobolev_kernel(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """`1 + min(x, z)`; for several columns, their minima are added."""
    pairs = zip(_columns(x).T, _columns(z).T, strict=True)
    return functools.reduce(np.add, (np.minimum.outer(a, b) for a, b in pairs)) + 1


def _kernel_ridge(x: np.ndarray, y: np.ndarray) -> Predictor:
    selection = _library("sklearn.model_selection")
    search = selection.GridSearchCV(
        _library("sklearn.kernel_ridge").KernelRidge(kernel="precomputed"),
        {"alpha": _PENALTIES},
        scoring="neg_mean_squared_error",
        cv=selection.ShuffleSplit(1, test_size=_HELD_OUT, random_state=0),
    )
    search.fit(_sobolev_kernel(x, x), y)
    return lambda t: search.predict(_sobolev_kernel(t, x))


def _boosting(x: np.ndarray, y: np.ndarray) -> Predictor:
    """Trees are added along `_TREES` until the held-out loss rises; the best is then refitted."""
    lightgbm, x = _library("lightgbm"), _columns(x)
    cut = len(y) - max(int(_HELD_OUT * len(y)), 1)

    def booster(rows: slice, splits: int) -> Any:
        settings = {
            "learning_rate": 0.01,
            "num_leaves": splits + 1,
            "min_data_in_leaf": 10,
            "bagging_fraction": 0.5,
            "bagging_freq": 1,
            # The default of 255 bins would misplace a jump by more than the data do.
            "max_bin": 2048,
            "min_data_in_bin": 1,
            "feature_pre_filter": False,
            "force_col_wise": True,
            "num_threads": 1,
            "verbosity": -1,
        }
        return lightgbm.Booster(settings, lightgbm.Dataset(x[rows], y[rows], params=settings))

    def grown(model: Any, trees: int) -> Any:
        for _ in range(trees - model.current_iteration()):
            model.update()
        return lambda t: model.predict(_columns(t), num_threads=1)

    losses = {}
    for splits in _SPLITS:
        model, last = booster(slice(cut), splits), np.inf
        for trees in _TREES:
            loss = losses[splits, trees] = np.mean((grown(model, trees)(x[cut:]) - y[cut:]) ** 2)
            if loss > last:
                break
            last = loss
    splits, trees = min(losses, key=losses.__getitem__)
    return grown(booster(slice(None), splits), trees)


def _cosines(x: np.ndarray) -> np.ndarray:
    """With the intercept, each column's first `_COSINES` functions of the cosine basis."""
    angles = np.pi * _columns(x)[..., None] * np.arange(1, _COSINES)
    return np.cos(angles).reshape(len(x), -1)


def _sieve(x: np.ndarray, y: np.ndarray) -> Predictor:
    lasso = _library("sklearn.linear_model").LassoCV(max_iter=100_000).fit(_cosines(x), y)
    return lambda t: lasso.predict(_cosines(t))


def _gam(x: np.ndarray, y: np.ndarray) -> Predictor:
    model = _library("pygam").LinearGAM(n_splines=_SPLINES)
    model.gridsearch(_columns(x), y, progress=False)
    return lambda t: model.predict(_columns(t))
