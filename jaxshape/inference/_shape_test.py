"""`shape_test`: whether the rows contradict a stated direction, curvature, bound or line."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxshape._compile.dispatch import looped_on_cpu
from jaxshape._compile.placement import on_host_if_small
from jaxshape._compile.staging import in_stages, stage
from jaxshape._compile.tracing import is_traced
from jaxshape._io.display import as_text
from jaxshape._io.status import failed, report
from jaxshape.inference._model import Model
from jaxshape.inference._modelled import Posed, modelled
from jaxshape.inference._plan import Plan
from jaxshape.inference._scan import scan
from jaxshape.inputs._call import Call
from jaxshape.inputs._keys import as_threefry, read_key
from jaxshape.inputs._request import Options
from jaxshape.inputs._table_shapes import read_problem
from jaxshape.losses._loss import Loss
from jaxshape.losses._squared import Squared
from jaxshape.procedures._standard import Standard
from jaxshape.results._summary import describe_status
from jaxshape.shapes._by import By
from jaxshape.shapes._linear import Linear
from jaxshape.shapes.additive._additive import terms_of
from jaxshape.shapes.constrained._shape import Constrained
from jaxshape.shapes.protocols._shape import Shape

_DRAWS = 2000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ShapeTest:
    """What `shape_test` returns, or a batch of those.

    Attributes:
        p_value: Small if the rows contradict the shape. It is never below 1 / 2,001.
        statistic: The strongest contradiction, in standard errors.
        column: The position of the column in which that lies.
        between: The first and the last x of the rows that give it. Dates are seconds since 1970.
        status: A `Status` code.

    >>> x = np.linspace(0, 1, 100)
    >>> y = np.abs(x - 0.3) + np.random.default_rng(0).normal(0, 0.02, 100)
    >>> bool(js.shape_test(x, y, "increasing").between[0] < 0.3)
    True
    """

    p_value: Float[Array, "*batch"]
    statistic: Float[Array, "*batch"]
    column: Int[Array, "*batch"]
    between: Float[Array, "*batch 2"]
    status: Int[Array, "*batch"]

    def __repr__(self) -> str:
        if is_traced(self) or np.shape(self.status) or not hasattr(self.status, "dtype"):
            return as_text("Tests of a shape", [("p-value", repr(self.p_value))])
        place = "from {:.6g} to {:.6g}".format(*np.asarray(self.between))
        lines = [
            ("p-value", f"{float(self.p_value):.2g}"),
            ("strongest", f"{float(self.statistic):.1f} standard errors against it"),
            ("where", f"{place}, in column {int(self.column)}"),
            ("status", describe_status(np.asarray(self.status), self.p_value.dtype)),
        ]
        return as_text("Test of a shape", lines)


@on_host_if_small
def shape_test(
    x: Any,
    y: Any,
    shape: Shape | str,
    *,
    loss: Loss = Squared(),
    weights: Any = None,
    clusters: Any = None,
    key: Any = None,
    missing: str = "raise",
) -> ShapeTest:
    """Test whether the rows contradict a shape.

    It compares the means of y in neighbouring windows of x, at every place and of many widths. The
    true curve need not be smooth. A large p-value does not show that the shape holds.

    Args:
        shape: A `Constrained`, or one of its words; `Linear()`; or an `Additive` that holds some of
            those, which are tested together. Its other terms are only allowed for.

    The other arguments are as in `infer`.

    >>> x = np.linspace(0, 1, 100)
    >>> y = np.abs(x - 0.3) + np.random.default_rng(0).normal(0, 0.02, 100)
    >>> [bool(js.shape_test(x, y, word).p_value < 0.01) for word in ("increasing", "convex")]
    [True, False]
    """
    named = Constrained(shape) if isinstance(shape, str) else shape
    data, named = read_problem(
        x, y, weights, named, missing, default=True, loss=loss, clusters=clusters
    )
    terms = terms_of(named, data.x.shape[1])
    for term in terms:
        if isinstance(term, By) and isinstance(term.shape, Constrained | Linear):
            raise ValueError(
                f"The shape of {term!r} cannot be tested. Test each group's rows apart. To allow "
                f"for the groups while another term is tested, use js.By({term.factor!r})."
            )
    if not any(isinstance(term, Constrained | Linear) for term in terms):
        raise ValueError(
            f"{named!r} allows nearly any curve, so there is nothing to test. Use a shape such as "
            "js.Constrained('increasing'), js.Constrained('convex') or js.Linear()."
        )
    result = _run(
        Posed.of(Call(data, named, loss, missing, Options(key=key)), _DRAWS, bends_lines=True)
    )
    report(result.status)
    return result


def _tested(posed: Posed) -> ShapeTest:
    return _scanned(posed.plan, *modelled(posed), posed.key)


_run = in_stages(_tested, looped_on_cpu)


@stage
@jax.default_matmul_precision("highest")
def _scanned(plan: Plan, rows: Standard, model: Model, key: Any) -> ShapeTest:
    x = rows.x.reshape(len(rows.y), -1).T
    found = scan(plan, model, x, plan.bounds(rows.y_unit), as_threefry(read_key(key)))
    unit = jax.tree.map(lambda a: a.ravel()[found.column], rows.x_unit)
    p_value, statistic, between = (
        jnp.where(failed(rows.status), jnp.nan, a)
        for a in (found.p_value, found.statistic, unit.restore(found.between))
    )
    return ShapeTest(p_value, statistic, found.column, between, rows.status)
