"""What a fit holds. The modules that read a fit take this, and `Fit` adds its methods."""

import dataclasses
from typing import NamedTuple, TypeVar

import jax
from jaxtyping import Array, Float, Int, PyTree

from jaxshape._base.units import Unit
from jaxshape.inputs._amounts import Amounts
from jaxshape.inputs._columns import Columns
from jaxshape.losses._log_likelihood import NegativeLogLikelihood
from jaxshape.losses._loss import Loss
from jaxshape.losses._squared import Squared
from jaxshape.shapes._log_lipschitz import LogLipschitz
from jaxshape.shapes.protocols._shape import Shape

_UNNAMED = Columns((None,), ("number",))
_SQUARED = Squared()


def loss_of(shape: Shape) -> Loss:
    return NegativeLogLikelihood() if isinstance(shape, LogLipschitz) else Squared()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Selection:
    """How L was chosen.

    Attributes:
        loss: The held-out mean loss of the choice, before any refit.
        candidates: Values of L. Those that were given keep their order; others rise.
        scores: For each, in the chosen direction: held-out mean loss under `Mean`, and the
            worst median defeat under `MedianOfMeans`. The search chose the least.

    `fit.L` is that choice, unless a safeguard replaced it. Where the default averages over splits,
    `loss` is their mean, and the candidates and scores are those of one of them. Where no rows are
    held out, as for `Constrained`, it is an estimate of the loss on new rows.

    >>> x = np.linspace(0, 1, 50)
    >>> selection = js.fit(x, np.sin(9 * x), split=js.Holdout()).selection
    >>> bool(selection.loss == selection.scores.min())
    True
    """

    loss: Float[Array, "*batch"]
    candidates: Float[Array, "*batch J"]
    scores: Float[Array, "*batch J"]


class Goodness(NamedTuple):
    """How well a fit follows the rows that it was given. What they cannot tell is NaN."""

    explained: Float[Array, "*batch"]  # the share of the deviance of a constant
    # The root of Pearson's dispersion, which under squared error is the residuals' deviation.
    noise: Float[Array, "*batch"]
    spans: Float[Array, "*batch terms"]  # each term's range, on the predictor's scale
    signals: Float[Array, "*batch terms"]  # each term's sum of squares, over the dispersion


class Strength(NamedTuple):
    """How strongly the instruments move the endogenous column."""

    F: Float[Array, "*batch"]
    functions: Float[Array, "*batch"]  # how many of the instruments were used


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FitRecord:
    """The fields of a `Fit`, which describes the public ones."""

    L: Float[Array, "*batch"]
    direction: Int[Array, "*batch"]
    status: Int[Array, "*batch"]
    selection: Selection | None
    _rows: Int[Array, "*batch"]
    # In standard units. After the batch axes comes one of members, whose mean is the fit.
    _curves: PyTree
    _x_unit: Unit
    _y_unit: Unit
    shape: Shape = dataclasses.field(metadata={"static": True})
    _columns: Columns = dataclasses.field(default=_UNNAMED, metadata={"static": True})
    loss: Loss = _SQUARED
    # The least and the greatest predictor, where the loss's link has no finite end.
    _limits: Float[Array, "*batch 2"] | None = None
    # For a fit among several quantiles: all of them, and its own rank.
    _peers: "FitRecord | None" = None
    _rank: Int[Array, "*batch"] | None = None
    # Its course beyond the data, unless a prediction asks for another.
    _extrapolate: str = dataclasses.field(default="edge", metadata={"static": True})
    _goodness: Goodness | None = None
    # Each term's effective number of coefficients, less its constant, if the procedure knows it.
    _freedom: Float[Array, "*batch terms"] | None = None
    # Under a likelihood, where a y means little without its trials or its exposure.
    _amounts: Amounts | None = None
    _strength: Strength | None = None  # if it has instruments

    @property
    def _loss(self) -> Loss:
        return loss_of(self.shape) if isinstance(self.shape, LogLipschitz) else self.loss


AnyFit = TypeVar("AnyFit", bound=FitRecord)
