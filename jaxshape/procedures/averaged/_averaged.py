"""The default procedure for curves and their sums."""

from typing import Any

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
from jaxshape.shapes._univariate import sorted_design
from jaxshape.shapes.additive._additive import as_terms
from jaxshape.shapes.protocols._shape import Shape, Solution


@procedure
class Averaged(Procedure):
    key: Any
    known: Numbers | None = None  # the entries of L that are given, with NaN for the others

    def __call__(self, sample: Sample, shape: Shape) -> Fit:
        if self.known is not None:
            return super().__call__(sample, shape)
        return with_padded_columns(super().__call__, sample, shape, self.key)

    def arranged(self, rows: Standard) -> Standard:
        return rows.by_rank()

    @property
    def projects_sorted_rows(self) -> bool:
        return True

    def fit(self, rows: Standard, shape: Shape) -> Fit:
        data, key = rows.for_shape(), read_key(self.key)
        known, bad_L = (
            (None, Status.OK) if self.known is None else standard_known(rows, shape, self.known)
        )
        terms = as_terms(shape, data, sorted_design(shape, rows.x))
        (curve, status), choice = averaged_fit(shape, terms, data, key, known)
        solution = Solution(restrain(curve, data, NEAR), status)
        return with_selection(shape, rows, alone(solution), choice, rows.are_too_few, bad_L)
