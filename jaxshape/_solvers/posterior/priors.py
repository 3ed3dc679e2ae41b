"""Priors on curves that have a shape, in which what must be positive is an exponential.

Each describes one derivative u of the curve, at the nodes of a spline, through a Gaussian process g
of variance one and a *skew* c. There are two kinds.

- `u = (exp(c g) - 1) / c` stays on one side of `-1 / c`. At order 1 the curve is a monotone
  function minus a line, and at order 2 a convex or concave one minus a parabola. At order 0 it
  stays on one side of a line, as a peak on a baseline does.
- `u = p exp(c g)` has the sign of a random polynomial p. At order 2 the curve has no more
  inflections than p has roots, and with none it is convex or concave. At order 1 it has no more
  turns than that, and with none it is monotone.

Either is flexible only where u is far from its bound, so the smoothing adapts along x. u is then
multiplied by an amplitude, which sets L. Any constant may be added to the curve, and any line if
the prior is *tilted*. A curve that levels out is known better at its ends without one.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxshape._solvers.constrained.penalised_spline import PIECES

# A quadratic spline has this many coefficients, and its k-th derivative has k fewer.
NODES = PIECES + 2
# Each prior is a function of this many independent normal variables.
RANK = 30

Correlation = Callable[[np.ndarray], np.ndarray]


def _analytic(length: float) -> Correlation:
    return lambda distance: np.exp(-((distance / length) ** 2) / 2)


def _differentiable(length: float) -> Correlation:
    return lambda distance: np.exp(-distance / length) * (1 + distance / length)


def _spiky(distance: np.ndarray) -> np.ndarray:
    return np.exp(-distance / 0.005)


class Prior(NamedTuple):
    """For normal variables z: `u = (bound + factor z) exp(exponent z) - bound + shift z`."""

    order: int
    log_odds: float  # of each of its amplitudes, against a line
    bound: Float[np.ndarray, " NODES"]
    exponent: Float[np.ndarray, "NODES RANK"]
    factor: Float[np.ndarray, "NODES RANK"]
    shift: Float[np.ndarray, "NODES RANK"]
    tilted: bool = True


def _process(order: int, correlation: Correlation, first: int) -> Float[np.ndarray, "NODES RANK"]:
    """g's leading components, in the variables from `first` on. Lengths are shares of the knots."""
    places = np.arange(NODES - order) / PIECES
    sizes, axes = np.linalg.eigh(correlation(np.abs(places[:, None] - places)))
    components = (axes * np.sqrt(np.maximum(sizes, 0)))[:, ::-1]
    return np.pad(components[:, : RANK - first], [(0, order), (first, 0)])


def _polynomial(order: int, degree: int) -> Float[np.ndarray, "NODES RANK"]:
    """A derivative whose orthonormal coefficients are the first variables."""
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, NODES - order), degree)
    basis *= np.sqrt(2 * np.arange(degree + 1) + 1)
    return np.pad(basis, [(0, order), (0, RANK - degree - 1)])


def _bounded(order: int, correlation: Correlation, skew: float, log_odds: float) -> list[Prior]:
    """One in each direction. At order 2 a parabola is added, so that L may have either sign."""
    exponent, nodes = skew * _process(order, correlation, 1), np.arange(NODES) < NODES - order
    shift = _polynomial(2, 0) * (order == 2)
    return [
        Prior(order, log_odds, nodes / (sign * skew), exponent, 0 * shift, shift)
        for sign in (1, -1)
    ]


def _signed(
    order: int, roots: int, correlation: Correlation, skew: float, log_odds: float
) -> Prior:
    exponent, factor = skew * _process(order, correlation, roots + 1), _polynomial(order, roots)
    return Prior(order, log_odds, np.zeros(NODES), exponent, factor, 0 * exponent)


def _parabola(log_odds: float) -> Prior:
    shift = _polynomial(2, 0)
    return Prior(2, log_odds, np.zeros(NODES), 0 * shift, 0 * shift, shift)


@functools.cache
def priors() -> list[Prior]:
    """These, and their odds, were chosen on the tuning curves of `benchmarks/curves.py`."""
    untilted = [
        *_bounded(0, _analytic(0.2), skew=0.5, log_odds=-4.4),
        *_bounded(0, _analytic(0.3), skew=1, log_odds=-4),
        *_bounded(0, _differentiable(0.2), skew=1, log_odds=-1.1),
        _signed(1, 0, _differentiable(0.2), skew=2, log_odds=-3.5),
        _signed(1, 1, _analytic(0.3), skew=1, log_odds=-3.1),
    ]
    return [
        *(prior._replace(tilted=False) for prior in untilted),
        *_bounded(0, _analytic(0.07), skew=0.5, log_odds=-4),
        *_bounded(0, _analytic(0.11), skew=1.5, log_odds=-6.3),
        *_bounded(1, _differentiable(0.08), skew=1, log_odds=-6),
        *_bounded(1, _analytic(0.35), skew=0.5, log_odds=-3.1),
        *_bounded(2, _spiky, skew=2, log_odds=-5.8),
        _signed(2, 0, _spiky, skew=1.5, log_odds=-2.9),
        _signed(2, 1, _spiky, skew=1.5, log_odds=-4.1),
        _signed(2, 5, _spiky, skew=2, log_odds=-3.2),
        _parabola(log_odds=-4.8),
    ]
