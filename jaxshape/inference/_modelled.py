"""From rows that have been read to their linear model: all that `infer` and `shape_test` share."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxshape._base.derivatives import refusing_derivatives
from jaxshape._compile.staging import stage
from jaxshape._compile.tracing import Numbers
from jaxshape._io.status import Status, flag, worst
from jaxshape.inference._model import Model
from jaxshape.inference._pilot import Pilot
from jaxshape.inference._plan import Plan
from jaxshape.inputs._call import Call
from jaxshape.inputs._data import Sample, eager_size
from jaxshape.inputs._instruments import Instruments
from jaxshape.inputs._keys import key_for_a_program
from jaxshape.procedures._standard import Standard, standardised
from jaxshape.shapes._monotone import Monotone

# With fewer, the variance between clusters is too uncertain for the level to hold.
LEAST_CLUSTERS = 8


class Posed(NamedTuple):
    plan: Plan
    sample: Sample
    clusters: Numbers | None
    key: Any
    instruments: Instruments | None

    @classmethod
    def of(cls, call: Call, draws: int, *, bends_lines: bool = False) -> Self:
        """It raises if the rows or the clusters are too few, or the model too large."""
        data, linked = call.under_its_loss()
        plan = Plan.of(data, linked, draws, bends_lines=bends_lines)
        plan.check_size(len(data.y))
        used, least, count = data.used(), plan.least_rows, data.cluster_count()
        if used is not None and used.sum() < least:
            raise ValueError(
                f"Inference for these terms takes at least {least} rows of positive weight, but x "
                f"has {used.sum()}. Add rows, or use fewer terms."
            )
        if count is not None and count < LEAST_CLUSTERS:
            raise ValueError(
                f"Inference takes at least {LEAST_CLUSTERS} clusters, but there are {count}. Make "
                "so few clusters a factor of x instead."
            )
        size = eager_size(Monotone(), data)
        key = key_for_a_program(call.options.key)
        sample = _without_derivative(data.sample(plan.is_lone, size))
        return cls(
            plan,
            sample,
            data.cluster_codes(size),
            key,
            _without_derivative(data.instruments_at(size)),
        )


_without_derivative = refusing_derivatives(
    TypeError,
    "Intervals and tests are not differentiated in the data. To differentiate a fit, give all of "
    "L to js.fit. Or put jax.lax.stop_gradient around the data.",
)


def modelled(posed: Posed) -> tuple[Standard, Model]:
    """The rows, with the status of all the work so far, and their model."""
    plan, shape = posed.plan, posed.plan.for_the_pilot
    rows = standardised(posed.sample, shape)
    if posed.instruments is None:
        pilot = Pilot.of(plan, rows, shape, posed.clusters)
    else:
        pilot = Pilot.with_instruments(plan, rows, shape, posed.clusters, posed.instruments)
    model = _model(plan, pilot)
    too_few = rows.count < plan.least_rows
    if model.variance.clustered is not None:
        too_few |= model.variance.clustered.count < LEAST_CLUSTERS
    overflows = flag(~jnp.isfinite(model.spread).all(), Status.OVERFLOW)
    status = worst(rows.status, pilot.status, flag(too_few, Status.TOO_FEW_ROWS), overflows)
    return rows._replace(status=status), model


@stage
@jax.default_matmul_precision("highest")
def _model(plan: Plan, pilot: Pilot) -> Model:
    return Model.of(plan, pilot)
