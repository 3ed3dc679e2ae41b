"""What the plots share: figures, colours, labels and checks."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxshape._io.extras import require
from jaxshape._io.status import Status, failed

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


def scatter(
    ax: "Axes", x: np.ndarray, y: np.ndarray, weights: np.ndarray | None, colour: str = GREY
) -> None:
    """Data behind a curve, fainter the more there is."""
    root = np.sqrt(max(len(x), 1))
    size, alpha = areas(np.clip(300 / root, 2, 16), weights), np.clip(20 / root, 0.08, 0.6)
    ax.scatter(x, y, s=size, c=colour, alpha=alpha, linewidths=0, rasterized=len(x) > 5000)


def areas(usual: float, weights: np.ndarray | None) -> Any:
    """Markers in proportion to the weights, as far as each can be seen and none hides the rest."""
    if weights is None or not len(weights):
        return usual
    return np.clip(usual * weights / weights.mean(), usual / 3, 20 * usual)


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
