"""The default fit: the projection of the values that the averaged search has denoised.

Its derivative is that of the least squares at the chosen L, which is solved only for a derivative.
Monotone curves lie on the same points, so one can take the other's tangent. Splines differ in their
knots, so there the tangent goes to the values that are projected.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxshape._compile.dispatch import for_accelerator, with_derivative_of
from jaxshape._compile.staging import shares_stages, stage
from jaxshape._io.status import worst
from jaxshape.procedures.averaged._refit import denoised, denoised_and_projected
from jaxshape.procedures.averaged._rounds import refitted
from jaxshape.procedures.averaged._search import averaged_search
from jaxshape.procedures.penalised._whole_terms import tunes_itself, whole_fit
from jaxshape.shapes._monotone import Monotone
from jaxshape.shapes.additive._additive import SumCurve
from jaxshape.shapes.additive._terms import Terms
from jaxshape.shapes.protocols._landscape import Choice
from jaxshape.shapes.protocols._shape import Rows, Shape, Solution, fits_as
from jaxshape.shapes.protocols._term import smoother_of


def _fitted(
    shape: Shape,
    terms: Terms,
    rows: Rows,
    key: PRNGKeyArray,
    known: Array | None,
    *,
    tangents: bool = False,
) -> tuple[Solution, Choice]:
    search = averaged_search(terms, rows, key, known)
    if not tangents and shape.univariate and search.table.alone:
        both = for_accelerator(lambda: denoised_and_projected(search, rows.weights))
        if both is not None:
            return both[0], _of_the_column(both[1])
    found = denoised(search)
    design, choice, y = terms, found.choice, lax.stop_gradient(rows.y) - found.residual
    if shape.univariate:
        design, choice = _of_the_column((terms.designs[0], choice))
    values = y if shape.univariate else _targets(terms, found.terms, found.residual)

    def project(values: Array, y: Array) -> tuple[Solution, Choice]:
        if shape.univariate and shares_stages():
            return refitted(shape, design, rows.x, values, rows.weights, *choice[:2])[0], choice  # type: ignore[arg-type]
        if shape.univariate:
            return shape.solve(design, values, rows.weights, *choice[:2]), choice
        solution, L = _project_terms(terms, values, y, rows.weights, choice, known)
        return solution, choice._replace(L=L)

    if not tangents:
        return project(values, y)
    plain = shape.solve(design, rows.y, rows.weights, choice.L, choice.direction).curve
    if all(fits_as(part, Monotone) for part in terms.groups.shapes):
        (curve, status), choice = project(values, y)
        return Solution(_with_tangent(curve, plain), status), choice
    parts = fitted = shape.evaluate(plain, rows.x)
    if not shape.univariate:
        parts = _targets(terms, plain.components(shape, rows.x), rows.y - fitted)
    return project(*_with_tangent((values, y), (parts, fitted)))


def _with_array_status(*arguments: Any, tangents: bool = False) -> tuple[Solution, Choice]:
    (curve, status), choice = _fitted(*arguments, tangents=tangents)
    return Solution(curve, jnp.asarray(status, jnp.int32)), choice


# (shape, terms, rows, key, known): for a curve of one column or a sum of those, whose columns are
# the `terms`. `known` has the entries of L that were given, and NaN for the others.
averaged_fit = with_derivative_of(
    functools.partial(_with_array_status, tangents=True), _with_array_status
)


def _of_the_column(arrays: PyTree) -> PyTree:
    return jax.tree.map(lambda a: a[0] if a.ndim else a, arrays)


def _targets(terms: Terms, values: Float[Array, "d n"], residual: Array) -> Float[Array, "d n"]:
    """A penalised term would smooth its own values a second time, so it gets the residual too."""
    groups = terms.groups
    own = zip(groups.shapes, groups.split(values), strict=True)
    return groups.join([part + residual if tunes_itself(shape) else part for shape, part in own])


@stage
def _project_terms(
    terms: Terms,
    values: Float[Array, "d n"],
    y: Array,
    weights: Array,
    choice: Choice,
    known: Array | None,
) -> tuple[Solution, Float[Array, " d"]]:
    """Each term's values go on its own cone, as a backfit could trade them. Also, the final L."""

    def project(shape: Shape, design: PyTree, x: Array, own: tuple[Array, ...]) -> PyTree:
        target, L, direction, given = own
        if tunes_itself(shape):
            smoother = smoother_of(shape, design, x, weights, None)
            solution, fitted, (L, *_) = whole_fit(shape, smoother, target, weights, given)
        else:
            solution, fitted = refitted(shape, design, x, target, weights, L, direction)  # type: ignore[arg-type]
        return solution.curve, solution.status, jnp.average(fitted, weights=weights), L

    groups, own = terms.groups, terms.groups.split((values, *choice[:2], known))
    curves, statuses, means, Ls = zip(
        *groups.map(project, terms.designs, terms.x, own), strict=True
    )
    curve = SumCurve(jnp.average(y, weights=weights), groups.join(means), curves)
    return Solution(curve, worst(*statuses)), groups.join(Ls)


@jax.custom_jvp
def _with_tangent(value: PyTree, other: PyTree) -> PyTree:
    """`value`, with the derivative of `other`."""
    return value


_with_tangent.defjvp(lambda at, along: (_with_tangent(*at), along[1]))
