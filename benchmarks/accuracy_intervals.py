"""The coverage of prediction intervals: `python -m benchmarks.accuracy_intervals`."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxshape as js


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


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    show_prediction_coverage()
