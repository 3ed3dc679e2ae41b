"""The derivative of a backfit, by its active sets and not through its sweeps.

At the solution each term is its own smoother's answer to what the others leave:
`f_j = P_j(y - sum of the other f)`. Near it `P_j` is affine, and its linear part `S_j` is an
orthogonal projection. So the tangents solve `df_j + S_j (sum of the other df) = b_j`, where `b_j`
is how `P_j` moves with the others held still. Where the terms are not unique, the tangents are the
solution nearest to `b`. For a penalised term `S_j` is symmetric, but shrinks and does not project.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from jaxshape._base.floats import divide
from jaxshape._compile.promotion import with_standard_promotion
from jaxshape.shapes.additive._backfit import Backfit, Problem, Stop, backfit
from jaxshape.shapes.additive._terms import Grouped
from jaxshape.shapes.protocols._term import smooth


@jax.custom_jvp
def solution(problem: Problem, L: Array, direction: Array, start: Backfit, stop: Stop) -> Backfit:
    """The backfit. Where it is not unique the start decides, which counts as a constant."""
    return backfit(problem, L, direction, start, stop)


def _others(values: Float[Array, "d n"]) -> Float[Array, "d n"]:
    return values.sum(axis=0) - values


@functools.partial(solution.defjvp, symbolic_zeros=True)
@with_standard_promotion
def _solution_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Backfit, Backfit]:
    fit = solution(*primals)
    problem, L, direction, _, stop = primals
    groups, starts = problem.groups, lax.stop_gradient(fit.curves)
    others = _others(lax.stop_gradient(fit.values))

    def respond(problem: Problem, L: Array, others: Array) -> tuple[Grouped, Array]:
        results = groups.map(
            lambda shape, smoother, start, own: smooth(shape, smoother, start, *own),
            problem.smoothers,
            starts,
            groups.split((problem.y - others, L, direction)),
        )
        return tuple(s.curve for s, _ in results), groups.join([values for _, values in results])

    # Only what really varies is perturbed: not every shape differentiates in its x.
    leaves, structure = jax.tree.flatten((problem, L))
    moves = dict(enumerate(jax.tree.leaves(tangents[:2])))
    moves = {i: move for i, move in moves.items() if type(move) is not SymbolicZero}

    def with_leaves(varying: dict[int, Array]) -> tuple[Grouped, Array]:
        problem, L = jax.tree.unflatten(structure, (dict(enumerate(leaves)) | varying).values())
        return respond(problem, L, others)

    direct_curves, direct = jax.jvp(with_leaves, ({i: leaves[i] for i in moves},), (moves,))[1]
    reaction = jax.linearize(lambda others: respond(problem, L, others), others)[1]

    # With df = b + u, each u_j lies in the range of S_j, and the system for u is symmetric once it
    # is scaled by the roots of the weights.
    root = jnp.sqrt(lax.stop_gradient(problem.weights))
    inverse_root = divide(jnp.ones_like(root), root)
    # The system is singular where terms can trade a function, as they always can a constant.
    ridge = jnp.finfo(root.dtype).eps ** (2 / 3)

    def project(scaled: Array) -> Array:
        return -root * reaction(inverse_root * scaled)[1]

    # If some S_j is no projection, the symmetric system is one for v, with u = S v.
    shrinks = any(getattr(shape, "role_of_L", "") == "penalty" for shape in groups.shapes)

    def operator(scaled: Array) -> Array:
        own = project(scaled)
        return ridge * scaled + (own if shrinks else scaled) + project(_others(own))

    def solve(_: Any, force: Array) -> Array:
        return cg(operator, force, tol=ridge, maxiter=stop.sweeps)[0]

    # `cg` alone does not transpose: it ties its start to the right-hand side.
    force = root * reaction(_others(direct))[1]
    scaled = lax.custom_linear_solve(operator, force, solve, symmetric=True)
    scaled = project(scaled) if shrinks else scaled
    induced_curves, induced = reaction(_others(direct + inverse_root * scaled))
    curves = jax.tree.map(
        lambda a, b: a if a.dtype == jax.dtypes.float0 else a + b, direct_curves, induced_curves
    )
    return fit, Backfit(curves, direct + induced, np.zeros((), jax.dtypes.float0))  # type: ignore[arg-type]
