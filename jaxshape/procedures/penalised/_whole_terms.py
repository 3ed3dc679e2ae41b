"""Terms of a sum that need no held-out rows.

A penalised term chooses its own L on the rows that it is fitted to. A term whose L was given has
only its direction to choose.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxshape._base.mapping import over_directions
from jaxshape._base.sums import total
from jaxshape.shapes.protocols._landscape import Choice, as_good_as_best
from jaxshape.shapes.protocols._penalised import CANDIDATES, no_choice
from jaxshape.shapes.protocols._shape import Shape, Solution
from jaxshape.shapes.protocols._term import smooth
from jaxshape.shapes.protocols._vector_L import entries_of

Whole = tuple[Solution, Float[Array, " n"], Choice]


def tunes_itself(shape: Shape) -> bool:
    return entries_of(shape, 1)[0].role != "bound"


def whole_fit(
    shape: Shape, smoother: PyTree, y: Array, weights: Array, known: Array | None
) -> Whole:
    """The fit, its values at the rows, and its choice. L is `known`, unless that is NaN or None."""

    def typed(solution: Solution, values: Array, choice: Choice) -> Whole:
        # The terms' choices are stacked, so each is spread over the same number of candidates.
        if len(choice.candidates) != CANDIDATES:
            places = np.linspace(0, len(choice.candidates) - 1, CANDIDATES).round().astype(np.int32)
            choice = choice._replace(
                candidates=choice.candidates[places], scores=choice.scores[places]
            )
        choice = jax.tree.map(lambda a, like: jnp.asarray(a, like.dtype), choice, no_choice(y[0]))
        return solution._replace(status=jnp.asarray(solution.status, jnp.int32)), values, choice

    def tuned() -> Whole:
        return typed(*shape.tuned(smoother, y))  # type: ignore[attr-defined]

    def at_known() -> Whole:
        L = jnp.nan_to_num(known)  # type: ignore[arg-type]
        fits = over_directions(
            lambda sign: smooth(shape, smoother, None, y, L, sign), shape.directions
        )
        losses = jax.vmap(total)(weights * (y - fits[1]) ** 2) / total(weights)
        best = jnp.argmax(as_good_as_best(losses))
        choice = no_choice(losses[best])
        direction = jnp.array(shape.directions, jnp.int32)[best]
        choice = choice._replace(L=L, direction=direction, candidates=choice.candidates + L)
        solution, values = jax.tree.map(lambda a: a[best], fits)
        return typed(solution, values, choice)

    if known is None:
        return tuned()
    return lax.cond(jnp.isnan(known), tuned, at_known) if tunes_itself(shape) else at_known()
