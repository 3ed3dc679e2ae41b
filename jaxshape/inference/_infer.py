"""`infer`: a fit, with draws of the curves that the rows allow, and a test of each term."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxshape._compile.dispatch import looped_on_cpu
from jaxshape._compile.placement import on_host_if_small
from jaxshape._compile.staging import in_stages, stage
from jaxshape._compile.tracing import is_traced
from jaxshape._io.checks import check_count
from jaxshape._io.progress import progress_bar
from jaxshape._io.status import failed, report, worst
from jaxshape.api._fit import fit_call
from jaxshape.api._responses import in_chunks, report_each
from jaxshape.inference._draws import as_fits, draw_terms
from jaxshape.inference._evidence import autocorrelation
from jaxshape.inference._model import Model
from jaxshape.inference._modelled import Posed, modelled
from jaxshape.inference._plan import Plan
from jaxshape.inference._record import Findings, Observed
from jaxshape.inference._result import Inference
from jaxshape.inference._wald import Effects, p_values
from jaxshape.inputs._call import Call
from jaxshape.inputs._data import Sample
from jaxshape.inputs._keys import as_threefry, read_key
from jaxshape.inputs._request import Options
from jaxshape.losses._loss import Loss
from jaxshape.losses._squared import Squared
from jaxshape.procedures._standard import Standard
from jaxshape.results._batch import named
from jaxshape.results._fit import Fit
from jaxshape.selection._mean import Mean
from jaxshape.selection._selector import Selector
from jaxshape.shapes.protocols._shape import Shape

DRAWS, MOST_DRAWS = 1000, 100_000
# Past so many rows times coefficients, a call takes seconds, and shows how far it has got.
_LONG = 2**24


@on_host_if_small
def infer(
    x: Any,
    y: Any,
    shape: Shape | None = None,
    *,
    loss: Loss = Squared(),
    weights: Any = None,
    clusters: Any = None,
    instruments: Any = None,
    endogenous: str | int | None = None,
    L: Any = None,
    select: Selector = Mean(),
    split: Any = None,
    refit: bool = True,
    key: Any = None,
    missing: str = "raise",
    draws: int = DRAWS,
) -> Inference:
    """Fit as `js.fit` does, and say how sure the fit is.

    It is a pure function, so `jit`, `vmap` and `simulate` apply. It is not differentiated.

    Args:
        shape: Any shape of one column, `Additive` or `Auto`.
        clusters: A label for each row, or the name of a column of x. Rows with one label may depend
            on each other in any way. Those with different labels must be independent.
        draws: How many curves to draw, which is an even number. Intervals are quantiles over them.

    The other arguments are as in `fit`.

    Returns:
        An `Inference`. Concrete bad input raises; under a transformation the result is NaN.

    >>> x = np.linspace(0, 1, 100)
    >>> result = js.infer(x, x + np.random.default_rng(0).normal(0, 0.1, 100), js.Linear())
    >>> lower, upper = result.interval(lambda fit: fit.derivative(0.5))
    >>> bool(0.9 < lower < 1 < upper < 1.15), bool(result.p_values["x"] < 0.001)
    (True, True)
    """
    check_count("draws", draws, 100)
    if draws % 2 or draws > MOST_DRAWS:
        raise ValueError(f"draws must be even, and at most {MOST_DRAWS:,}, not {draws}.")
    options = Options(L, select, split, refit, key)
    call = Call.of(
        x,
        y,
        shape,
        options,
        loss=loss,
        weights=weights,
        clusters=clusters,
        missing=missing,
        instruments=instruments,
        endogenous=endogenous,
    )
    return infer_call(call, int(draws))


def infer_call(call: Call, draws: int) -> Inference:
    """`infer`, once its arguments have been read."""
    if call.responses is not None and not call.is_eager:
        return named(call.mapped(functools.partial(infer_call, draws=draws)), call.responses.names)
    posed = Posed.of(call, draws)
    is_long = len(call.data.y) * len(posed.plan.owners) > _LONG and call.is_eager
    with progress_bar(desc="fitting", total=2, leave=False, disable=not is_long) as bar:
        fit = fit_call(call)
        bar.update()
        bar.set_description("drawing")
        is_one = call.responses is None
        drawn, findings, observed = _run(posed, fit.status) if is_one else _each(call, posed, fit)
        jax.block_until_ready(drawn if is_long else None)
    # The fit has reported its own status.
    if not is_traced(findings.status):
        news = np.where(np.equal(findings.status, fit.status), 0, findings.status)
        report(news) if call.responses is None else report_each(news, call.responses)
    drawn = dataclasses.replace(drawn, _columns=call.data.columns)
    return Inference(fit, drawn, findings, observed)


def _each(call: Call, posed: Posed, fits: Fit) -> tuple[Fit, Findings, Observed]:
    assert call.responses is not None
    statuses, size = np.asarray(fits.status), len(posed.sample.y.rounded)

    def own(place: int) -> tuple[Sample, np.ndarray]:
        return call.of_response(place).under_its_loss()[0].without_x(size), statuses[place]

    return in_chunks(_of_response, posed, own, call.responses)


def _of_response(posed: Posed, own: tuple[Sample, Array]) -> tuple[Fit, Findings, Observed]:
    return _run(posed._replace(sample=own[0]._replace(x=posed.sample.x)), own[1])


def _inferred(posed: Posed, status: Array) -> tuple[Fit, Findings, Observed]:
    rows, model = modelled(posed)
    rows = rows._replace(status=worst(rows.status, status))
    return _drawn(posed.plan, rows, model, posed.key)


_run = in_stages(_inferred, looped_on_cpu)


@stage
@jax.default_matmul_precision("highest")
def _drawn(plan: Plan, rows: Standard, model: Model, key: Any) -> tuple[Fit, Findings, Observed]:
    key = jax.random.fold_in(as_threefry(read_key(key)), 1)
    constant, values, pairs = draw_terms(plan, rows, model, key)
    variance = model.variance
    correlations = lax.map(lambda grid: autocorrelation(model, grid), model.grids)[: len(values)]
    if plan.endogenous is not None:
        # The residuals follow that column by assumption.
        correlations = correlations.at[plan.endogenous].set(0)
    numbers = (
        p_values(plan, model),
        model.freedom,
        Effects.of(plan, model, values),
        variance.spare,
        None if variance.clustered is None else variance.clustered.count,
        correlations,
    )

    def voided(part: Array) -> Array:
        return jnp.where(failed(rows.status), jnp.nan, part) if part.dtype == values.dtype else part

    findings = Findings(rows.status, *jax.tree.map(voided, numbers))
    observed = Observed(rows.x, rows.y, rows.weights)
    return as_fits(plan, rows, model, constant, values, pairs), findings, observed
