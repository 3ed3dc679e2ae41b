"""The rows that a plot draws, read as the fit read its own: with their weights and exposures."""

from typing import Any, NamedTuple, Self

import numpy as np

from jaxshape._io.checks import check_weights
from jaxshape._io.frames import collected
from jaxshape._io.reading import as_vector, named_columns, read_numbers
from jaxshape.inference._result import Inference
from jaxshape.inference._table import in_users_units
from jaxshape.inputs._amounts import checksum
from jaxshape.inputs._columns import read_points
from jaxshape.inputs._response import read_response
from jaxshape.interop import _canvas as canvas
from jaxshape.losses._checking import as_rates
from jaxshape.losses._negative_binomial import NegativeBinomial
from jaxshape.losses._poisson import Poisson
from jaxshape.losses._tweedie import Tweedie
from jaxshape.results._fit import Fit
from jaxshape.shapes.additive._additive import takes_missing


class Rows(NamedTuple):
    """Those of positive weight that have a prediction."""

    x: np.ndarray  # a matrix in the fit's order of columns, with each level as its place
    y: np.ndarray | None  # on the scale of a prediction, so with an exposure it is a rate
    weights: np.ndarray | None  # times any exposure
    title: str  # of y
    exposure: np.ndarray | None = None

    @classmethod
    def of(cls, fit: Fit, x: Any, y: Any, weights: Any = None, exposure: Any = None) -> Self:
        x = collected(x)
        points = np.asarray(read_points(x, fit._columns, univariate=False)[0], np.float64)
        values = None
        if y is not None:
            values = _column("y", read_response(y, fit._columns.outcomes).values, len(points))
        if exposure is not None and not isinstance(fit.loss, Poisson | NegativeBinomial | Tweedie):
            raise ValueError(f"A fit under {fit.loss!r} has no exposure. Leave out exposure=.")
        weights = _amount(fit, "weights", weights, x, points, values)
        exposure = _amount(fit, "exposure", exposure, x, points, values)
        check_weights(weights)

        is_rate = exposure is not None or _had(fit, "exposure") is not None
        if is_rate and values is not None and exposure is None:
            raise ValueError(
                "This fit is a rate, and these are not the rows that it was fitted to, so "
                "their exposure is not known. Pass it as exposure=."
            )
        keep = (np.isfinite(points) | (np.isnan(points) & takes_missing(fit.shape))).all(axis=1)
        if values is not None and exposure is not None:
            known = (keep & np.isfinite(values)) * (1.0 if weights is None else weights)
            rates = as_rates(Poisson(exposure), values, known, drop=True)
            values, weights = map(np.asarray, rates[1:])
        keep &= (values is None or np.isfinite(values)) & (weights is None or weights > 0)
        if not keep.any():
            raise ValueError("x has no finite row to draw.")
        return cls(points, values, weights, _title(fit, is_rate=is_rate), exposure).where(
            np.asarray(keep)
        )

    @classmethod
    def observed(cls, result: Inference) -> Self:
        """The rows that an inference has kept."""
        x, y, weights = (np.asarray(a, np.float64) for a in result._observed)
        each = [in_users_units(result, j, own) for j, own in enumerate(x.reshape(len(y), -1).T)]
        origin, exponent = (np.asarray(a)[0] for a in result._draws._y_unit)
        used, fit = weights > 0, result.fit
        own = weights if np.ptp(weights[used]) else None
        exposure = _had(fit, "exposure")
        title = _title(fit, is_rate=exposure is not None)
        exposure = None if exposure is None else np.resize(exposure, len(y))
        return cls(np.transpose(each), origin + np.ldexp(y, exponent), own, title, exposure).where(
            used
        )

    def where(self, keep: np.ndarray) -> Self:
        return type(self)(*(a[keep] if isinstance(a, np.ndarray) else a for a in self))  # type: ignore[arg-type]


def fit_and_rows(
    drawn: Fit | Inference, x: Any, y: Any, weights: Any, exposure: Any
) -> tuple[Inference | None, Fit, Rows]:
    """The inference if there is one, its fit, and the rows. By default those are its own."""
    result, fit = (drawn, drawn.fit) if isinstance(drawn, Inference) else (None, drawn)
    canvas.check_single(fit, Fit, "fit")
    if x is not None:
        return result, fit, Rows.of(fit, x, y, weights, exposure)
    if result is None:
        raise TypeError("A fit does not keep its rows, so pass x. A result of js.infer needs none.")
    return result, fit, Rows.observed(result)


def _title(fit: Fit, *, is_rate: bool) -> str:
    unit = dict(fit._columns.sources).get("exposure", "unit of exposure")
    return (fit._columns.response or "y") + f" per {unit}" * is_rate


def _had(fit: Fit, argument: str) -> Any:
    return getattr(fit._amounts, argument, None)


def _amount(
    fit: Fit, argument: str, given: Any, x: Any, points: np.ndarray, y: np.ndarray | None
) -> np.ndarray | None:
    """What was given; or else the column that the fit named; or the fit's own, for its own rows."""
    columns = {str(name): column for name, column in (named_columns("x", x) or {}).items()}
    if isinstance(given, str):
        if given not in columns:
            raise ValueError(f"{argument} names {given!r}, which is not a column of x.")
        given = columns[given]
    if given is None:
        given = columns.get(dict(fit._columns.sources).get(argument, ""))
    if given is None and (own := _had(fit, argument)) is not None:
        # A density is fitted to a y of zeros.
        found = checksum(points, np.zeros(len(points)) if y is None else y)
        if own.ndim == 0 or found == np.asarray(_had(fit, "checksum")):
            given = np.asarray(own)[: len(points)] if own.ndim else own
    if given is None:
        return None
    values = read_numbers(argument, given)
    return _column(argument, values if values.ndim else np.full(len(points), values), len(points))


def _column(name: str, values: Any, rows: int) -> np.ndarray:
    values = np.asarray(as_vector(name, values), np.float64)
    if len(values) != rows:
        raise ValueError(f"x has {rows} rows but {name} has {len(values)}.")
    return values
