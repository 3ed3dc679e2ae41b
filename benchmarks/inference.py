"""`infer` and its band against a hundred eager fits, and its cost as the rows grow."""

import functools

import numpy as np

import jaxshape as js
from benchmarks.harness import Row, Work

POINTS = np.linspace(0.01, 0.99, 200)


def with_band(n, *, alone=False):
    rng = np.random.default_rng(0)
    x = rng.random(n)
    y = np.sin(6 * x) + 0.3 * rng.normal(size=n)

    def ours():
        return js.infer(x, y).band(POINTS)

    def check(band, fits):
        assert np.all((band[0] <= fits[0](POINTS)) & (fits[0](POINTS) <= band[1]))
        assert np.mean(band[1] - band[0]) < 0.5

    peers = {"100 eager fits": lambda: [js.fit(x, y) for _ in range(100)]}
    return Work(ours) if alone else Work(ours, peers, check)


ROWS = [Row("infer and its band, n = 1,000", functools.partial(with_band, 1000), 1, 10)]
SCALING = [
    Row(f"infer alone, n = {n:,}", functools.partial(with_band, n, alone=True))
    for n in (10**4, 10**5, 10**6)
]
