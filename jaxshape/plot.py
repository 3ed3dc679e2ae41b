"""Pictures of fits and studies. Each takes `ax` and returns its axes. They need matplotlib."""

from jaxshape.interop._plot_fits import fit, selection, surface

__all__ = ["fit", "selection", "surface"]
