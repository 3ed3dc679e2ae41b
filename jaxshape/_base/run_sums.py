"""Several sums over runs of neighbours, which a CPU makes in one pass."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxshape._base.floats import Sum
from jaxshape._base.scans import Runs
from jaxshape._compile.dispatch import by_platform
from jaxshape._compile.scalar import Memory, at

Rows = TypeVar("Rows")
Terms = TypeVar("Terms")


def run_sums_of(terms_of: Callable[[Rows], Terms]) -> Callable[[Array, Rows, Array], Terms]:
    """A function `(labels, rows, zeros)` that sums each array of `terms_of(rows)` by label.

    `terms_of` is elementwise, and its terms are finite. Labels never fall, and each sum has the
    shape of `zeros`, which has a place for every label. The function is not differentiated.
    """

    def run_sums(labels: Int[Array, " n"], rows: Rows, zeros: Float[Array, " m"]) -> Terms:
        memory = Memory()
        first, structure = jax.tree.flatten(jax.eval_shape(lambda: terms_of(at(rows, 0))))
        sums = memory.buffer([zeros] * len(first))

        # The loop carries the sums, as XLA may copy a buffer at each step if it is also read.
        def add(i: Array, state: tuple[Array, list[Sum]]) -> tuple[Array, list[Sum]]:
            label, terms = at(labels, i), jax.tree.leaves(terms_of(at(rows, i)))
            before = jax.tree.map(lambda a: jnp.where(label == state[0], a, 0), state[1])
            after = [own.plus(Sum.of(term)) for own, term in zip(before, terms, strict=True)]
            sums[label] = [own.value for own in after]
            return label, after

        none = [Sum.of(jnp.zeros((), zeros.dtype))] * len(first)
        memory.unrolled(len(labels), 4, add, (at(labels, 0), none))
        return jax.tree.unflatten(structure, sums.arrays)

    def at_once(labels: Int[Array, " n"], rows: Rows, zeros: Float[Array, " m"]) -> Terms:
        terms, structure = jax.tree.flatten(terms_of(rows))
        sums = jax.vmap(Runs(labels).sums)(jnp.stack(terms))
        return jax.tree.unflatten(structure, list(sums[:, : len(zeros)]))

    return by_platform(run_sums, at_once)
