"""Fits and densities: the pytrees that a call returns, and how they predict and print."""
