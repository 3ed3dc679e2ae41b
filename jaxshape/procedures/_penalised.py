"""A lone spline or factor, whose roughness penalty is chosen by marginal likelihood."""

import dataclasses
from typing import Any

from jaxshape._compile.dispatch import looped_on_cpu
from jaxshape._compile.staging import in_stages, minor_stage
from jaxshape.inputs._data import Sample
from jaxshape.procedures._assembly import (
    alone,
    with_selection,
)
from jaxshape.procedures._procedure import STATIC, Procedure, procedure
from jaxshape.procedures._safeguards import (
    loosened,
)
from jaxshape.procedures._standard import Standard
from jaxshape.results._fit import Fit
from jaxshape.selection._splits import Holdout
from jaxshape.shapes.protocols._designs import design_of
from jaxshape.shapes.protocols._shape import Shape
from jaxshape.shapes.protocols._term import smooth, smoother_of


@procedure
class Penalised(Procedure):
    slack: float = dataclasses.field(default=0, metadata=STATIC)  # as in `loosened`

    holds_out = False

    def __call__(self, sample: Sample, shape: Shape) -> Fit:
        return _run(self, sample, shape)


def _tune_and_solve(how: Penalised, sample: Sample, shape: Shape) -> Fit:
    rows, design = _prepare(sample, shape)
    smoother = smoother_of(shape, design, rows.x, rows.weights, None)
    solution, _, choice = shape.tuned(smoother, rows.y)  # type: ignore[attr-defined]
    if how.slack:
        choice = choice._replace(L=loosened(shape, 1, choice.L, how.slack))
        solution = smooth(shape, smoother, None, rows.y, choice.L, choice.direction)[0]
    return with_selection(shape, rows, alone(solution), choice, rows.count < Holdout().least_rows)


@minor_stage
def _prepare(sample: Sample, shape: Shape) -> tuple[Standard, Any]:
    rows = Standard.of(sample, shape)
    return rows, design_of(shape, rows.for_shape())


_run = in_stages(_tune_and_solve, looped_on_cpu)
