"""A sum under another loss: Newton steps that are backfits, and a search of one term at a time."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxshape._base.mapping import with_row
from jaxshape._base.sums import row_total, total
from jaxshape._compile.scalar import at
from jaxshape._compile.staging import undivided
from jaxshape._io.status import Status, flag, worst
from jaxshape._solvers.convex_loss.newton import minimise
from jaxshape.losses._loss import weighted_losses
from jaxshape.losses._objective import Objective
from jaxshape.losses._quantile import Quantile
from jaxshape.losses._squared import Squared
from jaxshape.shapes._k_monotone import for_newton_steps
from jaxshape.shapes.additive._additive import Additive, SumCurve
from jaxshape.shapes.additive._backfit import Backfit, Problem, Stop, backfit
from jaxshape.shapes.additive._direction_search import search_directions
from jaxshape.shapes.additive._ridge_start import ridge_start
from jaxshape.shapes.additive._term_search import pooled_landscape
from jaxshape.shapes.additive._terms import Terms
from jaxshape.shapes.protocols._designs import Adaptive
from jaxshape.shapes.protocols._landscape import Choice, Trial
from jaxshape.shapes.protocols._shape import Rows, Solution
from jaxshape.shapes.protocols._vector_L import Descent, Entry, VectorL
from jaxshape.shapes.under_loss._curve import CurveUnderLoss, Design, Optimum, tolerance_of

# Backfitting crawls under the extreme weights that a smaller gap of the pinball loss would need.
_PINBALL_GAP = 1e-3
_MOST_ROUNDS = 4
# The search ends when a round lowers the held-out loss by less than this share.
_SETTLED = 5e-3


class SumDesign(NamedTuple):
    terms: Terms
    objective: Objective


@dataclasses.dataclass(frozen=True)
class SumUnderLoss(VectorL, Adaptive):
    shape: Additive

    @property
    def univariate(self) -> bool:
        return False

    def entries(self, columns: int) -> list[Entry]:
        return self.shape.entries(columns)

    def design(self, rows: Rows) -> SumDesign:
        assert isinstance(rows.loss, Objective)
        return SumDesign(self.shape.design(rows), rows.loss)

    def evaluate(self, curve: Optimum, x: Float[Array, "m d"]) -> Float[Array, " m"]:
        return self.shape.evaluate(curve.curve, x)

    def solve(
        self, design: SumDesign, y: Array, weights: Array, L: Array, direction: Array
    ) -> Solution:
        return self.fitted(design, y, weights, L, direction, rough=False)[0]

    def descent(self, trial: Trial) -> Descent:
        return _TermByTerm(self, trial)

    def fit_known(self, design: SumDesign, rows: Rows, Ls: Array) -> tuple[Solution, Array]:
        def at_one(L: Array) -> tuple[Solution, Array]:
            def attempt(direction: Array, _: None) -> tuple[Array, None]:
                fit = self.fitted(design, rows.y, rows.weights, L, direction, rough=True)[1]
                return total(weighted_losses(design.objective, rows.y, fit, rows.weights)), None

            share = tolerance_of(design.objective, rough=True)
            direction = search_directions(design.terms.groups, attempt, lambda: None, share, 0)
            return self.solve(design, rows.y, rows.weights, L, direction), direction

        return lax.map(at_one, Ls)

    def fitted(
        self,
        design: SumDesign,
        y: Array,
        weights: Array,
        L: Array,
        direction: Array,
        *,
        rough: bool,
    ) -> tuple[Solution, Float[Array, " n"]]:
        """The solution, and its predictor at every row."""
        terms, objective = design
        terms = terms.with_shapes(for_newton_steps)
        pinball, tolerance = (
            isinstance(objective.loss, Quantile),
            tolerance_of(objective, rough=rough),
        )
        tolerance = jnp.maximum(tolerance, _PINBALL_GAP if pinball else 1e-10)
        exact = Stop.exact(L.dtype, self.shape.max_sweeps)

        def project(
            last: tuple[Backfit, Array], z: Array, weights: Array, gap: Array
        ) -> tuple[tuple[Backfit, Array], Array]:
            # The gap is honest only if the backfit is far more accurate than it.
            needed = 1e-4 * gap if pinball else 1e-3 * jnp.sqrt(gap)
            stop = exact._replace(tolerance=jnp.clip(needed, exact.tolerance, 1e-4))
            problem = Problem.of(terms, z, weights, Squared())
            start = last[0]._replace(values=last[0].values + (last[1] - problem.mean) / len(L))
            fit = backfit(problem, L, direction, start, stop)
            return (fit, problem.mean), problem.mean + row_total(fit.values)

        with undivided():
            first = Problem.of(terms, objective.guess(y), weights, Squared())
            (fit, mean), (converged, is_finite) = minimise(
                objective, y, weights, project, (first.cold(), first.mean), tolerance, rough=rough
            )
        means = jnp.average(fit.values, axis=1, weights=weights)
        status = worst(fit.status, flag(~converged, Status.NOT_CONVERGED))
        curve = Optimum(SumCurve(mean + means.sum(), means, fit.curves), is_finite)
        return Solution(curve, status), mean + row_total(fit.values)


class _State(NamedTuple):
    rounds: Int[Array, ""]
    values: Float[Array, "folds d n"]  # each term at every row; together they hold the intercept
    loss: Float[Array, ""]  # at the end of the last round


class _TermByTerm(Descent):
    """A round chooses each term's L and refits that term, with the others held as an offset."""

    def __init__(self, shape: SumUnderLoss, trial: Trial) -> None:
        self._shape, self._trial = shape, trial
        self._terms, self._objective = trial.design
        guess, columns = self._objective.guess(trial.y), trial.x.T

        def rough(train: Array) -> Array:
            mean = jnp.average(guess, weights=train)
            return ridge_start(columns, guess - mean, train) + mean / len(columns)

        state = _State(jnp.int32(0), lax.map(rough, trial.train), jnp.zeros((), guess.dtype))
        self.start = state, jnp.zeros(len(columns), guess.dtype), jnp.ones_like(trial.exponent)

    def visits(self, state: _State) -> list[tuple[Array, Array | int]]:
        return [(jnp.array(own, jnp.int32), len(own)) for own in self._terms.groups.columns]

    def line(self, state: _State, choice: Choice, group: int, entry: Array) -> Partial:
        designs, trial = self._designs(state, group, entry), self._trial
        folds = dataclasses.replace(
            trial,
            design=designs,
            x=designs.x,
            y=jnp.broadcast_to(trial.y, trial.train.shape),
            exponent=at(trial.exponent, entry),
        )
        return Partial(pooled_landscape, self._term(group), folds)

    def accept(self, state: _State, choice: Choice, group: int, entry: Array) -> _State:
        term, chosen = self._term(group), at((choice.L, choice.direction), entry)

        def refit(fold: tuple[Design, Array]) -> Array:
            design, train = fold
            return term.evaluate(term.solve(design, self._trial.y, train, *chosen).curve, design.x)

        values = lax.map(refit, (self._designs(state, group, entry), self._trial.train))
        return state._replace(values=with_row(state.values, entry, values, axis=1))

    def review(self, state: _State, choice: Choice) -> tuple[_State, Array]:
        settled = (state.rounds > 0) & ~(state.loss - choice.loss > _SETTLED * jnp.abs(choice.loss))
        rounds = state.rounds + 1
        return _State(rounds, state.values, choice.loss), settled | (rounds == _MOST_ROUNDS)

    def _term(self, group: int) -> CurveUnderLoss:
        return CurveUnderLoss(self._terms.groups.shapes[group])

    def _designs(self, state: _State, group: int, entry: Array) -> Design:
        """The term's design for each fold."""
        slot = at(jnp.asarray(self._terms.groups.slots), entry)
        own, x = at((self._terms.designs[group], self._terms.x[group]), slot)
        return jax.vmap(
            lambda values: Design(own, x, self._objective, row_total(values) - at(values, entry))
        )(state.values)
