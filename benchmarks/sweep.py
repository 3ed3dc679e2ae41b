"""Every shape and loss on awkward data: `python -m benchmarks.sweep [WORD ...]`.

Each *cell* is a shape, a loss, a size, a design of x and a kind of y. Its fits are compared, by
their own loss on new rows, with the better of two rivals: the constant, and the line that the shape
allows. The worst cells are printed, and so is every fit that does not converge in float32.

A word keeps only the shapes, losses, sizes, designs or kinds that it names. `--picture FILE` draws
the worst fit of each of the ten worst cells.
"""

import argparse
import itertools
import warnings
from typing import NamedTuple

import numpy as np
from scipy import special

import jaxshape as js

DRAWS, NEW_ROWS = 8, 1000
SHAPES = {
    "default": js.Monotone(),
    "Convex": js.Convex(),
    "KMonotone": js.KMonotone(3),
    "increasing": js.Constrained("increasing"),
    "concave": js.Constrained("concave"),
    "unimodal": js.Constrained("unimodal"),
    "Auto": js.Auto(),
    "sum": js.Additive(),  # beside two columns of noise
}
LOSSES = {
    "Squared": js.Squared(),
    "Huber": js.Huber(),
    "median": js.Quantile(0.5),
    "upper": js.Quantile(0.9),
    "Logistic": js.Logistic(),
    "Poisson": js.Poisson(),
}
SIZES = {str(n): n for n in (8, 30, 120, 2000)}
# Each takes a uniform number to x. The truth is a function of that number.
DESIGNS = {
    "even": lambda u: u,
    "skewed": lambda u: np.exp(special.ndtri(u)),
    "decades": lambda u: 10 ** (5 * u),
    "tied": lambda u: np.floor(6 * u),
}
KINDS = {
    "noise": lambda u: 0 * u,
    "smooth": lambda u: 2 * np.sin(2.5 * u) - 1,
    "jumps": lambda u: np.floor(3 * u) - 1,
    "zeros": lambda u: 2 * u - 1,
}
AXES = SHAPES, LOSSES, SIZES, DESIGNS, KINDS


class Cell(NamedTuple):
    shape: str
    loss: str
    size: str
    design: str
    kind: str

    def draw(self, rng, rows):
        u = rng.random(rows)
        x, f, loss = DESIGNS[self.design](u), KINDS[self.kind](u), LOSSES[self.loss]
        if loss == js.Logistic():
            y = rng.random(rows) < special.expit(1.5 * f)
        elif loss == js.Poisson():
            y = rng.poisson(4 * np.exp(f))
        else:
            y = np.exp(f / 2 + 0.5 * rng.normal(size=rows))
            y = y if self.kind == "zeros" else f + 0.4 * rng.normal(size=rows)
        y = y * (rng.random(rows) < 0.1 + 0.4 * u if self.kind == "zeros" else 1.0)
        return np.c_[x, rng.random((rows, 2))] if self.shape == "sum" else x, 1.0 * y


class Outcome(NamedTuple):
    cell: Cell
    ratio: float  # of our mean loss on new rows to the better rival's
    unconverged: int
    worst: tuple  # x, y and the fit, of the draw with the greatest loss


def measure(cell, seed=0):
    rng, loss = np.random.default_rng([seed, *" ".join(cell).encode()]), LOSSES[cell.loss]
    new_x, new_y = cell.draw(rng, NEW_ROWS)
    new_first, losses, fits = new_x.reshape(NEW_ROWS, -1)[:, 0], [], []
    for _ in range(DRAWS):
        x, y = cell.draw(rng, SIZES[cell.size])
        first = x.reshape(len(x), -1)[:, 0]
        with warnings.catch_warnings(action="ignore", category=js.ConvergenceWarning):
            fit = js.fit(x, y, SHAPES[cell.shape], loss=loss)
            constant, line = (
                js.fit(own, y, js.Linear(), loss=loss).linear_predictor(new_first)
                for own in (0 * first, first)
            )
        if cell.shape == "increasing" and line[new_first.argmax()] < line[new_first.argmin()]:
            line = constant
        predictors = fit.linear_predictor(new_x), constant, line
        losses.append([np.mean(fit.loss.value(new_y, own)) for own in predictors])
        fits.append((x, y, fit))
    ours, *rivals = np.mean(losses, axis=0)
    unconverged = sum(not fit.converged for *_, fit in fits)
    return Outcome(cell, ours / min(rivals), unconverged, fits[np.argmax(np.array(losses)[:, 0])])


def draw_worst(outcomes, file):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(2, 5, figsize=(20, 8), layout="constrained")
    for axes, outcome in zip(panels.flat, outcomes, strict=False):
        x, y, fit = outcome.worst
        first = x.reshape(len(x), -1)[:, 0]
        grid = np.quantile(first, np.linspace(0, 1, 600))
        axes.plot(first, y, ".", color="grey")
        axes.plot(grid, fit(grid if x.ndim == 1 else np.c_[grid, np.full((600, 2), 0.5)]))
        axes.set_xscale("log" if outcome.cell.design in ("skewed", "decades") else "linear")
        axes.set_title(f"{' '.join(outcome.cell)}: {outcome.ratio:.2f}")
    figure.savefig(file, dpi=70)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--picture")
    parser.add_argument("--seed", type=int, default=0)
    options, outcomes = parser.parse_args(), []
    if unknown := set(options.words).difference(*AXES):
        parser.error(f"{sorted(unknown)} are not among {[*itertools.chain(*AXES)]}")
    kept = [[name for name in axis if name in options.words] or list(axis) for axis in AXES]
    print("| shape | loss | rows | geometric mean | worst cell | its ratio | not converged |")
    for group in itertools.product(*kept[:3]):
        cells = (Cell(*group, *data) for data in itertools.product(*kept[3:]))
        own = [measure(cell, options.seed) for cell in cells]
        worst, mean = max(own, key=lambda o: o.ratio), np.exp(np.log([o.ratio for o in own]).mean())
        figures = f"{mean:.2f}", " ".join(worst.cell[3:]), f"{worst.ratio:.2f}"
        print(
            "|",
            " | ".join([*group, *figures]),
            f"| {sum(o.unconverged for o in own)} |",
            flush=True,
        )
        outcomes += own
    outcomes.sort(key=lambda outcome: -outcome.ratio)
    print(
        "\nThe worst cells:",
        *(f"{o.ratio:.2f} {' '.join(o.cell)}" for o in outcomes[:20]),
        sep="\n",
    )
    print(
        "\nNot converged:",
        *(f"{o.unconverged} {' '.join(o.cell)}" for o in outcomes if o.unconverged),
        sep="\n",
    )
    if options.picture:
        draw_worst(outcomes, options.picture)


if __name__ == "__main__":
    main()
