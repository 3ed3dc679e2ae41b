"""Many responses over one x, against a loop of mgcv's `gam`. It needs `Rscript` with mgcv."""

import functools
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import jaxshape as js
from benchmarks.harness import Row, Work

_LOOP = """
suppressMessages(library(mgcv))
files <- commandArgs(TRUE)
table <- matrix(readBin(files[1], "double", file.size(files[1]) / 8), 500)
x <- table[, 1]
fitted <- apply(table[, -1], 2, function(y) fitted(gam(y ~ s(x), method = "REML")))
writeBin(c(fitted), files[2])
"""


def against_mgcv(shape, count=2000, *, alone=False):
    rng = np.random.default_rng(0)
    x = rng.random(500)
    truth = np.sin(rng.uniform(1, 8, (count, 1)) * x + rng.uniform(0, 6, (count, 1)))
    y = truth + rng.normal(0, 0.3, truth.shape)

    def theirs():
        with tempfile.TemporaryDirectory() as folder:
            script, table, fitted = (Path(folder) / name for name in ("R", "table", "fitted"))
            script.write_text(_LOOP)
            np.vstack([x, y]).tofile(table)
            subprocess.run(["Rscript", script, table, fitted], check=True)
            return np.fromfile(fitted).reshape(y.shape)

    def check(*found):
        ours, theirs = (np.mean((own - truth) ** 2) for own in found)
        assert ours < (1.1 if shape else 4) * theirs

    return Work(lambda: js.fit(x, y.T, shape)(x), {} if alone else {"mgcv": theirs}, check)


ROWS = [
    Row("2,000 responses of 500 rows, Auto", functools.partial(against_mgcv, js.Auto()), 5, 100),
    Row("2,000 responses of 500 rows, default", functools.partial(against_mgcv, None)),
]
SCALING = [
    Row("20,000 responses of 500 rows", functools.partial(against_mgcv, None, 20_000, alone=True))
]
