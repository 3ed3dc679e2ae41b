"""Exact, batched, tuning-free shape-restricted regression in JAX."""

from jaxshape import extend, plot, project, scenarios
from jaxshape._io.status import ConvergenceWarning, Status
from jaxshape._io.version import __version__
from jaxshape.api._density import fit_density
from jaxshape.api._fit import fit, fit_path
from jaxshape.api._quantiles import fit_quantiles
from jaxshape.inference._confidence_interval import confidence_interval
from jaxshape.inference._infer import infer
from jaxshape.inference._prediction_interval import prediction_interval
from jaxshape.inference._result import Inference
from jaxshape.inference._shape_test import ShapeTest, shape_test
from jaxshape.interop import _pickles
from jaxshape.interop._old_pickles import load_old_pickle
from jaxshape.interop._saving import load, save
from jaxshape.losses._gamma import Gamma
from jaxshape.losses._huber import Huber
from jaxshape.losses._logistic import Logistic
from jaxshape.losses._loss import Loss
from jaxshape.losses._negative_binomial import NegativeBinomial
from jaxshape.losses._poisson import Poisson
from jaxshape.losses._quantile import Quantile
from jaxshape.losses._squared import Squared
from jaxshape.losses._tweedie import Tweedie
from jaxshape.montecarlo._host import OnHost
from jaxshape.montecarlo._measures import Estimate
from jaxshape.montecarlo._performance import Performance
from jaxshape.montecarlo._replay import Replay
from jaxshape.montecarlo._scenario import Scenario
from jaxshape.montecarlo._simulate import simulate
from jaxshape.montecarlo._study import Slope, Study
from jaxshape.procedures.auto._auto import Auto, Mixture
from jaxshape.results._density import Density
from jaxshape.results._fit import Fit, predict
from jaxshape.results._record import Selection
from jaxshape.selection._mean import Mean
from jaxshape.selection._median_of_means import MedianOfMeans
from jaxshape.selection._selector import Selector
from jaxshape.selection._splits import CrossFit, Holdout, InSample, Split
from jaxshape.shapes._by import By
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes._coordinate_monotone import CoordinateMonotone
from jaxshape.shapes._k_monotone import Convex, KMonotone
from jaxshape.shapes._linear import Linear
from jaxshape.shapes._monotone import Monotone
from jaxshape.shapes._multi_convex import MultiConvex
from jaxshape.shapes._periodic import Periodic
from jaxshape.shapes.additive._additive import Additive
from jaxshape.shapes.additive._multi_index import MultiIndex
from jaxshape.shapes.constrained._shape import Constrained
from jaxshape.shapes.protocols._shape import Shape, Solution

__all__ = [
    "Additive",
    "Auto",
    "By",
    "Categorical",
    "Constrained",
    "ConvergenceWarning",
    "Convex",
    "CoordinateMonotone",
    "CrossFit",
    "Density",
    "Estimate",
    "Fit",
    "Gamma",
    "Holdout",
    "Huber",
    "InSample",
    "Inference",
    "KMonotone",
    "Linear",
    "Logistic",
    "Loss",
    "Mean",
    "MedianOfMeans",
    "Mixture",
    "Monotone",
    "MultiConvex",
    "MultiIndex",
    "NegativeBinomial",
    "OnHost",
    "Performance",
    "Periodic",
    "Poisson",
    "Quantile",
    "Replay",
    "Scenario",
    "Selection",
    "Selector",
    "Shape",
    "ShapeTest",
    "Slope",
    "Solution",
    "Split",
    "Squared",
    "Status",
    "Study",
    "Tweedie",
    "__version__",
    "confidence_interval",
    "extend",
    "fit",
    "fit_density",
    "fit_path",
    "fit_quantiles",
    "infer",
    "load",
    "load_old_pickle",
    "plot",
    "predict",
    "prediction_interval",
    "project",
    "save",
    "scenarios",
    "shape_test",
    "simulate",
]

_pickles.pickle_as_saved()
_pickles.pickle_by_name(map(globals().get, __all__), __name__)
