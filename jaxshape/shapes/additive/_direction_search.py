"""The direction of each term of a sum, when L is known."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxshape._compile.scalar import at
from jaxshape.shapes.additive._backfit import Backfit, Problem, Stop, backfit
from jaxshape.shapes.additive._terms import Groups

# With no more directions to choose than this, every combination is tried.
_EXHAUSTIVE = 4
_MOST_ROUNDS = 8


class _Best(NamedTuple):
    tries: Int[Array, ""]
    idle: Int[Array, ""]  # tries since the last that was better
    direction: Int[Array, " d"]
    loss: Float[Array, ""]
    fit: PyTree


def best_directions(problem: Problem, L: Float[Array, " d"]) -> Int[Array, " d"]:
    """The directions of least squared error on the training rows.

    Each try is a whole backfit: with the other terms held still, a wrong direction often wins,
    as they have bent to make up for it.
    """
    problem, L = lax.stop_gradient((problem, L))
    stop = Stop.rough(L.dtype, 1e-5)
    # Neither rounding nor an early stop may decide a direction.
    share = 32 * jnp.finfo(L.dtype).eps + stop.tolerance / 100
    floor = (10 * stop.tolerance) ** 2 * problem.constant_loss()

    def attempt(direction: Array, start: Backfit) -> tuple[Array, Backfit]:
        fit = backfit(problem, L, direction, start, stop)
        return problem.training_loss(fit.values), fit

    return search_directions(problem.groups, attempt, problem.cold, share, floor)


def search_directions(
    groups: Groups,
    attempt: Callable[[Array, PyTree], tuple[Array, PyTree]],
    cold: Callable[[], PyTree],
    share: Float[Array, ""],
    floor: Array | float,
) -> Int[Array, " d"]:
    """The directions of least loss; among many, those that no one reversal improves.

    `attempt(direction, start)` gives a loss and a fit. It starts from the best fit so far, or from
    `cold()`. A later try must win by `floor`, and by a `share` of the loss.
    """
    options = {
        column: shape.directions
        for shape, columns in zip(groups.shapes, groups.columns, strict=True)
        for column in columns
    }
    first = jnp.array([options[j][0] for j in range(len(options))], jnp.int32)
    free = [j for j in range(len(options)) if len(options[j]) > 1]
    if not free:
        return first
    exhaustive = len(free) <= _EXHAUSTIVE
    if exhaustive:
        patterns = (np.arange(2 ** len(free))[:, None] >> np.arange(len(free))) & 1
        most = patience = len(patterns)
    else:
        patterns, most, patience = np.eye(len(free), dtype=int), _MOST_ROUNDS * len(free), len(free)
    signs = np.ones((len(patterns), len(options)), np.int32)
    signs[:, free] = 1 - 2 * patterns

    def advance(best: _Best) -> _Best:
        reversal = at(jnp.asarray(signs), best.tries % len(signs))
        direction = (first if exhaustive else best.direction) * reversal
        direction = jnp.where(best.tries == 0, first, direction)
        loss, fit = attempt(direction, best.fit)
        better = loss + floor < (1 - jnp.sign(best.loss) * share) * best.loss
        found = _Best(best.tries + 1, jnp.int32(0), direction, loss, fit)
        kept = best._replace(tries=best.tries + 1, idle=best.idle + 1)
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), found, kept)

    start = _Best(jnp.int32(0), jnp.int32(0), first, jnp.array(jnp.inf, share.dtype), cold())
    return lax.while_loop(
        lambda b: (b.tries < most) & (b.idle < patience), advance, start
    ).direction
