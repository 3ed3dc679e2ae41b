"""The error of `Constrained`: `python -m benchmarks.accuracy_constrained [scam|broad|development]`.

The estimator's constants were chosen on the development curves and others like them, not on those
of the other two tables.
"""

import contextlib
import io
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import expit, ndtr

import jaxshape as js
from benchmarks import curves_in_r
from benchmarks.tables import fitting, flat_beyond, ratios, show

RISES, FLATTENS, STEEPENS = ("increasing",), ("increasing", "concave"), ("increasing", "convex")

# With the name of the basis that has that constraint in R's scam.
SCAM = {
    "tanh(6x - 3.5) / 2": (lambda x: jnp.tanh(6 * x - 3.5) / 2, RISES, "mpi"),
    "floor(3x) / 3": (lambda x: jnp.floor(3 * x) / 3, RISES, "mpi"),
    "1 - exp(-7x)": (lambda x: 1 - jnp.exp(-7 * x), FLATTENS, "micv"),
    "2 max(x - 0.55, 0)": (lambda x: 2 * jnp.maximum(x - 0.55, 0), STEEPENS, "micx"),
}
BROAD = {
    "a gentle line": (lambda x: 0.3 * x, RISES),
    "a normal distribution function": (lambda x: ndtr((x - 0.35) / 0.12), RISES),
    "a Hill curve": (lambda x: x**3 / (x**3 + 0.008), RISES),
    "a cubic with a flat middle": (lambda x: 4 * (x - 0.5) ** 3, RISES),
    "a line with a jump": (lambda x: 0.5 * x + 0.5 * (x > 0.3), RISES),
    "five steps": (lambda x: jnp.floor(6 * x) / 3, RISES),
    "a cube root": (jnp.cbrt, FLATTENS),
    "a quarter sine": (lambda x: jnp.sin(jnp.pi * x / 2), FLATTENS),
    "a hyperbola": (lambda x: 0.2 / (x + 0.2), ("decreasing", "convex")),
    "a V": (lambda x: 1.5 * jnp.abs(x - 0.4), ("convex",)),
    "a bell": (lambda x: jnp.exp(-((x - 0.6) ** 2) / 0.03), ("unimodal",)),
}
DEVELOPMENT = {
    "line": (lambda x: x, RISES),
    "constant": (jnp.zeros_like, RISES),
    "square": (jnp.square, RISES),
    "root": (jnp.sqrt, RISES),
    "saturating": (lambda x: x / (x + 0.1), RISES),
    "wide logistic": (lambda x: expit(8 * (x - 0.4)), RISES),
    "logistic": (lambda x: expit(20 * (x - 0.7)), RISES),
    "steep logistic": (lambda x: expit(60 * (x - 0.3)), RISES),
    "two logistics": (lambda x: (expit(25 * (x - 0.25)) + expit(25 * (x - 0.7))) / 2, RISES),
    "ramp": (lambda x: jnp.clip(3 * x - 1, 0, 1), RISES),
    "wavy": (lambda x: x + jnp.sin(14 * x) / 16, RISES),
    "one step": (lambda x: 0.6 * (x > 0.42), RISES),
    "four steps": (
        lambda x: 0.3 * (x > 0.15) + (x > 0.4) / 2 + (x > 0.6) / 4 + 0.4 * (x > 0.87),
        RISES,
    ),
    "square with a jump": (lambda x: 0.7 * x**2 + 0.4 * (x > 0.6), RISES),
    "fourth power": (lambda x: x**4, STEEPENS),
    "exponential": (lambda x: jnp.exp(2 * x) / 6, STEEPENS),
    "two kinks": (lambda x: 0.8 * jnp.maximum(x - 0.25, 0) + 2 * jnp.maximum(x - 0.8, 0), STEEPENS),
    "saturating, concave": (lambda x: x / (x + 0.15), FLATTENS),
    "root, concave": (jnp.sqrt, FLATTENS),
    "plateau": (lambda x: jnp.minimum(3 * x, 1), FLATTENS),
    "hinge": (lambda x: jnp.maximum(x - 0.3, 0), STEEPENS),
    "change of slope": (lambda x: jnp.minimum(2 * x, 1.2 + 0.4 * x), FLATTENS),
    "soft hinge": (lambda x: jnp.logaddexp(0, 15 * (x - 0.4)) / 9, STEEPENS),
    "arctangent": (lambda x: jnp.arctan(8 * x) / 1.5, FLATTENS),
    "tanh": (lambda x: jnp.tanh(3 * x), FLATTENS),
}


def pygam_fit(x, y, words):
    import pygam

    names = {"increasing": "monotonic_inc", "decreasing": "monotonic_dec", "unimodal": None}
    term = pygam.s(0, constraints=[names.get(word, word) for word in words])
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        return pygam.LinearGAM(term).gridsearch(x[:, None], y, progress=False)


def by_pygam(words):
    def estimator(x, y):
        model = pygam_fit(x, y, words)
        return lambda t: model.predict(np.clip(t, x.min(), x.max()))

    return js.OnHost(estimator)


def study_of(truth, words, sizes, replications, **peers):
    estimators = {"ours": flat_beyond(fitting(js.Constrained(*words)))} | peers
    options = {"test_points": 2000, "progress": False}
    return js.simulate(js.Scenario(truth), estimators, sizes, replications, **options)


def scam():
    show("curve", "constraint", "Constrained", "scam", "ratio")
    for name, (truth, words, basis) in SCAM.items():
        study = study_of(truth, words, [300], 100, scam=curves_in_r.scam(basis))
        risks = (f"{mean[0]:.2e}" for mean, _ in study.means().values())
        show(f"`{name}`", ", ".join(words), *risks, *ratios(study, "ours", "scam"))


def broad():
    """Each cell is our error, and then pyGAM's and plain isotonic regression's over ours."""
    sizes, found = (30, 300, 3000), []
    show("curve", "constraint", *(f"n = {n:,}" for n in sizes))
    for name, (truth, words) in BROAD.items():
        trend = [word for word in words if word.endswith("creasing")]
        peers = {"isotonic": fitting(js.Monotone(*trend), L=0)} if trend else {}
        means = study_of(truth, words, sizes, 20, pygam=by_pygam(words), **peers).means()
        ours, *theirs = (means.get(own, [np.nan])[0] for own in ("ours", "pygam", "isotonic"))
        found.append([own / ours for own in theirs])
        cells = (f"{own:.1e}; {a:.2f}; {b:.2f}" for own, a, b in zip(ours, *found[-1], strict=True))
        show(name, ", ".join(words), *(cell.replace("nan", "none") for cell in cells))
    means = np.exp(np.nanmean(np.log(found), axis=0))
    show("geometric mean of the ratios", "", *(f"{a:.2f}; {b:.2f}" for a, b in means.T))


def development():
    """The error in units of the noise's variance over n, which is like degrees of freedom."""
    sizes = np.array([30, 300, 3000])
    show("curve", *(f"n = {n:,}" for n in sizes))
    for name, (truth, words) in DEVELOPMENT.items():
        errors = 100 * sizes * study_of(truth, words, sizes, 24).means()["ours"][0]
        show(name, *(f"{value:.1f}" for value in errors))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    tables = {"scam": scam, "broad": broad, "development": development}
    for word in sys.argv[1:] or ["scam", "broad"]:
        tables[word]()
