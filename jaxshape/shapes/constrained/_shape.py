"""A curve that keeps its shape at every x: smooth with sharp jumps, or the exact projection."""

import dataclasses
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxshape._base.derivatives import refusing_derivatives
from jaxshape._base.sums import total
from jaxshape._base.units import Unit, Wide
from jaxshape._compile.staging import only_if
from jaxshape._io.checks import check_flag, check_option, holds_a_value
from jaxshape._solvers.constrained.adaptation import BANDWIDTHS
from jaxshape._solvers.constrained.constraint import Constraint
from jaxshape._solvers.marginal_likelihood import Noise
from jaxshape._solvers.ties import sort_column
from jaxshape.shapes.constrained._curve import ConstrainedCurve
from jaxshape.shapes.constrained._fitting import (
    Capacity,
    Column,
    Design,
    Smoothing,
    column_of,
    projected,
    with_values,
)
from jaxshape.shapes.protocols._along_L import Solver
from jaxshape.shapes.protocols._designs import Adaptive
from jaxshape.shapes.protocols._landscape import Choice
from jaxshape.shapes.protocols._penalised import Penalised, likeliest, no_choice
from jaxshape.shapes.protocols._shape import Rows, Solution

_WORDS = "increasing", "decreasing", "convex", "concave", "unimodal"
# Backfitting converges only on a fixed problem, so a term adapts in its first refits alone.
_ADAPTING_REFITS = 4


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Constrained(Penalised, Adaptive):
    """A curve that keeps the stated shape at every x, with nothing to tune.

    The fit is as smooth as the data support, and keeps a clear jump sharp. It needs no split and
    no key. L is a bandwidth, as a share of the range of x: a larger one gives a stiffer curve.

    Args:
        *words: Any consistent mix of `"increasing"`, `"decreasing"`, `"convex"`, `"concave"` and
            `"unimodal"`, which rises and then falls. With none, only the bounds hold.
        lower: A number that the curve never falls below. A term of a sum takes no bounds.
        upper: A number that it never exceeds.
        smooth: False gives the exact least-squares projection at the points, joined by straight
            lines. L has no effect on it.

    >>> shape = js.Constrained("increasing", "concave", smooth=False)
    >>> js.fit(range(6), [0, 3, 4, 5, 5, 4], shape)([1, 2, 5]).round(3).tolist()
    [3.0, 4.0, 4.667]
    """

    words: tuple[str, ...]
    lower: float | None
    upper: float | None
    exact: bool  # the opposite of `smooth`, which is the name of a method

    typical_L = 1 / 32

    def __init__(
        self,
        *words: str,
        lower: float | None = None,
        upper: float | None = None,
        smooth: bool = True,
    ) -> None:
        check_flag("smooth", smooth)
        lower, upper = _read_bound("lower", lower, -math.inf), _read_bound("upper", upper, math.inf)
        if not holds_a_value(lower, upper):
            raise ValueError(
                f"No value lies between lower={lower} and upper={upper}. Use lower <= upper."
            )
        if not words and lower is None and upper is None:
            raise ValueError(
                "Constrained needs a word, such as 'increasing', or a bound. For a curve of any "
                "shape, use js.Auto()."
            )
        vars(self).update(words=_read_words(words), lower=lower, upper=upper, exact=not smooth)

    def __repr__(self) -> str:
        bounds = (f"{k}={v:g}" for k in ("lower", "upper") if (v := getattr(self, k)) is not None)
        parts = *map(repr, self.words), *bounds, *["smooth=False"] * (self.exact)
        return f"{type(self).__name__}({', '.join(parts)})"

    @property
    def role_of_L(self) -> str:  # type: ignore[override]
        return "none" if self.exact else "penalty"

    @property
    def constraint(self) -> Constraint:
        rises, falls, convex, concave, peaks = (word in self.words for word in _WORDS)
        trend, bend = rises - falls, convex - concave
        bounded = self.lower is not None, self.upper is not None
        return Constraint(trend, bend, peaks and not (trend or bend), *bounded)

    @property
    def bounds(self) -> np.ndarray:
        """The lower and the upper, infinite where there is none."""
        ends = zip((self.lower, self.upper), (-np.inf, np.inf), strict=True)
        return np.array([far if end is None else end for end, far in ends])

    def prepare(self, x: Float[Array, " n"], used: Bool[Array, " n"]) -> Design:
        x = x if self.exact else _without_derivative(x)
        return Design(sort_column(x, used), x, jnp.asarray(self.bounds, x.dtype))

    def design(self, rows: Rows) -> Design:
        unit = Unit(jnp.asarray(rows.y_origin, rows.y.dtype), rows.y_exponent)
        bounds = unit.standardise(Wide.of(self.bounds, rows.y.dtype))
        return self.prepare(rows.x, rows.weights > 0)._replace(bounds=bounds)

    def solve(
        self, design: Design, y: Array, weights: Array, L: Array, direction: Array
    ) -> Solution:
        return self.solver(design, y, weights).step(None, L, direction)[0]

    def evaluate(self, curve: ConstrainedCurve, x: Float[Array, " m"]) -> Float[Array, " m"]:
        return curve.at(x)

    def solver(self, design: Design, y: Array, weights: Array) -> Solver:
        column = column_of(design, weights, Capacity(None))
        if self.exact:
            solution = projected(self.constraint, column, y)
            return Solver(lambda *_: (solution, None))
        smoothing = Smoothing.of(self.constraint, column, y)
        tuning = smoothing.adapted()[0]
        return Solver(lambda _, L, __: (smoothing.solve(tuning, L), None))

    def smoother(self, design: Design, x: Array, weights: Array, most: int | None) -> Column:
        return column_of(design, weights, Capacity(most))

    def smooth(
        self, smoother: Column, start: ConstrainedCurve | None, y: Array, L: Array, direction: Array
    ) -> tuple[Solution, Array]:
        if self.exact:
            return with_values(projected(self.constraint, smoother, y), smoother)
        smoothing = Smoothing.of(self.constraint, smoother, y)
        if start is None or start.tuning is None:
            tuning = smoothing.adapted()[0]
        elif smoother.noise is not None:
            tuning = start.tuning
        else:
            refits = start.tuning.refits
            tuning = only_if(
                refits < _ADAPTING_REFITS, lambda: smoothing.adapted()[0], start.tuning
            )
            tuning = tuning._replace(refits=refits + 1)
        return with_values(smoothing.solve(tuning, L), smoother)

    def informed(self, smoother: Column, noise: Noise) -> Column:
        return smoother.informed(noise)

    def freedom(self, smoother: Column, curve: ConstrainedCurve, L: Array) -> Any:
        return 2 if curve.tuning is None else curve.tuning.freedom

    def tuned(self, smoother: Column, y: Array) -> tuple[Solution, Array, Choice]:
        if self.exact:
            solution, values = self.smooth(smoother, None, y, y[0], y[0])
            return solution, values, no_choice(total(smoother.shares * (y - values) ** 2))
        smoothing = Smoothing.of(self.constraint, smoother, y)
        tuning, best = smoothing.adapted()
        solution, values = with_values(smoothing.solve(tuning, best.bandwidth), smoother)
        evidence = best.bandwidth, jnp.asarray(BANDWIDTHS, y.dtype), best.deviances
        return solution, values, likeliest(*evidence, smoother.shares, y - values, best.freedom)


_without_derivative = refusing_derivatives(
    NotImplementedError,
    "A smooth Constrained fit differentiates in y, weights and a given L, but not in the x that it "
    "is fitted to. Pass jax.lax.stop_gradient(x).",
)


def _read_bound(name: str, value: Any, far: float) -> float | None:
    if isinstance(value, jax.Array | np.ndarray) and value.ndim == 0:
        value = value if isinstance(value, jax.core.Tracer) else value.item()
    if value is not None and not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a Python number (and static under jit), not {value!r}.")
    return None if value is None or value == far else float(value)


def _read_words(words: tuple[str, ...]) -> tuple[str, ...]:
    for word in words:
        check_option("each word", word, _WORDS)
    for pair, left in (_WORDS[:2], "a constant"), (_WORDS[2:4], "a line, which is js.Linear()"):
        if set(pair) <= set(words):
            raise ValueError(
                f"{pair[0]!r} and {pair[1]!r} contradict each other: both hold only for {left}. "
                "Keep one."
            )
    if {"convex", "unimodal"} <= set(words) and not set(_WORDS[:2]) & set(words):
        raise ValueError(
            "'convex' and 'unimodal' contradict each other: a convex curve cannot rise and then "
            "fall. For a valley, keep 'convex'; for a hump, keep 'unimodal'."
        )
    return tuple(word for word in _WORDS if word in words)
