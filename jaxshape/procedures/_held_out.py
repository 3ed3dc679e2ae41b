"""The paper's procedure: split the rows, select L on those held out, and solve at that L."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool

from jaxshape._base.floats import times_two_to
from jaxshape._base.mapping import over_directions, over_folds
from jaxshape._base.scans import indices
from jaxshape._base.scans import select as either_of
from jaxshape._base.sums import total
from jaxshape._compile.scalar import at
from jaxshape._compile.staging import stage
from jaxshape._compile.tracing import Numbers
from jaxshape._io.status import worst
from jaxshape.inputs._keys import read_key
from jaxshape.losses._objective import Objective
from jaxshape.procedures._assembly import (
    alone,
    standard_known,
    under_loss,
    with_selection,
)
from jaxshape.procedures._procedure import STATIC, Procedure, procedure
from jaxshape.procedures._safeguards import (
    Safeguards,
    against_rivals,
    calm_L,
    holds_lines,
    linear_rival,
    loosened,
    restrain,
    solved,
)
from jaxshape.procedures._standard import Standard
from jaxshape.results._fit import Fit
from jaxshape.selection._coordinate_search import coordinate_search
from jaxshape.selection._mean import Mean
from jaxshape.selection._median_of_means import MedianOfMeans
from jaxshape.selection._selector import Selector
from jaxshape.selection._splits import Divider, folds_of
from jaxshape.shapes._univariate import sorted_design
from jaxshape.shapes.protocols._along_L import landscape_of
from jaxshape.shapes.protocols._designs import Adaptive, design_of
from jaxshape.shapes.protocols._landscape import (
    Choice,
    Landscape,
    Trial,
    as_good_as_best,
    scored_weights,
)
from jaxshape.shapes.protocols._shape import Shape, Solution
from jaxshape.shapes.protocols._vector_L import VectorL, entries_of


@procedure
class HeldOut(Procedure):
    """With no safeguards and no refit, this is the paper's estimator."""

    select: Selector
    split: Divider
    key: Any
    known: Numbers | None = None  # the entries of L that are given, with NaN for the others
    refit: bool = dataclasses.field(default=True, metadata=STATIC)
    safeguards: Safeguards = dataclasses.field(default=Safeguards(), metadata=STATIC)
    slack: float = dataclasses.field(default=0, metadata=STATIC)  # as in `loosened`

    def has_derivative(self, shape: Shape, columns: int) -> bool:
        """A choice from a list stays as it is under a small change of the data. Others move."""
        select: Any = self.select
        listed = type(select) in (Mean, MedianOfMeans) and select.candidates is not None
        return listed or all(entry.role == "none" for entry in entries_of(shape, columns))

    def arranged(self, rows: Standard) -> Standard:
        return rows.by_rank()

    def fit(self, rows: Standard, shape: Shape) -> Fit:
        trial, too_few = _split(rows, shape, self.split, self.key)
        known, bad_L = standard_known(rows, shape, self.known)
        solutions, choice = _fit_trial(self, rows, trial, shape, known)
        if isinstance(rows.loss, Objective):
            rest = rows.loss.left_out(rows.y, trial.test.sum(axis=0))
            scores = choice.scores + (rest if self.scores_are_losses else 0)
            choice = choice._replace(loss=choice.loss + rest, scores=scores)
        return with_selection(shape, rows, solutions, choice, too_few, bad_L)

    @property
    def scores_are_losses(self) -> bool:
        return not isinstance(self.select, MedianOfMeans)

    @property
    def projects_sorted_rows(self) -> bool:
        return self.refit


@stage
def _split(rows: Standard, shape: Shape, split: Divider, key: Any) -> tuple[Trial, Bool[Array, ""]]:
    """The trial that chooses L, and whether rows ran short."""
    folds, too_few = folds_of(split, read_key(key), rows.used, rows.order)
    train, test = jnp.where(folds.train, rows.weights, 0), jnp.where(folds.test, rows.weights, 0)
    # A solver never meets an empty fold: the fit is void then, and any rows will do.
    train = jnp.where(too_few, indices(len(rows.y)) == rows.last_used, train)
    solving = under_loss(shape, rows)
    design = sorted_design(solving, rows.x) or design_of(solving, rows.for_shape())
    data = design, rows.x, rows.y, train, test, rows.exponent
    trial = Trial(*data, folds.train_rows, folds.test_rows, rows.loss, scoring=rows.scoring)  # type: ignore[arg-type]
    return trial, too_few


def _fit_trial(
    how: HeldOut, rows: Standard, trial: Trial, shape: Shape, known: Array | None
) -> tuple[Solution, Choice]:
    """The solutions whose mean is the fit, and the choice behind them."""
    solving, data, leeway = under_loss(shape, rows), rows.for_shape(), how.safeguards.leeway
    retreat, rivals = how.safeguards.retreat, how.safeguards.rivals
    if isinstance(rows.loss, Objective):
        data = dataclasses.replace(data, y=rows.loss.within_reach(rows.y))
    linear = rivals and holds_lines(shape) and known is None

    def choose_and_solve(train: Array, test: Array) -> tuple[Solution, Choice]:
        folds, y = dataclasses.replace(trial, train=train, test=test), rows.y
        choice, weights = _search(solving, folds, how.select, how.key, known), rows.weights
        design = trial.design
        if not how.refit:
            weights = train[0]
            if isinstance(solving, Adaptive):
                design = solving.retrain(design, y, weights, rows.used)
        if rivals:
            choice, straight = against_rivals(shape, data, folds, choice, known, linear=linear)
        if linear:
            line = linear_rival(shape, data, weights)
            y = jnp.where(straight, line.y, y)
            L, direction = either_of(straight, line[1:], choice[:2])
            choice = choice._replace(L=L, direction=direction)
        if how.slack:
            L = loosened(shape, rows.x[0].size, choice.L, how.slack)
            choice = choice._replace(
                L=L if known is None else jnp.where(jnp.isnan(known), L, known)
            )
        if retreat is not None and leeway is not None:
            fixed = lax.stop_gradient((design, y, weights))
            L = calm_L(
                shape,
                data,
                choice,
                lambda L: solved(solving, *fixed, L, choice.direction),
                leeway,
                retreat,
            )
            choice = choice._replace(L=L)
        curve, status = solved(solving, design, y, weights, choice.L, choice.direction)
        return Solution(curve if leeway is None else restrain(curve, data, leeway), status), choice

    if how.refit or len(trial.train) == 1:
        solution, choice = choose_and_solve(trial.train, trial.test)
        return alone(solution), choice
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
