"""Regression: project on the shape's cone for each L, and choose L on held-out rows."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxshape._base.checks import check_flag
from jaxshape._base.dispatch import looped_on_cpu
from jaxshape._base.floats import times_two_to
from jaxshape._base.reading import is_traced
from jaxshape._base.scans import indices
from jaxshape._base.sharding import shardable
from jaxshape._base.status import Status, failed, flag, report, worst
from jaxshape.estimators._inputs import (
    Data,
    Sample,
    check_selector,
    check_shape,
    read_data,
    read_key,
    read_Ls,
    read_split,
)
from jaxshape.estimators._result import Fit, Selection
from jaxshape.estimators._standard import Standard
from jaxshape.selection._mean import Mean
from jaxshape.selection._selector import Selector
from jaxshape.selection._splits import Holdout, Split
from jaxshape.shapes._additive import Additive
from jaxshape.shapes._landscape import Choice, Trial, over_folds
from jaxshape.shapes._monotone import Monotone
from jaxshape.shapes._shape import Shape, Solution


def fit(
    x: Any,
    y: Any,
    shape: Shape | None = None,
    *,
    weights: Any = None,
    L: Any = None,
    select: Selector = Mean(),
    split: Any = Holdout(),
    refit: bool = True,
    key: Any = None,
) -> Fit:
    """Fit `y` as a function of `x`, with nothing to tune.

    It is a pure function: `jit`, `vmap` and `grad` apply. A chosen L counts as a constant in
    derivatives.

    Args:
        x: Shape (n,) or (n, d): an array, list, Series or frame, of numbers or dates.
        y: Shape (n,).
        shape: The class of functions. The default is `Monotone()`, or `Additive()` for d > 1.
        weights: Not negative. A row of weight zero counts for nothing, whatever it holds.
        L: A known value, in the units of the data. Then nothing is split or searched.
        select: `Mean()` or `MedianOfMeans()`.
        split: `Holdout()`, `CrossFit()`, `InSample()`, or a boolean array, True for training rows.
        refit: Whether to fit all the rows at the chosen L. False gives the paper's estimator.
        key: A JAX key or an int, for the split and the blocks. None is the same as 0.

    Returns:
        A `Fit`. Concrete bad input raises; under a transformation the fit is NaN, with a status.

    >>> x = np.linspace(0, 1, 200)
    >>> y = np.sin(6 * x) + np.random.default_rng(0).normal(0, 0.1, 200)
    >>> curve = js.fit(x, y)
    >>> bool(abs(curve(0.5) - np.sin(3)) < 0.1)
    True
    """
    data, shape = read_problem(x, y, weights, shape)
    result = fit_data(data, shape, L, select, split, refit, key)
    report(result.status)
    return result


def fit_data(
    data: Data, shape: Shape, L: Any, select: Selector, split: Any, refit: bool, key: Any
) -> Fit:
    """`fit`, for rows that have been read. It leaves a bad status to its caller."""
    check_selector(select)
    check_flag("refit", refit)
    check_own_choice(
        shape,
        L=L is not None,
        select=select != Mean(),
        refit=not refit,
        split=not (isinstance(split, Holdout) and split == Holdout()),
    )
    key = read_key(key)
    size = eager_size(shape, data, split)
    sample = data.sample(shape.univariate, size)
    if L is None:
        split = read_split(split, len(data.y), data.used(), size)
        result = fit_chosen(sample, shape, select, split, key, refit=bool(refit))
    else:
        Ls = read_Ls("L", L, shape._L_shape(data.x.shape[1]), many=False)
        result = fit_given(sample, shape, Ls, many=False)
    return dataclasses.replace(result, _columns=data.columns)


def fit_path(x: Any, y: Any, Ls: Any, shape: Shape | None = None, *, weights: Any = None) -> Fit:
    """Fit all the rows at each of `Ls`. The result is a batch of fits, one for each L.

    The other arguments are as in `fit`.

    >>> js.fit_path([0, 1], [2, 0], [0, 1, 2], js.Monotone("increasing"))([0, 1]).tolist()
    [[1.0, 1.0], [1.5, 0.5], [2.0, 0.0]]
    """
    data, shape = read_problem(x, y, weights, shape)
    check_own_choice(shape, Ls=True)
    Ls = read_Ls("Ls", Ls, shape._L_shape(data.x.shape[1]), many=True)
    result = fit_given(data.sample(shape.univariate, eager_size(shape, data)), shape, Ls, many=True)
    report(result.status)
    return dataclasses.replace(result, _columns=data.columns)


def read_problem(x: Any, y: Any, weights: Any, shape: Shape | None) -> tuple[Data, Shape]:
    data = read_data(x, y, weights)
    if shape is None:
        shape = Monotone() if data.x.shape[1] == 1 else Additive()
    check_shape(shape, data)
    return data, shape


def check_own_choice(shape: Shape, **given: bool) -> None:
    if shape._own_choice and any(given.values()):
        raise ValueError(
            f"{type(shape).__name__} splits the rows and chooses L itself, so it takes no "
            f"{max(given, key=given.__getitem__)}=. Leave that out, or name another shape."
        )


def eager_size(shape: Shape, data: Data, split: Any = None) -> int | None:
    """The size to pad to, or None if some array of rows is traced."""
    return (
        None if is_traced(data.x, data.y, data.weights, split) else shape._padded_size(len(data.y))
    )


@functools.partial(jax.jit, static_argnames="many")
@shardable
def fit_given(sample: Sample, shape: Shape, Ls: Array, *, many: bool) -> Fit:
    rows = Standard.of(sample, shape)
    standard = times_two_to(Ls, -rows.exponent)
    design = shape._design(rows.x, rows.y, rows.weights)
    safe = jnp.where(jnp.isfinite(standard), standard, 0)
    solutions, directions = shape._fit_known(design, rows.x, rows.y, rows.weights, safe)

    def member(L: Array, standard: Array, direction: Array, solution: Solution) -> Fit:
        status = worst(
            flag(~jnp.isfinite(L), Status.BAD_L),
            flag(~jnp.isfinite(standard), Status.OVERFLOW),
            *(flag(jnp.isnan(a).any(), Status.OVERFLOW) for a in jax.tree.leaves(solution.curve)),
        )
        return _assemble(
            shape, rows, jax.tree.map(lambda a: a[None], solution), L, direction, None, status
        )

    fits = jax.vmap(member)(Ls, standard, directions, solutions)
    return fits if many else jax.tree.map(lambda a: a[0], fits)


@functools.partial(jax.jit, static_argnames=("refit", "slack"))
@shardable
def fit_chosen(*arguments: Any, refit: bool, slack: float = 0) -> Fit:
    """`slack` raises the chosen L by that fraction of its size, trading bias for variance."""
    return looped_on_cpu(functools.partial(_choose_and_solve, refit=refit, slack=slack))(*arguments)


def _choose_and_solve(
    sample: Sample,
    shape: Shape,
    select: Selector,
    split: Split,
    key: PRNGKeyArray,
    *,
    refit: bool,
    slack: float,
) -> Fit:
    rows = Standard.of(sample, shape)
    if shape._own_choice:
        units = rows.x_unit, rows.y_unit
        solution, choice = shape._combine(rows.x, rows.y, rows.weights, units, key)
        solutions = jax.tree.map(lambda a: jnp.asarray(a)[None], solution)
        too_few = rows.count < split._least_rows
    else:
        solutions, choice, too_few = _split_and_choose(
            rows, shape, select, split, key, refit, slack
        )
    loss, scores = (times_two_to(a, 2 * rows.y_unit.exponent) for a in (choice.loss, choice.scores))
    status = worst(
        choice.status,
        flag(too_few, Status.TOO_FEW_ROWS),
        flag(~jnp.isfinite(choice.loss), Status.OVERFLOW),
    )
    L = times_two_to(choice.L, rows.exponent)
    return _assemble(
        shape,
        rows,
        solutions,
        L,
        choice.direction,
        Selection(loss, choice.candidates, scores),
        status,
    )


def _split_and_choose(
    rows: Standard,
    shape: Shape,
    select: Selector,
    split: Split,
    key: PRNGKeyArray,
    refit: bool,
    slack: float,
) -> tuple[Solution, Choice, Array]:
    """The solutions whose mean is the fit, the choice behind them, and whether rows ran short."""
    design = shape._design(rows.x, rows.y, rows.weights)
    folds = split._folds(key, rows.used)
    train, test = jnp.where(folds.train, rows.weights, 0), jnp.where(folds.test, rows.weights, 0)
    too_few = ~folds.filled
    # A solver never meets an empty fold: the fit is void then, and any rows will do.
    train = jnp.where(too_few, indices(len(rows.y)) == rows.last_used, train)

    def choose(train: Array, test: Array) -> Choice:
        data = lax.stop_gradient((design, rows.x, rows.y, train, test))
        trial = Trial(*data, folds.train_rows, folds.test_rows, rows.exponent)
        choice = shape._search(
            trial, lambda landscape: lax.stop_gradient(select)._choose(landscape, key)
        )
        return choice._replace(L=choice.L + slack * jnp.abs(choice.L)) if slack else choice

    def solve(weights: Array, choice: Choice) -> Solution:
        own = design if refit else shape._trained(design, rows.y, weights, rows.used)
        curve, status = shape.solve(own, rows.y, weights, choice.L, choice.direction)
        return Solution(curve, jnp.asarray(status, jnp.int32))

    if refit or len(train) == 1:
        choice = choose(train, test)
        solution = solve(rows.weights if refit else train[0], choice)
        solutions = jax.tree.map(lambda a: a[None], solution)
    else:
        choice = over_folds(choose, train[:, None], test[:, None])
        solutions = over_folds(solve, train, choice)
        choice = choice._replace(
            loss=jnp.average(choice.loss, weights=lax.stop_gradient(test).sum(axis=1))
        )

    return solutions, choice, too_few


def _assemble(
    shape: Shape,
    rows: Standard,
    members: Solution,
    L: Array,
    direction: Array,
    selection: Selection | None,
    status: Array,
) -> Fit:
    status = worst(rows.status, status, members.status)
    L, selection = jax.tree.map(lambda a: jnp.where(failed(status), jnp.nan, a), (L, selection))
    return Fit(
        L, direction, status, selection, rows.count, members.curve, rows.x_unit, rows.y_unit, shape
    )
