"""A shape that splits the rows and chooses L by itself, as `Auto` does."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxshape.inputs._keys import read_key
from jaxshape.procedures._assembly import alone, with_selection
from jaxshape.procedures._procedure import Procedure, procedure
from jaxshape.procedures._standard import Standard
from jaxshape.results._fit import Fit
from jaxshape.shapes.protocols._self_tuning import SelfTuning
from jaxshape.shapes.protocols._shape import Shape


@procedure
class SelfTuned(Procedure):
    key: Any

    def has_derivative(self, shape: Shape, columns: int) -> bool:
        """That is for the shape to say, as the choices are its own."""
        return True

    def arranged(self, rows: Standard) -> Standard:
        return rows.at_random(read_key(self.key))

    def fit(self, rows: Standard, shape: Shape) -> Fit:
        assert isinstance(shape, SelfTuning)
        solution, choice = jax.tree.map(
            jnp.asarray, shape.tune(rows.for_shape(), read_key(self.key))
        )
        return with_selection(shape, rows, alone(solution), choice, rows.are_too_few)
