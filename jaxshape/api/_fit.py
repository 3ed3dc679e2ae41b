"""Regression: project on the shape's cone for each L, and choose L on held-out rows."""

import contextlib
import dataclasses
from typing import Any

from jaxshape._compile.placement import is_eager, on_host_if_small
from jaxshape._io.progress import counting_steps
from jaxshape._io.status import report
from jaxshape.inputs._amounts import Amounts
from jaxshape.inputs._data import Data, eager_size
from jaxshape.inputs._given_L import read_Ls
from jaxshape.inputs._loss import with_loss
from jaxshape.inputs._request import (
    check_own_choice,
    leaves_L_to_us,
    read_request,
)
from jaxshape.inputs._table_shapes import read_problem
from jaxshape.losses._checking import undifferentiated
from jaxshape.losses._loss import Likelihood, Loss
from jaxshape.losses._squared import Squared
from jaxshape.procedures._choose import choose, fit_each
from jaxshape.procedures.auto._auto import Auto
from jaxshape.results._curve_reading import may_go_on
from jaxshape.results._fit import Fit
from jaxshape.selection._mean import Mean
from jaxshape.selection._selector import Selector
from jaxshape.shapes.protocols._designs import SizeLimited
from jaxshape.shapes.protocols._shape import Shape


@on_host_if_small
def fit(
    x: Any,
    y: Any,
    shape: Shape | None = None,
    *,
    loss: Loss = Squared(),
    weights: Any = None,
    clusters: Any = None,
    L: Any = None,
    select: Selector = Mean(),
    split: Any = None,
    refit: bool = True,
    key: Any = None,
    missing: str = "raise",
) -> Fit:
    """Fit `y` as a function of `x`, with nothing to tune.

    It is a pure function: `jit` and `vmap` apply. Under squared error so does `grad`, if L is given
    or is chosen from a list of candidates. A derivative that would be wrong raises an error.

    Args:
        x: Shape (n,) or (n, d): an array, list, Series, frame or dict of columns, which hold
            numbers, dates, durations or ordered categories. Text, unordered categories and a
            frame's booleans are factors.
        y: Shape (n,). Under `Logistic` it may be two labels, such as "no" and "yes".
        shape: The class of functions. The default is `Monotone()`, `Categorical()` for a factor,
            or `Additive()` for d > 1. For a curve that never falls, use `Constrained`.
        loss: `Squared()` fits the mean, `Quantile(level)` a quantile, `Huber()` a centre that
            resists outliers, `Logistic()` a probability, `Poisson()` or `NegativeBinomial()` a
            rate, and `Gamma()` or `Tweedie()` a mean cost. A `Loss` of your own will do too.
            The shape holds for `fit.linear_predictor`.
        weights: Not negative. A row of weight zero counts for nothing, whatever it holds. A
            string names a column of x, which is then no term.
        clusters: A label for each row, or the name of a column of x. Rows with one label may depend
            on each other, as a subject's repeated measures or a block of a time series do, so a
            split keeps them together. The default split is then `CrossFit()`.
        L: A known value, in the units of the data. Then nothing is split or searched. A dict or
            Series is matched by column name. A column that it leaves out, or gives None, is chosen.
        select: `Mean()`, `MedianOfMeans()`, or a `Selector` of your own.
        split: `Holdout()`, `CrossFit()`, `InSample()`, a `Split` of your own, or a boolean array
            that is True for the training rows. By default, `Monotone`, `Convex`, `KMonotone` and
            sums of them start from the linear fit, leave it as far as held-out rows support, and
            average over several half splits if the rows are few. `Constrained` and `Categorical`
            choose their own L, as those three do under any other loss. With any other shape,
            another `select`, or `refit=False`, the default is `Holdout()`.
        refit: Whether to fit all the rows at the chosen L. False gives the paper's estimator.
        key: A JAX key or an int, for the split and the blocks. None is the same as 0.
        missing: For a row whose x or y is missing, NaN or infinite: `"raise"`, or `"drop"`, which
            gives it weight zero. With `"level"`, a missing x has an effect of its own, in the fit
            and in predictions.

    Returns:
        A `Fit`. Concrete bad input raises; under a transformation the fit is NaN, with a status.

    >>> x = np.linspace(0, 1, 200)
    >>> y = np.sin(6 * x) + np.random.default_rng(0).normal(0, 0.1, 200)
    >>> curve = js.fit(x, y)
    >>> bool(abs(curve(0.5) - np.sin(3)) < 0.1)
    True
    """
    default = leaves_L_to_us(L, select, split, refit)
    data, shape = read_problem(
        x, y, weights, shape, missing, default=default, loss=loss, clusters=clusters
    )
    return fit_as_read(data, shape, loss, missing, L, select, split, refit, key)


def fit_as_read(
    data: Data,
    shape: Shape,
    loss: Loss,
    missing: str,
    L: Any,
    select: Selector,
    split: Any,
    refit: bool,
    key: Any,
) -> Fit:
    """`fit`, after `read_problem`."""
    with _progress_if_slow(shape, data):
        result = fit_data(*with_loss(data, shape, loss, missing), L, select, split, refit, key)
        report(result.status)
    amounts = Amounts.of(data) if isinstance(loss, Likelihood) else None
    return dataclasses.replace(result, shape=shape, _amounts=amounts)


def _progress_if_slow(shape: Shape, data: Data) -> contextlib.AbstractContextManager[None]:
    slow = isinstance(shape, SizeLimited) and shape.is_slow(len(data.y))
    if slow and is_eager(data.x, data.y, data.weights):
        return counting_steps(type(shape).__name__)
    return contextlib.nullcontext()


def fit_data(
    data: Data, shape: Shape, L: Any, select: Selector, split: Any, refit: bool, key: Any
) -> Fit:
    """The same, for rows that carry their loss. It leaves a bad status to its caller."""
    size = eager_size(shape, data, split)
    request = read_request(data, shape, size, L=L, select=select, split=split, refit=refit, key=key)
    sample = data.sample(shape.univariate, size)
    result = choose(sample, shape, request)(sample, shape)
    curves = isinstance(shape, Auto) or may_go_on(shape, sample.width)
    # Through a link, a modest rise of the predictor can multiply a rate many times.
    curves &= result.loss.degree is not None
    course = "limited" if curves and leaves_L_to_us(L, select, split, bool(refit)) else "edge"
    return dataclasses.replace(result, _columns=data.columns, _extrapolate=course)


@on_host_if_small
def fit_path(
    x: Any,
    y: Any,
    Ls: Any,
    shape: Shape | None = None,
    *,
    loss: Loss = Squared(),
    weights: Any = None,
    missing: str = "raise",
) -> Fit:
    """Fit all the rows at each of `Ls`. The result is a batch of fits, one for each L.

    The other arguments are as in `fit`.

    >>> js.fit_path([0, 1], [2, 0], [0, 1, 2], js.Monotone("increasing"))([0, 1]).tolist()
    [[1.0, 1.0], [1.5, 0.5], [2.0, 0.0]]
    """
    data, shape = read_problem(x, y, weights, shape, missing, loss=loss)
    check_own_choice(shape, Ls=True)
    Ls = read_Ls("Ls", Ls, shape, data.columns, many=True)
    amounts = Amounts.of(data, Ls.shape[:1]) if isinstance(loss, Likelihood) else None
    data, linked = with_loss(data, shape, loss, missing)
    sample = data.sample(shape.univariate, eager_size(shape, data))
    Ls = Ls if data.loss is None else undifferentiated(Ls)
    with _progress_if_slow(shape, data):
        result = fit_each(sample, linked, Ls)
        report(result.status)
    return dataclasses.replace(result, shape=shape, _columns=data.columns, _amounts=amounts)
