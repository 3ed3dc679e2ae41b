"""What a shape shows a selector: held-out loss as a function of L, and nothing of the cone."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxshape._base.scans import take
from jaxshape._base.sums import total
from jaxshape.project._merges import Kinks

T = TypeVar("T")

# A column of row numbers for each block of held-out rows. The number n marks an empty place.
Blocks = Int[Array, "size blocks"]


class Trial(NamedTuple):
    """Standardised data, with the weights that each fold trains on and is scored by."""

    design: PyTree  # from `Shape.prepare`
    x: Float[Array, "n *d"]
    y: Float[Array, " n"]
    train: Float[Array, "folds n"]
    test: Float[Array, "folds n"]
    train_rows: int  # no fold trains on more
    test_rows: int  # no more rows are ever scored
    exponent: Int[Array, "*L"]  # L in the user's units is L here, times two to this power


class Pieces(NamedTuple):
    """A piecewise quadratic in L, up to a constant: `slope L + curvature L**2` above all kinks."""

    slope: Float[Array, ""]
    curvature: Float[Array, ""]
    kinks: Kinks  # by falling L


class Landscape(NamedTuple):
    """Held-out loss, weighted and summed over rows and folds, along one scalar L."""

    directions: tuple[int, ...]
    unit: Float[Array, ""]  # a typical size for L
    exponent: Int[Array, ""]  # as in `Trial`
    weights: Float[Array, " n"]  # with which each row is scored
    test_rows: int  # as in `Trial`
    # From (Ls, direction, blocks): each L's loss in each block (None: one of all), and a status.
    totals: Callable[[Array, Array, Blocks | None], tuple[Float[Array, "J blocks"], Array]]
    # From a direction: the loss at every real L at once, where the shape knows it.
    pieces: Callable[[Array], Pieces] | None = None
    positive: bool = False  # whether L must be above zero


class Choice(NamedTuple):
    """A selector's answer. Only `candidates` is in the user's units."""

    L: Float[Array, "*L"]
    direction: Int[Array, "*direction"]
    loss: Float[Array, ""]  # the weighted mean over held-out rows
    candidates: Float[Array, "*L J"]
    scores: Float[Array, "*L J"]
    status: Int[Array, ""]


def in_blocks(rows: T, weights: Float[Array, " n"], blocks: Blocks | None) -> tuple[T, Array]:
    """Arrays of rows, and their weights, laid out with a column for each block."""
    if blocks is None:
        return jax.tree.map(lambda a: a[:, None], (rows, weights))
    return take(rows, blocks), jnp.where(blocks < len(weights), take(weights, blocks), 0)


def block_sums(terms: Float[Array, "size blocks"]) -> Float[Array, " blocks"]:
    """The sum of each column."""
    return total(terms)[None] if terms.shape[1] == 1 else terms.sum(axis=0)


def over_folds(function: Callable[..., T], *arguments: Any) -> T:
    """`vmap` over the leading axis, which compiles faster without the loop for just one."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], arguments)))


def over_directions(function: Callable[[Array], T], directions: tuple[int, ...]) -> T:
    """Stack the function's results for each direction, compiling it once."""
    if len(directions) > 1:
        return jax.lax.map(function, jnp.array(directions, jnp.int32))
    return jax.tree.map(lambda a: a[None], function(jnp.int32(directions[0])))
