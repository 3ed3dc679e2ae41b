"""`js.fit` as a scikit-learn regressor and classifier."""

import dataclasses
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import assert_all_finite
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from jaxshape._io.categories import codes, factor_levels, is_missing
from jaxshape._io.checks import describe_fault
from jaxshape._io.frames import as_numpy
from jaxshape.interop._pickles import pickle_by_name
from jaxshape.interop._sklearn_base import ShapeEstimator, numerals_converted
from jaxshape.losses._logistic import Logistic
from jaxshape.losses._loss import Loss
from jaxshape.losses._squared import Squared
from jaxshape.shapes.protocols._shape import Shape


class ShapeRegressor(RegressorMixin, ShapeEstimator):
    """Shape-restricted regression for pipelines and model selection.

    The parameters are those of `js.fit`, where None stands for the default. `random_state` gives
    the key: an int, a `RandomState`, or None for the fixed default.

    Attributes:
        fit_: The `js.Fit`.
        L_: Its L, as a NumPy array.

    >>> from jaxshape.sklearn import ShapeRegressor
    >>> X = np.linspace(0, 1, 50)[:, None]
    >>> ShapeRegressor().fit(X, np.sin(6 * X[:, 0])).score(X, np.sin(6 * X[:, 0])) > 0.99
    True
    """

    def __init__(
        self,
        shape: Shape | None = None,
        *,
        loss: Loss | None = None,
        L: Any = None,
        select: Any = None,
        split: Any = None,
        refit: bool = True,
        random_state: Any = None,
        missing: str = "raise",
    ) -> None:
        choosing = {"L": L, "select": select, "split": split, "random_state": random_state}
        super().__init__(shape, refit=refit, missing=missing, **choosing)
        self.loss = loss

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The first release had no such parameters.
        super().__setstate__({"missing": "raise", "loss": None} | state)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit `X` of shape (n, d). A sample of weight zero counts for nothing."""
        X, y = self._training_rows(X, y)
        loss = Squared() if self.loss is None else self.loss
        return self._fit(X, self._response(y), sample_weight, loss)

    def predict(self, X: Any) -> np.ndarray:
        """The fitted function at each row of `X`, times its exposure if that is a column."""
        return self._means(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The coefficient of determination. Under `missing="drop"`, of the rows that are whole."""
        y, predicted, weights = self._scored(X, self._response(y), sample_weight)
        return float(r2_score(y, predicted, sample_weight=weights))

    def _response(self, y: Any) -> Any:
        """Under `Logistic`, numerals may be the labels of two outcomes."""
        return y if isinstance(self.loss, Logistic) else numerals_converted(y, ensure_2d=False)


class ShapeClassifier(ClassifierMixin, ShapeEstimator):
    """Two classes, whose log odds have the shape. For more, wrap it in `OneVsRestClassifier`.

    It is `js.fit` under `js.Logistic()`. The parameters are those of `ShapeRegressor`, less `loss`.

    Attributes:
        classes_: The two labels, in order. The log odds are those of the second.
        fit_: The `js.Fit`.
        L_: Its L, as a NumPy array.

    >>> from jaxshape.sklearn import ShapeClassifier
    >>> X = np.linspace(0, 1, 50)[:, None]
    >>> model = ShapeClassifier().fit(X, np.where(X[:, 0] > 0.5, "late", "early"))
    >>> model.predict([[0.1], [0.9]]).tolist()
    ['early', 'late']
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit `X` of shape (n, d). A sample of weight zero counts for nothing."""
        X, labels = self._training_rows(X, y)
        labels = as_numpy(labels)
        known = ~np.array([is_missing(label) for label in labels])
        if self.missing != "drop" and not known.all():
            raise ValueError(f"{describe_fault('y', ~known, 'missing or NaN')}. Drop those rows.")
        # A gap makes objects of labels that are numbers or booleans.
        present = labels if known.all() else np.array(labels[known].tolist())
        assert_all_finite(present, input_name="y")
        check_classification_targets(present)
        classes = np.unique(present)
        if len(classes) > 2:
            raise ValueError(
                f"Only binary classification is supported. y has {len(classes)} classes, so wrap "
                "this estimator in sklearn.multiclass.OneVsRestClassifier."
            )
        if len(classes) < 2:
            raise ValueError(f"y has one class, {classes[0]}. A classifier needs rows of two.")
        outcomes = factor_levels(classes)
        self._fit(X, codes(labels, outcomes), sample_weight, Logistic())
        if isinstance(outcomes[0], str):
            columns = self.fit_._columns._replace(outcomes=outcomes)
            self.fit_ = dataclasses.replace(self.fit_, _columns=columns)
        self.classes_ = classes
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The log odds of the second class."""
        X = self._fitted_rows(X)
        return np.array(self.fit_.linear_predictor(X), np.float64)

    def predict_proba(self, X: Any) -> np.ndarray:
        """A column of probabilities for each class. None is exactly 0 or 1."""
        log_odds = self.decision_function(X)
        return 1 / (1 + np.exp(np.stack([log_odds, -log_odds], axis=1)))

    def predict(self, X: Any) -> np.ndarray:
        """The likelier class. A row that has no probabilities is an error."""
        log_odds = self.decision_function(X)
        if np.isnan(log_odds).any():
            raise ValueError(
                f"{describe_fault('X', np.isnan(log_odds), 'missing')}, so there is no class to "
                "predict. Drop those rows, or fit with missing='level'."
            )
        return self.classes_[(log_odds > 0).astype(int)]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy. Under `missing="drop"`, of the rows that are whole."""
        check_is_fitted(self)
        events = codes(y, factor_levels(self.classes_))
        y, second, weights = self._scored(X, events, sample_weight)
        return float(np.average(y == (second > 0.5), weights=weights))


pickle_by_name([ShapeRegressor, ShapeClassifier], "jaxshape.sklearn")
