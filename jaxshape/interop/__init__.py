"""Plots, scikit-learn and saving. Public names are in `jaxshape`, `.plot` and `.sklearn`."""
