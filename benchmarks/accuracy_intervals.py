"""The coverage of prediction intervals: `python -m benchmarks.accuracy_intervals`."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxshape as js
from benchmarks.tables import show

NOISES = {
    "normal": js.scenarios.normal(),
    "Cauchy": js.scenarios.student_t(1),
    "t(2), unequal variance": js.scenarios.heteroscedastic(js.scenarios.student_t(2)),
}


def on_new_rows(fit, x, y, key):
    """The first half of the rows give 90% intervals, and the rest are new."""
    (x, at), (y, new) = jnp.split(x, 2), jnp.split(y, 2)
    lower, upper = js.prediction_interval(x, y, at, key=key)
    widths = [jnp.average(upper - lower, weights=own) for own in (at < 0.2, at > 0.8)]
    return {"covered": jnp.mean((lower <= new) & (new <= upper)), "widths": widths}


def main():
    scenarios = {name: js.scenarios.univariate1(noise) for name, noise in NOISES.items()}
    estimators = {"none": lambda x, y, key: jnp.zeros_like}
    show("noise", "rows", "coverage", "median width at x < 0.2", "at x > 0.8")
    for n, count in (50, 2000), (5000, 50):
        study = js.simulate(scenarios, estimators, [2 * n], count, statistics={"new": on_new_rows})
        for name in scenarios:
            (covered,), (error,) = study[name].performance("new.covered")["mean"]["none"]
            widths = np.median(study[name].statistics["none"]["new"]["widths"][0], axis=0)
            show(
                name, f"{n:,}", f"{covered:.1%} ± {100 * error:.1f}", *(f"{a:.2f}" for a in widths)
            )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
