"""The multivariate estimators written out from their definitions, for small problems."""

import itertools
import math

import clarabel
import numpy as np
from scipy import sparse


def least_squares(y, weights, rows, offsets):
    """Weighted least squares on the first unknowns, with `rows @ unknowns + offsets >= 0`."""
    spare = rows.shape[1] - len(y)
    y, weights = np.pad(y, (0, spare)), np.pad(weights, (0, spare))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cone = [clarabel.NonnegativeConeT(len(offsets))]
    problem = sparse.diags(weights, format="csc"), -weights * y, sparse.csc_matrix(-rows), offsets
    # Clarabel sometimes gives up short of the tightest tolerance.
    for tolerance in 1e-12, 1e-11, 1e-10:
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        solution = clarabel.DefaultSolver(*problem, cone, settings).solve()
        if "Solved" in str(solution.status):
            return np.array(solution.x)[: len(y) - spare]
    raise RuntimeError(f"The reference solver failed: {solution.status}")


def convex_fit(x, y, weights, L):
    """Project `y + L |x|^2 / 2` on the convex functions, and take that term off again."""
    (n, d), bowl = x.shape, L * np.sum(x**2, axis=1) / 2
    rows = np.zeros((n, n, n * (d + 1)))
    for i, j in itertools.permutations(range(n), 2):
        rows[i, j, [i, j]] = -1, 1
        rows[i, j, n + i * d : n + (i + 1) * d] = x[i] - x[j]
    rows = rows[~np.eye(n, dtype=bool)]
    return least_squares(y + bowl, weights, rows, np.zeros(len(rows))) - bowl


def derivatives(levels, orders, directions):
    """For each axis, the matrix of k! times its divided differences, on flat cells, and signed."""
    matrices = []
    for j, (axis, k) in enumerate(zip(levels, orders, strict=True)):
        matrix = np.eye(len(axis))
        for r in range(1, k + 1):
            matrix = r * np.diff(matrix, axis=0) / (axis[r:] - axis[:-r])[:, None]
        before, after = (math.prod(map(len, part)) for part in (levels[:j], levels[j + 1 :]))
        matrices.append(directions[j] * np.kron(np.eye(before), np.kron(matrix, np.eye(after))))
    return matrices


def lattice_fit(levels, y, weights, orders, L, directions):
    matrices = derivatives(levels, orders, directions)
    offsets = np.repeat(L, [len(matrix) for matrix in matrices])
    rows = np.concatenate(matrices)
    norms = np.abs(rows).max(axis=1)
    return least_squares(y, weights, rows / norms[:, None], offsets / norms)


def max_min(y, weights):
    """The block estimator, by trying every block for every cell."""
    cells = list(np.ndindex(y.shape))
    means = np.full((len(cells), len(cells)), np.inf)
    below = np.all(np.array(cells)[:, None] <= np.array(cells), axis=-1)
    for a, b in zip(*np.nonzero(below), strict=True):
        block = tuple(slice(u, v + 1) for u, v in zip(cells[a], cells[b], strict=True))
        if weights[block].any():
            means[a, b] = np.average(y[block], weights=weights[block])
    least = (means[below[:, c]][:, below[c]].min(axis=1) for c in range(len(cells)))
    return np.reshape([values[values < np.inf].max() for values in least], y.shape)


def grid(*levels):
    """A row for each cell, in C order."""
    return np.stack(np.meshgrid(*levels, indexing="ij"), axis=-1).reshape(-1, len(levels))
