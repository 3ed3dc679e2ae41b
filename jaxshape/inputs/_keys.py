"""A user's key or seed, as a typed JAX key."""

import functools
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxshape.inputs._data import (
    shown,
)


def seed_words(key: Any) -> Any:
    """An int, or None, as the two words of a raw key, whether or not JAX has 64-bit integers."""
    key = 0 if key is None else key
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
    return key


def read_key(key: Any) -> PRNGKeyArray:
    """A typed JAX key, from one of either style, an int, or None for the fixed default."""
    key = seed_words(key)
    if isinstance(key, Array | np.ndarray):
        if key.shape == () and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            return jnp.asarray(key)
        if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            return jax.random.key(key, impl="threefry2x32")
        if key.shape == (2,) and key.dtype == np.uint32:
            return jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32")
        if key.shape == (4,) and key.dtype == np.uint32:
            # Two generators have keys of four words, and a raw key does not say which it is for.
            unsafe = jax.config.values["jax_default_prng_impl"] == "unsafe_rbg"
            return jax.random.wrap_key_data(
                jnp.asarray(key), impl="unsafe_rbg" if unsafe else "rbg"
            )
    raise TypeError(
        f"key must be one JAX key, an int or None, not {shown(key)}. For many keys, use jax.vmap."
    )


def key_for_a_program(key: Any) -> Any:
    """A key that a compiled program will pass to `read_key`. A bad one raises here.

    Making a typed key takes a tenth of a small fit's time, unless the compiled program does it.
    """
    return seed_words(key) if key is None or type(key) is int else read_key(key)


def as_threefry(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key to draw from. Under `vmap`, the rbg generators would read only the first member's."""
    words = jax.random.key_data(key)
    first = jax.random.wrap_key_data(words[:2], impl="threefry2x32")
    return functools.reduce(jax.random.fold_in, words[2:], first)
