import statistics

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js
from jaxshape.selection._median_of_means import random_blocks
from jaxshape.selection._tournament import tournament
from tests.reference import held_out_loss, monotone_fit, noisy_zigzag, zigzag


def literal_tournament(losses):
    return [max(statistics.median(own - other) for other in losses) for own in losses]


def blocks_of(held_out, count):
    deal = jax.jit(random_blocks, static_argnums=(2, 3))
    table = np.asarray(deal(jax.random.key(0), held_out, len(held_out), count)[0])
    return [column[column < len(held_out)] for column in table.T]


@pytest.mark.parametrize("blocks", [1, 2, 7, 20, 33])
def test_the_tournament_is_the_literal_loop(rng, blocks):
    losses, run = rng.standard_cauchy((30, blocks)), jax.jit(tournament)
    for filled in range(1, blocks + 1):
        assert_allclose(run(losses, filled), literal_tournament(losses[:, :filled]), atol=1e-12)


def test_blocks_partition_the_held_out_rows_evenly_and_are_not_runs():
    held_out = np.arange(300) % 3 == 0
    blocks = blocks_of(held_out, 12)
    assert_array_equal(np.sort(np.concatenate(blocks)), np.flatnonzero(held_out))
    assert {len(block) for block in blocks} == {8, 9}
    assert min(np.ptp(block) for block in blocks) > 100


@pytest.mark.parametrize("held", [60, 5])
def test_the_choice_is_that_of_the_definition(kernel, rng, held):
    (x, y), weights = noisy_zigzag(rng, 120), rng.uniform(0.5, 2, 120)
    Ls, train = rng.uniform(0, 9, 10), np.arange(120) >= held
    fit = js.fit(x, y, weights=weights, select=js.MedianOfMeans(Ls), split=train)
    curve = monotone_fit(x, y, weights * train)
    errors = [(y - curve(L, x, direction)) ** 2 for direction in (1, -1) for L in Ls]
    # B = 4 ceil(ln 10), or the number of held-out rows if that is less.
    order = np.argsort(x)
    blocks = [order[block] for block in blocks_of(~train[order], 12) if len(block)]
    losses = np.array([[np.average(e[b], weights=weights[b]) for b in blocks] for e in errors])
    scores = np.reshape(literal_tournament(losses), (2, -1))
    side = int(fit.direction < 0)
    assert_allclose(fit.selection.scores, scores[side], atol=1e-12)
    assert scores[side, list(Ls).index(fit.L)] == scores.min()
    expected = np.average(errors[10 * side + list(Ls).index(fit.L)], weights=weights * ~train)
    assert_allclose(fit.selection.loss, expected)


def test_a_long_odd_list_in_one_block_is_scored_as_by_the_mean(rng):
    (x, y), Ls, train = noisy_zigzag(rng, 120), rng.uniform(0, 9, 33), np.arange(120) >= 60
    fit = js.fit(x, y, js.Monotone("increasing"), select=js.MedianOfMeans(Ls, 1), split=train)
    losses = np.array([*map(held_out_loss(x, y, None, train), Ls)])
    assert_allclose(fit.selection.scores, losses - losses.min(), atol=1e-12)


@pytest.mark.slow
def test_gross_held_out_outliers_mislead_the_mean_but_not_the_tournament(rng):
    x, y = noisy_zigzag(rng, 20, 1000)
    train, t = np.arange(1000) >= 500, np.linspace(0, 1, 500)
    y[:, :4] += 1e4 * rng.choice([-1, 1], (20, 4))

    def study(select):
        options = {"select": select, "split": train, "refit": False}
        fits = jax.vmap(lambda x, y: js.fit(x, y, js.Monotone("increasing"), **options))(x, y)
        return fits.L, np.mean((fits(t) - zigzag(t)) ** 2, axis=1)

    (robust_L, robust_error), (_, error) = study(js.MedianOfMeans()), study(js.Mean())
    assert ((robust_L > 2) & (robust_L < 12)).all()
    assert robust_error.max() < 3e-3
    assert error.mean() > 20 * robust_error.mean()


def test_default_candidates_follow_the_units_and_ignore_padding(rng):
    x, y = noisy_zigzag(rng, 60)
    fit = js.fit(x, y, select=js.MedianOfMeans())
    padded = np.r_[np.nan, 7 * x + 1e3], np.r_[0, y / 9]
    moved = js.fit(*padded, weights=np.arange(61) > 0, select=js.MedianOfMeans())
    assert_allclose(moved.selection.candidates * 63, fit.selection.candidates, rtol=1e-9)
    assert_allclose(moved.L * 63, fit.L, rtol=1e-9)
    assert 0 in fit.selection.candidates


def test_more_blocks_than_held_out_rows_is_an_error():
    with pytest.raises(ValueError, match="fewer blocks"):
        js.fit(np.arange(8), np.arange(8), select=js.MedianOfMeans([1], blocks=5))
    with pytest.raises(ValueError, match="blocks must be at least 1"):
        js.MedianOfMeans(blocks=0)


def test_rounding_does_not_decide_among_candidates_that_fit_alike(rng):
    def chosen(noise):
        # From L = 2 on, every candidate has the same loss in each of three blocks.
        def totals(Ls, direction, blocks):
            return (1 + (Ls < 2))[:, None] * (1 + noise), jnp.int32(js.Status.OK)

        landscape = js.extend.Landscape((1,), jnp.ones(()), 0, jnp.ones(3), 3, totals)
        return js.MedianOfMeans(np.arange(8), blocks=3).choose(landscape, jax.random.key(0)).L

    assert {float(jax.jit(chosen)(1e-14 * rng.normal(size=(8, 3)))) for _ in range(10)} == {2}
