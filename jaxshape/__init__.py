"""Exact, batched, tuning-free shape-restricted regression in JAX."""

from jaxshape import plot, project
from jaxshape._base.status import ConvergenceWarning, Status
from jaxshape.estimators._density import Density, fit_density
from jaxshape.estimators._fit import fit, fit_path
from jaxshape.estimators._interval import confidence_interval
from jaxshape.estimators._result import Fit, Selection, predict
from jaxshape.selection._mean import Mean
from jaxshape.selection._median_of_means import MedianOfMeans
from jaxshape.selection._splits import CrossFit, Holdout, InSample
from jaxshape.shapes._additive import Additive
from jaxshape.shapes._k_monotone import Convex, KMonotone
from jaxshape.shapes._monotone import Monotone
from jaxshape.shapes._multi_index import MultiIndex
from jaxshape.shapes._shape import Shape, Solution

__version__ = "0.1.0"

__all__ = [
    "Additive",
    "ConvergenceWarning",
    "Convex",
    "CrossFit",
    "Density",
    "Fit",
    "Holdout",
    "InSample",
    "KMonotone",
    "Mean",
    "MedianOfMeans",
    "Monotone",
    "MultiIndex",
    "Selection",
    "Shape",
    "Solution",
    "Status",
    "confidence_interval",
    "fit",
    "fit_density",
    "fit_path",
    "plot",
    "predict",
    "project",
]
