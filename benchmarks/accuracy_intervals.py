"""Coverage: `python -m benchmarks.accuracy_intervals [curves|constrained|prediction]`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxshape as js

# The first four are away from every curve's kinks and jumps.
POINTS = np.array([0.15, 0.42, 0.5, 0.85, 1 / 3, 0.0])
# How far an interval raises L was chosen on the paper's scenarios, so none of those is here.
WAVE = "`cos(7x) / 2`", js.Scenario(lambda x: jnp.cos(7 * x) / 2)
KINK = "`2 abs(x - 1/3) - x**3`", js.Scenario(lambda x: 2 * jnp.abs(x - 1 / 3) - x**3)
CASES = [
    (*WAVE, js.Monotone()),
    (
        f"{WAVE[0]}, t(3) noise",
        js.Scenario(WAVE[1].truth, noise=js.scenarios.student_t(3)),
        js.Monotone(),
    ),
    ("`exp(-3x)`", js.Scenario(lambda x: jnp.exp(-3 * x)), js.Monotone()),
    (*KINK, js.Monotone()),
    ("`(x > 1/3) - x**2`", js.Scenario(lambda x: (x > 1 / 3) - x**2), js.Monotone()),
    (*WAVE, js.Convex()),
    (*KINK, js.Convex()),
]


RISING = js.Constrained("increasing")
CONSTRAINED = [
    ("`tanh(6x - 3.5) / 2`", lambda x: jnp.tanh(6 * x - 3.5) / 2, RISING),
    ("`floor(3x) / 3`", lambda x: jnp.floor(3 * x) / 3, RISING),
    ("`1 - exp(-7x)`", lambda x: 1 - jnp.exp(-7 * x), js.Constrained("increasing", "concave")),
    ("`sin(3x)`", lambda x: jnp.sin(3 * x), js.Constrained("unimodal")),
    ("`x**2`", jnp.square, js.Constrained("increasing", smooth=False)),
    ("`x`", lambda x: x, js.Linear()),
]


def show_coverage(name, scenario, shape, seen=lambda x: x):
    """`seen` gives the column that is fitted, from the scenario's x."""

    def interval(fit, x, y):
        return jnp.stack(js.confidence_interval(seen(x), y, seen(POINTS), shape))

    # Only the statistic is of interest, so the estimator is the cheapest there is.
    estimators = {"none": lambda x, y, key: jnp.zeros_like}
    study = js.simulate(
        scenario, estimators, [2000], 1000, statistics={"ends": interval}, progress=False
    )
    lower, upper = study.statistics["none"]["ends"][0].swapaxes(0, 1)
    truth = np.asarray(scenario.truth(POINTS))
    covered, width = ((lower <= truth) & (truth <= upper)).mean(0), (upper - lower).mean(0)
    cells = (f"{100 * c:.1f}% ({w:.3f})" for c, w in zip(covered, width, strict=True))
    label = type(shape).__name__ if isinstance(shape, js.Monotone | js.Convex) else f"`{shape!r}`"
    print(f"| {name} | {label} |", " | ".join(cells), "|", flush=True)


def show_prediction_coverage():
    """Of 90% intervals, on 1,000 new rows for each data set."""
    noises = {
        "normal": js.scenarios.normal(),
        "Cauchy": js.scenarios.student_t(1),
        "t(2), unequal variance": js.scenarios.heteroscedastic(js.scenarios.student_t(2)),
    }

    @jax.jit
    def trial(x, y, at, new):
        lower, upper = js.prediction_interval(x, y, at)
        widths = (jnp.average(upper - lower, weights=own) for own in (at < 0.2, at > 0.8))
        return jnp.mean((lower <= new) & (new <= upper)), *widths

    print("| noise | rows | coverage | median width at x < 0.2 | at x > 0.8 |")
    for name, noise in noises.items():
        draw = jax.jit(js.scenarios.univariate1(noise).sample, static_argnums=1)
        for n, count in (50, 1000), (5000, 50):
            keys = jax.random.split(jax.random.key(0), (count, 2))
            covered, *widths = np.transpose([trial(*draw(a, n), *draw(b, 1000)) for a, b in keys])
            coverage = f"{covered.mean():.1%} ± {100 * covered.std() / count**0.5:.1f}"
            cells = name, f"{n:,}", coverage, *(f"{np.median(own):.2f}" for own in widths)
            print("|", " | ".join(cells), "|", flush=True)


def main(parts):
    jax.config.update("jax_enable_x64", True)
    if "prediction" in parts:
        show_prediction_coverage()
    if parts != ["prediction"]:
        print("| curve | shape |", " | ".join(f"x = {t:.2f}" for t in POINTS), "|")
    for case in CASES if "curves" in parts else []:
        show_coverage(*case)
    if "constrained" in parts:
        for name, truth, shape in CONSTRAINED:
            show_coverage(name, js.Scenario(truth), shape)
        levels = js.Scenario(lambda x: jnp.sin(jnp.floor(20 * x)) / 10)
        show_coverage("20 levels", levels, js.Categorical(20), lambda x: jnp.floor(20 * x))


if __name__ == "__main__":
    main(sys.argv[1:] or ["curves", "constrained", "prediction"])
