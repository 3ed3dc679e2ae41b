import json

import jax
import numpy as np
import pandas as pd

import jaxshape as js
from tests.interop.format2 import outputs
from tests.interop.format3 import FOLDER

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
dose, age = rng.random((2, 30))
x = pd.DataFrame({"dose": dose, "age": age, "site": ["a", "b", "c"] * 10})
y = np.exp(np.sin(6 * dose) + age + (x["site"] == "a") + 0.1 * rng.normal(size=30))
surface = js.Additive({("dose", "age"): js.Auto()})

MAKERS = {
    "groups": lambda: js.fit(x[["dose", "site"]], y, js.By("site", js.Linear()), loss=js.Gamma()),
    "season": lambda: js.fit(x["dose"], y, js.Periodic(1), loss=js.Tweedie()),
    "surface": lambda: js.fit(x, y.round(), surface, loss=js.NegativeBinomial()),
}

record = FOLDER / "expected.json"
expected = json.loads(record.read_text()) if record.exists() else {}
for name in MAKERS.keys() - expected.keys():
    fit = MAKERS[name]()
    js.save(FOLDER / f"{name}.npz", fit)
    expected[name] = outputs(fit).tolist()
record.write_text(json.dumps(expected, indent=0, sort_keys=True) + "\n")
