"""The error of `Constrained`: `python -m benchmarks.accuracy_constrained [scam|broad|development]`.

The estimator's constants were chosen on the development curves and others like them, not on those
of the other two tables.
"""

import contextlib
import io
import sys
import warnings

import jax
import numpy as np
from scipy.special import expit, ndtr

import jaxshape as js

RISES, FLATTENS, STEEPENS = ("increasing",), ("increasing", "concave"), ("increasing", "convex")
POINTS = (np.arange(2000) + 0.5) / 2000

# With the mean squared error of R's scam 1.2-22 (k = 20) on the same 40 draws of 300 rows.
SCAM = {
    "tanh(6x - 3.5) / 2": (lambda x: np.tanh(6 * x - 3.5) / 2, RISES, 2.4e-4),
    "floor(3x) / 3": (lambda x: np.floor(3 * x) / 3, RISES, 2.0e-3),
    "1 - exp(-7x)": (lambda x: 1 - np.exp(-7 * x), FLATTENS, 1.7e-4),
    "2 max(x - 0.55, 0)": (lambda x: 2 * np.maximum(x - 0.55, 0), STEEPENS, 1.8e-4),
}
BROAD = {
    "a gentle line": (lambda x: 0.3 * x, RISES),
    "a normal distribution function": (lambda x: ndtr((x - 0.35) / 0.12), RISES),
    "a Hill curve": (lambda x: x**3 / (x**3 + 0.008), RISES),
    "a cubic with a flat middle": (lambda x: 4 * (x - 0.5) ** 3, RISES),
    "a line with a jump": (lambda x: 0.5 * x + 0.5 * (x > 0.3), RISES),
    "five steps": (lambda x: np.floor(6 * x) / 3, RISES),
    "a cube root": (np.cbrt, FLATTENS),
    "a quarter sine": (lambda x: np.sin(np.pi * x / 2), FLATTENS),
    "a hyperbola": (lambda x: 0.2 / (x + 0.2), ("decreasing", "convex")),
    "a V": (lambda x: 1.5 * np.abs(x - 0.4), ("convex",)),
    "a bell": (lambda x: np.exp(-((x - 0.6) ** 2) / 0.03), ("unimodal",)),
}
DEVELOPMENT = {
    "line": (lambda x: x, RISES),
    "constant": (np.zeros_like, RISES),
    "square": (np.square, RISES),
    "root": (np.sqrt, RISES),
    "saturating": (lambda x: x / (x + 0.1), RISES),
    "wide logistic": (lambda x: expit(8 * (x - 0.4)), RISES),
    "logistic": (lambda x: expit(20 * (x - 0.7)), RISES),
    "steep logistic": (lambda x: expit(60 * (x - 0.3)), RISES),
    "two logistics": (lambda x: (expit(25 * (x - 0.25)) + expit(25 * (x - 0.7))) / 2, RISES),
    "ramp": (lambda x: np.clip(3 * x - 1, 0, 1), RISES),
    "wavy": (lambda x: x + np.sin(14 * x) / 16, RISES),
    "one step": (lambda x: 0.6 * (x > 0.42), RISES),
    "four steps": (lambda x: (x[:, None] > [0.15, 0.4, 0.6, 0.87]) @ [0.3, 0.5, 0.25, 0.4], RISES),
    "square with a jump": (lambda x: 0.7 * x**2 + 0.4 * (x > 0.6), RISES),
    "fourth power": (lambda x: x**4, STEEPENS),
    "exponential": (lambda x: np.exp(2 * x) / 6, STEEPENS),
    "two kinks": (lambda x: np.maximum(x[:, None] - [0.25, 0.8], 0) @ [0.8, 2], STEEPENS),
    "saturating, concave": (lambda x: x / (x + 0.15), FLATTENS),
    "root, concave": (np.sqrt, FLATTENS),
    "plateau": (lambda x: np.minimum(3 * x, 1), FLATTENS),
    "hinge": (lambda x: np.maximum(x - 0.3, 0), STEEPENS),
    "change of slope": (lambda x: np.minimum(2 * x, 1.2 + 0.4 * x), FLATTENS),
    "soft hinge": (lambda x: np.logaddexp(0, 15 * (x - 0.4)) / 9, STEEPENS),
    "arctangent": (lambda x: np.arctan(8 * x) / 1.5, FLATTENS),
    "tanh": (lambda x: np.tanh(3 * x), FLATTENS),
}


def smooth(x, y, words):
    return js.fit(x, y, js.Constrained(*words))(POINTS, extrapolate="edge")


def exact(x, y, words):
    return js.fit(x, y, js.Constrained(*words, smooth=False))(POINTS)


def isotonic(x, y, words):
    trend = [word for word in words if word.endswith("creasing")]
    return js.fit(x, y, js.Monotone(*trend), L=0)(POINTS) if trend else np.nan


def pygam_fit(x, y, words):
    import pygam

    names = {"increasing": "monotonic_inc", "decreasing": "monotonic_dec", "unimodal": None}
    term = pygam.s(0, constraints=[names.get(word, word) for word in words])
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        return pygam.LinearGAM(term).gridsearch(x[:, None], y, progress=False)


def by_pygam(x, y, words):
    return pygam_fit(x, y, words).predict(np.clip(POINTS, x.min(), x.max()))


def error(method, truth, words, n, seeds):
    errors = []
    for seed in seeds:
        generator = np.random.default_rng(seed)
        x = generator.random(n)
        y = truth(x) + generator.normal(0, 0.1, n)
        errors.append(np.mean((method(x, y, words) - truth(POINTS)) ** 2))
    return np.mean(errors)


def show(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def scam():
    show("curve", "constraint", "Constrained", "scam", "ratio")
    for name, (truth, words, theirs) in SCAM.items():
        ours = error(smooth, truth, words, 300, range(40))
        show(f"`{name}`", ", ".join(words), f"{ours:.2e}", f"{theirs:.1e}", f"{ours / theirs:.2f}")


def broad():
    """Each cell is our error, and then pyGAM's and plain isotonic regression's over ours."""
    sizes, ratios = (30, 300, 3000), []
    show("curve", "constraint", *(f"n = {n:,}" for n in sizes))
    for name, (truth, words) in BROAD.items():
        methods, seeds = (smooth, by_pygam, isotonic), range(100, 120)
        errors = np.array([[error(m, truth, words, n, seeds) for m in methods] for n in sizes])
        ratios.append(errors[:, 1:] / errors[:, :1])
        cells = (
            f"{own[0]:.1e}; {a:.2f}; {b:.2f}"
            for own, (a, b) in zip(errors, ratios[-1], strict=True)
        )
        show(name, ", ".join(words), *(cell.replace("nan", "none") for cell in cells))
    means = np.exp(np.nanmean(np.log(ratios), axis=0))
    show("geometric mean of the ratios", "", *(f"{a:.2f}; {b:.2f}" for a, b in means))


def development():
    """The error in units of the noise's variance over n, which is like degrees of freedom."""
    sizes = 30, 300, 3000
    show("curve", *(f"n = {n:,}" for n in sizes))
    for name, (truth, words) in DEVELOPMENT.items():
        errors = (100 * n * error(smooth, truth, words, n, range(1000, 1024)) for n in sizes)
        show(name, *(f"{value:.1f}" for value in errors))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    tables = {"scam": scam, "broad": broad, "development": development}
    for word in sys.argv[1:] or ["scam", "broad"]:
        tables[word]()
