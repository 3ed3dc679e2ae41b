"""What an inference holds. The modules that read one take this, and `Inference` adds methods."""

import dataclasses
from typing import NamedTuple

from jaxtyping import Array, Float, Int

from jaxshape.inference._wald import Effects
from jaxshape.results._fit import Fit


class Findings(NamedTuple):
    status: Int[Array, "*batch"]
    p_values: Float[Array, "*batch width"]  # for each column of the matrix
    freedom: Float[Array, "*batch d"]  # each term's effective coefficients, less its constant
    effects: Effects
    spare: Float[Array, "*batch"]  # the degrees of freedom of the variance
    clusters: Float[Array, "*batch"] | None  # their number
    autocorrelations: Float[Array, "*batch d 2"]  # along each column, and in standard errors


class Observed(NamedTuple):
    """The rows, for plots, in the standard units of the draws. With an exposure, y is a rate."""

    x: Float[Array, "*rows"]  # with a last axis of columns, unless the term is lone
    y: Float[Array, "*batch n"]
    weights: Float[Array, "*batch n"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class InferenceRecord:
    fit: Fit
    _draws: Fit  # with one more batch axis, last
    _findings: Findings
    _observed: Observed
