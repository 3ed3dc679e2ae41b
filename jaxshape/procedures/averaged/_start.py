"""Where the default search starts: a linear fit, and the first effects of any factors."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxshape._base.floats import divide
from jaxshape._base.sums import row_total
from jaxshape._compile.staging import minor_stage
from jaxshape.losses._loss import Loss
from jaxshape.losses._scoring import Scoring
from jaxshape.procedures._line import Line
from jaxshape.procedures.penalised._whole_terms import tunes_itself
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes._linear import Linear
from jaxshape.shapes._with_missing import MISSING, WithMissing, unwrapped
from jaxshape.shapes.additive._ridge_start import ridge_start
from jaxshape.shapes.additive._terms import Terms
from jaxshape.shapes.protocols._shape import Rows, Shape, fits_as
from jaxshape.shapes.protocols._term import smooth, smoother_of


class Table(NamedTuple):
    terms: Terms
    line: Line
    y: Float[Array, " n"]
    residual: Float[Array, " n"]  # of the linear fit
    units: Float[Array, " d"]  # a typical size for each L
    rows: Int[Array, ""]
    loss: Loss
    scoring: Scoring | None
    known: Float[Array, " d"] | None  # each L that was given, and NaN for the others
    # If some terms are kept whole: the columns that may bend, and each such term's first values.
    wholes: tuple[Float[Array, "d n"], Float[Array, "d n"]] | None

    @property
    def alone(self) -> bool:
        return len(self.units) == 1 and self.wholes is None


@minor_stage
def table_of(terms: Terms, rows: Rows, known: Array | None) -> Table:
    groups, count = terms.groups, jnp.sum(rows.weights > 0, dtype=jnp.int32)
    x, shrinking = _straight_parts(terms, rows.weights), ~_each(terms, is_line)

    def linear_fit(x: Array, y: Array) -> tuple[Line, Array, Array]:
        # The difference between a column's only two values is an effect, which is left as it is.
        inner = (x > x.min(axis=1, keepdims=True)) & (x < x.max(axis=1, keepdims=True))
        return Line.of(x, rows.weights).shrunk(
            y, count, groups.count, shrinking & inner.any(axis=1)
        )

    effects = _factor_effects(terms, x, rows)
    y = rows.y if effects is None else rows.y - row_total(effects)
    (line, residual, spread), wholes, orders = linear_fit(x, y), None, orders_of(terms)
    sizes = spread * np.array([*map(math.factorial, orders)], residual.dtype)
    units = divide(sizes, line.spreads**orders)
    if known is not None or _each(terms, tunes_itself).any():
        whole = (_each(terms, tunes_itself) | (known is not None and ~jnp.isnan(known))) & shrinking
        slopes = jnp.where(whole, line.coefficients(line.centred(y)), 0)
        starts = slopes[:, None] * line.columns + (0 if effects is None else effects)
        wholes = jnp.where(shrinking[:, None], line.columns, 0), starts
        line, residual, _ = linear_fit(jnp.where(whole[:, None], 0, x), rows.y - row_total(starts))
    count = jnp.maximum(count, 1)
    return Table(
        terms, line, rows.y, residual, units, count, rows.loss, rows.scoring, known, wholes
    )


def _factor_effects(terms: Terms, x: Float[Array, "d n"], rows: Rows) -> Float[Array, "d n"] | None:
    """The factors' effects, given rough curves that are fitted within their levels.

    If a column varies mostly between the levels of a factor, refitting each in turn would take
    hundreds of rounds to share out their effect.
    """
    groups = terms.groups
    factors = [g for g, shape in enumerate(groups.shapes) if _is_factor(shape)]
    if not factors:
        return None

    def smoothers(g: int) -> PyTree:
        shape = groups.shapes[g]
        return lax.map(
            lambda own: smoother_of(shape, own[0], own[1], rows.weights, None),
            (terms.designs[g], terms.x[g]),
        )

    each = {g: smoothers(g) for g in factors}

    def peeled(y: Array, fit: Callable[[Any, PyTree, Array], Array]) -> tuple[Array, list[Array]]:
        """What the factors leave of y, one after another; and each group's part."""
        parts = [jnp.zeros_like(own) for own in terms.x]
        for g in factors:

            def peel(y: Array, smoother: PyTree, g: int = g) -> tuple[Array, Array]:
                part = fit(groups.shapes[g], smoother, y)
                return y - part, part

            y, parts[g] = lax.scan(peel, y, each[g])
        return y, parts

    def level_means(shape: Shape, smoother: PyTree, y: Array) -> Array:
        return smooth(shape, smoother, None, y, jnp.zeros((), y.dtype), jnp.int32(1))[1]

    y = rows.y - jnp.average(rows.y, weights=rows.weights)
    curves = ridge_start(x, y, rows.weights, lambda own: peeled(own, level_means)[0])
    return groups.join(peeled(y - row_total(curves), lambda shape, *own: shape.tuned(*own)[1])[1])


def _is_factor(shape: Shape) -> bool:
    return isinstance(unwrapped(shape), Categorical)


def _straight_parts(terms: Terms, weights: Array) -> Float[Array, "d n"]:
    """The columns that a line can use: no factor, and a missing value as the others' mean."""
    x, factors = (
        terms.groups.join(terms.x),
        _each(terms, _is_factor),
    )
    if isinstance(terms.groups.shapes[0], WithMissing):
        shares = jnp.where(x == MISSING, 0, weights)
        x = jnp.where(
            x == MISSING, divide(jnp.sum(shares * x, axis=1), shares.sum(axis=1))[:, None], x
        )
    return jnp.where(factors[:, None], 0, x) if factors.any() else x


def is_line(shape: Shape) -> bool:
    return fits_as(shape, Linear)


def _each(terms: Terms, function: Callable[[Shape], Any]) -> np.ndarray:
    """A static fact about each column's shape."""
    groups = terms.groups
    facts = {
        j: function(s) for s, own in zip(groups.shapes, groups.columns, strict=True) for j in own
    }
    return np.array([facts[j] for j in range(len(facts))])


def orders_of(terms: Terms) -> np.ndarray:
    return _each(terms, lambda shape: shape.order or 1).astype(np.int32)
