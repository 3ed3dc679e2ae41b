"""Any least-squares procedure under another loss, by local scoring (Hastie and Tibshirani, 1986).

The procedure is applied whole, with its own choice of L, to each working problem. Its candidates
are fitted to that, but on held-out rows they compete by the loss itself: see `losses/_scoring.py`.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxshape._base.floats import divide, times_two_to
from jaxshape._base.sums import total
from jaxshape._io.status import failed
from jaxshape.losses._objective import Objective
from jaxshape.procedures._known import Known
from jaxshape.procedures._procedure import Procedure, procedure
from jaxshape.procedures._standard import Standard
from jaxshape.procedures.other_losses._fisher_scoring import (
    Fitted,
    Round,
    Rounds,
    fisher_scoring,
    under_the_loss,
)
from jaxshape.results._fit import Fit
from jaxshape.results._prediction import predictor_at_rows
from jaxshape.shapes.protocols._shape import Shape


@procedure
class LocalScoring(Procedure):
    inner: Procedure  # under squared error

    def arranged(self, rows: Standard) -> Standard:
        return self.inner.arranged(rows)

    def fit(self, rows: Standard, shape: Shape) -> Fit:
        objective, unit, is_known = rows.loss, rows.y_unit, isinstance(self.inner, Known)
        assert isinstance(objective, Objective)

        # Under `jit`, finding the form of a fit costs no second trace.
        @jax.jit
        def fit_round(this: Round) -> tuple[Fit, Fitted]:
            scoring = None if is_known else this.scoring
            fit = self.inner.fit(
                rows.with_responses(shape, this.responses, this.weights, scoring), shape
            )
            fitted = times_two_to(predictor_at_rows(fit, rows.x, unit.origin), -unit.exponent)
            fitted = jnp.where(failed(fit.status), this.predictor, fitted)
            fitted = jnp.clip(fitted, *objective.bracket) if objective.is_limited else fitted
            return fit, Fitted(fitted, _leverage(fit, this, fitted, unit.exponent))

        def blank(first: Round) -> Fit:
            return jax.tree.map(jnp.zeros_like, jax.eval_shape(fit_round, first)[0])

        rounds = Rounds(searches=not is_known, at_fixed_L=is_known)
        fit, last = fisher_scoring(rows, rounds, lambda _, this: fit_round(this), blank)
        return under_the_loss(rows, last, fit, is_free=False, shifts=self.inner.scores_are_losses)


def _leverage(fit: Fit, this: Round, fitted: Array, exponent: Array) -> Array:
    """That for which generalised cross-validation would give the fit's held-out error."""
    if fit.selection is None:
        return jnp.zeros_like(this.move)
    error = total(this.weights * (this.responses - fitted) ** 2) / total(this.weights)
    held_out = times_two_to(fit.selection.loss, -2 * exponent)
    return jnp.where(held_out > error, 1 - jnp.sqrt(divide(error, held_out)), 0)
