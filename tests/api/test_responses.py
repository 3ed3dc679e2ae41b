"""Many responses over one x, and batches of fits."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js

NAMES = [f"gene {k}" for k in range(11)]


@pytest.fixture
def rows(rng):
    x = rng.random(60)
    return x, pd.DataFrame(np.outer(x, np.arange(11)) + rng.normal(size=(60, 11)), columns=NAMES)


def test_each_response_has_its_own_rows_and_a_bad_one_spoils_no_other(rows):
    x, y = rows
    y.iloc[3:9, 2], y.iloc[:, 5] = np.nan, np.nan
    with pytest.raises(ValueError, match=r"y\['gene 2'\] has 6 values.*row 3"):
        js.fit(x, y, js.Linear())
    with pytest.warns(RuntimeWarning, match=r"1 of 11 .*y\['gene 5'\]\. It is missing in every"):
        fits = js.fit(x, y, js.Linear(), missing="drop")
    assert len(fits) == 11
    assert np.isnan(fits["gene 5"](x)).all()
    for name in set(NAMES) - {"gene 5"}:
        kept = y[name].notna()
        expected = np.polyval(np.polyfit(x[kept], y[name][kept], 1), x[kept])
        assert_allclose(fits[name](x[kept]), expected)
    assert "gene 0, gene 1, gene 2, gene 3, gene 4 and 6 more" in repr(fits)
    assert repr(fits[2]) == repr(js.fit(x, y["gene 2"], js.Linear(), missing="drop"))


def test_a_batch_indexes_as_an_array_does(rows):
    x, y = rows
    fits = js.fit(x, pl.from_pandas(y), js.Linear())
    values = fits(x)
    for index in -1, slice(2, 9, 3), np.array([[4, 0], [1, 1]]), np.arange(11) > 7, None:
        assert_array_equal(fits[index](x), values[index])
    assert_array_equal(fits[3:][["gene 9", "gene 3"]](x), values[np.array([9, 3])])
    assert_array_equal(fits[None][0, 4](x), values[4])
    assert_allclose([fit(0.5) for fit in fits], fits(0.5))
    assert_allclose(jax.jit(lambda fits, k: fits[k](x))(fits, 4), values[4])
    assert fits[0]
    for index, error in (11, IndexError), ((0, 0), IndexError), ("gene", KeyError):
        with pytest.raises(error):
            fits[index]
    with pytest.raises(TypeError, match="not a batch"):
        len(fits[0])


def test_float32_keeps_the_digits_of_each_response(rows, float32):
    x, y = rows
    fits = js.fit(x, y + 1e7, js.Linear())
    assert_allclose(fits.derivative(0.5), np.polyfit(x, y, 1)[0], atol=1e-4)


@pytest.mark.slow
def test_the_default_eagerly_and_under_jit_is_that_of_each_response(rows):
    x, y = rows
    expected = [js.fit(x, y[name], key=3)(x) for name in NAMES]
    assert_allclose(js.fit(x, y, key=3)(x), expected, atol=1e-9)
    traced = jax.jit(lambda y: js.fit(x, y, L=1.0)(x))(y.to_numpy())
    assert_allclose(traced[7], js.fit(x, y["gene 7"], L=1.0)(x), atol=1e-9)


@pytest.mark.slow
def test_counts_with_exposures_and_weights_of_their_own(rows, rng, tmp_path):
    x, exposure, weights = rows[0], rng.uniform(1, 3, 60), rng.integers(1, 4, (60, 3))
    y, loss = rng.negative_binomial(2, 0.2, (60, 3)), js.NegativeBinomial(exposure)
    y[4, 1] = -1
    with pytest.warns(RuntimeWarning, match=r"y\[:, 1\].*outside its range"):
        results = js.infer(x, y, js.Linear(), loss=loss, weights=weights)
    js.save(tmp_path / "results.npz", results)
    last = js.load(tmp_path / "results.npz")[2]
    alone = js.infer(x, y[:, 2], js.Linear(), loss=loss, weights=weights[:, 2])
    assert_allclose(last.fit.loss.theta, alone.fit.loss.theta, rtol=1e-5)
    assert_allclose(last.interval(x), alone.interval(x), rtol=1e-5)
    assert np.isnan(results.p_values["x"]).tolist() == [False, True, False]
    assert js.plot.residuals(last)[0].has_data()


def test_responses_that_do_not_suit_x_are_refused(rows):
    x, y = rows
    with pytest.raises(ValueError, match="x has 60 rows but y has 11"):
        js.fit(x, y.T)
    with pytest.raises(ValueError, match="'gene 4' is a column of both"):
        js.fit(y[["gene 4"]], y)
    with pytest.raises(ValueError, match=r"weights has shape \(60, 2\)"):
        js.fit(x, y, weights=np.ones((60, 2)))
