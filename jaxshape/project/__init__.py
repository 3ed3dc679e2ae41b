"""Exact least-squares projections on cones, from arrays to arrays."""

from jaxshape.project._isotonic import isotonic

__all__ = ["isotonic"]
