"""A sum of penalised terms, for one least squares: tune each in turn, and then backfit them all."""

from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxshape._base.mapping import with_row
from jaxshape._base.sums import row_total, total
from jaxshape._compile.scalar import at
from jaxshape._compile.staging import minor_stage, stage
from jaxshape._io.status import Status, worst
from jaxshape._solvers.marginal_likelihood import Noise
from jaxshape.losses._squared import Squared
from jaxshape.procedures.penalised._stand_in import StandIn
from jaxshape.procedures.penalised._whole_terms import whole_fit
from jaxshape.shapes._with_missing import unwrapped
from jaxshape.shapes.additive._additive import period_of
from jaxshape.shapes.additive._backfit import Backfit, Problem, Stop, sweep_once
from jaxshape.shapes.additive._backfit_derivative import solution
from jaxshape.shapes.additive._ridge_start import ridge_start
from jaxshape.shapes.additive._terms import Terms
from jaxshape.shapes.protocols._landscape import Choice
from jaxshape.shapes.protocols._penalised import Penalised, no_choice, on_new_rows
from jaxshape.shapes.protocols._term import smoother_of


class Posed(NamedTuple):
    """One least squares. A lone term holds its own constant, as its bounds apply to that."""

    problem: Problem
    noise: Noise
    known: Float[Array, " d"] | None  # each L that was given, and NaN for the others

    @classmethod
    def of(cls, terms: Terms, y: Array, weights: Array, noise: Noise, known: Array | None) -> Self:
        def smoother(shape: Any, design: PyTree, x: Array) -> PyTree:
            return shape.informed(smoother_of(shape, design, x, weights, None), noise)

        groups = terms.groups
        mean = jnp.average(y, weights=weights) * (groups.count > 1)
        smoothers = groups.map(smoother, terms.designs, terms.x)
        problem = Problem(groups, smoothers, mean, y - mean, weights, None, Squared())  # type: ignore[arg-type]
        return cls(problem, noise, known)


class Sum(NamedTuple):
    """The terms as they stand. The arrays of `choice` have a leading axis of columns."""

    fit: Backfit
    mean: Float[Array, ""]  # what the terms add to
    choice: Choice
    freedom: Float[Array, " d"]  # each term's effective number of coefficients, less its constant

    @classmethod
    def first(cls, terms: Terms, posed: Posed) -> Self:
        """Before any is tuned. Several terms start from a rough fit of them all."""
        problem, x = posed.problem, terms.groups.join(terms.x)
        values = jnp.zeros_like(x) if len(x) == 1 else _rough(x, problem.y, problem.weights)
        form = jax.eval_shape(no_choice, problem.mean)
        choice = jax.tree.map(lambda a: jnp.zeros((len(x), *a.shape), a.dtype), form)
        return cls(problem.cold()._replace(values=values), problem.mean, choice, 1 + choice.loss)

    @property
    def predictor(self) -> Float[Array, " n"]:
        return self.mean + row_total(self.fit.values)

    def centred_for(self, posed: Posed) -> Self:
        """The same predictor, with the mean of another least squares."""
        mean, values = posed.problem.mean, self.fit.values
        return self._replace(
            fit=self.fit._replace(values=values + (self.mean - mean) / len(values)), mean=mean
        )

    def error_on_new_rows(self, y: Array, weights: Array, noise: Noise) -> Float[Array, ""]:
        """By generalised cross-validation, or by Mallows' Cp where the noise is known."""
        mass, freedom = total(weights), 1 + self.freedom.sum()
        error, rows = (
            total(weights * (y - self.predictor) ** 2) / mass,
            jnp.sum(weights > 0, dtype=y.dtype),
        )
        optimism = on_new_rows(error, freedom, rows) - error
        return error + jnp.clip(
            optimism, *(2 * freedom * a / mass for a in (noise.least, noise.most))
        )


_rough = minor_stage(ridge_start)


def tuned(posed: Posed, start: Sum) -> Sum:
    """Each term in turn chooses its penalty, on what the others leave of y."""
    problem, groups = posed.problem, posed.problem.groups

    def visit(
        group: int, slot: Array, column: Array, carry: tuple[Sum, Array]
    ) -> tuple[Sum, Array]:
        (state, residual), shape = carry, cast(Penalised, groups.shapes[group])
        noise = posed.noise._replace(spent=state.freedom.sum() - at(state.freedom, column))
        smoother = shape.informed(at(problem.smoothers[group], slot), noise)
        target = residual + at(state.fit.values, column)
        # A stand-in chooses its own penalties. The L of its term applies at the end.
        known = None if isinstance(unwrapped(shape), StandIn) else at(posed.known, column)
        (curve, status), values, choice = whole_fit(shape, smoother, target, problem.weights, known)
        freedom = jnp.asarray(shape.freedom(smoother, curve, choice.L) - 1, values.dtype)
        curves = list(state.fit.curves)
        curves[group] = with_row(curves[group], slot, curve)
        fit = Backfit(
            tuple(curves),
            with_row(state.fit.values, column, values),
            worst(state.fit.status, status),
        )
        rows = with_row((state.choice, state.freedom), column, (choice, freedom))
        return Sum(fit, state.mean, *rows), target - values

    start = start._replace(fit=start.fit._replace(status=jnp.int32(Status.OK)))
    # A trend that came first would follow the season of its own column.
    order = sorted(range(len(groups.shapes)), key=lambda k: not _is_seasonal(groups.shapes[k]))
    return groups.in_turn(visit, (start, problem.y - row_total(start.fit.values)), order)[0]


def _is_seasonal(shape: Any) -> bool:
    return period_of(getattr(shape, "term", shape)) is not None


def solved(posed: Posed, start: Sum, stop: Stop) -> Sum:
    """The least penalised squares, at the penalties that have been chosen."""
    problem, choice = posed.problem, start.choice
    if problem.groups.count == 1:
        return start._replace(
            fit=sweep_once(problem, choice.L, choice.direction, start.fit, jnp.array(False))
        )
    return start._replace(fit=_backfit(problem, choice.L, choice.direction, start.fit, stop))


@stage
def _backfit(problem: Problem, L: Array, direction: Array, start: Backfit, stop: Stop) -> Backfit:
    return solution(problem, L, direction, start, stop)
