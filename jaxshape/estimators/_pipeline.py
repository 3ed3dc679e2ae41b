"""The compiled part of a fit: standardise, prepare, split, choose L, solve, and assemble."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool

from jaxshape._base.dispatch import looped_on_cpu
from jaxshape._base.floats import times_two_to
from jaxshape._base.mapping import over_directions, over_folds
from jaxshape._base.scalar import at
from jaxshape._base.scans import indices
from jaxshape._base.scans import select as either_of
from jaxshape._base.staging import in_stages, minor_stage, stage
from jaxshape._base.status import Status, failed, flag, worst
from jaxshape._base.sums import total
from jaxshape.estimators._averaged_fit import averaged_fit
from jaxshape.estimators._inputs import Sample, read_key
from jaxshape.estimators._result import Fit, Selection, loss_of
from jaxshape.estimators._safeguards import (
    ABSURD,
    FAR,
    NEAR,
    against_rivals,
    calm_L,
    holds_lines,
    is_sum_of_curves,
    linear_rival,
    restrain,
    solved,
    without_end_outliers,
)
from jaxshape.estimators._standard import Standard
from jaxshape.estimators._standard_loss import reported
from jaxshape.losses._loss import LinearTails, rescaled
from jaxshape.losses._objective import Objective
from jaxshape.losses._squared import Squared
from jaxshape.selection._coordinate_search import coordinate_search
from jaxshape.selection._mean import Mean
from jaxshape.selection._median_of_means import MedianOfMeans
from jaxshape.selection._selector import Selector
from jaxshape.selection._splits import Given, Halves, Holdout, Split, folds_of
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes.additive._additive import Additive, terms_of
from jaxshape.shapes.additive._terms import Terms
from jaxshape.shapes.protocols._along_L import landscape_of
from jaxshape.shapes.protocols._designs import Adaptive, design_of
from jaxshape.shapes.protocols._landscape import (
    Choice,
    Landscape,
    Trial,
    as_good_as_best,
    scored_weights,
)
from jaxshape.shapes.protocols._self_tuning import SelfTuning
from jaxshape.shapes.protocols._shape import Shape, Solution
from jaxshape.shapes.protocols._term import smooth, smoother_of
from jaxshape.shapes.protocols._vector_L import VectorL, entries_of, fit_known
from jaxshape.shapes.under_loss._curve import CurveUnderLoss
from jaxshape.shapes.under_loss._sum import SumUnderLoss


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Choosing:
    """What to do with the chosen L."""

    refit: bool
    leeway: float | None = None  # how far the curve may swing in a gap, if that is limited
    retreat: float | None = None  # how far a fit may swing before its L gives way to a milder one
    rivals: bool = False  # whether the choice must beat L = 0 and the linear fit
    slack: float = 0  # loosens L by this fraction of its size, trading bias for variance

    @classmethod
    def guarded(
        cls, shape: Shape, select: Selector, columns: int, refit: bool, stated: bool
    ) -> Self:
        """With the safeguards for a call, which are fewer if it has `stated` its split."""
        if not isinstance(loss_of(shape), Squared):
            return cls(refit)
        # A stated split keeps a curve's L unless the fit is absurd, as its gaps can be mended
        # without changing it. A selector of the user's own has the last word.
        limit = ABSURD if stated and is_sum_of_curves(shape) else FAR
        retreat = limit if type(select) in (Mean, MedianOfMeans) else None
        rivals = select == Mean() and (not stated or len(entries_of(shape, columns)) > 1)
        return cls(refit, FAR if stated else NEAR, retreat, rivals)

    def loosened(self, shape: Shape, columns: int, L: Array) -> Array:
        """A bound is raised and a penalty lowered. A factor is not shrunk at all."""
        bound = np.reshape([entry.role == "bound" for entry in entries_of(shape, columns)], L.shape)
        factor = [isinstance(term, Categorical) for term in terms_of(shape, columns)]
        looser = jnp.where(bound, L + self.slack * jnp.abs(L), L / (1 + self.slack))
        return jnp.where(np.reshape(factor, L.shape), 0, looser) if any(factor) else looser


def _at_each(sample: Sample, shape: Shape, Ls: Array) -> Fit:
    rows = Standard.of(sample, shape)
    standard = times_two_to(Ls, -rows.exponent)
    safe = jnp.where(jnp.isfinite(standard), standard, 0)
    solving, data = _under_loss(shape, rows), rows.for_shape()
    solutions, directions = fit_known(solving, design_of(solving, data), data, safe)

    def member(L: Array, standard: Array, direction: Array, solution: Solution) -> Fit:
        status = worst(
            flag(~jnp.isfinite(L), Status.BAD_L),
            flag(~jnp.isfinite(standard), Status.OVERFLOW),
            *(flag(jnp.isnan(a).any(), Status.OVERFLOW) for a in jax.tree.leaves(solution.curve)),
        )
        return _assemble(shape, rows, _alone(solution), L, direction, None, status)

    return jax.vmap(member)(Ls, standard, directions, solutions)


def _at_first(sample: Sample, shape: Shape, Ls: Array) -> Fit:
    return jax.tree.map(lambda a: a[0], _at_each(sample, shape, Ls))


def _choose_and_solve(
    sample: Sample,
    shape: Shape,
    select: Selector,
    split: Split | Given,
    key: Any,
    choosing: Choosing,
    known: Array | None,
) -> Fit:
    bad_L = jnp.int32(Status.OK)
    if isinstance(shape, SelfTuning):
        rows = Standard.of(sample, shape)
        solution, choice = jax.tree.map(jnp.asarray, shape.tune(rows.for_shape(), read_key(key)))
        solutions, too_few = _alone(solution), rows.count < split.least_rows
    else:
        rows, trial, too_few = _prepare_and_split(sample, shape, split, key)
        known, bad_L = _standard_known(rows, shape, known)
        solutions, choice = _fit_trial(rows, trial, shape, select, key, choosing, known)
        if isinstance(rows.loss, Objective):
            rest = rows.loss.left_out(rows.y, trial.test.sum(axis=0))
            scores = choice.scores + (0 if isinstance(select, MedianOfMeans) else rest)
            choice = choice._replace(loss=choice.loss + rest, scores=scores)
    return _report(shape, rows, solutions, choice, too_few, bad_L)


def _under_loss(shape: Shape, rows: Standard) -> Shape:
    """The shape whose `solve` minimises the loss of these rows."""
    if not isinstance(rows.loss, Objective):
        return shape
    return SumUnderLoss(shape) if isinstance(shape, Additive) else CurveUnderLoss(shape)


def _standard_known(
    rows: Standard, shape: Shape, known: Array | None
) -> tuple[Array | None, Array]:
    """The entries of L that are not to be chosen, with NaN for the others; and a status."""
    idle = np.array([entry.role == "none" for entry in entries_of(shape, rows.x[0].size)])
    if known is None and idle.any():
        known = jnp.asarray(np.where(idle, 0, np.nan).reshape(rows.exponent.shape), rows.y.dtype)
    if known is None:
        return None, jnp.int32(Status.OK)
    known = times_two_to(lax.stop_gradient(known), -rows.exponent)
    return jnp.where(jnp.isinf(known), 0, known), flag(jnp.isinf(known).any(), Status.BAD_L)


def _tune_and_solve(sample: Sample, shape: Shape, choosing: Choosing) -> Fit:
    rows, design = _prepare(sample, shape)
    smoother = smoother_of(shape, design, rows.x, rows.weights, None)
    solution, _, choice = shape.tuned(smoother, rows.y)  # type: ignore[attr-defined]
    if choosing.slack:
        choice = choice._replace(L=choosing.loosened(shape, 1, choice.L))
        solution = smooth(shape, smoother, None, rows.y, choice.L, choice.direction)[0]
    return _report(shape, rows, _alone(solution), choice, rows.count < Holdout().least_rows)


@minor_stage
def _prepare(sample: Sample, shape: Shape) -> tuple[Standard, Any]:
    rows = Standard.of(sample, shape)
    return rows, design_of(shape, rows.for_shape())


def _average_and_solve(sample: Sample, shape: Shape, key: Any, known: Array | None) -> Fit:
    rows, terms = _prepare_terms(sample, shape)
    known, bad_L = (None, Status.OK) if known is None else _standard_known(rows, shape, known)
    (curve, status), choice = averaged_fit(shape, terms, rows.for_shape(), read_key(key), known)
    solution = Solution(restrain(curve, rows.for_shape(), NEAR), status)
    return _report(shape, rows, _alone(solution), choice, rows.count < Holdout().least_rows, bad_L)


@minor_stage
def _prepare_terms(sample: Sample, shape: Shape) -> tuple[Standard, Terms]:
    rows = Standard.of(sample, shape)
    table = dataclasses.replace(rows.for_shape(), x=rows.x.reshape(len(rows.y), -1))
    return rows, (shape if isinstance(shape, Additive) else Additive(shape)).design(table)


def _report(
    shape: Shape,
    rows: Standard,
    solutions: Solution,
    choice: Choice,
    too_few: Array,
    *statuses: Any,
) -> Fit:
    """The fit and its selection, in the user's units."""
    loss, scores = (
        rescaled(rows.loss, a, rows.y_unit.exponent) for a in (choice.loss, choice.scores)
    )
    selection = Selection(loss, times_two_to(choice.candidates, rows.exponent[..., None]), scores)
    status = worst(
        choice.status,
        *statuses,
        flag(too_few, Status.TOO_FEW_ROWS),
        flag(~jnp.isfinite(choice.loss), Status.OVERFLOW),
    )
    L = times_two_to(choice.L, rows.exponent)
    return _assemble(shape, rows, solutions, L, choice.direction, selection, status)


fit_at_each = in_stages(_at_each)
fit_at = in_stages(_at_first)
fit_chosen = in_stages(_choose_and_solve, looped_on_cpu)
fit_tuned = in_stages(_tune_and_solve, looped_on_cpu)
fit_averaged = in_stages(_average_and_solve, looped_on_cpu)


@stage
def _prepare_and_split(
    sample: Sample, shape: Shape, split: Split | Given, key: Any
) -> tuple[Standard, Trial, Bool[Array, ""]]:
    """The rows in standard units, the trial that chooses L, and whether rows ran short."""
    rows = Standard.of(sample, shape)
    if isinstance(split, Halves) and isinstance(sample.loss, LinearTails):
        rows = rows._replace(y=without_end_outliers(rows.x, rows.y, rows.used))
    folds, too_few = folds_of(split, read_key(key), rows.used)
    train, test = jnp.where(folds.train, rows.weights, 0), jnp.where(folds.test, rows.weights, 0)
    # A solver never meets an empty fold: the fit is void then, and any rows will do.
    train = jnp.where(too_few, indices(len(rows.y)) == rows.last_used, train)
    design = design_of(_under_loss(shape, rows), rows.for_shape())
    data = design, rows.x, rows.y, train, test, rows.exponent
    trial = Trial(*data, folds.train_rows, folds.test_rows, rows.loss, scoring=rows.scoring)  # type: ignore[arg-type]
    return rows, trial, too_few


def _fit_trial(
    rows: Standard,
    trial: Trial,
    shape: Shape,
    select: Selector,
    key: Any,
    choosing: Choosing,
    known: Array | None,
) -> tuple[Solution, Choice]:
    """The solutions whose mean is the fit, and the choice behind them."""
    solving, data, leeway = _under_loss(shape, rows), rows.for_shape(), choosing.leeway
    if isinstance(rows.loss, Objective):
        data = dataclasses.replace(data, y=rows.loss.within_reach(rows.y))
    linear = choosing.rivals and holds_lines(shape) and known is None

    def choose_and_solve(train: Array, test: Array) -> tuple[Solution, Choice]:
        folds, y = dataclasses.replace(trial, train=train, test=test), rows.y
        choice, weights = _search(solving, folds, select, key, known), rows.weights
        design = trial.design
        if not choosing.refit:
            weights = train[0]
            if isinstance(solving, Adaptive):
                design = solving.retrain(design, y, weights, rows.used)
        if choosing.rivals:
            choice, straight = against_rivals(shape, data, folds, choice, known, linear=linear)
        if linear:
            line = linear_rival(shape, *lax.stop_gradient((data, weights)))
            y += jnp.where(straight, line.y - lax.stop_gradient(y), 0)
            L, direction = either_of(straight, line[1:], choice[:2])
            choice = choice._replace(L=L, direction=direction)
        if choosing.slack:
            L = choosing.loosened(shape, rows.x[0].size, choice.L)
            choice = choice._replace(
                L=L if known is None else jnp.where(jnp.isnan(known), L, known)
            )
        if choosing.retreat is not None and leeway is not None:
            fixed = lax.stop_gradient((design, y, weights))
            L = calm_L(
                shape,
                data,
                choice,
                lambda L: solved(solving, *fixed, L, choice.direction),
                leeway,
                choosing.retreat,
            )
            choice = choice._replace(L=L)
        curve, status = solved(solving, design, y, weights, choice.L, choice.direction)
        return Solution(curve if leeway is None else restrain(curve, data, leeway), status), choice

    if choosing.refit or len(trial.train) == 1:
        solution, choice = choose_and_solve(trial.train, trial.test)
        return _alone(solution), choice
    solutions, choice = over_folds(choose_and_solve, trial.train[:, None], trial.test[:, None])
    masses = lax.stop_gradient(scored_weights(trial, trial.test)).sum(axis=1)
    loss = jnp.average(choice.loss, weights=masses)
    return solutions, choice._replace(loss=loss)


def _search(shape: Shape, trial: Trial, select: Selector, key: Any, known: Array | None) -> Choice:
    given = None if known is None else times_two_to(known, trial.exponent)
    if not isinstance(shape, VectorL):
        return _choose(select, Partial(landscape_of, shape, trial), key, given)
    descent = shape.descent(lax.stop_gradient(trial))
    return coordinate_search(descent, lambda line, j: _choose(select, line, key, at(given, j)))


@stage
def _choose(select: Selector, line: Partial, key: Any, given: Array | None) -> Choice:
    """The choice along one L. If that is `given`, in the user's units, it is of a direction."""
    select, line = lax.stop_gradient((select, line))
    landscape = line()
    real, whole = landscape.unit.dtype, jnp.int32
    types = real, whole, real, real, real, whole

    def chosen() -> Choice:
        return Choice(*map(jnp.asarray, select.choose(landscape, read_key(key)), types))

    if given is None:
        return chosen()
    L, form = times_two_to(jnp.nan_to_num(given), -landscape.exponent), jax.eval_shape(chosen)
    return lax.cond(jnp.isnan(given), chosen, lambda: _best_direction(landscape, L, form))


def _best_direction(landscape: Landscape, L: Array, form: Choice) -> Choice:
    totals, statuses = over_directions(
        lambda direction: landscape.totals(L[None], direction, None), landscape.directions
    )
    losses = totals.ravel() / total(landscape.weights)
    best = jnp.argmax(as_good_as_best(losses))
    direction = jnp.array(landscape.directions, jnp.int32)[best]
    repeated = (jnp.full(form.scores.shape, a) for a in (L, losses[best]))
    return Choice(L, direction, losses[best], *repeated, worst(statuses))  # type: ignore[call-arg]


def _alone(solution: Solution) -> Solution:
    """As the only member of a fit, which is the mean of its members."""
    return jax.tree.map(lambda a: jnp.asarray(a)[None], solution)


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
    units = rows.x_unit, rows.y_unit
    fit = Fit(L, direction, status, selection, rows.count, members.curve, *units, shape)
    return with_objective(fit, rows) if isinstance(rows.loss, Objective) else fit


def with_objective(fit: Fit, rows: Standard) -> Fit:
    """The fit, with the loss of these rows and the limits of its predictions."""
    objective = rows.loss
    assert isinstance(objective, Objective)
    limits = rows.y_unit.restore(objective.limits) if objective.is_limited else None
    loss = reported(objective.loss, rows.y_unit.exponent)
    return dataclasses.replace(fit, loss=loss, _limits=limits)
