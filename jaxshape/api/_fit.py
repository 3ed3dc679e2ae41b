"""Regression: project on the shape's cone for each L, and choose L on held-out rows."""

import contextlib
import dataclasses
from typing import Any

from jaxshape._base.units import Wide
from jaxshape._compile.placement import is_eager, on_host_if_small
from jaxshape._io.progress import counting_steps
from jaxshape._io.status import report
from jaxshape.api._responses import in_chunks, report_each
from jaxshape.inputs._amounts import Amounts
from jaxshape.inputs._call import Call
from jaxshape.inputs._data import Data, Sample, eager_size
from jaxshape.inputs._given_L import read_Ls
from jaxshape.inputs._loss import with_loss
from jaxshape.inputs._request import (
    Options,
    check_own_choice,
    read_request,
)
from jaxshape.inputs._table_shapes import read_problem
from jaxshape.losses._checking import undifferentiated
from jaxshape.losses._loss import Likelihood, Loss
from jaxshape.losses._squared import Squared
from jaxshape.procedures._choose import choose, fit_each
from jaxshape.procedures._procedure import Procedure
from jaxshape.procedures.auto._auto import Auto
from jaxshape.results._batch import named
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
    instruments: Any = None,
    endogenous: str | int | None = None,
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
        y: Shape (n,). Under `Logistic` it may be two labels, such as "no" and "yes". Shape
            (n, m), or a frame, is m responses over one x, and gives a batch of m fits. One that
            cannot be fitted is NaN, with a status and a warning.
        shape: The class of functions. The default is `Monotone()`, `Categorical()` for a factor,
            or `Additive()` for d > 1. For a curve that never falls, use `Constrained`.
        loss: `Squared()` fits the mean, `Quantile(level)` a quantile, `Huber()` a centre that
            resists outliers, `Logistic()` a probability, `Poisson()` or `NegativeBinomial()` a
            rate, and `Gamma()` or `Tweedie()` a mean cost. A `Loss` of your own will do too.
            The shape holds for `fit.linear_predictor`.
        weights: Not negative. A row of weight zero counts for nothing, whatever it holds. A
            string names a column of x, which is then no term. For many responses they may have the
            shape of y.
        clusters: A label for each row, or the name of a column of x. Rows with one label may depend
            on each other, as a subject's repeated measures or a block of a time series do, so a
            split keeps them together. The default split is then `CrossFit()`.
        instruments: For a column of x that is correlated with the noise: one or several columns
            that move it, and are unrelated to the noise; or their names in x. The fit is the f with
            `E[y - f(x) | instruments] = 0`. If they are too weak it is NaN, with a warning.
        endogenous: That column's name, or its position if x has no names. By default it is the
            first. The others are taken to be unrelated to the noise.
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
    options = Options(L, select, split, refit, key)
    call = Call.of(
        x,
        y,
        shape,
        options,
        loss=loss,
        weights=weights,
        clusters=clusters,
        missing=missing,
        instruments=instruments,
        endogenous=endogenous,
    )
    return fit_call(call)


def fit_call(call: Call) -> Fit:
    """`fit`, once its arguments have been read."""
    if call.responses is not None:
        fits = _fit_responses(call) if call.is_eager else call.mapped(fit_call)
        return named(fits, call.responses.names)
    with _progress_if_slow(call.shape, call.data):
        result = fit_data(*call.under_its_loss(), call.options)
        report(result.status)
    return dataclasses.replace(result, shape=call.shape, _amounts=_amounts_of(call))


def _amounts_of(call: Call) -> Amounts | None:
    return Amounts.of(call.data) if isinstance(call.loss, Likelihood) else None


def _progress_if_slow(shape: Shape, data: Data) -> contextlib.AbstractContextManager[None]:
    slow = isinstance(shape, SizeLimited) and shape.is_slow(len(data.y))
    if slow and is_eager(data.x, data.y, data.weights):
        return counting_steps(type(shape).__name__)
    return contextlib.nullcontext()


def fit_data(data: Data, shape: Shape, options: Options) -> Fit:
    """The same, for rows that carry their loss. It leaves a bad status to its caller."""
    procedure, sample = _chosen(data, shape, options)
    return _described(procedure(sample, shape), data, options)


def _chosen(data: Data, shape: Shape, options: Options) -> tuple[Procedure, Sample]:
    size = eager_size(shape, data, options.split)
    request = read_request(data, shape, size, options)
    sample = data.sample(shape.univariate, size)
    return choose(sample, shape, request), sample


def _described(result: Fit, data: Data, options: Options) -> Fit:
    curves = isinstance(result.shape, Auto) or may_go_on(result.shape, data.x.shape[1])
    # Through a link, a modest rise of the predictor can multiply a rate many times.
    curves &= result.loss.degree is not None
    course = "limited" if curves and options.leave_L_to_us else "edge"
    return dataclasses.replace(result, _columns=data.columns, _extrapolate=course)


def _fit_responses(call: Call) -> Fit:
    """x is read, checked and sent to the device once."""
    assert call.responses is not None
    data, shape = call.under_its_loss()
    procedure, common = _chosen(data, shape, call.options)

    def own(place: int) -> tuple[Sample, Amounts | None]:
        one = call.of_response(place)
        return one.under_its_loss()[0].without_x(len(common.y.rounded)), _amounts_of(one)

    fits = in_chunks(_fit_response, (procedure, shape, common.x), own, call.responses)
    report_each(fits.status, call.responses)
    return dataclasses.replace(_described(fits, data, call.options), shape=call.shape)


def _fit_response(shared: tuple[Procedure, Shape, Wide], own: tuple[Sample, Amounts | None]) -> Fit:
    (procedure, shape, x), (sample, amounts) = shared, own
    return dataclasses.replace(procedure(sample._replace(x=x), shape), _amounts=amounts)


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
