"""Convex and k-monotone fits, against Clarabel and SciPy's NNLS."""

import functools

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.optimize import nnls

import jaxshape as js
from benchmarks.harness import Row, Work

CANDIDATES = np.geomspace(1, 1000, 64)


def wave(x):
    """The paper's Scenario 3, whose second derivative is at least -64."""
    return np.sin(4 * (2 * x - 1))


def kinked(x):
    """The paper's Scenario 4: a convex broken line plus x^2."""
    return np.interp(x, [0, 1 / 3, 2 / 3, 1], [0, -1 / 3, -1 / 3, 0]) + x**2


def sample(truth, rng, n):
    x = rng.random(n)
    return x, truth(x) + 0.1 * rng.normal(size=n)


def by_clarabel(x, *, slopes):
    """A function from y to its convex projection, for sorted x. It builds its matrices once.

    With `slopes` as variables of their own the problem is larger but better conditioned. Without
    them Clarabel is faster at n = 1,000, but slower and wrong by 0.01 at n = 5,000.
    """
    import clarabel

    n = len(x)
    first, second = (sparse.diags([-1.0, 1.0], [0, 1], (m - 1, m)) for m in (n, n - 1))
    if slopes:
        A = sparse.bmat([[-first, sparse.diags(np.diff(x))], [None, -second]], format="csc")
    else:
        A = (-second @ sparse.diags(1 / np.diff(x)) @ first).tocsr()
        A = (sparse.diags(1 / A.diagonal(1)) @ A).tocsc()
    rows, size = A.shape
    cones = [clarabel.ZeroConeT(rows - (n - 2)), clarabel.NonnegativeConeT(n - 2)]
    P = sparse.diags(1.0 * (np.arange(size) < n), format="csc")
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12

    def project(y):
        q = np.pad(-y, (0, size - n))
        solver = clarabel.DefaultSolver(P, q, A, np.zeros(rows), cones, settings)
        return np.array(solver.solve().x[:n])

    return project


def by_nnls(x, y, k):
    """NNLS on the cone's generators, with the free polynomials projected out. It is dense."""
    n = len(x)
    generators = np.tri(n, n - k, -1)
    for r in range(1, k):
        generators *= x[:, None] - x[r : r + n - k]
    basis = np.linalg.qr(np.vander(x, k))[0]
    generators -= basis @ (basis.T @ generators)
    generators /= np.linalg.norm(generators, axis=0)
    trend = basis @ (basis.T @ y)
    return trend + generators @ nnls(generators, y - trend)[0]


def projection(k):
    x, y = sample(kinked if k == 2 else np.exp, np.random.default_rng(0), 5000)
    on_device = jnp.asarray(x), jnp.asarray(y)

    def peer():
        order, result = np.argsort(x), np.empty_like(y)
        if k == 2:
            result[order] = by_clarabel(x[order], slopes=True)(y[order])
        else:
            result[order] = by_nnls(x[order], y[order], k)
        return result

    # At k = 3 Clarabel is wrong by 0.03 or more in either form, so NNLS is the peer.
    peers = {"Clarabel" if k == 2 else "SciPy NNLS": peer}
    check = functools.partial(np.testing.assert_allclose, atol=1e-5)
    return Work(lambda: js.project.k_monotone(*on_device, k), peers, check)


def chosen_fit():
    rng = np.random.default_rng(0)
    x, y = sample(wave, rng, 2000)
    train = rng.permutation(len(x)) < len(x) // 2
    shape, select = js.Convex("convex"), js.Mean(CANDIDATES)
    t = np.linspace(0.01, 0.99, 1000)

    def curves(x, y):
        order = np.argsort(x)
        x, y = x[order], y[order]
        project = by_clarabel(x, slopes=len(x) > 1000)

        def at(L, t):
            t = np.clip(t, x[0], x[-1])
            return np.interp(t, x, project(y + L * x**2 / 2)) - L * t**2 / 2

        return at

    def peer():
        at = curves(x[train], y[train])
        losses = [np.sum((y[~train] - at(L, x[~train])) ** 2) for L in CANDIDATES]
        return curves(x, y)(CANDIDATES[np.argmin(losses)], t)

    def check(fit, curve):
        np.testing.assert_allclose(fit(t), curve, atol=1e-3)

    return Work(
        lambda: js.fit(x, y, shape, select=select, split=train), {"Clarabel loop": peer}, check
    )


def default_fit(shape, n):
    x, y = sample(wave, np.random.default_rng(0), n)
    return Work(lambda: js.fit(x, y, shape))


ROWS = [
    Row("convex projection, n = 5,000", lambda: projection(2), 60, 150),
    Row("Convex fit, n = 2,000, Mean of 64", chosen_fit, 150, 400),
    Row("3-monotone projection, n = 5,000", lambda: projection(3)),
]

SCALING = [
    Row(f"{name} fit, n = 10^{power}", functools.partial(default_fit, shape, 10**power))
    for name, shape in (("Convex()", js.Convex()), ("KMonotone(3)", js.KMonotone(3)))
    for power in (4, 5)
]
