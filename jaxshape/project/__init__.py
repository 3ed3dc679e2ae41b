"""Exact least-squares projections on cones, from arrays to arrays."""

from jaxshape.project._isotonic import isotonic
from jaxshape.project._k_monotone import convex, k_monotone

__all__ = ["convex", "isotonic", "k_monotone"]
