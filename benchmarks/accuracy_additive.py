"""The error of sums and indices: `python -m benchmarks.accuracy_additive [replications]`."""

import dataclasses
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxshape as js
from benchmarks.tables import fitting, show

SCENARIOS = {str(k): getattr(js.scenarios, f"additive{k}")() for k in range(1, 5)}
# With fifteen more columns that do not matter.
SCENARIOS["3, widened"] = dataclasses.replace(SCENARIOS["3"], dim=20)
INDICES = np.array([[2, -1, 0, 1, 1], [1, 2, -2, 0, 1]]) / np.sqrt([[7], [10]])
# For x uniform on [-1, 1]: a link for each index.
LINKS = {
    "tanh(2t)": [lambda t: jnp.tanh(2 * t)],
    "t^2": [jnp.square],
    "cos(4t)": [lambda t: jnp.cos(4 * t)],
    "sign(t)": [jnp.sign],
    "sin(3t) and abs(t)": [lambda t: jnp.sin(3 * t), jnp.abs],
}
_OPTIONS = {"test_points": 8192, "progress": False}


def additive_error(name, replications):
    """The mean risk on 2,000 rows, and its standard error."""
    study = js.simulate(SCENARIOS[name], {"ours": js.fit}, [2000], replications, **_OPTIONS)
    return np.ravel(study.means()["ours"])


def index_recovery(links, replications):
    """For each replication, the cosine of the worst-recovered index, and the risk."""
    indices = INDICES[: len(links)]

    def truth(x):
        return sum(link((2 * x - 1) @ index) for link, index in zip(links, indices, strict=True))

    def cosine(fit, x, y):
        return jnp.abs(fit.index @ indices.T).max(axis=0).min()

    arguments = js.Scenario(truth, 5), {"ours": fitting(js.MultiIndex(len(links)))}, [2000]
    study = js.simulate(*arguments, replications, statistics={"cosine": cosine}, **_OPTIONS)
    return study.statistics["ours"]["cosine"][0], study.mse["ours"][0]


def main(replications):
    show("scenario", "d", "mean MSE", "standard error")
    for name, scenario in SCENARIOS.items():
        mean, error = additive_error(name, replications)
        show(name, scenario.dim, f"{mean:.2e}", f"{error:.0e}")
    show("links", "cosine over 0.99", "least cosine", "mean MSE")
    for name, links in LINKS.items():
        cosines, errors = index_recovery(links, replications)
        found = f"{np.sum(cosines > 0.99)} of {replications}"
        show(name, found, f"{cosines.min():.4f}", f"{errors.mean():.2e}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
