"""Pictures of fits and studies. Each takes `ax` and returns its axes. They need matplotlib."""

from jaxshape.interop._plot_components import components
from jaxshape.interop._plot_density import density
from jaxshape.interop._plot_fits import fit, selection, surface
from jaxshape.interop._plot_losses import quantiles, reliability
from jaxshape.interop._plot_rates import rates
from jaxshape.interop._plot_residuals import residuals

__all__ = [
    "components",
    "density",
    "fit",
    "quantiles",
    "rates",
    "reliability",
    "residuals",
    "selection",
    "surface",
]
