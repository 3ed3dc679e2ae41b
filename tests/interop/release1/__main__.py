import json
import pickle

import jax
import numpy as np

import jaxshape as js
from jaxshape.sklearn import ShapeRegressor
from tests.interop import format1
from tests.interop.release1 import FOLDER, public, settings, study

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
X = rng.random((30, 2))
y = np.sin(3 * X).sum(axis=1) + 0.1 * rng.normal(size=30)
shape = js.Additive([js.Monotone(), js.Convex()])
model = ShapeRegressor(shape, select=js.Mean([0, 3, 9]), split=js.CrossFit(2)).fit(X, y)
pickles = {
    "results": {path.stem: js.load(path) for path in sorted(format1.FOLDER.glob("*.npz"))},
    "regressor": (model, X, y, model.predict(X)),
    "settings": settings(),
    "public": {value.__name__: value for value in public()},
}
for name, value in pickles.items():
    with open(FOLDER / f"{name}.pickle", "xb") as file:
        pickle.dump(value, file)

study(3, checkpoint=FOLDER / "checkpoint")
expected = {"risks": study(6).mse["ours"].tolist()}
(FOLDER / "expected.json").write_text(json.dumps(expected, indent=0) + "\n")
