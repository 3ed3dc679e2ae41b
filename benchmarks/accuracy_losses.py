"""Each loss, beside R: `python -m benchmarks.accuracy_losses [development] [ROWS] [WORD]`.

It needs `Rscript` with mgcv and quantreg (Debian's `r-cran-mgcv` and `r-cran-quantreg`). The
constants of local scoring were set on the development curves, and not on those that are reported.
"""

import sys

import jax
import numpy as np
from scipy import special, stats

import jaxshape as js
from benchmarks.curves_in_r import POINTS, by_r

SIZE = 500
# Each runs from about -1 to 1.
REPORTED = {
    "smooth": lambda x: np.sin(2 * np.pi * x),
    "kinked": lambda x: 2 * np.minimum(np.abs(3 * x - 1), 3 - 3 * x) - 1,
    "jumping": lambda x: np.floor(3 * x) - 1,
}
DEVELOPMENT = {
    "hump": lambda x: 2 * np.exp(-((x - 0.4) ** 2) / 0.06) - 1,
    "slope and step": lambda x: 1.2 * (x > 0.6) - x,
}


def median(f, x, rng):
    return f + 0.2 * rng.standard_cauchy(len(x)), f


def upper(f, x, rng):
    scale = 0.1 + 0.4 * x
    return f + scale * rng.normal(size=len(x)), f + scale * stats.norm.ppf(0.9)


def binary(f, x, rng):
    return rng.binomial(1, special.expit(2 * f)), special.expit(2 * f)


def counts(f, x, rng):
    return rng.poisson(3 * np.exp(f)), 3 * np.exp(f)


# The loss, what R is told, and a function that gives y and the truth.
CASES = {
    "median, Cauchy noise": (js.Quantile(0.5), "0.5", median),
    "Huber, Cauchy noise": (js.Huber(), "0.5", median),
    "0.9 quantile, unequal variance": (js.Quantile(0.9), "0.9", upper),
    "binary": (js.Logistic(), "binomial", binary),
    "counts": (js.Poisson(), "poisson", counts),
}


def main(words):
    jax.config.update("jax_enable_x64", True)
    curves, draws = (DEVELOPMENT, 6) if "development" in words else (REPORTED, 12)
    size = next((int(word) for word in words if word.isdigit()), SIZE)
    words = [word for word in words if word != "development" and not word.isdigit()]
    print("| data | curve | peer's error | `Auto` over that | the default over that |")
    for name, (loss, kind, draw) in CASES.items():
        for title, curve in curves.items() if not words or any(w in name for w in words) else ():
            rng = np.random.default_rng(0)
            xs = rng.random((draws, size))
            ys, truth = [draw(curve(x), x, rng)[0] for x in xs], draw(curve(POINTS), POINTS, rng)[1]
            found = [by_r(kind, xs, ys)] + [
                [
                    js.fit(x, y, shape, loss=loss)(POINTS, extrapolate="edge")
                    for x, y in zip(xs, ys, strict=True)
                ]
                for shape in (js.Auto(), None)
            ]
            theirs, *ours = np.mean((np.array(found) - truth) ** 2, axis=(1, 2))
            ratios = " | ".join(f"{error / theirs:.2f}" for error in ours)
            print(f"| {name} | {title} | {theirs:.1e} | {ratios} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
