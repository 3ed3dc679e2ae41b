"""Exact, batched, tuning-free shape-restricted regression in JAX."""

from jaxshape import project
from jaxshape._base.status import ConvergenceWarning, Status

__all__ = ["ConvergenceWarning", "Status", "project"]
