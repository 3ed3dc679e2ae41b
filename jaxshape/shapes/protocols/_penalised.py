"""Shapes whose L is the strength of a penalty, which they can estimate with no split."""

import abc

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxshape._base.sums import total
from jaxshape._compile.staging import minor_stage
from jaxshape._solvers.marginal_likelihood import Noise
from jaxshape.shapes.protocols._along_L import AlongL
from jaxshape.shapes.protocols._landscape import Choice, Landscape, Trial
from jaxshape.shapes.protocols._shape import Solution
from jaxshape.shapes.protocols._term import Term


class Penalised(Term, AlongL):
    """A term whose L has no units and is not negative. At zero the fit is plain least squares.

    With no `L`, `split` or `select`, `fit` asks the shape for its own choice, by `tuned`. The term
    sees x within [-1, 1], and y too unless it is a likelihood's working response. It fits its own
    constant, even in a sum. Its L is never rescaled, and should not depend on the scale of the
    weights.

    Attributes:
        role_of_L: `"penalty"`, or `"none"` if L has no effect on this shape.
        typical_L: Where a selector's search is centred.

    >>> isinstance(js.Categorical(), js.extend.Penalised)
    True
    """

    role_of_L = "penalty"
    typical_L = 1.0

    @property
    def order(self) -> int:
        return 0

    @abc.abstractmethod
    def tuned(self, smoother: PyTree, y: Array) -> tuple[Solution, Float[Array, " n"], Choice]:
        """As `smooth`, at an L of its own choosing.

        The choice's loss is the weighted mean squared error to expect on new rows.
        """

    def informed(self, smoother: PyTree, noise: Noise) -> PyTree:
        """The smoother, with what a likelihood or the other terms of a sum say of the noise.

        With it, `smooth` must keep whatever `tuned` has learnt, which its `start` holds. By
        default it is the same smoother. It is not always called, so `smoother` should start with
        `Noise()`.
        """
        return smoother

    def freedom(self, smoother: PyTree, curve: PyTree, L: Array) -> Array | float:
        """A fit's effective number of coefficients, with its constant. By default, a line's."""
        return 2

    def landscape(self, trial: Trial) -> Landscape:
        """Held-out loss along a positive L."""
        unit = jnp.asarray(self.typical_L, trial.y.dtype)
        return super().landscape(trial)._replace(unit=unit, positive=True)


# As many as a selector reports, so that the choices of all a sum's terms can be stacked.
CANDIDATES = 128
# No score is more than e to this power times the least, so that all are finite in float32.
_WIDEST_SCORES = 40


def no_choice(loss: Float[Array, ""]) -> Choice:
    """The choice of a shape on which L has no effect."""
    zeros = jnp.zeros(CANDIDATES, loss.dtype)
    return Choice(zeros[0], jnp.int32(1), loss, zeros, zeros + loss, jnp.int32(0))


def on_new_rows(error: Array, freedom: Array | float, rows: Array) -> Float[Array, ""]:
    """The mean squared error to expect there, by generalised cross-validation."""
    return error / jnp.maximum(1 - freedom / rows, 1 / rows) ** 2


@minor_stage
def likeliest(
    L: Array, candidates: Array, deviances: Array, shares: Array, residual: Array, freedom: Array
) -> Choice:
    """The choice of a marginal likelihood. Its scores are likelihoods, on the scale of its loss."""
    shares, residual, freedom = lax.stop_gradient((shares, residual, freedom))
    rows = jnp.sum(shares > 0, dtype=shares.dtype)
    loss = on_new_rows(total(shares * residual**2), freedom, rows)
    scores = loss * jnp.exp(jnp.minimum((deviances - deviances.min()) / rows, _WIDEST_SCORES))
    return Choice(L, jnp.int32(1), loss, candidates, scores, jnp.int32(0))
