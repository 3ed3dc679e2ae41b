"""Refusing a derivative that a solver cannot give."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxshape._compile.tracing import is_traced


def refusing_derivatives(error: type[Exception], message: str) -> Callable[[Any], Any]:
    """An identity on pytrees. Differentiating it raises, where `stop_gradient` would give zeros."""
    identity = jax.custom_jvp(lambda arrays: arrays)

    @identity.defjvp
    def refuse(at: Any, along: Any) -> Any:
        raise error(message)

    def refusing(arrays: Any) -> Any:
        return jax.tree.map(lambda a: identity(a) if _may_move(a) else a, arrays)

    return refusing


def _may_move(value: Any) -> bool:
    return is_traced(value) and jnp.issubdtype(value.dtype, jnp.floating)
