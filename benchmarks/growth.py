"""How the time of each estimator and loss grows with the size of its data.

Each row is a warm eager call in float32, at its usual size and at ten times that. x is uniform, and
y is sin(5 x) plus noise of 0.3. Words choose the rows whose names hold them all.

Most of a run is compilation, which JAX_COMPILATION_CACHE_DIR spares a second run.
"""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxshape as js

# A call is repeated until so many seconds have gone, and its least time is kept.
_SECONDS = 0.3


class Row(NamedTuple):
    name: str
    size: int
    call: Callable[[int], Callable[[], Any]]  # from a size, the call to time
    limit: int = 15  # on the ratio of the two times


def sample(rows: int, columns: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Only the first column matters."""
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(rows, columns))
    return x[:, 0] if columns == 1 else x, np.sin(5 * x[:, 0]) + rng.normal(0, 0.3, rows)


def fitting(shape=None, columns=1, response=np.asarray, **options):
    def call(rows):
        x, y = sample(rows, columns)
        return functools.partial(js.fit, x, response(y), shape, **options)

    return call


def with_factor(rows):
    (x, y), rng = sample(rows), np.random.default_rng(1)
    level = rng.permutation(rows) // 10
    table = {"x": x, "level": level.astype(str)}
    return functools.partial(js.fit, table, y + rng.normal(0, 0.3, rows // 10)[level])


def by_group(groups):
    (x, y), rng = sample(30 * groups), np.random.default_rng(1)
    group = rng.permutation(len(x)) // 30
    table = {"x": x, "group": np.char.add("g", group.astype(str))}
    return functools.partial(js.fit, table, y * rng.normal(1, 0.3, groups)[group], js.By("group"))


def counts(y):
    return np.random.default_rng(1).poisson(np.exp(y))


WORKS = [
    Row("default", 30_000, fitting()),
    Row("default, x and a factor of ten rows a level", 10_000, with_factor),
    Row("default, columns of 1,000 rows", 20, lambda d: fitting(columns=d)(1000), limit=25),
    Row("default, five columns", 10_000, fitting(columns=5)),
    Row("Monotone, Holdout", 30_000, fitting(split=js.Holdout())),
    Row("Monotone, MedianOfMeans", 10_000, fitting(select=js.MedianOfMeans())),
    Row("Convex", 10_000, fitting(js.Convex())),
    Row("KMonotone(3)", 3000, fitting(js.KMonotone(3))),
    Row("Constrained", 30_000, fitting(js.Constrained("unimodal"))),
    Row("Linear", 30_000, fitting(js.Linear())),
    Row("Auto", 3000, fitting(js.Auto())),
    Row("By, groups of 30 rows", 100, by_group),
    Row("Periodic", 30_000, fitting(js.Periodic(0.4 * np.pi))),
    Row("a surface as a term", 10_000, fitting(js.Additive({(0, 1): js.Auto()}), columns=2)),
    Row("MultiIndex", 1000, fitting(js.MultiIndex(1), columns=3)),
    Row("CoordinateMonotone", 10_000, fitting(js.CoordinateMonotone(), columns=2)),
    # Each of its steps factorises a matrix with a row for each row of the data.
    Row("MultiConvex, L given", 100, fitting(js.MultiConvex("convex"), 2, L=25), limit=1000),
    Row("Logistic", 30_000, fitting(response=lambda y: y > 0, loss=js.Logistic())),
    Row("Poisson", 30_000, fitting(response=counts, loss=js.Poisson())),
    Row("Quantile", 3000, fitting(loss=js.Quantile(0.9))),
    Row("Huber", 3000, fitting(loss=js.Huber())),
    Row("fit_density", 30_000, lambda rows: functools.partial(js.fit_density, sample(rows)[1])),
]


def seconds(call: Callable[[], Any], clock: Callable[[], float]) -> float:
    jax.block_until_ready(call())
    times: list[float] = []
    while sum(times) < _SECONDS:
        start = clock()
        jax.block_until_ready(call())
        times.append(clock() - start)
    return min(times)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.growth", description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument(
        "--processor", action="store_true", help="count processor time, for a busy machine"
    )
    arguments = parser.parse_args()
    clock = time.process_time if arguments.processor else time.perf_counter
    print("| fit | size | seconds | at ten times the size | ratio | limit |")
    print("| --- " * 6 + "|")
    for row in WORKS:
        if all(word.lower() in row.name.lower() for word in arguments.words):
            usual, large = (seconds(row.call(size), clock) for size in (row.size, 10 * row.size))
            limit = f"{row.limit}{', exceeded' * (large > row.limit * usual)}"
            cells = row.name, f"{row.size:,}", f"{usual:.3f}", f"{large:.3f}"
            print("|", " | ".join([*cells, f"{large / usual:.1f}", limit]), "|", flush=True)


if __name__ == "__main__":
    main()
