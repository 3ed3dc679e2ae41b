"""The terms of a sum, grouped by shape, so that one compiled loop serves a whole group."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxshape._base.mapping import map_first
from jaxshape._compile.scalar import at
from jaxshape._compile.staging import undivided
from jaxshape.shapes._paired import partners
from jaxshape.shapes.additive._as_given import AsGiven, Rescaled
from jaxshape.shapes.protocols._shape import Rows, Shape

T = TypeVar("T")

# A pytree for each group, whose arrays have a leading axis of that group's columns.
Grouped = tuple[PyTree, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Groups:
    """The distinct shapes, and the columns that have each."""

    shapes: tuple[Shape, ...] = dataclasses.field(metadata={"static": True})
    columns: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})
    # If a single group is padded, how many of its columns are real. Loops skip the others.
    real: Int[Array, ""] | None = None

    @classmethod
    def of(cls, components: Sequence[Shape], real: Array | None = None) -> Self:
        shapes = tuple(dict.fromkeys(components))
        columns = (tuple(j for j, c in enumerate(components) if c == shape) for shape in shapes)
        return cls(
            tuple(AsGiven(s) if s.order is None else s for s in shapes), tuple(columns), real
        )

    @property
    def count(self) -> Array | int:
        """The number of real columns."""
        return sum(map(len, self.columns)) if self.real is None else self.real

    @property
    def slots(self) -> np.ndarray:
        """Each column's place within its group."""
        places = np.concatenate([np.arange(len(own), dtype=np.int32) for own in self.columns])
        return places[np.argsort(np.concatenate(self.columns))]

    def split(self, arrays: PyTree) -> Grouped:
        """Group arrays that have a leading axis of all the columns."""
        if len(self.shapes) == 1:
            return (arrays,)
        return tuple(
            jax.tree.map(lambda a, own=own: a[np.array(own)], arrays) for own in self.columns
        )

    def join(self, grouped: Sequence[T]) -> T:
        """The inverse of `split`."""
        if len(self.shapes) == 1:
            return grouped[0]
        place = np.argsort(np.concatenate(self.columns))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts)[place], *grouped)

    def inputs(self, x: Float[Array, "m width"]) -> Grouped:
        """What each term reads of a matrix: its column, or its pair of them along a last axis."""
        shapes = {j: s for s, own in zip(self.shapes, self.columns, strict=True) for j in own}
        if not (others := partners([shapes[j] for j in sorted(shapes)])):
            return self.split(x.T)
        places = ([(j, others[j]) if j in others else j for j in own] for own in self.columns)
        return tuple(jnp.moveaxis(x[:, np.array(own)], 1, 0) for own in places)

    def in_turn(
        self, visit: Callable[[int, Array, Array, T], T], state: T, order: Sequence[int] = ()
    ) -> T:
        """Pass a state through `visit(group, slot, column, state)`, for each real column."""
        for group in order or range(len(self.columns)):
            own = self.columns[group]

            def step(slot: Array, state: T, group: int = group) -> T:
                return visit(
                    group, slot, at(jnp.array(self.columns[group], jnp.int32), slot), state
                )

            state = lax.fori_loop(
                np.int32(0), np.int32(len(own)) if self.real is None else self.real, step, state
            )
        return state

    def map(self, function: Callable[..., Any], *grouped: Grouped) -> Grouped:
        """Call `function(shape, *arguments)` for each column."""
        with undivided():
            return tuple(
                map_first(self.real, functools.partial(function, shape), *arguments)
                for shape, *arguments in zip(self.shapes, *grouped, strict=True)
            )


class Terms(NamedTuple):
    """Each term's covariate, and its shape's design: a column is sorted here and never again."""

    groups: Groups
    x: Grouped
    designs: Grouped

    @classmethod
    def of(cls, components: Sequence[Shape], rows: Rows) -> Self:
        def prepare(shape: Shape, column: Array) -> PyTree:
            if isinstance(shape, AsGiven):
                return Rescaled(shape.shape.prepare(column, rows.weights > 0), rows.y_exponent)
            return shape.prepare(column, rows.weights > 0)

        groups = Groups.of(components, rows.columns)
        columns = groups.split(rows.x.T[: len(components)])
        return cls(groups, columns, groups.map(prepare, groups.inputs(rows.x)))

    def with_shapes(self, stand_in: Callable[[Shape], Shape]) -> Self:
        """The same columns and designs, with a stand-in for each shape."""
        shapes = tuple(map(stand_in, self.groups.shapes))
        return self._replace(groups=dataclasses.replace(self.groups, shapes=shapes))
