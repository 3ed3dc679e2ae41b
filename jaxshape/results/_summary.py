"""A fit in a few words."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxshape._compile.tracing import is_traced
from jaxshape._io.status import Status, failed, message_in
from jaxshape.inputs._columns import Columns
from jaxshape.losses._squared import Squared
from jaxshape.results._words import SCALES, bounded, bounds, entry_titles
from jaxshape.shapes.additive._additive import Additive
from jaxshape.shapes.protocols._self_tuning import SelfTuning
from jaxshape.shapes.protocols._shape import Shape
from jaxshape.shapes.protocols._vector_L import VectorL, entries_of

if TYPE_CHECKING:
    from jaxshape.results._fit import Fit


def title_of(shape: Shape) -> str:
    """A long list of components is left out, as each has a line of its own."""
    text = repr(shape)
    return (
        f"Fit of {type(shape).__name__}(...)"
        if len(text) > 100 and isinstance(shape, Additive)
        else f"Fit of {text}"
    )


def summary_lines(fit: "Fit") -> list[tuple[str, str]]:
    """Labels and their texts. Under a trace, or with placeholders for leaves, just the leaves."""
    leaves = jax.tree.leaves(fit)
    concrete = all(isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in leaves)
    if not leaves or not concrete or is_traced(leaves):
        return [("L", repr(fit.L)), ("status", repr(fit.status))]
    status = np.asarray(fit.status)
    batched = status.ndim > 0
    show = _range if batched else _values
    lines = [("batch", str(status.shape))] if batched else []
    lines += _named_columns(fit._columns)
    lines.append(("rows", show(fit._rows, "d")))
    lines += _loss_lines(fit, show)
    whole = not batched and not failed(status)
    if hasattr(fit._curves, "mixture"):
        lines += _mixture_lines(fit) if whole else []
    else:
        lines += _curve_lines(fit) if whole and not isinstance(fit.shape, SelfTuning) else []
        if any(entry.role != "none" for entry in entries_of(fit.shape, len(fit._columns.names))):
            lines.append(("L", show(fit.L, ".4g") + (" (given)" if fit.selection is None else "")))
    if fit.selection is not None:
        lines.append((f"held-out {fit._loss.name}", show(fit.selection.loss, ".4g")))
    if whole and hasattr(fit._curves, "summary_lines"):
        lines += jax.tree.map(lambda a: np.asarray(a)[0], fit._curves).summary_lines()
    return [*lines, ("status", describe_status(status, fit._y_unit.origin.dtype))]


def _loss_lines(fit: "Fit", show: Callable[..., str]) -> list[tuple[str, str]]:
    loss = fit.loss
    if type(loss) is Squared:
        return []
    values = {name: getattr(loss, name) for name in loss._arrays}
    given = ", ".join(f"{k}={show(v, '.4g')}" for k, v in values.items() if v is not None)
    text = f"{type(loss).__name__}({given})" if values else repr(loss)
    scale = SCALES.get(type(loss))
    return [("loss", text + f", so the shape is that of the {scale}" * bool(scale))]


def _curve_lines(fit: "Fit") -> list[tuple[str, str]]:
    """A line for each entry of L. Semicolons part the folds of a mean of fits."""
    texts = ["; ".join(folds) for folds in zip(*bounds(fit), strict=True)]
    labels = entry_titles(fit) if isinstance(fit.shape, VectorL) else ["curve"]
    prefix = "a mean of fits: " * (fit.L.size > len(texts))
    return [(label, prefix + text) for label, text in zip(labels, texts, strict=True)]


def _mixture_lines(fit: "Fit") -> list[tuple[str, str]]:
    """For each column, the weight of the fits of each order and direction."""

    def families(order: np.ndarray, direction: np.ndarray, _: object, weight: np.ndarray) -> str:
        shares = {
            bounded(k, sign): weight[(order == k) & (direction == sign)].sum()
            for k in np.unique(order)
            for sign in (1, -1)
        }
        ranked = sorted(shares.items(), key=lambda item: -item[1])
        return ", ".join(f"{share:.0%} {name}" for name, share in ranked if share >= 0.005)

    texts = [families(*own) for own in zip(*map(np.atleast_2d, fit.mixture), strict=True)]
    titles = ["curve"] if len(texts) == 1 else map(fit._columns.title, range(len(texts)))
    return [(title, f"a mean of fits: {text}") for title, text in zip(titles, texts, strict=True)]


def _named_columns(columns: Columns) -> list[tuple[str, str]]:
    named = [("x", ", ".join(filter(None, columns.names))), ("y", columns.response or "")]
    return [(label, text) for label, text in named if text]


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
