"""Splines, lines and factors, alone or in a sum, under any loss. No rows are held out."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxshape._base.sums import total
from jaxshape._compile.tracing import Numbers
from jaxshape._io.status import Status, failed, worst
from jaxshape._solvers.marginal_likelihood import Noise
from jaxshape.inputs._instruments import Instruments
from jaxshape.losses._log_linked import LogLinked
from jaxshape.losses._objective import Objective
from jaxshape.losses._squared import Squared
from jaxshape.procedures._assembly import alone, standard_known, with_selection
from jaxshape.procedures._procedure import Procedure, procedure
from jaxshape.procedures._safeguards import NEAR, restrain
from jaxshape.procedures._standard import Standard
from jaxshape.procedures.other_losses._atoms import Atoms, atoms_of, held_at_atoms
from jaxshape.procedures.other_losses._fisher_scoring import (
    Fitted,
    Round,
    Rounds,
    fisher_scoring,
    under_the_loss,
)
from jaxshape.procedures.penalised._cluster_noise import variance_of_waves
from jaxshape.procedures.penalised._instrumented import as_sum, instrumented
from jaxshape.procedures.penalised._onto_cones import on_the_cones, with_stand_ins
from jaxshape.procedures.penalised._terms import Posed, Sum, solved, tuned
from jaxshape.results._fit import Fit
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes._linear import Linear
from jaxshape.shapes._paired import Paired
from jaxshape.shapes._with_missing import unwrapped
from jaxshape.shapes.additive._additive import Additive, SumCurve, as_terms, has_pairs, terms_of
from jaxshape.shapes.additive._backfit import Stop
from jaxshape.shapes.additive._terms import Terms
from jaxshape.shapes.constrained._shape import Constrained
from jaxshape.shapes.protocols._landscape import Choice
from jaxshape.shapes.protocols._shape import Shape, Solution, fits_as
from jaxshape.shapes.protocols._term import smoother_of
from jaxshape.shapes.protocols._vector_L import entries_of

# Under squared error, terms are tuned until a round moves the fit by this many rows' noise, or for
# so many rounds.
_SETTLED, _MOST_ROUNDS = 0.5, 8
# The tolerance of a backfit that another will follow.
_ROUGH = 1e-3
# With fewer, a regression of events overfits (Peduzzi and others, 1996).
_EVENTS_FOR_A_COEFFICIENT = 10


@procedure
class Penalised(Procedure):
    known: Numbers | None = None  # the entries of L that are given, with NaN for the others
    clusters: Numbers | None = None  # a code for each row
    instruments: Instruments | None = None

    def has_derivative(self, shape: Shape, columns: int) -> bool:
        """A factor's penalty comes from a list. A spline's moves with the data."""
        return self.instruments is None and all(
            fits_as(term, Categorical)
            or (entries_of(term, 1)[0].role == "none" and not isinstance(term, Paired))
            for term in terms_of(shape, columns)
        )

    def fit(self, rows: Standard, shape: Shape) -> Fit:
        terms = as_terms(shape, rows.for_shape())
        known, bad_L = (
            (None, Status.OK) if self.known is None else standard_known(rows, shape, self.known)
        )

        def result(solution: Solution, choice: Choice, freedom: Array) -> Fit:
            squared = rows._replace(loss=Squared())
            fit = with_selection(shape, squared, alone(solution), choice, rows.are_too_few, bad_L)
            return dataclasses.replace(fit, _freedom=lax.stop_gradient(freedom))

        if self.instruments is not None:
            found = instrumented(terms, rows.y, rows.weights, self.instruments, self.clusters)
            solution, choice, freedom = _summed(
                rows, shape, as_sum(terms, found, rows.weights), found.noise
            )
            fit = result(solution, choice._replace(status=unless_bad(rows, found.status)), freedom)
            return dataclasses.replace(fit, selection=None, _strength=found.first.strength)
        stand_ins = with_stand_ins(terms, clustered=self.clusters is not None)
        if isinstance(rows.loss, Objective):
            atoms = _atoms(rows, terms)
            state, last = fit_loss(rows, shape, stand_ins, known, atoms, self.clusters)
            error = state.error_on_new_rows(last.responses, last.weights, last.noise)
            state = on_the_cones(terms, state, rows.weights, last.weights, known)
            fit = result(*_summed(rows, shape, state, error))
            fit = under_the_loss(rows, last, fit, is_free=_is_free(terms))
            if isinstance(rows.loss.loss, LogLinked) and len(state.freedom) > 1:
                return fit if _is_free(terms) else _held_near_its_rates(fit, rows, state, last)
            if atoms is None:
                return fit
            return dataclasses.replace(fit, _limits=rows.y_unit.restore(atoms.ends))
        if isinstance(shape, Additive) or self.clusters is not None:
            noise = _given_clusters(Noise(), shape, rows, self.clusters)
            state = fit_squares(rows, shape, stand_ins, known, noise)
            error = lax.stop_gradient(state.error_on_new_rows(rows.y, rows.weights, Noise()))
            state = on_the_cones(terms, state, rows.weights, rows.weights, known)
            return result(*_summed(rows, shape, state, error))
        return result(*self._alone(rows, shape, terms))

    def _alone(self, rows: Standard, shape: Any, terms: Terms) -> tuple[Solution, Choice, Array]:
        """One term under squared error needs no rounds."""
        design = jax.tree.map(lambda a: a[0], terms.designs[0])
        smoother = smoother_of(shape, design, rows.x, rows.weights, None)
        solution, _, choice = shape.tuned(smoother, rows.y)
        freedom = jnp.full(1, shape.freedom(smoother, solution.curve, choice.L) - 1, rows.y.dtype)
        curve = restrain(solution.curve, rows.for_shape(), NEAR)
        return solution._replace(curve=curve), choice, freedom


def unless_bad(rows: Standard, status: Array) -> Array:
    """Bad rows make any instrument look weak, and the cause must outrank that."""
    return jnp.where(failed(rows.status), 0, status)


def _given_clusters(noise: Noise, shape: Shape, rows: Standard, clusters: Any) -> Noise:
    if clusters is None:
        return noise
    least = jnp.maximum(noise.least, variance_of_waves(shape, rows, clusters))
    return noise._replace(least=least, most=jnp.maximum(noise.most, least))


def fit_squares(
    rows: Standard, shape: Shape, terms: Terms, known: Array | None, noise: Noise
) -> Sum:
    """The terms under squared error. In a derivative, the penalties count as constants."""
    posed = Posed.of(terms, rows.y, rows.weights, noise.of_mean(jnp.ones((), rows.y.dtype)), known)
    fixed, (y, weights) = lax.stop_gradient((posed, (rows.y, rows.weights)))

    def advance(carry: tuple[Array, Sum, Array]) -> tuple[Array, Sum, Array]:
        number, old, _ = carry
        new = solved(fixed, tuned(fixed, old), Stop.rough(y.dtype, _ROUGH))
        move, error = (total(weights * (new.predictor - a) ** 2) for a in (old.predictor, y))
        unsettled = (number == 1) | (rows.count * move > _SETTLED * error)
        return number + 1, new, unsettled & (number < _MOST_ROUNDS) & (terms.groups.count > 1)

    start = jnp.int32(1), Sum.first(lax.stop_gradient(terms), fixed), jnp.array(True)
    state = lax.while_loop(lambda carry: carry[2], advance, start)[1]
    return solved(posed, state._replace(mean=posed.problem.mean), _exactly(rows, shape))


def _exactly(rows: Standard, shape: Shape) -> Stop:
    stop = Stop.exact(rows.y.dtype, getattr(shape, "max_sweeps", 1))
    # A paired term solves normal equations, whose rounding a sweep cannot remove.
    return stop._replace(tolerance=stop.tolerance**0.7) if has_pairs(shape) else stop


def _is_free(terms: Terms) -> bool:
    """Whether it may pass the limits of the loss. A curve would run off at any stretch of zeros."""
    return all(map(_is_plain, terms.groups.shapes))


def _is_plain(term: Shape) -> bool:
    return fits_as(unwrapped(term), Linear, Categorical)


def _at_used(rows: Standard, state: Sum) -> Array:
    """The predictor. A term's value at a weightless row means nothing, so that takes another's."""
    return jnp.where(rows.used, state.predictor, state.predictor[rows.last_used])


def _held_near_its_rates(fit: Fit, rows: Standard, state: Sum, last: Round) -> Fit:
    """A sum's terms multiply, so where no row has all of them high, their errors compound.

    The log rate may pass the rows' greatest by the square of the events for each coefficient, in
    tens. That binds only a model that has more coefficients than its events can carry.
    """
    assert fit._limits is not None
    error = total(last.weights * (last.responses - state.predictor) ** 2)
    freedom = 1 + state.freedom.sum()
    variance = last.noise.variance(error, last.noise.spare(rows.count, freedom))
    events = total(last.weights) / variance
    highest = _at_used(rows, state).max() + (events / (_EVENTS_FOR_A_COEFFICIENT * freedom)) ** 2
    return dataclasses.replace(fit, _limits=fit._limits.at[1].set(lax.stop_gradient(highest)))


def _atoms(rows: Standard, terms: Terms) -> Atoms | None:
    """Clipping at an end could break a stated bend, so then there is none."""
    atoms, shapes = atoms_of(rows), map(unwrapped, terms.groups.shapes)
    if atoms and any(isinstance(shape, Constrained) and shape.constraint.bend for shape in shapes):
        return atoms._replace(ends=jnp.array([-jnp.inf, jnp.inf], rows.y.dtype))
    return atoms


def fit_loss(
    rows: Standard,
    shape: Shape,
    terms: Terms,
    known: Array | None,
    atoms: Atoms | None,
    clusters: Any = None,
) -> tuple[Sum, Round]:
    """The terms under the rows' own loss, and the last working least squares."""
    assert isinstance(rows.loss, Objective)
    exact, limits = _exactly(rows, shape), rows.loss.limits

    def pose(this: Round) -> Posed:
        working = rows._replace(y=this.responses, weights=this.weights)
        noise = _given_clusters(this.noise, shape, working, clusters)
        return Posed.of(terms, this.responses, this.weights, noise, known)

    def with_fit(state: Sum) -> tuple[Sum, Fitted]:
        freedom = 1 + state.freedom.sum()
        held = state.predictor if _is_free(terms) else jnp.clip(state.predictor, *limits)
        return state, Fitted(held, freedom / rows.count.astype(freedom.dtype))

    def refit(state: Sum, this: Round) -> tuple[Sum, Fitted]:
        posed = pose(this)
        state = _once_if(this.is_search, functools.partial(tuned, posed), state.centred_for(posed))
        # A Newton step need be no more accurate than a hundredth of the last one's size.
        stop = exact._replace(tolerance=jnp.clip(this.step / 100, exact.tolerance, _ROUGH))
        if len(state.freedom) > 1:
            state = solved(posed, state, stop)
        else:
            state = _once_if(~this.is_search, lambda own: solved(posed, own, stop), state)
        return with_fit(state)

    rounds = Rounds(searches=True, at_fixed_L=True)
    state, last = fisher_scoring(rows, rounds, refit, lambda first: Sum.first(terms, pose(first)))
    if atoms is None:
        return state, last

    def at_same_penalties(state: Sum, responses: Array) -> tuple[Sum, Fitted]:
        posed = pose(last._replace(responses=responses))
        return with_fit(solved(posed, state.centred_for(posed), Stop.rough(rows.y.dtype, _ROUGH)))

    return held_at_atoms(rows, atoms, last, with_fit(state), at_same_penalties), last


def _once_if(condition: Array, change: Callable[[Sum], Sum], state: Sum) -> Sum:
    """A batch skips a loop of no steps, where it would run both branches of a `cond`."""
    return lax.fori_loop(
        np.int32(0), condition.astype(jnp.int32), lambda _, own: change(own), state
    )


def _summed(
    rows: Standard, shape: Shape, state: Sum, error: Array
) -> tuple[Solution, Choice, Array]:
    """Each term's scores are moved, so that its own choice has the error of the whole."""
    (curves, values, status), choice = state.fit, state.choice
    scores = choice.scores + (error - choice.loss[:, None])
    choice = choice._replace(loss=error, scores=scores, status=worst(choice.status))
    if isinstance(shape, Additive):
        means = jnp.average(values, axis=1, weights=rows.weights)
        curve = SumCurve(state.mean + means.sum(), means, curves)
    else:
        curve, choice = jax.tree.map(lambda a: a[0] if a.ndim else a, (curves[0], choice))
    reach = dataclasses.replace(rows.for_shape(), y=_at_used(rows, state))
    return Solution(restrain(curve, reach, NEAR), status), choice, state.freedom
