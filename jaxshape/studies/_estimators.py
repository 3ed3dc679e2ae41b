"""The paper's estimator, its variants and its refitted form, as `simulate` takes them."""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxshape.api._density import fit_density
from jaxshape.api._fit import fit as usual_fit
from jaxshape.inputs._data import eager_size
from jaxshape.inputs._request import Options, read_request
from jaxshape.inputs._table_shapes import read_problem
from jaxshape.procedures._held_out import HeldOut
from jaxshape.results._fit import Fit
from jaxshape.selection._mean import Mean
from jaxshape.selection._median_of_means import MedianOfMeans
from jaxshape.selection._selector import Selector
from jaxshape.selection._splits import CrossFit, Holdout, InSample, Split
from jaxshape.shapes._k_monotone import Convex
from jaxshape.shapes._monotone import Monotone
from jaxshape.shapes.additive._additive import Additive
from jaxshape.shapes.protocols._shape import Shape

STEPS = Monotone("increasing", "step")
# Some of the paper's additive terms jump down, so each takes its own direction.
_SUM_OF_STEPS = Additive(Monotone("auto", "step"))


def fit(
    x: Array,
    y: Array,
    shape: Shape | None = None,
    *,
    L: Any = None,
    select: Selector = Mean(),
    split: Split | None = None,
    refit: bool = True,
    key: Any = None,
) -> Fit:
    """`js.fit` as the paper has it: L is chosen on one split, and no safeguard changes it."""
    if L is not None:
        return usual_fit(x, y, shape, L=L)
    data, shape = read_problem(x, y, None, shape, "raise")
    size = eager_size(shape, data)
    request = read_request(data, shape, size, Options(L, select, split, refit, key))
    procedure = HeldOut(select, request.split, request.key, refit=refit)
    fitted = procedure(data.sample(shape.univariate, size), shape)
    return dataclasses.replace(fitted, _columns=data.columns)


def _papers(shape: Shape) -> Any:
    return functools.partial(fit, shape=shape, refit=False)


MONOTONE = {"paper": _papers(STEPS), "default": fit}
CONVEX = {
    "paper": _papers(Convex("convex")),
    "default": functools.partial(fit, shape=Convex()),
}
ADDITIVE = {"paper": _papers(_SUM_OF_STEPS), "default": fit}
DENSITY = {
    "paper": functools.partial(fit_density, direction="increasing", refit=False),
    "default": fit_density,
}
SELECTORS = {
    "paper, Mean": MONOTONE["paper"],
    "paper, MedianOfMeans": functools.partial(MONOTONE["paper"], select=MedianOfMeans()),
    "default, Mean": fit,
    "default, MedianOfMeans": functools.partial(fit, select=MedianOfMeans()),
}


def few_held_out(x: Array, y: Array, key: PRNGKeyArray) -> Fit:
    """The additive estimator with the split of the authors' R package: sqrt(n) rows score L."""
    return ADDITIVE["paper"](x, y, key=key, split=Holdout(1 - 1 / math.sqrt(len(y))))


def _up_to(multiple: float, rows: int) -> Mean:
    return Mean(bounds=(0, multiple * math.log10(rows)))


def bounded(x: Array, y: Array, key: PRNGKeyArray, multiple: float) -> Fit:
    """L is chosen in `[0, multiple log10(n)]`."""
    return MONOTONE["paper"](x, y, key=key, select=_up_to(multiple, len(y)))


def unsplit(x: Array, y: Array, key: PRNGKeyArray, multiple: float) -> Fit:
    """As `bounded`, by the loss on the rows that were fitted."""
    return MONOTONE["paper"](x, y, key=key, select=_up_to(multiple, len(y)), split=InSample())


def cross_fitted(folds: int) -> Any:
    return functools.partial(MONOTONE["paper"], split=CrossFit(folds))


def given(shape: Shape, L: float) -> Any:
    return functools.partial(fit, shape=shape, L=L)


def training_error(curve: Fit, x: Array, y: Array | None = None) -> Array | None:
    """The mean squared residual of a curve over all n rows, held-out ones too."""
    return None if y is None or x.ndim > 1 else jnp.mean((curve(x) - y) ** 2)
