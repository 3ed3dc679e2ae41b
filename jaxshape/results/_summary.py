"""A fit in a few words."""

from collections.abc import Callable

import jax
import numpy as np

from jaxshape._compile.tracing import is_traced
from jaxshape._io.status import Status, failed, message_in
from jaxshape.inputs._columns import Columns
from jaxshape.losses._loss import Likelihood
from jaxshape.losses._squared import Squared
from jaxshape.results._record import FitRecord
from jaxshape.results._term_lines import term_lines
from jaxshape.results._words import SCALES, entry_titles, unit_of
from jaxshape.shapes._log_lipschitz import LogLipschitz
from jaxshape.shapes.additive._additive import Additive
from jaxshape.shapes.protocols._shape import Shape
from jaxshape.shapes.protocols._vector_L import entries_of

# So many of a batch's responses are named.
_NAMED = 5


def title_of(shape: Shape) -> str:
    """A long list of components is left out, as each has a line of its own."""
    text = repr(shape)
    return (
        f"Fit of {type(shape).__name__}(...)"
        if len(text) > 100 and isinstance(shape, Additive)
        else f"Fit of {text}"
    )


def summary_lines(fit: FitRecord) -> list[tuple[str, str]]:
    """Labels and their texts. Under a trace, or with placeholders for leaves, just the leaves."""
    leaves = jax.tree.leaves(fit)
    concrete = all(isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in leaves)
    if not leaves or not concrete or is_traced(leaves):
        return [("L", repr(fit.L)), ("status", repr(fit.status))]
    status = np.asarray(fit.status)
    lines, show = heading_lines(fit), _shower(fit)
    whole = not status.ndim and not failed(status)
    lines += term_lines(fit) if whole else []
    lines += _L_lines(fit, show)
    lines += goodness_lines(fit)
    if fit.selection is not None:
        lines.append((fit._loss.name, f"{show(fit.selection.loss, '.4g')} on new rows, estimated"))
    if whole and hasattr(fit._curves, "summary_lines"):
        lines += jax.tree.map(lambda a: np.asarray(a)[0], fit._curves).summary_lines()
    return [*lines, ("status", describe_status(status, fit._y_unit.origin.dtype))]


def _shower(fit: FitRecord) -> Callable[..., str]:
    return _range if fit.status.ndim else _values


def heading_lines(fit: FitRecord) -> list[tuple[str, str]]:
    """What a concrete fit was given."""
    lines, show = [("batch", str(fit.status.shape))] * bool(fit.status.ndim), _shower(fit)
    lines += _named_columns(
        fit._columns if fit.status.ndim else fit._columns._replace(responses=None)
    )
    if fit._strength is not None:
        F, count = show(fit._strength.F, ".4g"), show(fit._strength.functions, "d")
        lines.append(("first stage", f"F = {F}, on {count} function{'s' * (count != '1')} of them"))
    return [*lines, ("rows", show(fit._rows, "d")), *_loss_lines(fit, show)]


def _loss_lines(fit: FitRecord, show: Callable[..., str]) -> list[tuple[str, str]]:
    loss = fit.loss
    if type(loss) is Squared:
        return []
    values = {name: getattr(loss, name) for name in loss._arrays}
    given = ", ".join(f"{k}={show(v, '.4g')}" for k, v in values.items() if v is not None)
    text = f"{type(loss).__name__}({given})" if values else repr(loss)
    scale = SCALES.get(type(loss))
    return [("loss", text + f", so the shape is that of the {scale}" * bool(scale))]


def _L_lines(fit: FitRecord, show: Callable[..., str]) -> list[tuple[str, str]]:
    """Each entry that has an effect, in the units of the line that describes its term."""
    if hasattr(fit._curves, "mixture"):
        return []
    entries = entries_of(fit.shape, len(fit._columns.names))
    Ls, texts = np.asarray(fit.L, np.float64).reshape(-1, len(entries)), []
    for entry, title, L in zip(entries, entry_titles(fit), Ls.T, strict=True):
        order = 1 if isinstance(fit.shape, LogLipschitz) else entry.order
        scale, unit = unit_of(fit, entry.column, order) if order else (1, "")
        if entry.role != "none":
            texts.append(f"{title} " * (len(entries) > 1) + show(L * scale, ".4g") + unit)
    is_given = fit.selection is None and fit._strength is None
    return [("L", "; ".join(texts) + " (given)" * is_given)] if texts else []


def goodness_lines(fit: FitRecord) -> list[tuple[str, str]]:
    if fit._goodness is None:
        return []
    show = _shower(fit)
    explained, noise = (np.asarray(a, np.float64) for a in fit._goodness[:2])
    basis = ", with no allowance for the fitting"
    if fit._freedom is not None:
        spare = np.asarray(fit._rows) - 1 - np.sum(np.asarray(fit._freedom, np.float64), axis=-1)
        basis = f" on {show(spare.round(1), '.10g')} degrees of freedom"
    lines = [("residual SD", noise, show(noise, ".4g") + basis)]
    if isinstance(fit.loss, Likelihood):
        lines = [("dispersion", noise, show(noise**2, ".3g") + basis)]
    lines.append(("deviance", explained, f"{show(explained.round(3), '.1%')} explained"))
    return [(label, text) for label, values, text in lines if not np.isnan(values).all()]


def _named_columns(columns: Columns) -> list[tuple[str, str]]:
    named = [("x", ", ".join(filter(None, columns.of_x().names))), ("y", _responses(columns))]
    if columns.outcomes is not None:
        named.append(("event", "{1!r}, against {0!r}".format(*columns.outcomes)))
    return [(label, text) for label, text in (*named, *columns.sources) if text]


def _responses(columns: Columns) -> str:
    first, left = (columns.responses or ())[:_NAMED], len(columns.responses or ()) - _NAMED
    return columns.response or ", ".join(first) + f" and {left:,} more" * (left > 0)


def describe_status(status: np.ndarray, dtype: np.dtype) -> str:
    if status.ndim:
        codes, counts = np.unique(status, return_counts=True)
        return ", ".join(
            f"{n} {Status(int(code)).name}" for code, n in zip(codes, counts, strict=True)
        )
    code = Status(int(status))
    return "OK" if code is Status.OK else f"{code.name}: {message_in(code, dtype)}"


def _values(values: jax.Array, style: str) -> str:
    return ", ".join(_number(value, style) for value in np.ravel(values))


def _range(values: jax.Array, style: str) -> str:
    known = np.asarray(values)[~np.isnan(np.asarray(values))]
    if known.size == 0:
        return "nan"
    low, high = (_number(end, style) for end in (known.min(), known.max()))
    return low if low == high else f"{low} to {high}"


def _number(value: float, style: str) -> str:
    return format(int(value) if style == "d" else float(value) + 0.0, style)
