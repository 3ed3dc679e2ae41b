"""The default fit: the projection of the values that the averaged search has denoised."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxshape._compile.dispatch import for_accelerator
from jaxshape._compile.staging import shares_stages, stage
from jaxshape._io.status import worst
from jaxshape.procedures.averaged._refit import denoised, denoised_and_projected
from jaxshape.procedures.averaged._rounds import refitted
from jaxshape.procedures.averaged._search import averaged_search
from jaxshape.procedures.penalised._whole_terms import tunes_itself, whole_fit
from jaxshape.shapes.additive._additive import SumCurve
from jaxshape.shapes.additive._terms import Terms
from jaxshape.shapes.protocols._landscape import Choice
from jaxshape.shapes.protocols._shape import Rows, Shape, Solution
from jaxshape.shapes.protocols._term import smoother_of


def averaged_fit(
    shape: Shape, terms: Terms, rows: Rows, key: PRNGKeyArray, known: Array | None
) -> tuple[Solution, Choice]:
    """For a curve of one column or a sum of those, whose columns are the `terms`.

    `known` has the entries of L that were given, and NaN for the others.
    """
    search = averaged_search(terms, rows, key, known)
    if shape.univariate and search.table.alone:
        both = for_accelerator(lambda: denoised_and_projected(search, rows.weights))
        if both is not None:
            return both[0], _of_the_column(both[1])
    found = denoised(search)
    y = rows.y - found.residual
    if not shape.univariate:
        values = _targets(terms, found.terms, found.residual)
        solution, L = _project_terms(terms, values, y, rows.weights, found.choice, known)
        return solution, found.choice._replace(L=L)
    design, choice = _of_the_column((terms.designs[0], found.choice))
    if shares_stages():
        return refitted(shape, design, rows.x, y, rows.weights, *choice[:2])[0], choice  # type: ignore[arg-type]
    return shape.solve(design, y, rows.weights, *choice[:2]), choice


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
