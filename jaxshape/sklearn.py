"""scikit-learn estimators. Importing this needs scikit-learn; importing `jaxshape` does not."""

from jaxshape._io.extras import require

require("sklearn", "sklearn", "scikit-learn")

from jaxshape.interop._sklearn import ShapeClassifier, ShapeRegressor  # noqa: E402

__all__ = ["ShapeClassifier", "ShapeRegressor"]
