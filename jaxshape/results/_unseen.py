"""A warning for new points that hold a level, or a missing value, which the fit has not seen."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxshape._io.checks import describe_fault
from jaxshape._io.warning import warn
from jaxshape.results._record import FitRecord
from jaxshape.shapes._by import By
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes._paired import partners
from jaxshape.shapes._with_missing import WithMissing
from jaxshape.shapes.additive._additive import Additive, terms_of
from jaxshape.shapes.additive._components import each_component
from jaxshape.shapes.additive._terms import Groups

_NEW = "not among the fitted levels"


def warn_of_unseen(fit: FitRecord, points: np.ndarray) -> None:
    """For concrete points of shape (m, d). In a batch, a level is seen if any member has it."""
    faults = []
    for column, shape, curve in _factors_and_gaps(fit):
        x, label = points[:, column], fit._columns.label(column)
        if isinstance(shape, WithMissing):
            if np.isnan(x).any() and not curve.seen.any():
                faults.append(describe_fault(label, np.isnan(x), "missing, as none was in the fit"))
            shape, curve = shape.shape, curve.own
        if isinstance(shape, Categorical):
            unit = (
                np.reshape(a, (*fit.status.shape, -1, 1, 1))[..., column, :, :] for a in fit._x_unit
            )
            levels = next(unit) + np.ldexp(curve.x.astype(np.float64), next(unit))
            # XLA takes subnormal numbers for zero.
            x = np.where(np.abs(x) < np.finfo(curve.x.dtype).tiny, 0, x)
            with np.errstate(over="ignore"):
                seen = np.isin(x.astype(curve.x.dtype), levels.astype(curve.x.dtype))
            seen |= np.isnan(x) | ((shape.levels == 2) & (levels.min() < x) & (x < levels.max()))
            if not seen.all():
                faults.append(describe_fault(label, ~seen, _NEW))
    if faults:
        warn(f"{'; '.join(faults)}. Each gets an effect of zero.")
    terms = terms_of(fit.shape, 1)
    for j, column in partners(terms).items():
        if isinstance(term := terms[j], By):
            is_new = ~np.isin(points[:, column], range(term.count)) & ~np.isnan(points[:, column])
            if is_new.any():
                fault = describe_fault(fit._columns.label(column), is_new, _NEW)
                warn(f"{fault}. Each gets the curve that the groups share.")


def _factors_and_gaps(fit: FitRecord) -> Iterator[tuple[int, Any, Any]]:
    """Each such column, its shape, and its curves on the host."""
    if isinstance(fit.shape, Categorical | WithMissing):
        yield 0, fit.shape, jax.device_get(fit._curves)
    if not isinstance(fit.shape, Additive):
        return
    groups = Groups.of(each_component(fit.shape.components, len(fit._columns.names)))
    for shape, columns, curves in zip(
        groups.shapes, groups.columns, fit._curves.curves, strict=True
    ):
        if isinstance(shape, Categorical | WithMissing):
            curves, axis = jax.device_get(curves), fit.status.ndim + 1
            for slot, column in enumerate(columns):
                yield column, shape, jax.tree.map(lambda a, s=slot, k=axis: a.take(s, k), curves)
