"""For many places at once, the nearest lower value on each side, in a few wide steps.

A table holds the least value in every window of 1, r, r**2, ... places. A search passes over up to
r - 1 windows of each length, from the longest down. Its probes of one step lie side by side in an
accelerator's cache, so a wide step costs little more than a narrow one.
"""

import functools
import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxshape._base.scans import gather, indices, shifted

_WIDEST = 12


def _radix(n: int) -> tuple[int, int]:
    """The fewest steps that search n places, and the least radix that allows them."""
    steps = max(math.ceil(math.log(n, _WIDEST)), 1)
    return steps, next(r for r in range(2, _WIDEST + 2) if r**steps >= n)


class Minima(NamedTuple):
    """The first and last of the values must be -inf, which ends every search."""

    windows: list[Float[Array, " n"]]

    @classmethod
    def of(cls, values: Float[Array, " n"]) -> Self:
        (steps, radix), windows = _radix(len(values)), [values]
        for step in range(steps - 1):
            parts = (shifted(windows[-1], -k * radix**step, -np.inf) for k in range(radix))
            windows.append(functools.reduce(jnp.minimum, parts))
        return cls(windows)

    def around(self, places: Int[Array, "2 m"], limits: Float[Array, " m"]) -> Int[Array, "2 m"]:
        """The nearest lower values before the first row of `places`, and after the second.

        One that equals its limit counts as lower only if it comes before. That breaks all ties.
        """
        n = len(self.windows[0])
        radix, after = _radix(n)[1], indices(2)[:, None]
        side, edges = 2 * after - 1, places + after
        for step, window in reversed(list(enumerate(self.windows))):
            stride, start = side * radix**step, edges + (after - 1) * radix**step
            probes = indices(radix - 1)[:, None, None]
            least = gather(window, start[None] + probes * stride[None])
            passes = jnp.where(
                after[None] > 0, least >= limits[None, None], least > limits[None, None]
            )
            edges = lax.optimization_barrier(
                edges + stride * jnp.where(passes, radix - 1, probes).min(axis=0)
            )
        return jnp.clip(edges + (after - 1), 0, n - 1)
