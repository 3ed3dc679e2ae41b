"""Shapes with an L and a direction for each column or term, and how such an L is searched."""

import abc
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxshape._base.scans import indices
from jaxshape._io.status import Status, worst
from jaxshape.shapes.protocols._along_L import fit_best_direction, landscape_of, typical_L_by_column
from jaxshape.shapes.protocols._landscape import Blocks, Choice, Landscape, Trial
from jaxshape.shapes.protocols._shape import Rows, Shape, Solution
from jaxshape.shapes.protocols._typical_L import vanishing_if_constant

# The plain search starts at this many typical sizes of L: loose enough that an entry yet to be
# searched does little harm in either direction.
_START = 4
_MOST_PASSES = 3
# A search of one entry that changes the held-out loss by less than this share has settled it.
_SETTLED = 5e-3
_UNNAMED = ("1", "-1")


class Entry(NamedTuple):
    """One entry of a vector L.

    Attributes:
        order: That of the derivative which it bounds, as in `Shape.order`. With None, its column
            is not rescaled, and if no entry has an order, neither is y.
        directions: As in `Shape.directions`.
        column: The column of x that it belongs to. If some entry has None, all the columns are
            scaled alike.
        direction_names: What a summary calls +1 and -1.
        role: `"bound"` on a derivative, or as `Penalised.role_of_L`.

    >>> js.Additive(js.Convex("concave")).entries(2)[1][:4]
    (2, (-1,), 1, ('convex', 'concave'))
    """

    order: int | None
    directions: tuple[int, ...] = (1,)
    column: int | None = None
    direction_names: tuple[str, str] = _UNNAMED
    role: str = "bound"


class Descent(abc.ABC):
    """The steps of a search of a vector L, one entry at a time, with no grid over them all.

    A round visits some entries. At each, the selector chooses on a `line`, and the descent may
    `accept` that. Then comes a `review`. The `choice` that the methods receive holds the latest L
    and direction of every entry, the latest loss, and the worst status of this round.

    Attributes:
        start: The first state (any pytree of arrays), L and direction.

    >>> sorted(js.extend.Descent.__abstractmethods__)
    ['line', 'review', 'visits']
    """

    start: tuple[PyTree, Float[Array, " d"], Int[Array, " d"]]

    @abc.abstractmethod
    def visits(self, state: PyTree) -> Sequence[tuple[Int[Array, " entries"], Array | int]]:
        """The next round, as groups: an array of entries, and how many of those to visit.

        One compiled loop serves each group.
        """

    @abc.abstractmethod
    def line(self, state: PyTree, choice: Choice, group: int, entry: Array) -> Partial:
        """A `jax.tree_util.Partial` of no further arguments that gives the entry's `Landscape`."""

    def accept(self, state: PyTree, choice: Choice, group: int, entry: Array) -> PyTree:
        """The state, once this entry has been chosen. By default it is unchanged."""
        return state

    @abc.abstractmethod
    def review(self, state: PyTree, choice: Choice) -> tuple[PyTree, Bool[Array, ""]]:
        """The state after a round, and whether to stop. That must come after a bounded number."""

    def conclude(self, state: PyTree, choice: Choice) -> Choice:
        """The result of the search. By default it is the last `choice`."""
        return choice


class VectorL(Shape):
    """A shape whose `solve` takes vectors for L and the direction. Only `entries` is required.

    >>> isinstance(js.Additive(), js.extend.VectorL)
    True
    """

    @abc.abstractmethod
    def entries(self, columns: int) -> Sequence[Entry]:
        """An `Entry` for each element of L. Raise `ValueError` if x cannot have so many columns."""

    def descent(self, trial: Trial) -> Descent:
        """How to search L. By default each entry goes over its range with the others held still."""
        return _EntryByEntry(self, trial)

    def fit_known(self, design: PyTree, rows: Rows, Ls: Array) -> tuple[Solution, Array]:
        """The solutions at each row of `Ls`, stacked, and their directions.

        By default every combination of directions is tried, and the least training loss wins.
        """
        return fit_best_direction(self, design, rows, Ls, every_direction(self, rows.x))


def entries_of(shape: Shape, columns: int) -> Sequence[Entry]:
    """The entries of any shape's L. A scalar L is one entry, for all the columns."""
    if isinstance(shape, VectorL):
        return shape.entries(columns)
    names = getattr(shape, "direction_names", _UNNAMED)
    return [Entry(shape.order, shape.directions, None, names, getattr(shape, "role_of_L", "bound"))]


def L_shape(shape: Shape, columns: int) -> tuple[int, ...]:
    return (len(shape.entries(columns)),) if isinstance(shape, VectorL) else ()


def every_direction(shape: VectorL, x: Float[Array, "n *d"]) -> list[tuple[int, ...]]:
    return list(itertools.product(*(entry.directions for entry in shape.entries(x[0].size))))


def fit_known(shape: Shape, design: PyTree, rows: Rows, Ls: Array) -> tuple[Solution, Array]:
    if isinstance(shape, VectorL):
        return shape.fit_known(design, rows, Ls)
    return fit_best_direction(shape, design, rows, Ls, shape.directions)


class _Progress(NamedTuple):
    visits: Int[Array, ""]
    settled: Int[Array, ""]  # how many entries in a row are at their best, given the others
    loss: Float[Array, ""]
    status: Int[Array, ""]


class _EntryByEntry(Descent):
    """A round is one visit, so the search ends as soon as every entry is settled."""

    def __init__(self, shape: VectorL, trial: Trial) -> None:
        self._shape, self._trial = shape, trial
        self._entries = entries = shape.entries(trial.x[0].size)
        by_order = {k: typical_L_by_column(trial, k) for k in {e.order or 1 for e in entries}}
        columns = (slice(None) if e.column is None else e.column for e in entries)
        units = [by_order[e.order or 1][j].min() for e, j in zip(entries, columns, strict=True)]
        self._units = vanishing_if_constant(jnp.stack(units), trial.y)
        zero = jnp.int32(0)
        progress = _Progress(zero, zero, jnp.zeros((), trial.y.dtype), jnp.int32(Status.OK))
        self.start = (
            progress,
            _START * self._units,
            _allowed(entries, jnp.ones(len(entries), jnp.int32)),
        )

    def visits(self, state: _Progress) -> list[tuple[Array, int]]:
        return [((state.visits % len(self._entries))[None], 1)]

    def line(self, state: _Progress, choice: Choice, group: int, entry: Array) -> Partial:
        where = entry, self._units[entry], choice.L, choice.direction
        return Partial(_along_entry, self._shape, self._trial, *where)

    def review(self, state: _Progress, choice: Choice) -> tuple[_Progress, Array]:
        moved = jnp.abs(choice.loss - state.loss) > _SETTLED * choice.loss
        visits, settled = state.visits + 1, jnp.where(moved, 1, state.settled + 1)
        finished = (settled >= len(choice.L)) | (visits >= _MOST_PASSES * len(choice.L))
        return _Progress(visits, settled, choice.loss, worst(state.status, choice.status)), finished

    def conclude(self, state: _Progress, choice: Choice) -> Choice:
        direction = _allowed(self._entries, choice.direction)
        return choice._replace(direction=direction, status=state.status)


def _allowed(entries: Sequence[Entry], directions: Int[Array, " d"]) -> Int[Array, " d"]:
    """The same directions, except where an entry has only one."""
    free = np.array([len(entry.directions) > 1 for entry in entries])
    return jnp.where(free, directions, np.array([e.directions[0] for e in entries], np.int32))


def _along_entry(
    shape: VectorL, trial: Trial, entry: Array, unit: Array, L: Array, directions: Array
) -> Landscape:
    whole, entries = landscape_of(shape, trial), shape.entries(trial.x[0].size)
    own = indices(len(L)) == entry

    def totals(Ls: Array, direction: Array, blocks: Blocks | None) -> tuple[Array, Array]:
        signs = _allowed(entries, jnp.where(own, direction, directions))
        return whole.totals(jnp.where(own, Ls[:, None], L), signs, blocks)

    options = (1, -1) if any(len(e.directions) > 1 for e in entries) else (1,)
    exponent = whole.exponent[entry]
    return whole._replace(directions=options, unit=unit, exponent=exponent, totals=totals)
