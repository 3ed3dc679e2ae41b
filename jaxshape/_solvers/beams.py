"""Smooth curves on [0, 1] whose bends are orthogonal, and a scale on which skewed x is even.

The modes of a free beam diagonalise the cubic spline's penalty, which is the integral of the
squared second derivative. So do sines and cosines for a curve whose ends meet. A penalty on a few
of these is then a ridge.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxshape._base.floats import divide, held_within
from jaxshape._base.scans import take
from jaxshape._solvers.ties import Points

# The candidates for a warp's scale, from one that is a straight line to one of six decades.
_SCALES = np.append(1e3, 2.0 ** -np.arange(1, 21))
# A warp is the mildest whose distance from the ranks is within this of the least. There is none if
# x itself is within the second number of them, as a normal sample is.
_NEARLY, _EVEN_ENOUGH = 0.04, 0.29
_QUANTILES = np.linspace(0, 1, 33)


def _frequencies(count: int) -> np.ndarray:
    return np.pi * (np.arange(count - 2) + 1.5)


def beams(place: Float[Array, " m"], count: int) -> Float[Array, "m count"]:
    """A constant, a line, and then the modes. Each has a mean square of about one."""
    t, rates = place[:, None], jnp.asarray(_frequencies(count), place.dtype)[None]
    signs = jnp.asarray((-1.0) ** np.arange(count - 2), place.dtype)[None]
    ends = jnp.exp(-rates * t) + signs * jnp.exp(rates * (t - 1))
    modes = jnp.cos(rates * t) - jnp.sin(rates * t) + ends
    return jnp.hstack([jnp.ones_like(t), 12**0.5 * (t - 0.5), modes])


def beam_energies(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The integral of each one's squared first derivative, and of its squared second."""
    rates = _frequencies(count)
    return np.r_[0, 12, rates * (rates + 6)], np.r_[0, 0, rates**4]


def waves(phase: Float[Array, " m"], count: int) -> Float[Array, "m count"]:
    """As `beams`, with ends that meet. The line's place is empty."""
    both = _wave_rates(count), np.pi / 2 * (np.arange(count - 2) % 2)
    rates, shifts = (jnp.asarray(a, phase.dtype)[None] for a in both)
    t = phase[:, None]
    return jnp.hstack([jnp.ones_like(t), jnp.zeros_like(t), 2**0.5 * jnp.sin(rates * t + shifts)])


def _wave_rates(count: int) -> np.ndarray:
    return 2 * np.pi * (1 + np.arange(count - 2) // 2)


def wave_bends(count: int) -> np.ndarray:
    return np.r_[0, 0, _wave_rates(count) ** 4]


class Warp(NamedTuple):
    """From x to a *place* in [0, 1], by `arcsinh((unit - centre) / scale)`.

    The *unit* is x as a share of its range. Doses over decades get a scale like their logarithm's.
    """

    low: Float[Array, ""]
    high: Float[Array, ""]
    centre: Float[Array, ""]
    scale: Float[Array, ""]

    @classmethod
    def of(cls, points: Points, *, bends: bool = True) -> Self:
        x, last = points.x, (points.count - 1).astype(points.x.dtype)
        ranks = jnp.floor(jnp.asarray(_QUANTILES, x.dtype) * last)
        unit = divide(take(x, ranks.astype(jnp.int32)) - x[0], x[-1] - x[0])
        scales = jnp.asarray(np.repeat(_SCALES[: len(_SCALES) if bends else 1], 3), x.dtype)
        centres = jnp.tile(unit[:: len(unit) // 2], len(scales) // 3)
        places = cls(x[0], x[-1], centres[:, None], scales[:, None]).place(unit[None])
        distances = jnp.abs(places - divide(ranks, last)[None]).max(axis=1)
        best = jnp.argmax((distances <= distances.min() + _NEARLY) | (distances[0] < _EVEN_ENOUGH))
        return cls(x[0], x[-1], centres[best], scales[best])

    def unit(self, x: Array) -> Array:
        """It is held at the ends of the range."""
        return divide(held_within(x, self.low, self.high) - self.low, self.high - self.low)

    def x_at(self, unit: Array) -> Array:
        return jnp.clip(self.low + unit * (self.high - self.low), self.low, self.high)

    def _stretched(self, unit: Array | int) -> Array:
        return jnp.arcsinh((unit - self.centre) / self.scale)

    def place(self, unit: Array) -> Array:
        first, last = self._stretched(0), self._stretched(1)
        return (self._stretched(unit) - first) / (last - first)

    def unit_at(self, place: Array) -> Array:
        """The inverse of `place`, which is exact at the ends."""
        first, last = self._stretched(0), self._stretched(1)
        unit = jnp.clip(self.centre + self.scale * jnp.sinh(first + place * (last - first)), 0, 1)
        return jnp.where((place > 0) & (place < 1), unit, jnp.clip(place, 0, 1))
