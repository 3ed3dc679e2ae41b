"""Shapes that ask more of their data than `Shape.prepare` sees: its response, or its size."""

import abc

from jaxtyping import Array, PyTree

from jaxshape._compile.padding import padded_size
from jaxshape.shapes.protocols._shape import Rows, Shape


class Adaptive(Shape):
    """A shape whose design depends on more than x, as the directions of `MultiIndex` do.

    >>> isinstance(js.MultiIndex(), js.extend.Adaptive)
    True
    """

    @abc.abstractmethod
    def design(self, rows: Rows) -> PyTree:
        """The design for all the rows. It takes the place of `prepare`."""

    def retrain(self, design: PyTree, y: Array, train: Array, used: Array) -> PyTree:
        """The design from the weights `train` alone, for `refit=False`. By default, the same one.

        A shape that learns from y should also call this for each fold when it scores L, or
        held-out rows will have informed their own predictions.
        """
        return design


class SizeLimited(Shape):
    """A shape whose cost grows so fast with the rows that their number matters.

    >>> js.MultiConvex().padded_size(1000)
    1024
    """

    @abc.abstractmethod
    def check_size(self, rows: int, columns: int) -> None:
        """Raise `ValueError` if data of this size are too large."""

    def is_slow(self, rows: int) -> bool:
        """Whether an eager fit of so many rows shows a progress bar, and takes any accelerator."""
        return False

    def padded_size(self, rows: int) -> int:
        """The size to which an eager call is padded. By default, a power of two or near one."""
        return padded_size(rows, tight=True)


def design_of(shape: Shape, rows: Rows) -> PyTree:
    if isinstance(shape, Adaptive):
        return shape.design(rows)
    return shape.prepare(rows.x, rows.weights > 0)
