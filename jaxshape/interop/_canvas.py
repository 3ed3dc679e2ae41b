"""What the plots share: axes, colours, labels and dates."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxshape._base.extras import require
from jaxshape._base.reading import Kind, as_vector, read_numbers
from jaxshape._base.status import Status, failed
from jaxshape.estimators._result import Fit, read_points

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay apart under each common colour blindness.
COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
BLUE, SKY = COLOURS[0], COLOURS[-1]
GREY = "#777777"


def pyplot() -> Any:
    return require("matplotlib.pyplot", "plot")


def axes(ax: "Axes | None") -> "Axes":
    """The given axes, or those of a new figure."""
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax


def label(ax: "Axes", x: str, y: str) -> None:
    # A column may be called "cost in $ or $/kg", which is not mathematics.
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)


def shown(values: Any, kind: Kind) -> np.ndarray:
    """Values as matplotlib should see them: seconds turn back into dates."""
    values = np.asarray(values, np.float64)
    if kind == "number":
        return values
    return np.datetime64(0, "us") + values * 1e6 * np.timedelta64(1, "us")


def tick_dates(axis: Any, kind: Kind) -> None:
    if kind == "date":
        dates = require("matplotlib.dates", "plot")
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def scatter(ax: "Axes", x: np.ndarray, y: np.ndarray) -> None:
    """Data behind a curve, fainter the more there is."""
    size, alpha = np.clip(300 / np.sqrt(len(x)), 2, 16), np.clip(20 / np.sqrt(len(x)), 0.08, 0.6)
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
    """The finite rows, with x as a matrix in the fit's order of columns."""
    points = np.asarray(read_points(x, fit._columns, univariate=False)[0], np.float64)
    keep = np.isfinite(points).all(axis=1)
    values = None if y is None else np.asarray(as_vector("y", read_numbers("y", y)), np.float64)
    if values is not None:
        if len(values) != len(points):
            raise ValueError(f"x has {len(points)} rows but y has {len(values)}.")
        keep &= np.isfinite(values)
    if not keep.any():
        raise ValueError("x has no finite row to draw.")
    return points[keep], None if values is None else values[keep]


def names(fit: Fit) -> list[str]:
    given = fit._columns.names
    return [name or ("x" if len(given) == 1 else f"x[{j}]") for j, name in enumerate(given)]
