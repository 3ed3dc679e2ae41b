"""What an L and a direction say about a curve, in words that need no knowledge of the method."""

import numpy as np

from jaxshape.losses._gamma import Gamma
from jaxshape.losses._logistic import Logistic
from jaxshape.losses._negative_binomial import NegativeBinomial
from jaxshape.losses._poisson import Poisson
from jaxshape.losses._tweedie import Tweedie
from jaxshape.results._record import FitRecord
from jaxshape.shapes._bivariate import Bivariate
from jaxshape.shapes._by import By
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes._free import Free
from jaxshape.shapes._linear import Linear
from jaxshape.shapes._log_lipschitz import LogLipschitz
from jaxshape.shapes._periodic import Periodic
from jaxshape.shapes.additive._additive import Additive, terms_of
from jaxshape.shapes.additive._multi_index import MultiIndex
from jaxshape.shapes.constrained._shape import Constrained
from jaxshape.shapes.protocols._shape import Shape
from jaxshape.shapes.protocols._vector_L import Entry, entries_of

_DERIVATIVES = "slope", *(f"{n} derivative" for n in ("second", "third", "fourth", "fifth"))
# A shape that names its directions so has said that L bounds the derivative of its order.
_KNOWN_NAMES = ("increasing", "decreasing"), ("convex", "concave"), ("positive", "negative")
_PLAINLY = {
    "increasing": "never falls",
    "decreasing": "never rises",
    "unimodal": "rises, then falls",
}
_DAY = 86400
_MEANS: dict[type, str] = {
    Poisson: "rate",
    NegativeBinomial: "rate",
    Gamma: "mean",
    Tweedie: "mean",
}
SCALES = {kind: f"log {word}" for kind, word in (_MEANS | {Logistic: "odds"}).items()}
RATIOS = {kind: f"{word} ratio" for kind, word in (_MEANS | {Logistic: "odds"}).items()}


def bounded(order: int, direction: int) -> str:
    """A family of `Auto`'s members."""
    return f"{_DERIVATIVES[order - 1]} bounded {'below' if direction > 0 else 'above'}"


def predictor_title(fit: FitRecord) -> str:
    """What has the shape."""
    response, scale = fit._columns.response or "y", SCALES.get(type(fit.loss))
    return f"the {scale} of {response}" if scale else response


def entry_titles(fit: FitRecord) -> list[str]:
    """What each entry of a vector L belongs to."""
    entries = entries_of(fit.shape, len(fit._columns.names))
    return [
        f"index {j}" if entry.column is None else fit._columns.title(entry.column)
        for j, entry in enumerate(entries)
    ]


def bounds(fit: FitRecord) -> list[list[str]]:
    """For each fold, and in it for each entry of L, what is true of the curve."""
    entries = entries_of(fit.shape, len(fit._columns.names))
    Ls, signs = (np.reshape(a, (-1, len(entries))) for a in (fit.L, fit.direction))
    shape = Additive(fit.shape.component) if isinstance(fit.shape, MultiIndex) else fit.shape
    terms = terms_of(shape, len(entries)) * len(entries)
    return [
        [
            _stated(fit, term, entry) or _bound(fit, entry, L, sign)
            for term, entry, L, sign in zip(terms, entries, *fold, strict=False)
        ]
        for fold in zip(Ls.tolist(), signs.tolist(), strict=True)
    ]


def _stated(fit: FitRecord, term: Shape, entry: Entry) -> str:
    """What is true of a term whatever its L. It is empty for a term whose L is a bound."""
    if isinstance(term, Constrained):
        limits = zip(("at least", "at most"), (term.lower, term.upper), strict=True)
        words = [_PLAINLY.get(word, word) for word in term.words]
        words += [f"{text} {value:g}" for text, value in limits if value is not None]
        return f"{', '.join(words)} (imposed)"
    if isinstance(term, Categorical):
        count = len(fit._columns.levels_of(entry.column or 0) or ()) or term.levels
        return "a factor" + f" of {count or 0:,} level{'s' * (count != 1)}" * bool(count)
    if isinstance(term, Linear):
        return "a straight line"
    if isinstance(term, Free):
        return "a curve of any shape"
    if isinstance(term, Periodic):
        period = term.period if isinstance(term.period, str) else f"{term.period:g}"
        return f"repeats every {period}"
    if isinstance(term, By):
        each = _stated(fit, term.shape, entry) or repr(term.shape)
        return f"for each of {term.count:,} levels of {term.factor}: {each}"
    if isinstance(term, Bivariate):
        return (
            "a smooth surface" if term.cone is None else f"a surface of {type(term.cone).__name__}"
        )
    return "" if entry.role == "bound" else repr(term)


def _bound(fit: FitRecord, entry: Entry, L: float, sign: int) -> str:
    """A bound that was chosen describes the fitted curve alone, and is no claim about the truth."""
    order = 1 if isinstance(fit.shape, LogLipschitz) else entry.order
    if order not in range(1, 1 + len(_DERIVATIVES)) or entry.direction_names not in _KNOWN_NAMES:
        return f"direction {entry.direction_names[sign < 0]}"
    assert order is not None
    scale, unit = unit_of(fit, entry.column, order)
    limit = f"{_DERIVATIVES[order - 1]} at {'least' if sign > 0 else 'most'} "
    limit += f"{-sign * L * scale + 0.0:.4g}{unit}"
    if isinstance(fit.shape, LogLipschitz):
        return f"its logarithm has {limit}"
    if (
        order == 2
        and entry.column is None
        and len(fit._columns.names) > 1
        and not hasattr(fit._curves, "loadings")
    ):
        limit += " along every line"
    if fit.selection is not None:
        return f"fitted {limit}"
    if order == 1 and L > 0:
        return f"{limit}, so it may {'fall' if sign > 0 else 'rise'}"
    if order == 1:
        return f"never {'falls' if sign > 0 else 'rises'}: {limit}"
    return f"{'convex' if sign > 0 else 'concave'}: {limit}" if order == 2 and L <= 0 else limit


def unit_of(fit: FitRecord, column: int | None, order: int) -> tuple[float, str]:
    """Time is counted in days, unless the data span only a few."""
    kinds = fit._columns.kinds
    if column is None and len(kinds) > 1:
        return 1, ""
    column = column or 0
    if kinds[column] not in ("date", "duration"):
        return 1, ""
    days = 2.0 ** float(np.asarray(fit._x_unit.exponent).flat[column]) > 4 * _DAY
    power = f"^{order}" if order > 1 else ""
    return (float(_DAY) ** order, f" per day{power}") if days else (1, f" per second{power}")
