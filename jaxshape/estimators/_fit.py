"""Regression: project on the shape's cone for each L, and choose L on held-out rows."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxshape._base.checks import check_flag
from jaxshape._base.padding import padded_size
from jaxshape._base.placement import is_eager, on_host_if_small
from jaxshape._base.progress import counting_steps
from jaxshape._base.reading import is_traced
from jaxshape._base.status import report
from jaxshape.estimators._column_padding import with_padded_columns
from jaxshape.estimators._given_L import read_L, read_Ls
from jaxshape.estimators._inputs import (
    Data,
    check_selector,
    read_key,
    read_split,
    seed_words,
)
from jaxshape.estimators._local_scoring import by_local_scoring
from jaxshape.estimators._loss_inputs import with_loss
from jaxshape.estimators._pipeline import (
    Choosing,
    fit_at,
    fit_at_each,
    fit_averaged,
    fit_chosen,
    fit_tuned,
)
from jaxshape.estimators._result import Fit
from jaxshape.estimators._safeguards import is_sum_of_curves
from jaxshape.estimators._table_shapes import read_problem
from jaxshape.losses._checking import undifferentiated
from jaxshape.losses._loss import Loss
from jaxshape.losses._squared import Squared
from jaxshape.selection._mean import Mean
from jaxshape.selection._median_of_means import MedianOfMeans
from jaxshape.selection._selector import Selector
from jaxshape.selection._splits import Halves, Holdout
from jaxshape.shapes.protocols._designs import SizeLimited
from jaxshape.shapes.protocols._self_tuning import SelfTuning
from jaxshape.shapes.protocols._shape import Shape
from jaxshape.shapes.protocols._vector_L import entries_of

_fit_averaged = functools.partial(with_padded_columns, fit_averaged)


@on_host_if_small
def fit(
    x: Any,
    y: Any,
    shape: Shape | None = None,
    *,
    loss: Loss = Squared(),
    weights: Any = None,
    L: Any = None,
    select: Selector = Mean(),
    split: Any = None,
    refit: bool = True,
    key: Any = None,
    missing: str = "raise",
) -> Fit:
    """Fit `y` as a function of `x`, with nothing to tune.

    It is a pure function: `jit` and `vmap` apply, and under squared error so does `grad`. A chosen
    L counts as a constant in derivatives.

    Args:
        x: Shape (n,) or (n, d): an array, list, Series, frame or dict of columns, which hold
            numbers, dates, durations or ordered categories. Text, unordered categories and a
            frame's booleans are factors.
        y: Shape (n,).
        shape: The class of functions. The default is `Monotone()`, `Categorical()` for a factor,
            or `Additive()` for d > 1. For a curve that never falls, use `Constrained`.
        loss: `Squared()` fits the mean, `Quantile(level)` a quantile, `Huber()` a centre that
            resists outliers, `Logistic()` a probability and `Poisson()` a rate. A `Loss` of your
            own will do too. The shape holds for `fit.linear_predictor`.
        weights: Not negative. A row of weight zero counts for nothing, whatever it holds.
        L: A known value, in the units of the data. Then nothing is split or searched. A dict or
            Series is matched by column name. A column that it leaves out, or gives None, is chosen.
        select: `Mean()`, `MedianOfMeans()`, or a `Selector` of your own.
        split: `Holdout()`, `CrossFit()`, `InSample()`, a `Split` of your own, or a boolean array
            that is True for the training rows. By default, `Monotone`, `Convex`, `KMonotone` and
            sums of them start from the linear fit, leave it as far as held-out rows support, and
            average over several half splits if the rows are few. `Constrained` and `Categorical`
            choose their own L. With any other shape, another `select`, or `refit=False`, the
            default is `Holdout()`. Under another loss, a curve of one column by default pools
            its held-out loss over up to four half splits.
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
    data, shape = read_problem(x, y, weights, shape, missing, default=default)
    with _progress_if_slow(shape, data):
        result = fit_data(*with_loss(data, shape, loss, missing), L, select, split, refit, key)
        report(result.status)
    return dataclasses.replace(result, shape=shape)


def _progress_if_slow(shape: Shape, data: Data) -> contextlib.AbstractContextManager[None]:
    slow = isinstance(shape, SizeLimited) and shape.is_slow(len(data.y))
    if slow and is_eager(data.x, data.y, data.weights):
        return counting_steps(type(shape).__name__)
    return contextlib.nullcontext()


def leaves_L_to_us(L: Any, select: Selector, split: Any, refit: bool) -> bool:
    return L is None and split is None and refit is not False and select == Mean()


def fit_data(
    data: Data,
    shape: Shape,
    L: Any,
    select: Selector,
    split: Any,
    refit: bool,
    key: Any,
    choosing: Choosing | None = None,
) -> Fit:
    """`fit`, for rows that have been read. It leaves a bad status to its caller.

    With `choosing`, that alone says what follows the choice of L, and no splits are averaged.
    """
    check_selector(select)
    check_flag("refit", refit)
    check_own_choice(
        shape,
        L=L is not None,
        select=select != Mean(),
        refit=not refit,
        split=not (split is None or (isinstance(split, Holdout) and split == Holdout())),
    )
    # Making a typed key takes a tenth of a small fit's time, unless the compiled program does it.
    key = seed_words(key) if key is None or type(key) is int else read_key(key)
    size = eager_size(shape, data, split)
    sample = data.sample(shape.univariate, size)
    roles = {entry.role for entry in entries_of(shape, data.x.shape[1])}
    stated = split is not None or not refit
    default = not stated and select == Mean()
    Ls, known = read_L(0 if L is None and default and roles == {"none"} else L, shape, data.columns)
    if data.loss is not None:
        Ls, known, select = undifferentiated((Ls, known, select))
    averaged = default and is_sum_of_curves(shape) and choosing is None
    # A lone cone is solved exactly under any loss, and so is a sum of them unless it is averaged.
    exact = data.loss is not None and _is_cone(shape, roles)
    exact &= Ls is not None or shape.univariate or not averaged

    def run(estimator: Callable[..., Fit], *arguments: Any) -> Fit:
        if data.loss is None or exact:
            fit = estimator(sample, shape, *arguments)
        else:
            shifts = not isinstance(select, MedianOfMeans)
            options = {"shifts": shifts, "holds_out": estimator not in (fit_at, fit_tuned)}
            fit = by_local_scoring(estimator, sample, shape, *arguments, **options)
        return dataclasses.replace(fit, _columns=data.columns)

    if Ls is not None:
        return run(fit_at, Ls)
    split = read_split(split, shape, data, size)
    choosing = choosing or Choosing.guarded(shape, select, data.x.shape[1], bool(refit), stated)
    if exact:
        split = Halves() if default else split
        return run(
            fit_chosen, select, split, key, dataclasses.replace(choosing, rivals=False), known
        )
    if default and shape.univariate and roles == {"penalty"}:
        return run(fit_tuned, choosing)
    if averaged:
        return run(_fit_averaged, key, known)
    return run(fit_chosen, select, split, key, choosing, known)


def _is_cone(shape: Shape, roles: set[str]) -> bool:
    return "penalty" not in roles and not isinstance(shape, SelfTuning)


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
    data, shape = read_problem(x, y, weights, shape, missing)
    check_own_choice(shape, Ls=True)
    Ls = read_Ls("Ls", Ls, shape, data.columns, many=True)
    data, linked = with_loss(data, shape, loss, missing)
    sample = data.sample(shape.univariate, eager_size(shape, data))
    Ls = Ls if data.loss is None else undifferentiated(Ls)
    roles = {entry.role for entry in entries_of(shape, data.x.shape[1])}
    with _progress_if_slow(shape, data):
        if data.loss is None or _is_cone(shape, roles):
            result = fit_at_each(sample, linked, Ls)
        else:
            result = jax.lax.map(lambda L: by_local_scoring(fit_at, sample, linked, L[None]), Ls)
        report(result.status)
    return dataclasses.replace(result, shape=shape, _columns=data.columns)


def check_own_choice(shape: Shape, **given: bool) -> None:
    if isinstance(shape, SelfTuning) and any(given.values()):
        raise ValueError(
            f"{type(shape).__name__} splits the rows and chooses L itself, so it takes no "
            f"{max(given, key=given.__getitem__)}=. Leave that out, or name another shape."
        )


def eager_size(shape: Shape, data: Data, split: Any = None) -> int | None:
    """The size to pad to, or None if some array of rows is traced."""
    if is_traced(data.x, data.y, data.weights, split):
        return None
    return (shape.padded_size if isinstance(shape, SizeLimited) else padded_size)(len(data.y))
