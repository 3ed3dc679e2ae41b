"""Small eager tables are padded with idle columns, so that one program serves many widths."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxshape._compile.compiler_options import FEW_ROWS
from jaxshape._compile.staging import can_be_staged
from jaxshape.inputs._data import Sample
from jaxshape.results._fit import Fit
from jaxshape.results._record import Selection
from jaxshape.shapes.additive._additive import Additive
from jaxshape.shapes.protocols._shape import Shape

_STEP = 8


def with_padded_columns(
    fit: Callable[[Sample, Shape], Fit], sample: Sample, shape: Shape, key: Any
) -> Fit:
    """`fit(sample, shape)`, which will use this key. A sum of like terms is padded first."""
    alike = isinstance(shape, Additive) and not isinstance(shape.components, Sequence)
    if not alike or len(sample.y.rounded) > FEW_ROWS or not can_be_staged(sample, key):
        return fit(sample, shape)
    columns = sample.x.rounded.shape[1]
    x = jax.tree.map(lambda a: np.pad(a, [(0, 0), (0, -columns % _STEP)]), sample.x)
    padded = fit(sample._replace(x=x, columns=np.array(columns, np.int32)), shape)
    return _trimmed(padded, columns)


@functools.partial(jax.jit, static_argnums=1)
def _trimmed(padded: Fit, columns: int) -> Fit:
    def real(arrays: Any, axis: int) -> Any:
        return jax.tree.map(lambda a: lax.slice_in_dim(a, 0, columns, axis=axis % a.ndim), arrays)

    selection, curves = padded.selection, padded._curves
    assert selection is not None
    return dataclasses.replace(
        padded,
        L=real(padded.L, -1),
        direction=real(padded.direction, -1),
        selection=Selection(selection.loss, *real((selection.candidates, selection.scores), -2)),
        _curves=curves._replace(means=real(curves.means, 1), curves=real(curves.curves, 1)),
        _goodness=jax.tree.map(lambda a: real(a, 0) if a.ndim else a, padded._goodness),
        _x_unit=real(padded._x_unit, 0),
    )
