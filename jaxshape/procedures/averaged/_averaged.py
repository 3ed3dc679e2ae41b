"""The default procedure for curves and their sums."""

import dataclasses
from typing import Any

from jaxtyping import Array

from jaxshape._compile.dispatch import looped_on_cpu
from jaxshape._compile.staging import in_stages, minor_stage
from jaxshape._compile.tracing import Numbers
from jaxshape._io.status import Status
from jaxshape.inputs._data import Sample
from jaxshape.inputs._keys import read_key
from jaxshape.procedures._assembly import (
    alone,
    standard_known,
    with_selection,
)
from jaxshape.procedures._procedure import Procedure, procedure
from jaxshape.procedures._safeguards import (
    NEAR,
    restrain,
)
from jaxshape.procedures._standard import Standard
from jaxshape.procedures.averaged._column_padding import with_padded_columns
from jaxshape.procedures.averaged._projection import averaged_fit
from jaxshape.results._fit import Fit
from jaxshape.selection._splits import Holdout
from jaxshape.shapes.additive._additive import Additive
from jaxshape.shapes.additive._terms import Terms
from jaxshape.shapes.protocols._shape import Shape, Solution


@procedure
class Averaged(Procedure):
    key: Any
    known: Numbers | None = None  # the entries of L that are given, with NaN for the others

    def __call__(self, sample: Sample, shape: Shape) -> Fit:
        return with_padded_columns(_run, sample, shape, self.key, self.known)


def _average_and_solve(sample: Sample, shape: Shape, key: Any, known: Array | None) -> Fit:
    rows, terms = _prepare_terms(sample, shape)
    known, bad_L = (None, Status.OK) if known is None else standard_known(rows, shape, known)
    (curve, status), choice = averaged_fit(shape, terms, rows.for_shape(), read_key(key), known)
    solution = Solution(restrain(curve, rows.for_shape(), NEAR), status)
    return with_selection(
        shape, rows, alone(solution), choice, rows.count < Holdout().least_rows, bad_L
    )


@minor_stage
def _prepare_terms(sample: Sample, shape: Shape) -> tuple[Standard, Terms]:
    rows = Standard.of(sample, shape)
    table = dataclasses.replace(rows.for_shape(), x=rows.x.reshape(len(rows.y), -1))
    return rows, (shape if isinstance(shape, Additive) else Additive(shape)).design(table)


_run = in_stages(_average_and_solve, looped_on_cpu)
