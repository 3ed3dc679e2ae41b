"""Pictures of fits and studies. Each takes `ax` and returns its axes. They need matplotlib."""

from jaxshape.interop._plot_components import components
from jaxshape.interop._plot_density import density
from jaxshape.interop._plot_fits import fit, selection, surface
from jaxshape.interop._plot_losses import quantiles, reliability
from jaxshape.interop._plot_residuals import residuals
from jaxshape.interop._plot_studies import coverage, performance, rates

__all__ = [
    "components",
    "coverage",
    "density",
    "fit",
    "performance",
    "quantiles",
    "rates",
    "reliability",
    "residuals",
    "selection",
    "surface",
]
