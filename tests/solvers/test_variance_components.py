import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy import linalg, optimize

from jaxshape._solvers.beams import Warp, beam_energies, beams, wave_bends, waves
from jaxshape._solvers.ties import Points, sort_column
from jaxshape._solvers.variance_components import Pooling, Ridged, likeliest_precisions


def test_pooling_is_the_dense_ridge_regression(rng):
    bases, y, precisions = rng.normal(size=(5, 3, 4)), rng.normal(size=(5, 3)), rng.random((2, 4))
    found = Pooling.of(bases.mT @ bases, np.einsum("gnk,gn->gk", bases, y), precisions)
    design = np.hstack([np.vstack(bases), linalg.block_diag(*bases)])
    system = design.T @ design + np.diag(np.r_[precisions[0], np.tile(precisions[1], 5)])
    assert_allclose(np.append(*found[:2]), np.linalg.solve(system, design.T @ y.ravel()))
    assert_allclose(np.append(*found[2:]), np.diag(np.linalg.solve(system, design.T @ design)))


def test_the_strengths_maximise_the_marginal_likelihood(rng):
    design, parts = (
        rng.normal(size=(60, 20)),
        np.stack([np.arange(20) < 12, np.arange(20) > 7]) * 1.0,
    )
    y = design @ rng.normal(size=20) / 3 + rng.normal(size=60)

    def fit(precisions):
        covariance = jnp.linalg.inv(design.T @ design + jnp.diag(precisions))
        freedom = jnp.diag(covariance @ design.T @ design)
        return Ridged((covariance @ design.T @ y) ** 2, freedom, jnp.ones(()))

    def deviance(precisions):
        covariance = np.eye(60) + design / precisions @ design.T
        return np.linalg.slogdet(covariance)[1] + y @ np.linalg.solve(covariance, y)

    found = likeliest_precisions(fit, jnp.asarray(parts), jnp.ones(2), jnp.zeros(2), jnp.zeros(2))
    best = optimize.minimize(lambda logs: deviance(np.exp(logs) @ parts), np.zeros(2))
    assert_allclose(found, np.exp(best.x) @ parts, rtol=1e-3)


def test_the_modes_diagonalise_the_penalty_on_bends():
    t = (jnp.arange(4000) + 0.5) / 4000
    for basis, expected in (beams, beam_energies(8)[1]), (waves, wave_bends(8)):
        bends = jax.vmap(jax.jacfwd(jax.jacfwd(lambda t, basis=basis: basis(t[None], 8)[0])))(t)
        scaled = bends[:, 2:] / np.sqrt(expected[2:])
        # The closed form of the first mode leaves out a term of exp(-1.5 pi).
        assert_allclose(scaled.T @ scaled / len(t), np.eye(6), atol=3 * np.exp(-1.5 * np.pi))
        assert_allclose(bends[:, :2], 0)


def test_a_warp_evens_doses_and_leaves_a_normal_sample_alone(rng):
    def places(x):
        warp = Warp.of(Points.of(sort_column(jnp.asarray(x), x == x), jnp.ones(len(x))))
        assert_allclose(warp.x_at(warp.unit_at(warp.place(warp.unit(x)))), x, atol=1e-9)
        return warp.place(warp.unit(x))

    doses, normal = np.array([0, 0.1, 0.3, 1, 3, 10, 30, 100]), rng.normal(size=300)
    assert_allclose(places(doses), np.arange(8) / 7, atol=0.1)
    assert_allclose(places(normal), (normal - normal.min()) / np.ptp(normal), atol=1e-6)
