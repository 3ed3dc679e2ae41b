"""The lines of a printout that describe each term of one fit."""

from typing import Any

import numpy as np

from jaxshape.results._effects import curves_of, effects_of, is_factor, slope_of, term_at
from jaxshape.results._prediction import intercept_of, mixture_of, part_of
from jaxshape.results._record import FitRecord
from jaxshape.results._words import RATIOS, bounded, bounds, entry_titles, unit_of
from jaxshape.shapes._linear import Linear
from jaxshape.shapes._multi_convex import MultiConvex
from jaxshape.shapes._paired import Paired, partners
from jaxshape.shapes.additive._additive import Additive, takes_missing, terms_of
from jaxshape.shapes.protocols._self_tuning import SelfTuning
from jaxshape.shapes.protocols._vector_L import VectorL, entries_of

# Of a factor with more levels than the first number, the second is shown at each extreme.
_MOST_LEVELS, _EXTREMES = 12, 3
# Noise alone gives one coefficient a larger signal in 5% of samples.
_FAINT = 3.84


def term_lines(fit: FitRecord) -> list[tuple[str, str]]:
    """A labelled line for each term, and under it an unlabelled one for each of its effects."""
    if hasattr(fit._curves, "mixture"):
        texts = [_families(*own) for own in zip(*map(np.atleast_2d, mixture_of(fit)), strict=True)]
        titles = ["curve"] if len(texts) == 1 else [*map(fit._columns.title, range(len(texts)))]
    elif isinstance(fit.shape, SelfTuning):
        return []
    else:
        texts = ["; ".join(folds) for folds in zip(*bounds(fit), strict=True)]
        texts = ["a mean of fits: " * (fit.L.size > len(texts)) + text for text in texts]
        titles = entry_titles(fit) if isinstance(fit.shape, VectorL) else ["curve"]
    lines = []
    if isinstance(fit.shape, Additive):
        lines.append(
            ("intercept", f"{float(part_of(intercept_of, fit)):.6g}, with each term at its mean")
        )
    for j, (title, text) in enumerate(zip(titles, texts, strict=True)):
        title = fit._columns.title(j) if is_factor(fit, j) else title
        lines.append((title, _described(fit, j, text, len(texts))))
        lines += [("", effect) for effect in _effects(fit, j) + _directions(fit, j)]
    return lines


def _families(order: np.ndarray, direction: np.ndarray, _: object, weight: np.ndarray) -> str:
    """The weight of `Auto`'s fits of each order and direction."""
    shares = {
        bounded(k, sign): weight[(order == k) & (direction == sign)].sum()
        for k in np.unique(order)
        for sign in (1, -1)
    }
    ranked = sorted(shares.items(), key=lambda item: -item[1])
    return "a mean of fits: " + ", ".join(f"{p:.0%} {name}" for name, p in ranked if p >= 0.005)


def _described(fit: FitRecord, j: int, shape: str, count: int) -> str:
    """The term's shape, then its size. The shape that noise happens to take is left out."""
    terms, parts = terms_of(fit.shape, len(fit._columns.names)), [shape]
    is_line = len(terms) == count and isinstance(terms[j], Linear)
    if is_line:
        scale, unit = unit_of(fit, j, 1)
        slope = scale * slope_of(fit, j)
        parts = [f"{shape} of slope {slope + 0.0:.4g}{unit}{_ratio(fit, slope)}"]
    if fit._goodness is None or len(fit._goodness.spans) != count:
        return parts[0]
    span, signal = (np.asarray(a)[j] for a in (fit._goodness.spans, fit._goodness.signals))
    if not is_line and not is_factor(fit, j):
        parts.append(f"spans {span:.4g}")
        if fit._freedom is not None:
            parts.append(f"{np.asarray(fit._freedom)[j]:.1f} degrees of freedom")
    if signal < _FAINT:
        is_chosen = hasattr(fit._curves, "mixture") or (
            entries_of(fit.shape, len(fit._columns.names))[j].role == "bound"
            and not isinstance(terms[j % len(terms)], Paired)
        )
        parts = [*parts[is_chosen:], "no more than noise could give"]
    return "; ".join(parts)


def _effects(fit: FitRecord, j: int) -> list[str]:
    """A few levels are compared with the first, as in a linear model, and many with their mean."""
    effects = effects_of(fit, j) if is_factor(fit, j) else {}
    levels, base, lines = list(effects), 0.0, []
    if len(levels) > _MOST_LEVELS:
        ranked = sorted(levels, key=lambda level: float(effects[level]))
        levels = ranked[:_EXTREMES] + ranked[-_EXTREMES:]
        lines = ["the lowest and the highest, against the mean:"]
    elif levels:
        base = float(effects[levels[0]])
        lines = [f"{_name(levels.pop(0))}: the reference"]
    shown = [(_name(level), effects[level]) for level in levels]
    is_term = isinstance(fit.shape, Additive) or effects
    if is_term and takes_missing(fit.shape) and curves_of(fit, j).seen.any():
        shown.append(("when missing", np.asarray(term_at(fit, j, [np.nan]))[0]))
    changes = ((name, float(effect) - base) for name, effect in shown)
    return lines + [f"{name}: {own + 0.0:+.4g}{_ratio(fit, own)}" for name, own in changes]


def _directions(fit: FitRecord, j: int) -> list[str]:
    """Of a surface in a cone: what it would be along each column if L were zero."""
    terms = terms_of(fit.shape, j + 1)
    if j >= len(terms) or (cone := getattr(terms[j], "cone", None)) is None:
        return []
    surface = curves_of(fit, j).surface
    signs = np.resize(surface.sign if isinstance(cone, MultiConvex) else surface.directions, 2)
    words = (entry.direction_names for entry in [*entries_of(cone, 2)] * 2)
    each = zip((j, partners(terms)[j]), words, signs, strict=False)
    said = ", ".join(f"{own[int(sign < 0)]} in {fit._columns.name(k)}" for k, own, sign in each)
    return [said + ", to within L" * bool(fit.L[j] > 0)]


def _ratio(fit: FitRecord, change: float) -> str:
    if type(fit.loss) not in RATIOS:
        return ""
    with np.errstate(over="ignore"):
        return f" ({RATIOS[type(fit.loss)]} {np.exp(change):.4g})"


def _name(level: Any) -> str:
    """A label that would break a line, or could not be seen, is quoted."""
    text = str(level)
    return text if text.isprintable() and text.strip() else repr(text)
