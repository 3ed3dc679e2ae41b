"""What the procedures share: a known L in standard units, and a `Fit` in the user's."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxshape._base.floats import times_two_to
from jaxshape._compile.tracing import Numbers
from jaxshape._io.status import Status, failed, flag, worst
from jaxshape.losses._loss import rescaled
from jaxshape.losses._objective import Objective
from jaxshape.procedures._standard import Standard
from jaxshape.procedures._standard_loss import reported
from jaxshape.results._fit import Fit
from jaxshape.results._record import Selection
from jaxshape.shapes.additive._additive import Additive
from jaxshape.shapes.protocols._landscape import (
    Choice,
)
from jaxshape.shapes.protocols._shape import Shape, Solution
from jaxshape.shapes.protocols._vector_L import entries_of
from jaxshape.shapes.under_loss._curve import CurveUnderLoss, Optimum
from jaxshape.shapes.under_loss._sum import SumUnderLoss


def under_loss(shape: Shape, rows: Standard) -> Shape:
    """The shape whose `solve` minimises the loss of these rows."""
    if not isinstance(rows.loss, Objective):
        return shape
    return SumUnderLoss(shape) if isinstance(shape, Additive) else CurveUnderLoss(shape)


def standard_known(
    rows: Standard, shape: Shape, known: Numbers | None
) -> tuple[Array | None, Array]:
    """The entries of L that are not to be chosen, with NaN for the others; and a status."""
    idle = np.array([entry.role == "none" for entry in entries_of(shape, rows.x[0].size)])
    if known is None and idle.any():
        known = jnp.asarray(np.where(idle, 0, np.nan).reshape(rows.exponent.shape), rows.y.dtype)
    if known is None:
        return None, jnp.int32(Status.OK)
    known = times_two_to(jnp.asarray(known), -rows.exponent)
    return jnp.where(jnp.isinf(known), 0, known), flag(jnp.isinf(known).any(), Status.BAD_L)


def with_selection(
    shape: Shape,
    rows: Standard,
    solutions: Solution,
    choice: Choice,
    too_few: Array,
    *statuses: Any,
) -> Fit:
    """The fit and its selection, in the user's units."""
    loss, scores = (
        rescaled(rows.loss, a, rows.y_unit.exponent) for a in (choice.loss, choice.scores)
    )
    selection = Selection(loss, times_two_to(choice.candidates, rows.exponent[..., None]), scores)
    status = worst(
        choice.status,
        *statuses,
        flag(too_few, Status.TOO_FEW_ROWS),
        flag(~jnp.isfinite(choice.loss), Status.OVERFLOW),
    )
    L = times_two_to(choice.L, rows.exponent)
    return assemble(shape, rows, solutions, L, choice.direction, selection, status)


def alone(solution: Solution) -> Solution:
    """As the only member of a fit, which is the mean of its members."""
    return jax.tree.map(lambda a: jnp.asarray(a)[None], solution)


def assemble(
    shape: Shape,
    rows: Standard,
    members: Solution,
    L: Array,
    direction: Array,
    selection: Selection | None,
    status: Array,
) -> Fit:
    status = worst(rows.status, status, members.status)
    L, selection = jax.tree.map(lambda a: jnp.where(failed(status), jnp.nan, a), (L, selection))
    units = rows.x_unit, rows.y_unit
    curves, is_finite = members.curve, jnp.array(False)
    if isinstance(curves, Optimum):
        curves, is_finite = curves
    fit = Fit(L, direction, status, selection, rows.count, curves, *units, shape)
    return with_objective(fit, rows, is_finite.all()) if isinstance(rows.loss, Objective) else fit


def with_objective(fit: Fit, rows: Standard, is_finite: Array) -> Fit:
    """The fit, with the loss of these rows. Unless it is a finite optimum, it has their limits."""
    objective = rows.loss
    assert isinstance(objective, Objective)
    ends = jnp.where(is_finite, np.array([-np.inf, np.inf], rows.y.dtype), objective.limits)
    limits = rows.y_unit.restore(ends) if objective.is_limited else None
    loss = reported(objective, rows.y_unit.exponent)
    return dataclasses.replace(fit, loss=loss, _limits=limits)
