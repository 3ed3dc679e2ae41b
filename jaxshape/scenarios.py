"""The paper's scenarios, and error distributions for these or for your own."""

from jaxshape.montecarlo._noise import (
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
    "contaminated",
    "exponential",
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
