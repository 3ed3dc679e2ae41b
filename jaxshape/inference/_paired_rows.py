"""The effects that a table shows of a `By` or a surface. Their intervals come from the draws."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxshape.inference._ends import Cover
from jaxshape.inference._record import InferenceRecord
from jaxshape.results._effects import by_place, groups_in, heights_of
from jaxshape.results._prediction import Way, at_points, components_at
from jaxshape.shapes._by import By
from jaxshape.shapes._paired import partners
from jaxshape.shapes.additive._additive import terms_of


class Change(NamedTuple):
    column: int  # that whose p-value it goes with
    name: str
    three: np.ndarray  # the estimate and its ends, on the predictor's scale


def changes_of(
    result: InferenceRecord, j: int, x: np.ndarray, level: float, text: Callable[[int, float], str]
) -> Iterator[Change]:
    """`x` is the matrix of the rows, and `text` writes a value of one of its columns."""
    terms, name = terms_of(result.fit.shape, 1), result.fit._columns.name
    k, fits = partners(terms)[j], (result.fit, result._draws)
    quartiles = np.quantile(x, [0.25, 0.5, 0.75], axis=0, method="inverted_cdf")
    is_tied = quartiles[0] == quartiles[2]
    quartiles[0], quartiles[2] = np.where(is_tied, [x.min(axis=0), x.max(axis=0)], quartiles[::2])

    def three(own: Any, drawn: Any) -> np.ndarray:
        rank, drawn = Cover(level).outside(len(drawn)), np.sort(drawn, axis=0)
        return np.array([own, np.minimum(drawn[rank - 1], own), np.maximum(drawn[-rank], own)]).T

    def along(column: int, other: int, values: Any) -> np.ndarray:
        """The change between the column's quartiles, at each of the other's values."""
        points = np.zeros((2, len(values), x.shape[1]))
        points[..., column], points[..., other] = quartiles[::2, column, None], values
        each = (
            at_points(components_at, by_place(f), points, Way("edge"), warn=False) for f in fits
        )
        return three(*(np.diff(np.asarray(own)[..., j, :, :], axis=-2)[..., 0, :] for own in each))

    def span(column: int) -> str:
        return f"from {text(column, quartiles[0, column])} to {text(column, quartiles[2, column])}"

    if not isinstance(terms[j], By):
        for own, other in (j, k), (k, j):
            at = f"{name(other)} {text(other, quartiles[1, other])}"
            yield Change(
                j, f"{name(own)} {span(own)}, at {at}", along(own, other, quartiles[1:2, other])[0]
            )
        return
    groups = {label: code for label, code in groups_in(result.fit, j).items() if code in x[:, k]}
    labels, codes = list(groups), list(groups.values())
    for label, own in zip(labels, along(j, k, codes), strict=True):
        yield Change(j, f"{label}: {span(j)}", own)
    heights = (np.asarray(heights_of(fit, j))[..., codes] for fit in fits)
    for label, own in zip(
        labels[1:], three(*(h[..., 1:] - h[..., :1] for h in heights)), strict=True
    ):
        yield Change(k, f"{label} against {labels[0]}", own)
