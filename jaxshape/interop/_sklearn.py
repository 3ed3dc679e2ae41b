"""`js.fit` as a scikit-learn regressor and classifier."""

from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import assert_all_finite
from sklearn.utils.multiclass import check_classification_targets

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
        return self._fit(X, numerals_converted(y, ensure_2d=False), sample_weight, loss)

    def predict(self, X: Any) -> np.ndarray:
        """The fitted function at each row of `X`."""
        X = self._fitted_rows(X)
        return np.array(self.fit_(X), np.float64)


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
        labels = np.asarray(labels)
        assert_all_finite(labels, input_name="y")
        check_classification_targets(labels)
        classes, codes = np.unique(labels, return_inverse=True)
        if len(classes) > 2:
            raise ValueError(
                f"Only binary classification is supported. y has {len(classes)} classes, so wrap "
                "this estimator in sklearn.multiclass.OneVsRestClassifier."
            )
        if len(classes) < 2:
            raise ValueError(f"y has one class, {classes[0]}. A classifier needs rows of two.")
        self._fit(X, codes, sample_weight, Logistic())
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
        """The likelier class."""
        second = self.decision_function(X) > 0
        return self.classes_[second.astype(int)]


pickle_by_name([ShapeRegressor, ShapeClassifier], "jaxshape.sklearn")
