"""References for k-monotone fits, which share no code or method of solution with the package."""

import decimal
import math

import numpy as np
from scipy.optimize import nnls

_decimals = np.frompyfunc(lambda value: decimal.Decimal(float(value)), 1, 1)


def wave(x):
    """The paper's Scenario 3, whose second derivative is at least -64."""
    return np.sin(4 * (2 * x - 1))


def kinked(x):
    """The paper's Scenario 4: a convex broken line plus x^2, so that L = -2."""
    return np.interp(x, [0, 1 / 3, 2 / 3, 1], [0, -1 / 3, -1 / 3, 0]) + x**2


def by_nnls(x, y, k, weights=None, L=0.0, barred=0, step=1):
    """SciPy's NNLS on the cone's generators, for sorted, distinct x.

    So many are `barred` at each end, and of the rest only those at a multiple of `step` are used.
    """
    n, shift = len(x), L * x**k / math.factorial(k)
    root = np.ones(n) if weights is None else np.sqrt(weights)
    generators = np.stack(
        [
            np.prod(x[:, None] - x[a : a + k - 1], axis=1) * (np.arange(n) >= a)
            for a in range(1 + barred, n - k + 1 - barred)
            if a % step == 0
        ],
        axis=1,
    )
    # The polynomials are free, so solve in their orthogonal complement.
    rest = np.linalg.qr(root[:, None] * np.vander(x, k), mode="complete")[0][:, k:]
    matrix, target = rest.T @ (root[:, None] * generators), rest.T @ (root * (y + shift))
    matrix /= np.linalg.norm(matrix, axis=0)
    return y - rest @ (target - matrix @ nnls(matrix, target, maxiter=100 * n)[0]) / root


def exactly(x, y, k, weights=None, L=0.0, guess=()):
    """The fit at sorted, distinct x, in 200-digit arithmetic.

    It returns only once the optimality conditions hold to 100 digits, so `guess`, the rows at
    which pieces start, can save time but cannot change the answer.
    """
    with decimal.localcontext(prec=200):
        x, y = _decimals(x), _decimals(y)
        weights = _decimals(np.ones(len(x)) if weights is None else weights)
        shift = _decimals(L) * x**k / math.factorial(k)
        return (_project(x, y + shift, weights, k, guess) - shift).astype(float)


def _tails(terms):
    return np.cumsum(terms[::-1])[::-1]


def _solve(matrix, target):
    table = np.column_stack([matrix, target])
    for i in range(len(table)):
        table[i, i:] /= table[i, i]
        table[i + 1 :, i:] -= np.outer(table[i + 1 :, i], table[i, i:])
    for i in reversed(range(len(table))):
        table[:i, -1] -= table[:i, i] * table[i, -1]
    return table[:, -1]


def _project(x, y, weights, k, guess):
    """Lawson and Hanson's method, one knot at a time, on normal equations in truncated powers."""
    n, powers = len(x), [np.ones(len(x), object)]
    for _ in range(2 * k - 2):
        powers.append(powers[-1] * x)
    moments = np.stack([_tails(weights * p) for p in powers], axis=1)
    pulls = np.stack([_tails(weights * y * p) for p in powers[:k]], axis=1)
    # Row a: the monomial coefficients of the generator that is zero before row a.
    generators = np.zeros((n - k + 1, k), object)
    generators[:, 0] = 1
    for r in range(k - 1):
        generators = np.roll(generators, 1, axis=1) - x[r : r + n - k + 1, None] * generators

    def least_squares(knots):
        starts = np.array([0] * k + knots)
        basis = np.vstack([np.eye(k, dtype=int).astype(object), generators[knots]])
        gram = np.empty((len(starts), len(starts)), object)
        for i, start in enumerate(starts):
            hankel = moments[start][np.add.outer(np.arange(k), np.arange(k))]
            gram[i, : i + 1] = gram[: i + 1, i] = basis[: i + 1] @ (hankel @ basis[i])
        solution = _solve(gram, (basis * pulls[starts]).sum(axis=1))
        return dict(zip(knots, solution[k:], strict=True)), solution[:, None] * basis, starts

    held = {int(row): 0 for row in guess if row > 0}
    while True:
        jumps, terms, starts = least_squares(sorted(held))
        shares = {a: held[a] and held[a] / (held[a] - u) for a, u in jumps.items() if u <= 0}
        if shares:
            first = min(shares, key=shares.get)
            held = {a: u + shares[first] * (jumps[a] - u) for a, u in held.items() if a != first}
            continue
        pieces = np.cumsum(terms, axis=0)[np.searchsorted(starts, np.arange(n), "right") - 1]
        fit = sum(pieces[:, r] * powers[r] for r in range(k))
        residuals = weights * (y - fit)
        multipliers = sum(
            generators[:, r] * _tails(residuals * powers[r])[: n - k + 1] for r in range(k)
        )
        if multipliers.max() < decimal.Decimal("1e-100"):
            return fit
        held = jumps | {int(multipliers.argmax()): 0}
