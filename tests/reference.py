"""The estimator written out in NumPy and SciPy, straight from its definition."""

import numpy as np
from scipy.optimize import isotonic_regression


def zigzag(x):
    """The paper's Scenario 1, whose Lipschitz constant is 3."""
    return np.interp(x, [0, 1 / 3, 2 / 3, 1], [1, 0, 1, 0])


def noisy_zigzag(rng, *size):
    x = rng.random(size)
    return x, zigzag(x) + 0.1 * rng.normal(size=size)


def monotone_fit(x, y, weights=None, interpolation="linear"):
    """A function of (L, new points, direction)."""
    weights = np.ones(len(x)) if weights is None else weights
    x, y, weights = x[weights > 0], y[weights > 0], weights[weights > 0]
    knots, group = np.unique(x, return_inverse=True)
    total = np.bincount(group, weights)
    means = np.bincount(group, weights * y) / total

    def at(L, t, direction=1):
        edges = isotonic_regression(direction * means + L * knots, weights=total).blocks
        first, sizes = edges[:-1], np.diff(edges)

        def block_mean(values):
            sums = np.add.reduceat(total * values, first)
            return np.repeat(sums / np.add.reduceat(total, first), sizes)

        # `g - L x`, without the cancellation that would make a large L look better than it is.
        offsets = knots - np.repeat(knots[first], sizes)
        f = block_mean(means) + direction * L * (block_mean(offsets) - offsets)
        t = np.clip(t, knots[0], knots[-1])
        if interpolation == "linear":
            return np.interp(t, knots, f)
        after = np.searchsorted(knots, t)
        return f[after] + direction * L * (knots[after] - t)

    return at


def held_out_loss(x, y, weights, trains, interpolation="linear"):
    """A function of (L, direction): the mean squared error, pooled over the training masks."""
    weights = np.ones(len(x)) if weights is None else weights
    trains = np.atleast_2d(trains)
    fits = [monotone_fit(x, y, weights * train, interpolation) for train in trains]

    def loss(L, direction=1):
        errors = [(y - fit(L, x, direction)) ** 2 for fit in fits]
        return np.average(errors, weights=weights * ~trains)

    return loss
