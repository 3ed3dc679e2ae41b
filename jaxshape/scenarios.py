"""The paper's scenarios, ones of outcomes, counts, costs and groups, and error distributions."""

from jaxshape.montecarlo._families import binary, costs, counts, groups
from jaxshape.montecarlo._noise import (
    centred_at_quantile,
    contaminated,
    heteroscedastic,
    normal,
    pareto,
    student_t,
    sub_weibull,
)
from jaxshape.montecarlo._paper import (
    additive1,
    additive2,
    additive3,
    additive4,
    exponential,
    laplace,
    univariate1,
    univariate2,
    univariate3,
    univariate4,
)

__all__ = [
    "additive1",
    "additive2",
    "additive3",
    "additive4",
    "binary",
    "centred_at_quantile",
    "contaminated",
    "costs",
    "counts",
    "exponential",
    "groups",
    "heteroscedastic",
    "laplace",
    "normal",
    "pareto",
    "student_t",
    "sub_weibull",
    "univariate1",
    "univariate2",
    "univariate3",
    "univariate4",
]
