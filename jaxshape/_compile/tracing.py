"""Whether values are concrete, and the float type in which JAX holds them."""

from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

Numbers = Array | np.ndarray


def is_traced(*values: Any) -> bool:
    """Whether any of the values is under a transformation, and so cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def working_dtype() -> np.dtype:
    """JAX's default float type: float32, or float64 under `jax_enable_x64`."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def is_emulated(dtype: DTypeLike) -> bool:
    """Whether the default device holds this type as pairs of float32."""
    return np.dtype(dtype) == np.float64 and jax.default_backend() == "tpu"
