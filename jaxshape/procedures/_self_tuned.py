"""A shape that splits the rows and chooses L by itself, as `Auto` does."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxshape._compile.dispatch import looped_on_cpu
from jaxshape._compile.staging import in_stages
from jaxshape.inputs._data import Sample
from jaxshape.inputs._keys import read_key
from jaxshape.procedures._assembly import alone, with_selection
from jaxshape.procedures._procedure import Procedure, procedure
from jaxshape.procedures._standard import Standard
from jaxshape.results._fit import Fit
from jaxshape.selection._splits import Holdout
from jaxshape.shapes.protocols._self_tuning import SelfTuning
from jaxshape.shapes.protocols._shape import Shape


@procedure
class SelfTuned(Procedure):
    key: Any

    def __call__(self, sample: Sample, shape: Shape) -> Fit:
        return _run(self, sample, shape)


def _let_it_tune(how: SelfTuned, sample: Sample, shape: SelfTuning) -> Fit:
    rows = Standard.of(sample, shape)
    solution, choice = jax.tree.map(jnp.asarray, shape.tune(rows.for_shape(), read_key(how.key)))
    return with_selection(shape, rows, alone(solution), choice, rows.count < Holdout().least_rows)


_run = in_stages(_let_it_tune, looped_on_cpu)
