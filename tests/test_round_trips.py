"""How often an accelerator's host would wait: seldom, however hard the data."""

import functools

import jax
import numpy as np
import pytest

import jaxshape as js
from benchmarks.loops import round_trips
from jaxshape._compile.dispatch import parallel_kernels

ROWS = 1000


@pytest.fixture(autouse=True)
def _on_the_parallel_kernels(float32):
    with parallel_kernels(True):
        yield


def easy_and_hard(rng, n):
    """A batch waits for its slowest member, so a bound on the batch holds for each."""
    x, noise, even = rng.random(n), rng.normal(size=n), np.arange(n) / n
    clusters = rng.choice(rng.random(8), n) + 1e-4 * x
    samples = [
        (x, np.sin(6 * x) + 0.1 * noise),
        (x, np.sin(6 * x) + 1e-4 * noise),
        (x, np.sin(6 * x)),
        (x, np.exp(20 * x)),
        (even, -even),
        (even, np.where(even == even[n // 3], -50, even)),
        (even, 1.0 * (noise > 0)),
        (x.round(2), np.sin(6 * x).round(1)),
        (clusters, np.sin(6 * clusters) + 0.1 * noise),
        (x, np.sin(6 * x) + 0.1 * rng.standard_cauchy(n)),
    ]
    return np.float32(samples).swapaxes(0, 1)


def test_a_projection_and_a_known_L_never_wait(rng):
    def work(x, y):
        return js.project.isotonic(y), js.fit(x, y, L=3)(np.linspace(0, 1, 10**4))

    assert round_trips(jax.vmap(work), *easy_and_hard(rng, ROWS)) == 0


@pytest.mark.parametrize(
    ("select", "n"),
    [(js.Mean(), ROWS), (js.Mean(), 10 * ROWS), (js.MedianOfMeans(), ROWS)],
    ids=str,
)
@pytest.mark.slow
def test_the_path_takes_a_logarithmic_number_of_rounds(rng, select, n):
    fit = functools.partial(js.fit, shape=js.Monotone("increasing"), select=select)
    halves = 2 if select == js.Mean() and n < 2000 else 1  # The default search averages.
    assert round_trips(jax.vmap(fit), *easy_and_hard(rng, n)) <= halves * (2 * np.log2(n) + 4)


@pytest.mark.slow
def test_a_convex_fit_takes_a_logarithmic_number_of_steps_for_all_its_candidates(rng):
    select = js.Mean(np.sinh(np.linspace(-2, 12, 16)))
    fit = functools.partial(js.fit, shape=js.Convex("convex"), select=select)
    # One search serves the candidates, one checks a negative L for a swing, and one is the refit.
    assert round_trips(jax.vmap(fit), *easy_and_hard(rng, ROWS)) <= 3 * 3 * np.log2(ROWS)


@pytest.mark.slow
def test_an_additive_fit_waits_some_hundreds_of_times(rng):
    x, y = easy_and_hard(rng, 2 * ROWS)  # With fewer rows, each further half waits as often.
    other = rng.random(x.shape, np.float32)
    assert round_trips(jax.vmap(js.fit), np.stack([x, other], axis=2), y + other**2) <= 1500


@pytest.mark.slow
def test_a_quantile_waits_only_between_the_rounds_of_its_search(rng):
    fit = functools.partial(js.fit, loss=js.Quantile(0.9), split=js.CrossFit(4))
    assert round_trips(jax.vmap(fit), *easy_and_hard(rng, 200)) <= 150


@pytest.mark.slow
def test_a_penalised_quantile_waits_some_hundreds_of_times(rng):
    fit = functools.partial(js.fit, loss=js.Quantile(0.9))
    assert round_trips(jax.vmap(fit), *easy_and_hard(rng, 200)) <= 1000


@pytest.mark.slow
def test_a_convex_quantile_waits_some_hundreds_of_times(rng):
    x = rng.random(ROWS // 4, np.float32)
    y = np.sin(6 * x) + 0.1 * rng.standard_normal(len(x), np.float32)
    assert round_trips(lambda x, y: js.fit(x, y, js.Convex(), loss=js.Quantile(0.9)), x, y) < 1000


@pytest.mark.slow
def test_auto_waits_for_a_few_groups_of_fits_and_not_for_each(rng):
    x = rng.random(60, np.float32)
    y = np.sin(6 * x) + 0.1 * rng.standard_normal(len(x), np.float32)
    # There are three groups, where one direction and one sample at a time would make 22.
    assert round_trips(lambda x, y: js.fit(x, y, js.Auto((2,))), x, y) < 3 * 5 * np.log2(len(x))
