import json
import pickle

import jax
import joblib
from sklearn.pipeline import make_pipeline

import jaxshape as js
from jaxshape.sklearn import ShapeClassifier, ShapeRegressor
from tests.interop import format2
from tests.interop.release2 import FOLDER, Level, outputs, study, table

jax.config.update("jax_enable_x64", True)
x, y = table()
whole = study(4, checkpoint=FOLDER / "checkpoint", chunk=2)
max((FOLDER / "checkpoint").iterdir()).unlink()
saved = {
    "default": js.fit(x, y),
    "auto": js.fit(x["dose"], y, js.Auto()),
    "convex": js.fit(x["dose"], y, js.Convex()),
    "density": js.fit_density(x["dose"]),
    "study": whole,
}
terms = js.Additive({"dose": js.Constrained("unimodal"), "age": js.Linear()})
settings = {"select": js.MedianOfMeans(blocks=3), "split": js.CrossFit(2), "loss": js.Huber()}
pickled = saved | {
    "own shape": js.fit(x[["dose", "age"]], y, js.Additive([js.Monotone(), Level()]), L=1),
    "regressor": make_pipeline(ShapeRegressor(**settings)).fit(x, y),
    "classifier": ShapeClassifier(terms).fit(x, y > 1),
}
for name, result in saved.items():
    js.save(FOLDER / f"{name}.npz", result)
(FOLDER / "results.pickle").write_bytes(pickle.dumps(pickled))
(FOLDER / "format2.pickle").write_bytes(
    pickle.dumps({path.stem: js.load(path) for path in sorted(format2.FOLDER.glob("*.npz"))})
)
joblib.dump(pickled["regressor"], FOLDER / "regressor.joblib", compress=3)
expected = {name: outputs(result).tolist() for name, result in pickled.items()}
(FOLDER / "expected.json").write_text(json.dumps(expected, indent=0) + "\n")
