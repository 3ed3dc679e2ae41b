"""Coverage and width of 95% intervals at n = 2,000: `python -m benchmarks.accuracy_intervals`."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxshape as js

# The first four are away from every scenario's kinks and jumps.
POINTS = np.array([0.15, 0.42, 0.5, 0.85, 1 / 3, 0.0])
T3 = js.scenarios.student_t(3)
CASES = [
    ("1", js.scenarios.univariate1(), js.Monotone()),
    ("2", js.scenarios.univariate2(), js.Monotone()),
    ("3", js.scenarios.univariate3(), js.Monotone()),
    ("4", js.scenarios.univariate4(), js.Monotone()),
    ("1, t(3) noise", js.scenarios.univariate1(T3), js.Monotone()),
    ("3", js.scenarios.univariate3(), js.Convex()),
    ("4", js.scenarios.univariate4(), js.Convex()),
]


def main():
    jax.config.update("jax_enable_x64", True)
    print("| scenario | shape |", " | ".join(f"x = {t:.2f}" for t in POINTS), "|")
    for name, scenario, shape in CASES:

        def interval(fit, x, y, shape=shape):
            return jnp.stack(js.confidence_interval(x, y, POINTS, shape))

        # Only the statistic is of interest, so the estimator is the cheapest there is.
        estimators = {"none": lambda x, y, key: jnp.zeros_like}
        study = js.simulate(
            scenario, estimators, [2000], 1000, statistics={"ends": interval}, progress=False
        )
        lower, upper = study.statistics["none"]["ends"][0].swapaxes(0, 1)
        truth = np.asarray(scenario.truth(POINTS))
        covered, width = ((lower <= truth) & (truth <= upper)).mean(0), (upper - lower).mean(0)
        cells = (f"{100 * c:.1f}% ({w:.3f})" for c, w in zip(covered, width, strict=True))
        print(f"| {name} | {type(shape).__name__} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
