"""Curves of one column from R, as estimators for `js.simulate`. They are flat beyond the data."""

import functools
import subprocess

import numpy as np

import jaxshape as js

# It reads x, y and the points, a line each, and answers with a line of predictions.
_SERVER = """
suppressMessages(library(%s)); input <- file("stdin", "r")
while (length(lines <- readLines(input, 3))) {
  given <- lapply(lines, function(line) scan(text = line, quiet = TRUE))
  rows <- data.frame(x = given[[1]], y = given[[2]])
  at <- data.frame(x = pmin(pmax(given[[3]], min(rows$x)), max(rows$x)))
  cat(format(suppressWarnings({%s}), digits = 17), "\\n"); flush(stdout())
}
"""


def _in_r(package, predictions):
    @functools.cache
    def server():
        command = "Rscript", "-e", _SERVER % (package, predictions)
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def predict(*arrays):
        for values in arrays:
            print(*values.tolist(), file=server().stdin, flush=True)
        return np.array(server().stdout.readline().split(), float)

    return js.OnHost(lambda x, y: functools.partial(predict, x, y))


def mgcv(family="gaussian"):
    model = f"gam(y ~ s(x, k = 30), {family}, rows, method = 'REML')"
    return _in_r("mgcv", f"predict({model}, at, type = 'response')")


def scam(basis):
    return _in_r("scam", f"predict(scam(y ~ s(x, k = 20, bs = '{basis}'), data = rows), at)")


def quantreg(level):
    """`rqss`, with the penalty that Schwarz's criterion chooses."""
    model = f"rqss(eval(bquote(y ~ qss(x, lambda = .(own)))), tau = {level}, data = rows)"
    fits = f"lapply(2^seq(-7, 2, 0.5), function(own) try({model}, TRUE))"
    kept = f"fits <- Filter(function(fit) inherits(fit, 'rqss'), {fits})"
    return _in_r("quantreg", f"{kept}; predict(fits[[which.min(sapply(fits, AIC, k = -1))]], at)")
