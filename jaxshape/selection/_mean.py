"""Choosing L by least held-out loss."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxshape._base.floats import times_two_to
from jaxshape._base.mapping import over_directions
from jaxshape._base.sums import total
from jaxshape._compile.compiler_options import SHORT
from jaxshape._compile.dispatch import either
from jaxshape._compile.tracing import Numbers, is_traced
from jaxshape._io.checks import holds_a_value
from jaxshape._io.reading import read_numbers
from jaxshape._io.settings import frozen
from jaxshape._io.status import Status, flag, worst
from jaxshape.selection._coarse_to_fine import refine
from jaxshape.selection._piecewise_quadratic import Piecewise
from jaxshape.selection._selector import (
    GRID_SIZE,
    GRID_STEP,
    Selector,
    read_candidates,
    smallest_of,
    standard_candidates,
)
from jaxshape.shapes.protocols._landscape import (
    Choice,
    Landscape,
    Pieces,
    TotalsWithFits,
    as_good_as_best,
)

# The whole path costs about as much as fitting this many candidates.
_PATH_COST = 24
_CENTRE = GRID_SIZE // 4
# A sum that is this share of its terms still has about eleven digits.
_LEAST_SHARE = 1e-3

# For some values of L: their losses, a status, and their fits if those are wanted.
_Scored = tuple[Array, Array, Array | None]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Mean(Selector):
    """Choose the L of least held-out squared error; of equal ones, the smallest.

    With no candidates, `Monotone` gets the exact minimiser over all real L. Other shapes are
    searched coarse to fine, over a range that follows the data.

    Args:
        candidates: The values to choose from, in the units of the data.
        bounds: `(lower, upper)`, in place of candidates. Either may be None or infinite.

    >>> x = np.linspace(0, 1, 50)
    >>> float(js.fit(x, abs(x - 0.5), select=js.Mean([0, 0.5, 1, 2])).L)
    1.0
    """

    candidates: Any = None
    bounds: Any = None

    _arrays = ("candidates", "bounds")

    def __post_init__(self) -> None:
        if self.candidates is not None and self.bounds is not None:
            raise ValueError("Mean takes candidates or bounds, not both.")
        object.__setattr__(self, "candidates", read_candidates(self.candidates))
        object.__setattr__(self, "bounds", _read_bounds(self.bounds))

    def choose(self, landscape: Landscape, key: PRNGKeyArray) -> Choice:
        def score(Ls: Array, direction: Array) -> _Scored:
            return *landscape.totals(Ls, direction, None), None

        return self._choose(landscape, score, None)[0]

    def _choose(
        self, landscape: Landscape, score: Callable[[Array, Array], _Scored], blank: Array | None
    ) -> tuple[Choice, Any]:
        """The choice, and the fit that `score` gave for it, which is like `blank`."""
        search = functools.partial(self._choose_in, landscape, score, blank)
        choices, fits = over_directions(search, landscape.directions, abreast=landscape.abreast)
        best = smallest_of(choices.L, as_good_as_best(choices.loss))
        choice, fit = jax.tree.map(lambda a: a[best], (choices, fits))
        return choice._replace(status=worst(choices.status)), fit

    def _choose_in(
        self,
        landscape: Landscape,
        score: Callable[[Array, Array], _Scored],
        blank: Array | None,
        direction: Array,
    ) -> tuple[Choice, Any]:
        weight = total(landscape.weights)

        def losses_at(Ls: Array) -> _Scored:
            totals, status, fits = score(Ls, direction)
            return totals[:, 0] / weight, status, fits

        if self.candidates is None:
            lower, upper, bad = self._standard_bounds(landscape)
        else:
            Ls, bad = standard_candidates(self.candidates, landscape)

        if landscape.pieces is not None and (self.candidates is None or len(Ls) > _PATH_COST):
            ceiling = None if self.candidates is None else Ls.max()
            pieces = landscape.pieces(direction, ceiling)
            curve = Piecewise.of(pieces)
            if self.candidates is None:
                Ls = _around(curve.minimiser(lower, upper), curve, lower, upper)
                best: Array | int = _CENTRE
                heights = curve(Ls)
            else:
                heights = curve(Ls)
                best = smallest_of(Ls, heights == heights.min())
            ends = pieces, curve.height[0], heights[best]
            loss, status, fits = _least_loss(*ends, weight, lambda: losses_at(Ls[best][None]))
            fit = None if fits is None else fits[0]
            scores = loss + jnp.maximum(heights - heights[best], 0) / weight
        else:
            if self.candidates is None:
                Ls, scores, status, fit = refine(losses_at, blank, landscape, lower, upper)
            else:
                (scores, status, _), fit = losses_at(Ls), None
            best = smallest_of(Ls, scores == scores.min())
        return Choice(Ls[best], direction, scores[best], Ls, scores, worst(bad, status)), fit

    def _standard_bounds(self, landscape: Landscape) -> tuple[Array, Array, Array]:
        everything = jnp.array([-jnp.inf, jnp.inf], landscape.unit.dtype)
        given = everything if self.bounds is None else jnp.asarray(self.bounds, everything.dtype)
        bounds = times_two_to(given, -landscape.exponent)
        valid = holds_a_value(*bounds) & ((bounds[1] > 0) | (not landscape.positive))
        lower, upper = jnp.where(valid, bounds, everything)
        if landscape.positive:
            lower = jnp.where(lower > 0, lower, jnp.minimum(GRID_STEP * landscape.unit, upper))
        return lower, upper, flag(~valid, Status.BAD_L)


def choice_and_fit(landscape: Landscape, totals: TotalsWithFits) -> tuple[Choice, Array]:
    """On an accelerator: the choice of `Mean()`, and its fit at every row."""
    return Mean()._choose(landscape, totals.with_fits, jnp.zeros_like(landscape.weights))


def _least_loss(
    pieces: Pieces,
    top: Array,
    least: Array,
    weight: Array,
    fitted: Callable[[], _Scored],
) -> _Scored:
    """The mean loss at the best L, and a status. The path's heights lack a constant.

    One real fit supplies it. So does the loss at the `top` of the path, unless too many digits
    cancel, and that spares a CPU the fit.
    """
    if pieces.level is None or top.dtype != jnp.float64 or len(pieces.kinks.L) <= SHORT:
        return fitted()
    L = pieces.kinks.L[0]
    terms = pieces.level, pieces.slope * L, pieces.curvature * L * L, least, -top
    loss = sum(terms[:3]) + (least - top)
    accurate = loss > _LEAST_SHARE * sum(map(jnp.abs, terms))
    known = (loss / weight)[None], jnp.int32(Status.OK), None
    return either(lambda: lax.cond(accurate, lambda: known, fitted), fitted)


def _read_bounds(value: Any) -> Numbers | None:
    if value is None:
        return None
    if isinstance(value, list | tuple) and len(value) == 2:
        value = [
            end if given is None else given
            for given, end in zip(value, (-np.inf, np.inf), strict=True)
        ]
    bounds = read_numbers("bounds", value)
    if bounds.shape != (2,):
        raise ValueError(f"bounds must be (lower, upper), but has shape {bounds.shape}.")
    if not is_traced(bounds) and not holds_a_value(*np.asarray(bounds)):
        raise ValueError(f"bounds {bounds.tolist()} hold no finite value. Use lower <= upper.")
    return frozen(bounds)


def _around(L: Array, curve: Piecewise, lower: Array, upper: Array) -> Float[Array, " J"]:
    """Rising values at which to show the curve, close together near `L`, which is `_CENTRE`."""
    # Below the lowest kink the fit is a straight line, which gives a scale even where L is zero.
    scale = jnp.maximum(jnp.abs(L), jnp.abs(curve.high[-1]))
    scale = jnp.where(scale > 0, scale, 1)
    down = np.sinh(np.linspace(2, 0, _CENTRE + 1)) / np.sinh(2)
    up = np.sinh(np.linspace(0, 5, GRID_SIZE - _CENTRE)) / np.sinh(5)
    down, up = np.pad(down, (0, len(up) - 1)), np.pad(up, (_CENTRE, 0))
    offsets = jnp.minimum(upper - L, 30 * scale) * up - jnp.minimum(L - lower, 2 * scale) * down
    return jnp.clip(L + offsets, lower, upper)
