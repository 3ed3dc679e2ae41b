"""What the plots share: figures, colours, labels and checks."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxshape._io.extras import require
from jaxshape._io.reading import as_vector
from jaxshape._io.status import Status, failed
from jaxshape.inputs._columns import read_points
from jaxshape.inputs._response import read_response
from jaxshape.results._fit import Fit
from jaxshape.shapes.additive._additive import takes_missing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay apart under each common colour blindness.
COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
BLUE, ORANGE, SKY = COLOURS[0], *COLOURS[-2:]
GREY = "#777777"
_CURVE_POINTS = 2000


def pyplot() -> Any:
    return require("matplotlib.pyplot", "plot")


def axes(ax: "Axes | None") -> "Axes":
    """The given axes, or those of a new figure."""
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax


def label(axis: Any, text: str) -> None:
    # A column may be called "cost in $ or $/kg", which is not mathematics.
    axis.set_label_text(text, parse_math=False)


def legend(ax: "Axes", handles: list[Any], labels: list[str], **options: Any) -> None:
    """Matplotlib would hide a label that starts with `_`, and typeset one with dollars."""
    made = ax.legend(handles, ["label"] * len(labels), frameon=False, **options)
    for text, label in zip(made.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def grid(values: np.ndarray) -> np.ndarray:
    """Even steps over the range, and more wherever the data are dense."""
    levels = np.linspace(0, 1, _CURVE_POINTS)
    even = np.linspace(values.min(), values.max(), _CURVE_POINTS)
    return np.sort(np.r_[even, np.quantile(values, levels, method="nearest")])


def scatter(ax: "Axes", x: np.ndarray, y: np.ndarray) -> None:
    """Data behind a curve, fainter the more there is."""
    root = np.sqrt(max(len(x), 1))
    size, alpha = np.clip(300 / root, 2, 16), np.clip(20 / root, 0.08, 0.6)
    ax.scatter(x, y, s=size, c=GREY, alpha=alpha, linewidths=0, rasterized=len(x) > 5000)


def check_single(result: Any, kind: type, name: str) -> None:
    """Raise unless `result` is one `kind`, and not a batch of them or a failure."""
    if not isinstance(result, kind):
        raise TypeError(f"{name} must be a js.{kind.__name__}, not {type(result).__name__}.")
    status = result.status  # type: ignore[attr-defined]
    if status.ndim:
        raise ValueError(
            f"{name} is a batch of shape {status.shape}. "
            f"Pick one, as with jax.tree.map(lambda a: a[0], {name})."
        )
    if failed(status):
        raise ValueError(
            f"{name} failed, so there is nothing to draw. {Status(int(status)).message}"
        )


def finite_rows(fit: Fit, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """The rows that have a prediction, with x as a matrix in the fit's order of columns."""
    points = np.asarray(read_points(x, fit._columns, univariate=False)[0], np.float64)
    keep = (np.isfinite(points) | (np.isnan(points) & takes_missing(fit.shape))).all(axis=1)
    y = None if y is None else read_response(y, fit._columns.outcomes).values
    values = None if y is None else np.asarray(as_vector("y", y), np.float64)
    if values is not None:
        if len(values) != len(points):
            raise ValueError(f"x has {len(points)} rows but y has {len(values)}.")
        keep &= np.isfinite(values)
    if not keep.any():
        raise ValueError("x has no finite row to draw.")
    return points[keep], None if values is None else values[keep]
