"""The default fit on real tables, beside least squares, mgcv and gradient boosting.

It needs `Rscript` with mgcv (Debian's `r-cran-mgcv`). Errors are mean squared errors under
shuffled five-fold cross-validation, which is repeated on small tables.
"""

import argparse
import functools
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxshape as js
from benchmarks.real_tables import DEVELOPMENT, FRESH, HELD_APART

FOLDS = 5

# A column of few values is a straight line. Bases shrink until the rows outnumber the coefficients.
_MGCV = """
suppressMessages(library(mgcv))
paths <- commandArgs(TRUE)
rows <- read.csv(paths[1], header = FALSE); held <- read.csv(paths[2], header = FALSE)
names(rows)[ncol(rows)] <- "y"; columns <- head(names(rows), -1)
predictions <- lapply(held, function(out) {
  train <- rows[out == 0, ]
  most <- min(10, 1 + (nrow(train) - 2) %/% length(columns))
  terms <- sapply(columns, function(name) {
    k <- min(most, length(unique(train[[name]])) - 1)
    if (k < 3) name else sprintf("s(%s, k = %d)", name, k)
  })
  formula <- reformulate(terms, "y")
  model <- if (nrow(train) > 5000) bam(formula, data = train) else
    gam(formula, data = train, method = "REML")
  predict(model, rows[out == 1, ])
})
writeLines(format(unlist(predictions), digits = 17), paths[3])
"""


def held_out_masks(rows):
    """Each fold's held-out rows. A small table is shuffled several times."""
    rng = np.random.default_rng(0)
    shuffles = [rng.permutation(rows) % FOLDS for _ in range(np.clip(1000 // rows, 1, 4))]
    return np.array([fold == k for fold in shuffles for k in range(FOLDS)])


def error(fit, x, y):
    """`fit(x, y)` returns a function that predicts."""
    errors = [np.asarray(fit(x[~out], y[~out])(x[out])) - y[out] for out in held_out_masks(len(y))]
    return np.mean(np.concatenate(errors) ** 2)


def least_squares(x, y):
    from sklearn.linear_model import LinearRegression

    return LinearRegression().fit(x, y).predict


def boosting(x, y):
    from sklearn.ensemble import HistGradientBoostingRegressor

    leaf = int(np.clip(len(y) // 20, 3, 20))
    model = HistGradientBoostingRegressor(
        learning_rate=0.05, max_iter=200, max_depth=3, min_samples_leaf=leaf, random_state=0
    )
    return model.fit(x, y).predict


def mgcv_error(x, y):
    masks = held_out_masks(len(y))
    with tempfile.TemporaryDirectory() as folder:
        script, rows, held, result = (Path(folder) / name for name in ("R", "rows", "held", "out"))
        script.write_text(_MGCV)
        np.savetxt(rows, np.column_stack([x, y]), delimiter=",")
        np.savetxt(held, masks.T, "%d", delimiter=",")
        subprocess.run(["Rscript", script, rows, held, result], check=True)
        return np.mean((np.loadtxt(result) - np.concatenate([y[out] for out in masks])) ** 2)


def report(title, tables, shape, extrapolate):
    print(f"\n{title}: each error over mgcv's\n")
    print("| table | rows | columns | jaxshape | least squares | boosting | ours over the line's |")
    print("| --- " * 7 + "|")
    ratios = []
    for table in tables:
        x, y = table.load()
        fits = (
            lambda x, y: functools.partial(js.fit(x, y, shape), extrapolate=extrapolate),
            least_squares,
            boosting,
        )
        errors = np.array([error(fit, x, y) for fit in fits])
        ratios.append([*errors / mgcv_error(x, y), errors[0] / errors[1]])
        cells = table.name, f"{len(y):,}", x.shape[1], *(f"{ratio:.2f}" for ratio in ratios[-1])
        print("|", " | ".join(map(str, cells)), "|", flush=True)
    means = np.exp(np.log(ratios).mean(axis=0))
    print("| geometric mean | | |", " | ".join(f"{mean:.3f}" for mean in means), "|")


def main():
    halves = {"development": DEVELOPMENT, "held-apart": HELD_APART, "fresh": FRESH}
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.accuracy_tables", description=__doc__
    )
    parser.add_argument("--half", choices=list(halves), help="the default is all three")
    parser.add_argument("--auto", action="store_true", help="fit js.Auto() in place of the default")
    parser.add_argument("--extrapolate", help="as in js.predict")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for title, tables in halves.items():
        if arguments.half in (None, title):
            report(title, tables, js.Auto() if arguments.auto else None, arguments.extrapolate)


if __name__ == "__main__":
    main()
