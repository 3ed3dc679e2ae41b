"""The search of a vector L, one entry at a time. A shape's `Descent` supplies the steps."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, PyTree

from jaxshape._compile.scalar import at
from jaxshape._compile.staging import as_stage, undivided
from jaxshape._io.status import Status, worst
from jaxshape.shapes.protocols._landscape import Choice
from jaxshape.shapes.protocols._vector_L import Descent


class _Search(NamedTuple):
    state: PyTree
    choice: Choice
    going: Bool[Array, ""]


def coordinate_search(descent: Descent, choose: Callable[[Partial, Array], Choice]) -> Choice:
    """Choose on each entry's line, over its whole range, in rounds until the descent stops."""

    def visit(group: int, entries: Array, step: Array, search: _Search) -> _Search:
        old, entry = search.choice, at(entries, step)
        new = choose(descent.line(search.state, old, group, entry), entry)
        choice = Choice(
            old.L.at[entry].set(new.L),
            old.direction.at[entry].set(new.direction),
            new.loss,
            old.candidates.at[entry].set(new.candidates),
            old.scores.at[entry].set(new.scores),
            worst(old.status, new.status),
        )
        state = descent.accept(search.state, choice, group, entry)
        return search._replace(state=state, choice=choice)

    def visit_all(search: _Search) -> _Search:
        search = search._replace(choice=search.choice._replace(status=fine))
        for group, (entries, count) in enumerate(descent.visits(search.state)):
            search = lax.fori_loop(0, count, functools.partial(visit, group, entries), search)
        return search

    def review(search: _Search) -> _Search:
        state, finished = descent.review(search.state, search.choice)
        return _Search(state, search.choice, ~finished)

    def one_round(search: _Search) -> _Search:
        visited = as_stage(functools.partial(visit_all, search))
        return as_stage(functools.partial(review, visited))

    def first_choice() -> Choice:
        with undivided():
            entry = descent.visits(state)[0][0][0]
            return choose(descent.line(state, first, 0, entry), entry)

    (state, L, direction), fine = descent.start, jnp.int32(Status.OK)
    first = Choice(L, direction, jnp.zeros((), L.dtype), L[:, None], L[:, None], fine)
    # `choose` is under `jit`, so finding how many scores it gives costs no second trace.
    form = jax.eval_shape(first_choice)
    blank = jnp.zeros((len(L), *form.scores.shape), L.dtype)
    start = _Search(state, first._replace(candidates=blank, scores=blank), jnp.array(True))
    end = lax.while_loop(lambda search: search.going, one_round, start)
    return descent.conclude(end.state, end.choice)
