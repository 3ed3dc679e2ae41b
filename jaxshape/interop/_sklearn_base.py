"""What the scikit-learn estimators share: their parameters, and reading X as scikit-learn does."""

import contextlib
import dataclasses
import numbers
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import assert_all_finite, check_consistent_length, check_random_state
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from jaxshape._io.categories import is_category
from jaxshape._io.checks import MISSING, describe_fault
from jaxshape._io.frames import collected, columns_of
from jaxshape._io.reading import read_numbers, read_table
from jaxshape.api._fit import fit
from jaxshape.inputs._named import set_aside
from jaxshape.inputs._response import read_response
from jaxshape.losses._loss import Loss
from jaxshape.results._fit import Fit
from jaxshape.selection._mean import Mean
from jaxshape.shapes._by import By
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes.additive._components import named_terms
from jaxshape.shapes.constrained._shape import Constrained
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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "raise"
        tags.input_tags.categorical = tags.input_tags.string = True
        return tags

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters. With `deep`, also those of the shape and so on, as `loss__level`."""
        own = super().get_params(deep=False)
        nested = {f"{k}__{name}": v for k in own for name, v in _settings(own[k]).items()}
        return own | nested if deep else own

    def set_params(self, **params: Any) -> Self:
        """Set parameters. One such as `loss__level` replaces the loss, which cannot change."""
        super().set_params(**{key: value for key, value in params.items() if "__" not in key})
        for owner in {key.partition("__")[0] for key in params if "__" in key}:
            old, prefix = self.get_params(deep=False).get(owner), f"{owner}__"
            given = {k.removeprefix(prefix): v for k, v in params.items() if k.startswith(prefix)}
            if unknown := sorted(set(given) - set(_settings(old))):
                raise ValueError(
                    f"Invalid parameter {prefix + unknown[0]!r} for estimator {self}. "
                    f"Valid parameters are: {sorted(self.get_params())}."
                )
            settings = _settings(old) | given
            words = settings.pop("words") if isinstance(old, Constrained) else ()
            words = (words,) if isinstance(words, str) else words
            setattr(self, owner, type(old)(*words, **settings))
        return self

    def _scored(self, X: Any, y: Any, weights: Any) -> tuple[np.ndarray, ...]:
        """y as numbers, the predictions and the weights, in the rows that a fit would use."""
        predicted = self._means(X)
        weights = self._column(X, "sample_weight", weights) if isinstance(weights, str) else weights
        weights = np.ones(len(predicted)) if weights is None else weights
        y = read_response(y, self.fit_._columns.outcomes).values
        y, weights = (np.ravel(read_numbers(*a)) for a in [("y", y), ("sample_weight", weights)])
        check_consistent_length(y, predicted, weights)
        unknown = ~(np.isfinite(y) & np.isfinite(predicted))
        kept = (weights != 0) & ~(unknown & (self.missing == "drop"))
        if (unknown & kept).any():
            fault = describe_fault("X or y", unknown & kept, MISSING)
            raise ValueError(f"{fault}. Drop those rows, as missing='drop' does.")
        return y[kept], predicted[kept], weights[kept]

    def _means(self, X: Any) -> np.ndarray:
        """The fit on the scale of y. An exposure that is a column turns its rates into counts."""
        rows = self._fitted_rows(X)
        exposure = dict(self.fit_._columns.sources).get("exposure")
        scale = 1 if exposure is None else self._column(X, "exposure", exposure)
        return scale * np.array(self.fit_(rows), np.float64)

    def _column(self, X: Any, argument: str, name: str) -> np.ndarray:
        named = set_aside(self._fitted_rows(X), **{argument: name})[1]
        return np.asarray(read_numbers(argument, named[argument]), np.float64)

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
        X = self._checked(X, reset=False)
        # Only their names tell the terms from a column that an argument named.
        if self.fit_._columns.sources and isinstance(X, np.ndarray):
            return dict(zip(self.feature_names_in_, X.T, strict=True))
        return X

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
        if not reset and X.dtype.kind == "f" and self.missing == "raise":
            assert_all_finite(X, input_name="X")
        validate_data(self, X, y, reset=reset, skip_check_array=True)
        return self._numbers_if_text(X, reset)

    def _numbers_if_text(self, X: Any, reset: bool) -> Any:
        """A table that is all numerals is numbers, as in scikit-learn, unless it has a factor."""
        if reset:
            components = getattr(self.shape, "components", self.shape)
            factors = any(isinstance(own, Categorical | By) for _, own in named_terms(components))
        else:
            factors = "factor" in self.fit_._columns.kinds
        converted, columns = X if factors else numerals_converted(X), columns_of(X)
        if converted is X or columns is None or not (reset or self.fit_._columns.names[0]):
            return converted
        return dict(zip(dict(columns), converted.T, strict=True))


def _settings(value: Any) -> dict[str, Any]:
    """The arguments that would make this shape, loss, selector or split again."""
    if not dataclasses.is_dataclass(value) or isinstance(value, type):
        return {}
    fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
    if isinstance(value, Constrained):
        fields["smooth"] = not fields.pop("exact")
    return fields


def numerals_converted(values: Any, **options: Any) -> Any:
    """The values as they are if `js.fit` can read them. scikit-learn also reads text like "1.5"."""
    try:
        read_table("x", values, ordered=True)
    except TypeError:
        if any(is_category(column) for _, column in columns_of(values) or ()):
            return values
        # If that fails too, the text is a factor, or `js.fit` gives the better advice.
        with contextlib.suppress(TypeError, ValueError):
            return check_array(values, dtype=np.float64, ensure_all_finite=False, **options)
    return values
