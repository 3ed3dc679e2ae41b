"""Files, pickles and an unfinished checkpoint from commit 1d62aa8, which later releases must open.

They were written by `python -m tests.interop.release2`, with that commit's `jaxshape` on the path.
Never rewrite them.
"""

import dataclasses
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxshape as js

FOLDER = Path(__file__).parent


@dataclasses.dataclass(frozen=True)
class Level(js.Shape):
    """A user's own shape: a constant."""

    def prepare(self, x, used):
        return None

    def solve(self, design, y, weights, L, direction):
        return js.Solution(jnp.average(y, weights=weights))

    def evaluate(self, curve, x):
        return jnp.full(len(x), curve)


def table():
    rng = np.random.default_rng(0)
    dose, age = rng.random((2, 40))
    x = pd.DataFrame({"dose": dose, "age": age, "site": ["a", "b", "c", "d"] * 10})
    return x, np.sin(4 * dose) + age + (x["site"] == "a") + 0.1 * rng.normal(size=40)


def outputs(result):
    """What a user would read from a result or a model, as one vector."""
    x = table()[0][:5]
    if isinstance(result, js.Study):
        return np.ravel([result.mse["ours"], result.L["ours"], result.statistics["ours"]["middle"]])
    if isinstance(result, js.Density):
        return result(x["dose"])
    if isinstance(result, js.Fit):
        return np.concatenate([np.ravel(result(x)), np.ravel(result.L)])
    return np.ravel(getattr(result, "predict_proba", result.predict)(x))


def study(replications, **options):
    options |= {"statistics": {"middle": lambda fit, x, y: fit(0.5)}, "progress": False}
    return js.simulate(
        js.scenarios.univariate1(), {"ours": js.fit}, [40, 60], replications, **options
    )
