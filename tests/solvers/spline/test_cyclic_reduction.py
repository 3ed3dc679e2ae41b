import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxshape._solvers.spline.cyclic_reduction import Terms, solve_chain


@pytest.mark.parametrize("n", [1, 2, 5, 16, 71])
def test_agrees_with_dense_least_squares(rng, n):
    own_weight, onward_weight = rng.uniform(0.1, 2, (2, n))
    onward_weight[rng.random(n) < 0.2] = onward_weight[-1] = 0
    own, carry, onward = rng.normal(size=(3, n))
    roots = np.sqrt(np.r_[own_weight, onward_weight])
    matrix = np.vstack([np.eye(n), np.diag(carry) + np.eye(n, k=1)])
    expected = np.linalg.lstsq(roots[:, None] * matrix, roots * np.r_[own, onward])[0]
    found = jax.jit(solve_chain)(Terms(own_weight, own, onward_weight, carry, onward))
    assert_allclose(found, expected, rtol=0, atol=1e-12)


def test_a_place_with_no_term_repeats_the_unknown_after_it(rng):
    terms = Terms(*rng.uniform(0.1, 2, (5, 20)))
    terms.onward_weight[-1] = 0
    repeats = np.r_[1, rng.integers(1, 9, 19)]
    present = np.isin(np.arange(repeats.sum()), repeats.cumsum() - 1)
    spread = Terms(*(np.repeat(a, repeats) for a in terms)).only_where(present)
    solve = jax.jit(solve_chain)
    assert_allclose(solve(spread), np.repeat(solve(terms), repeats), rtol=0, atol=1e-12)
