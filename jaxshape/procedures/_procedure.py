"""The interface of a procedure: one way to go from rows and a shape to a fit."""

import abc
import dataclasses
from typing import TypeVar, dataclass_transform

import jax

from jaxshape._base.derivatives import refusing_derivatives
from jaxshape._compile.dispatch import looped_on_cpu
from jaxshape._compile.staging import in_stages
from jaxshape.inputs._data import Sample
from jaxshape.procedures._goodness import with_goodness
from jaxshape.procedures._standard import Standard, standardised
from jaxshape.results._fit import Fit
from jaxshape.shapes.protocols._shape import Shape

T = TypeVar("T")

# The metadata of a field that is no array. Each value of it is compiled apart.
STATIC = {"static": True}


class Procedure(abc.ABC):
    """A pytree whose fields are its settings. Calling it is pure, and leaves a bad status alone."""

    def __call__(self, sample: Sample, shape: Shape) -> Fit:
        if not self.has_derivative(shape, sample.width):
            sample = _without_derivative(sample)
        return _run(_without_derivative(self), sample, shape)

    def has_derivative(self, shape: Shape, columns: int) -> bool:
        """Whether the derivative of its fit in the data is right. Otherwise that is refused."""
        return False

    def arranged(self, rows: Standard) -> Standard:
        """The rows as `fit` takes them. If it deals them at random, their order must be its own."""
        return rows

    @abc.abstractmethod
    def fit(self, rows: Standard, shape: Shape) -> Fit:
        """The fit, in the user's units. This is traced, and may call stages."""

    @property
    def scores_are_losses(self) -> bool:
        """Whether its selection's scores are mean losses, and not differences of those."""
        return True

    @property
    def projects_sorted_rows(self) -> bool:
        """Whether it sorts the rows of a lone curve, and ends by solving on all of them."""
        return False


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field,))
def procedure(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


_without_derivative = refusing_derivatives(
    TypeError,
    "This fit chooses L, and the choice moves with the data in a way that is not differentiated. "
    "To differentiate it in x, y, weights or L, give all of L, as in js.fit(x, y, L=1.0). "
    "Or put jax.lax.stop_gradient around those. Any fit can be differentiated in its new points.",
)


def fitted_by(how: Procedure, sample: Sample, shape: Shape) -> Fit:
    rows = how.arranged(standardised(sample, shape))
    return with_goodness(
        how.fit(rows, shape), rows, sample.mass, projected=how.projects_sorted_rows
    )


_run = in_stages(fitted_by, looped_on_cpu)
