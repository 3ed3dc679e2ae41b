"""Density estimation: the log-Lipschitz maximum-likelihood estimator."""

import dataclasses
from typing import Any

import numpy as np

from jaxshape._compile.placement import on_host_if_small
from jaxshape._compile.tracing import is_traced
from jaxshape._io.reading import read_table
from jaxshape._io.status import report
from jaxshape.api._fit import fit_data
from jaxshape.inputs._amounts import Amounts
from jaxshape.inputs._data import read_data
from jaxshape.inputs._named import set_aside
from jaxshape.inputs._request import Options
from jaxshape.results._density import Density
from jaxshape.selection._mean import Mean
from jaxshape.selection._selector import Selector
from jaxshape.selection._splits import Holdout
from jaxshape.shapes._log_lipschitz import LogLipschitz


@on_host_if_small
def fit_density(
    x: Any,
    *,
    weights: Any = None,
    L: Any = None,
    direction: str = "auto",
    select: Selector = Mean(),
    split: Any = Holdout(),
    refit: bool = True,
    key: Any = None,
    missing: str = "raise",
) -> Density:
    """The maximum-likelihood density whose logarithm has slope at least -L, or at most L.

    L is chosen by held-out likelihood. The arguments are those of `fit`, with one half split
    as the default, and:

    Args:
        x: Shape (n,).
        L: A known value, above zero.
        direction: With `"increasing"` the density starts at the least x, may jump up, and ends in
            an exponential right tail. `"decreasing"` is the mirror image; `"auto"` picks one.

    >>> x = np.random.default_rng(0).exponential(size=500)
    >>> bool(abs(js.fit_density(x).cdf(1) - np.mean(x <= 1)) < 0.02)
    True
    """
    shape = LogLipschitz(direction)
    x, beside, _ = set_aside(x, weights=weights)
    rows = read_table("x", x).values.shape[:1]
    data = read_data(x, np.zeros(rows), beside["weights"], missing)
    if data.x.shape[1] > 1:
        raise ValueError(f"A density takes one column, but x has {data.x.shape[1]}.")
    used = data.used()
    if (
        L is None
        and used is not None
        and not is_traced(data.x)
        and used.sum() > 2
        and np.ptp(data.x[used]) == 0
    ):
        raise ValueError("x has a single distinct value, which says nothing of L. Pass a known L=.")
    result = fit_data(data, shape, Options(L, select, split, refit, key))
    report(result.status)
    return Density(dataclasses.replace(result, _amounts=Amounts.of(data)))
