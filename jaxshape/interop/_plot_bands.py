"""An inference's pointwise intervals and its band, as two shades behind a curve."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxshape.inference._ends import Cover, term_ends
from jaxshape.inference._result import Inference
from jaxshape.interop import _canvas as canvas
from jaxshape.results._effects import by_place
from jaxshape.results._prediction import at_points, bare

LEVEL = 0.95
Ends = tuple[np.ndarray, np.ndarray]


def of_curve(result: Inference, x: np.ndarray) -> list[Ends]:
    """The band and then the pointwise intervals, at values or codes of the only column."""
    placed = dataclasses.replace(result, fit=by_place(result.fit))
    return [_on_host(ends(x, LEVEL)) for ends in (placed.band, placed.interval)]


def pointwise(result: Inference, points: np.ndarray) -> Ends:
    """At rows of the fit's matrix."""
    return _on_host(dataclasses.replace(result, fit=by_place(result.fit)).interval(points, LEVEL))


def of_term(result: Inference, points: np.ndarray, j: int) -> list[Ends]:
    """The same for one term of a sum, at rows that differ in that term's column alone."""
    if not hasattr(result._draws._curves, "components"):
        level = float(result.fit.intercept)
        link = result.fit.loss.link
        return [_on_host(link(jnp.array(ends)) - level) for ends in of_curve(result, points)]

    read = functools.partial(at_points, term_ends, by_place(result.fit), points, warn=False)
    draws, spare = bare(result._draws), result._findings.spare
    return [_on_host(read(draws, spare, j, Cover(LEVEL, at_once))) for at_once in (True, False)]


def _on_host(ends: Any) -> Ends:
    lower, upper = ends
    return np.ravel(lower), np.ravel(upper)


def shade(ax: Any, shown: Any, both: list[Ends], *, is_labelled: bool) -> None:
    areas = [
        ax.fill_between(shown, *ends, color=canvas.SKY, alpha=alpha, lw=0)
        for ends, alpha in zip(both, (0.25, 0.55), strict=True)
    ]
    if is_labelled:
        labels = [f"{LEVEL:.0%} band", f"{LEVEL:.0%} pointwise"]
        canvas.legend(ax, areas, labels, fontsize="small")


def bars(ax: Any, places: np.ndarray, both: list[Ends]) -> None:
    """For the levels of a factor."""
    for ends, width in zip(both, (1.5, 6), strict=True):
        ax.vlines(places, *ends, color=canvas.SKY, lw=width, alpha=0.8)
