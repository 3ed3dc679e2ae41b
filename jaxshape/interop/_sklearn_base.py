"""What the scikit-learn estimators share: their parameters, and reading X as scikit-learn does."""

import contextlib
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import assert_all_finite, check_random_state
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from jaxshape._io.categories import is_category
from jaxshape._io.frames import collected, columns_of
from jaxshape._io.reading import read_table
from jaxshape.api._fit import fit
from jaxshape.losses._loss import Loss
from jaxshape.results._fit import Fit
from jaxshape.selection._mean import Mean
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes.protocols._shape import Shape


class ShapeEstimator(BaseEstimator):
    fit_: Fit

    def __init__(
        self,
        shape: Shape | None = None,
        *,
        L: Any = None,
        select: Any = None,
        split: Any = None,
        refit: bool = True,
        random_state: Any = None,
        missing: str = "raise",
    ) -> None:
        self.shape = shape
        self.L = L
        self.select = select
        self.split = split
        self.refit = refit
        self.random_state = random_state
        self.missing = missing

    def _training_rows(self, X: Any, y: Any) -> tuple[Any, Any]:
        least = 3 if self.L is None and self.split is None else 1
        X = self._checked(X, reset=True, y=y, ensure_min_samples=least)
        return X, y if len(getattr(y, "shape", ())) == 1 else column_or_1d(y, warn=True)

    def _fit(self, X: Any, y: Any, sample_weight: Any, loss: Loss) -> Self:
        key = self.random_state
        if key is not None and not isinstance(key, numbers.Integral):
            key = check_random_state(key).randint(2**31 - 1)
        if isinstance(sample_weight, numbers.Real):
            sample_weight = np.full(len(y), sample_weight)
        self.fit_ = fit(
            X,
            y,
            self.shape,
            loss=loss,
            weights=sample_weight,
            L=self.L,
            select=Mean() if self.select is None else self.select,
            split=self.split,
            refit=self.refit,
            key=key,
            missing=self.missing,
        )
        self.L_ = np.asarray(self.fit_.L)
        return self

    def _fitted_rows(self, X: Any) -> Any:
        check_is_fitted(self)
        if self.fit_._columns.zones is None:
            # The first release fitted to whatever numbers scikit-learn made of X.
            return validate_data(self, X, dtype=np.float64, reset=False)
        return self._checked(X, reset=False)

    def _checked(self, X: Any, *, reset: bool, y: Any = "no_validation", **options: Any) -> Any:
        """X, once it has the form that scikit-learn asks for. Its values are left to `js.fit`."""
        X = collected(X)
        if (columns := columns_of(X)) is not None:
            if reset or not set(self.fit_._columns.names) <= {str(label) for label, _ in columns}:
                validate_data(self, X, y, reset=reset, skip_check_array=True)
            return self._numbers_if_text(X, reset)
        if isinstance(X, np.ma.MaskedArray):
            X = np.ma.filled(X.astype(np.float64), np.nan)
        # With no dtype, dates stay dates. The checks of scikit-learn demand that an array of
        # numbers be finite at prediction.
        X = check_array(X, dtype=None, ensure_all_finite=False, estimator=self, **options)
        if not reset and X.dtype.kind == "f" and self.missing != "level":
            assert_all_finite(X, input_name="X")
        validate_data(self, X, y, reset=reset, skip_check_array=True)
        return self._numbers_if_text(X, reset)

    def _numbers_if_text(self, X: Any, reset: bool) -> Any:
        """A table that is all numerals is numbers, as in scikit-learn, unless it has a factor."""
        if reset:
            components = getattr(self.shape, "components", self.shape)
            named = components.values() if isinstance(components, Mapping) else components
            factors = any(
                isinstance(s, Categorical)
                for s in (named if isinstance(named, Iterable) else [named])
            )
        else:
            factors = "factor" in self.fit_._columns.kinds
        return X if factors else numerals_converted(X)


def numerals_converted(values: Any, **options: Any) -> Any:
    """The values as they are if `js.fit` can read them. scikit-learn also reads text like "1.5"."""
    try:
        read_table("x", values, ordered=True)
    except TypeError:
        if any(is_category(column) for _, column in columns_of(values) or ()):
            return values
        # If that fails too, the text is a factor, or `js.fit` gives the better advice.
        with contextlib.suppress(ValueError):
            return check_array(values, dtype=np.float64, ensure_all_finite=False, **options)
    return values
