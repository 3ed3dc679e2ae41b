"""Each loss, beside R: `python -m benchmarks.accuracy_losses [development] [ROWS] [WORD]`.

It needs `Rscript` with mgcv and quantreg. The constants of local scoring were set on the
development curves, and not on those that are reported.
"""

import dataclasses
import sys

import jax
import jax.numpy as jnp
from scipy import stats

import jaxshape as js
from benchmarks.curves_in_r import mgcv, quantreg
from benchmarks.tables import fitting, flat_beyond, ratios, show

# Each runs from about -1 to 1.
REPORTED = {
    "smooth": lambda x: jnp.sin(2 * jnp.pi * x),
    "kinked": lambda x: 2 * jnp.minimum(jnp.abs(3 * x - 1), 3 - 3 * x) - 1,
    "jumping": lambda x: jnp.floor(3 * x) - 1,
}
DEVELOPMENT = {
    "hump": lambda x: 2 * jnp.exp(-((x - 0.4) ** 2) / 0.06) - 1,
    "slope and step": lambda x: 1.2 * (x > 0.6) - x,
}


def cauchy(curve):
    return js.Scenario(curve, noise=js.scenarios.student_t(1, 0.2))


def upper(curve):
    def noise(key, x):
        return (0.1 + 0.4 * x) * (jax.random.normal(key, x.shape) - stats.norm.ppf(0.9))

    return js.Scenario(lambda x: curve(x) + (0.1 + 0.4 * x) * stats.norm.ppf(0.9), noise=noise)


def binary(curve):
    return dataclasses.replace(js.scenarios.binary(), truth=lambda x: jax.nn.sigmoid(2 * curve(x)))


def counts(curve):
    return dataclasses.replace(js.scenarios.counts(), truth=lambda x: 3 * jnp.exp(curve(x)))


# The loss, the peer, and a function from a curve to its scenario.
CASES = {
    "median, Cauchy noise": (js.Quantile(0.5), quantreg(0.5), cauchy),
    "Huber, Cauchy noise": (js.Huber(), quantreg(0.5), cauchy),
    "0.9 quantile, unequal variance": (js.Quantile(0.9), quantreg(0.9), upper),
    "binary": (js.Logistic(), mgcv("binomial"), binary),
    "counts": (js.Poisson(), mgcv("poisson"), counts),
}


def main(words):
    jax.config.update("jax_enable_x64", True)
    curves = DEVELOPMENT if "development" in words else REPORTED
    size = next((int(word) for word in words if word.isdigit()), 500)
    words = [word for word in words if word != "development" and not word.isdigit()]
    show("data", "curve", "peer's error", "`Auto` over that", "the default over that")
    for name, (loss, peer, scenario) in CASES.items():
        if words and not any(word in name for word in words):
            continue
        shapes = {"Auto": js.Auto(), "default": None}
        ours = {own: flat_beyond(fitting(shape, loss=loss)) for own, shape in shapes.items()}
        scenarios = {title: scenario(curve) for title, curve in curves.items()}
        study = js.simulate(scenarios, ours | {"peer": peer}, [size], 30, test_points=1000)
        for title in curves:
            cells = (ratios(study[title], own, "peer")[0] for own in ours)
            show(name, title, f"{study[title].means()['peer'][0][0]:.1e}", *cells)


if __name__ == "__main__":
    main(sys.argv[1:])
