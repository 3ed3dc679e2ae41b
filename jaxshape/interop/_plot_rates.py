"""The picture of a study."""

from typing import TYPE_CHECKING

from jaxshape.interop import _canvas as canvas
from jaxshape.montecarlo._study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "os^Dv<>"


def rates(study: Study, ax: "Axes | None" = None) -> "Axes":
    """Each estimator's mean risk against n, on log scales, with two standard errors and its slope.

    >>> def mean(x, y, key):
    ...     return lambda t: jnp.full(len(t), y.mean())
    >>> study = js.simulate(js.Scenario(jnp.zeros_like), {"mean": mean}, [10, 1000], progress=False)
    >>> js.plot.rates(study).get_xscale()
    'log'
    """
    if not isinstance(study, Study):
        raise TypeError(f"study must come from js.simulate, not be a {type(study).__name__}.")
    ax = canvas.axes(ax)
    slopes = study.slopes() if len(study.sizes) > 1 else {}
    order = sorted(range(len(study.sizes)), key=study.sizes.__getitem__)
    lines, labels = [], []
    for k, (name, (mean, error)) in enumerate(study.means().items()):
        style = {
            "color": canvas.COLOURS[k % len(canvas.COLOURS)],
            "marker": _MARKERS[k % len(_MARKERS)],
        }
        lines.append(ax.errorbar(sorted(study.sizes), mean[order], 2 * error[order], ms=4, **style))  # type: ignore[arg-type]
        failed = study.failed[name].sum()
        slope = ", slope {:.2f} ± {:.2f}".format(*slopes[name]) if slopes else ""
        labels.append(name + slope + (f" ({failed} failed)" if failed else ""))
    ax.set(xscale="log", yscale="log")
    ax.set(xlabel="n", ylabel="mean risk")
    canvas.legend(ax, lines, labels, fontsize="small")
    return ax
