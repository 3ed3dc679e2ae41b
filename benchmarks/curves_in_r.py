"""Curves of one column from R's mgcv and quantreg, held flat beyond the data, as by "edge"."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

POINTS = (np.arange(500) + 0.5) / 500

_R = """
paths <- commandArgs(TRUE); kind <- paths[4]
is_gam <- kind %in% c("gaussian", "binomial", "poisson")
suppressMessages(library(if (is_gam) "mgcv" else "quantreg", character.only = TRUE))
xs <- read.csv(paths[1], header = FALSE); ys <- read.csv(paths[2], header = FALSE)
found <- mapply(function(x, y) {
  at <- data.frame(x = pmin(pmax((1:500 - 0.5) / 500, min(x)), max(x))); rows <- data.frame(x, y)
  if (is_gam) {
    return(predict(gam(y ~ s(x, k = 30), kind, rows, method = "REML"), at, type = "response"))
  }
  fits <- lapply(2^seq(-7, 2, 0.5), function(lambda) try(suppressWarnings(rqss(
    eval(bquote(y ~ qss(x, lambda = .(lambda)))), tau = as.numeric(kind), data = rows)), TRUE))
  fits <- Filter(function(fit) inherits(fit, "rqss"), fits)
  predict(fits[[which.min(sapply(fits, AIC, k = -1))]], at)
}, xs, ys)
write.table(found, paths[3], row.names = FALSE, col.names = FALSE)
"""


def by_r(kind, xs, ys):
    """Each data set's curve at `POINTS`. `kind` is a family of mgcv, or a quantile's level."""
    with tempfile.TemporaryDirectory() as folder:
        script, *paths = (Path(folder) / name for name in ("R", "x", "y", "out"))
        script.write_text(_R)
        for path, table in zip(paths, (xs, ys), strict=False):
            np.savetxt(path, np.transpose(table), delimiter=",")
        subprocess.run(["Rscript", script, *paths, kind], check=True)
        return np.loadtxt(paths[2]).T
