import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshape as js
from jaxshape.selection._mean import choice_and_fit
from jaxshape.shapes.protocols._landscape import TotalsWithFits
from tests.reference import noisy_zigzag


@pytest.mark.slow
def test_vmap_over_bounds_voids_only_the_bad_ones(rng):
    x, y = noisy_zigzag(rng, 50)
    fits = jax.vmap(lambda upper: js.fit(x, y, select=js.Mean(bounds=(0, upper))))(
        np.r_[1, 0.5, -1]
    )
    assert_allclose(fits.L, [1, 0.5, np.nan])
    assert fits.status[2] == js.Status.BAD_L


def test_selectors_compare_by_value_and_own_their_candidates():
    candidates = np.array([1.0, 2])
    select = js.Mean(candidates)
    candidates[0] = 7
    assert len({select, js.Mean([1, 2]), js.Mean([1, 3]), js.MedianOfMeans([1, 2]), js.Mean()}) == 4
    assert repr(js.Mean(bounds=(0, None))) == "Mean(bounds=[ 0. inf])"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"candidates": []}, "candidates must be a list"),
        ({"candidates": 3}, "pass L="),
        ({"candidates": [1, np.inf]}, "candidates has 1 value .* row 1"),
        ({"candidates": [1], "bounds": (0, 1)}, "not both"),
        ({"bounds": (2, 1)}, "lower <= upper"),
        ({"bounds": (0, np.nan)}, "lower <= upper"),
        ({"bounds": 3}, r"\(lower, upper\)"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        js.Mean(**options)


def test_the_search_keeps_the_fit_of_the_best_L_whichever_round_found_it():
    def chosen(valley):
        def with_fits(Ls, direction):
            losses = (Ls - valley) ** 2 + (direction > 0)
            return losses[:, None], jnp.int32(0), direction * Ls[:, None] * jnp.arange(3.0)

        totals = TotalsWithFits(lambda Ls, direction, _: with_fits(Ls, direction)[:2], with_fits)
        landscape = js.extend.Landscape((1, -1), jnp.ones(()), 0, jnp.ones(3), 3, totals)
        return choice_and_fit(landscape, totals)

    # Zero is on the first grid, and the last value is beyond it.
    valleys = np.array([0, 2.5, 1e6])
    choice, fits = jax.jit(jax.vmap(chosen))(valleys)
    assert_allclose(choice.L, valleys, rtol=0.025)
    assert_allclose(fits, -choice.L[:, None] * np.arange(3), rtol=1e-15)
