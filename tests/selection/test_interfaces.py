"""A user's own selector and split."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshape as js

X = np.random.default_rng(0).random((50, 2))
Y = 40 * np.sin(5 * X).sum(axis=1)
UP = js.Monotone("increasing")


@dataclasses.dataclass(frozen=True)
class Worst(js.Selector):
    """The value of greatest loss."""

    values: tuple[float, ...]

    def choose(self, landscape, key):
        Ls = jnp.ldexp(jnp.array(self.values), -landscape.exponent)
        totals, status = landscape.totals(Ls, jnp.int32(landscape.directions[0]), None)
        losses = totals[:, 0] / landscape.weights.sum()
        worst = jnp.argmax(losses)
        return js.extend.Choice(
            Ls[worst], landscape.directions[0], losses[worst], Ls, losses, status
        )


@dataclasses.dataclass(frozen=True)
class First(js.Split):
    rows: int

    def divide(self, key, used):
        train = (jnp.cumsum(used) <= self.rows)[None]
        return js.extend.Folds(train, ~train)


@pytest.mark.slow
def test_a_selector_sees_the_losses_that_mean_does_and_serves_a_sum_too():
    values = (200.0, -900.0, 0.0)
    own, mean = (js.fit(X[:, 0], Y, UP, select=kind(values)) for kind in (Worst, js.Mean))
    assert own.L == -900
    assert_allclose(own.selection.candidates, values)
    assert_allclose(own.selection.scores, mean.selection.scores)
    assert js.fit(X, Y, js.Additive(UP), select=Worst((200.0, -1e5))).L.tolist() == [-1e5, -1e5]


@pytest.mark.slow
def test_a_split_is_its_mask_eagerly_and_under_jit():
    def fit(x, y, split):
        return js.fit(x, y, UP, select=js.Mean([0, 100, 200]), split=split, refit=False)

    expected = fit(X[:, 0], Y, np.arange(50) < 30)
    for found in fit(X[:, 0], Y, First(30)), jax.jit(fit)(X[:, 0], Y, First(30)):
        assert_allclose(found.selection.scores, expected.selection.scores)
    with pytest.raises(ValueError, match="Too few rows"):
        fit(X[:20, 0], Y[:20], First(30))


def test_mistakes_are_named():
    class Flat(js.Split):
        def divide(self, key, used):
            return js.extend.Folds(used, ~used)

    with pytest.raises(ValueError, match=r"Flat.divide must give two boolean arrays of shape"):
        js.fit(X[:, 0], Y, split=Flat())
    with pytest.raises(TypeError, match=r"split .* is not hashable"):
        js.fit(X[:, 0], Y, split=First([30]))
    with pytest.raises(TypeError, match=r"select .* is not hashable"):
        js.fit(X[:, 0], Y, select=Worst([0.0]))
