"""Priors on curves with a few kinks: convex or concave in turn, and straight or parabolic between.

Given the kinks' places, such a curve is a ridge regression on four columns. So every choice of
places is solved, and no search is needed. A kink is rounded over one piece of the spline.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxshape._base.floats import with_fewer_digits
from jaxshape._base.scans import take
from jaxshape._solvers.constrained.penalised_spline import PIECES
from jaxshape._solvers.posterior.design import Design, product
from jaxshape._solvers.posterior.laplace import UNSOUND, Modes, solved

# The prior standard deviation of a change of slope, over that of the curve about its line.
KINK_AMPLITUDES = 10.0, 40.0
# The binary places to which the noise's variance is estimated.
NOISE_BITS = 8
# After a column for a kink in each piece come these two.
PARABOLA, NOTHING = PIECES, PIECES + 1
# Coefficients are kept within this many standard deviations, so that a cost is finite in float32.
_LARGEST = 1e4


class Kinked(NamedTuple):
    """A prior that gives equal odds to each of several choices of columns."""

    choices: Int[np.ndarray, "choices 4"]
    log_odds: float  # of each choice at each amplitude, against a line
    order: int = 2
    tilted: bool = True


def _kinked(kinks: int, step: int, others: tuple[int, ...], log_odds: float) -> Kinked:
    places = itertools.combinations(range(1, PIECES - 1, step), kinks)
    choices = np.array([own + others for own in places], np.int32)
    return Kinked(choices, log_odds - math.log(len(choices)))


@functools.cache
def kinked_priors() -> list[Kinked]:
    """These, and their odds, were chosen on the tuning curves of `benchmarks/curves.py`."""
    return [_kinked(2, 1, (PARABOLA, NOTHING), log_odds=-3.5), _kinked(4, 2, (), log_odds=-1.2)]


def kinked_modes(design: Design, priors: list[Kinked], rows: Array) -> list[Modes]:
    """For each prior. Its cases are its choices in turn, each at every amplitude."""
    dtype, explained = design.target.dtype, jnp.sum(design.target**2)
    about_line, steps = design.rest + explained, np.tri(PIECES + 1, PIECES, -1, dtype).T
    slopes = jnp.vstack([steps, design.knots, 0 * design.knots])
    slopes *= jnp.sqrt(explained + design.rest / rows)
    # With too few rows to leave a residual, the noise is taken to be all that the line leaves.
    share = (design.rest / about_line + 1 / rows) / jnp.maximum(rows - (PIECES + 1), 1)
    # With a few more, rounding decides the residual's later digits. Only the first ones matter.
    variance = about_line * with_fewer_digits(share, NOISE_BITS)
    columns = product(slopes, design.matrix.T)
    products, pulls = (product(columns, a) / variance for a in (columns.T, design.target))

    def regress(chosen: Int[Array, " 4"], size: Array) -> tuple[Array, Array, Array]:
        hessian = take(products.ravel(), chosen[:, None] * len(products) + chosen[None])
        variables, determinant, trace = solved(size**2 * hessian, size * take(pulls, chosen))
        variables = jnp.where(jnp.abs(variables) < _LARGEST, variables, 0)
        own = size * jnp.sum(variables[:, None] * take(slopes, chosen), axis=0)
        residuals = design.target - product(design.matrix, own)
        cost = design.rest + jnp.sum(residuals**2) + variance * jnp.sum(variables**2)
        evidence = -(jnp.maximum(rows - 2, 1) * jnp.log(cost / about_line) + determinant) / 2
        sound, freedom = jnp.isfinite(evidence + trace), jnp.clip(len(chosen) - trace, 0, 4)
        return own, jnp.where(sound, evidence, UNSOUND), jnp.where(sound, freedom, 0)

    times = len(KINK_AMPLITUDES)
    choices = np.concatenate([prior.choices for prior in priors])
    sizes = np.tile(np.array(KINK_AMPLITUDES, dtype), len(choices))
    found = jax.vmap(regress)(jnp.asarray(choices.repeat(times, axis=0)), jnp.asarray(sizes))
    ends = np.cumsum([0, *(times * len(prior.choices) for prior in priors)])
    return [Modes(*(a[None, start:end] for a in found)) for start, end in itertools.pairwise(ends)]
