import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxshape as js

NAME = r"cost in $\oops{ or $ <b>"


@pytest.fixture
def table(rng):
    a, b = rng.random((2, 50))
    when = pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(np.round(300 * a), "D")
    return pd.DataFrame({"when": when, NAME: b, "level": np.sin(4 * a) + b**2})


def test_a_fit_over_dates_with_an_interval(table):
    fit, given = js.fit(table["when"], table["level"]), plt.subplots()[1]
    band = table["when"], table["level"] - 1, table["level"] + 2
    ax = js.plot.fit(fit, table["when"], table["level"], given, interval=band)
    assert ax is given
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("when", "level")
    dates, values = ax.lines[0].get_data()
    assert dates.dtype.kind == "M"
    assert_allclose(values, fit(dates), atol=1e-9)
    points, filled = ax.collections
    assert_allclose(points.get_offsets()[:, 1], table["level"])
    assert_allclose(filled.get_paths()[0].vertices[:, 1].max(), table["level"].max() + 2)


def test_names_stay_text(table):
    fit = js.fit(table[NAME], table["level"])
    js.plot.fit(fit, table).figure.canvas.draw()
    assert NAME in repr(fit)
    assert "<b>" not in fit._repr_html_()
    assert r"cost in <span>$</span>\oops{ or <span>$</span> &lt;b&gt;" in fit._repr_html_()


def test_selection_marks_the_minimum_and_keeps_it_in_view(table):
    fit = js.fit(table["when"], table["level"], split=js.Holdout())
    ax = js.plot.selection(fit)
    assert_allclose(ax.lines[0].get_ydata(), fit.selection.scores)
    assert_allclose(ax.lines[1].get_xydata(), [[fit.L, fit.selection.loss]])
    assert ax.get_xlim()[0] < fit.L < ax.get_xlim()[1]
    assert ax.get_ylim()[0] < fit.selection.loss < ax.get_ylim()[1] < 4 * fit.selection.loss


def test_two_columns_in_another_order(table):
    fit, swapped = js.fit(table[["when", NAME]], table["level"]), table[[NAME, "when"]]
    assert_allclose(fit(swapped), fit(table[["when", NAME]]))
    panels = js.plot.components(fit, swapped, table["level"])
    assert [panel.get_xlabel() for panel in panels] == ["when", NAME]
    drawn = np.interp(table[NAME], *panels[1].lines[0].get_data())
    assert_allclose(drawn, fit.components(table)[:, 1])
    rug = [mark[0, 0] for mark in panels[1].collections[-1].get_segments()]
    assert_allclose(rug, np.unique(table[NAME]))
    surface = js.plot.fit(fit, swapped, table["level"])
    assert (surface.get_xlabel(), surface.get_ylabel()) == ("when", NAME)
    assert_allclose(surface.collections[0].zmax, table["level"].max(), atol=0.3)
    for ax in panels[0], surface, js.plot.selection(fit):
        ax.figure.canvas.draw()


def test_a_density_and_its_histogram_have_unit_area(rng):
    x = rng.laplace(size=200)
    density = js.fit_density(x)
    ax = js.plot.density(density, x)
    heights, edges, _ = ax.patches[0].get_data()
    t, pdf = ax.lines[0].get_data()
    assert_allclose([heights @ np.diff(edges), np.trapezoid(pdf, t)], 1, atol=0.02)
    assert_allclose(js.plot.selection(density).lines[1].get_xdata(), density.L)


def test_what_cannot_be_drawn(table):
    x, y = table[NAME], table["level"]
    path = js.fit_path(x, y, [0, 1])
    known = jax.tree.map(lambda leaf: leaf[0], path)
    for draw, error, message in [
        (lambda: js.plot.fit(path, x, y), ValueError, "is a batch"),
        (lambda: js.plot.fit(x, y), TypeError, "must be a js.Fit"),
        (lambda: js.plot.fit(known, x, y[:9]), ValueError, "y has 9"),
        (lambda: js.plot.fit(known, x, y, interval=(x, y)), ValueError, r"\(at, lower, upper\)"),
        (lambda: js.plot.selection(known), ValueError, "nothing was searched"),
        (lambda: js.plot.surface(known, x), ValueError, "two columns"),
        (lambda: js.plot.components(known, x), AttributeError, "has no components"),
    ]:
        with pytest.raises(error, match=message):
            draw()
    assert not plt.get_fignums()


def test_a_missing_extra_gives_the_install_command(table, monkeypatch):
    fit = js.fit(table[NAME], table["level"])
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install matplotlib.*\.\[plot\]"):
        js.plot.selection(fit)
    monkeypatch.undo()


@pytest.mark.filterwarnings("ignore:Period.*(BDay|B):FutureWarning")
@pytest.mark.parametrize("frequency", ["MS", "ME", "W", "B", "15min"])
def test_on_the_axis_of_a_pandas_series_the_data_lie_on_its_line(frequency):
    dates = pd.date_range("2020", periods=12, freq=frequency, tz="Asia/Tokyo")
    series = pd.Series(np.arange(12.0), dates)
    ax = js.plot.fit(js.fit(dates, series, L=0), dates, series, ax=series.plot())
    assert_allclose(ax.collections[0].get_offsets(), ax.lines[0].get_xydata(), rtol=0, atol=0.01)
    ax.figure.canvas.draw()
    assert not any("197" in tick.get_text() for tick in ax.get_xticklabels())


def test_dates_are_shown_in_their_own_zone():
    dates = pd.date_range("2020-03-02 09:00", periods=5, freq="h", tz="Asia/Tokyo", name="when")
    ax = js.plot.fit(js.fit(dates, np.arange(5), L=0), dates)
    ax.figure.canvas.draw()
    assert ax.get_xlabel() == "when (Asia/Tokyo)"
    assert {"09:00", "13:00"} <= {tick.get_text() for tick in ax.get_xticklabels()}


def test_every_name_and_level_is_shown(rng):
    grades = pd.Categorical.from_codes(rng.integers(0, 3, 50), ["low", NAME, "high"], ordered=True)
    table = pd.DataFrame({"_age": rng.random(50), "grade": grades})
    fit = js.fit(table, table["_age"] + grades.codes)
    texts = [text.get_text() for text in js.plot.selection(fit).get_legend().get_texts()]
    assert [text.partition(":")[0] for text in texts] == ["_age", "grade"]
    panel = js.plot.components(fit, table)[1]
    panel.figure.canvas.draw()
    assert [tick.get_text() for tick in panel.get_xticklabels()] == ["low", NAME, "high"]
    assert_allclose(np.unique(panel.lines[0].get_ydata().round(6))[[0, -1]] @ [-1, 1], 2, atol=1e-3)


def test_a_reliability_diagram_shows_each_groups_share():
    x = np.repeat([0, 1], 10)
    fit = js.fit(x, np.isin(np.arange(20), [0, 1, *range(10, 17)]), L=0, loss=js.Logistic())
    ax = js.plot.reliability(fit, x, np.arange(20) >= 5)
    assert_allclose(ax.lines[-1].get_xydata(), [[0.2, 0.5], [0.7, 1]])
    wilson = stats.binomtest(10, 10).proportion_ci(method="wilson")
    assert_allclose(ax.collections[0].get_segments()[1][:, 1], wilson, atol=1e-4)
    with pytest.raises(ValueError, match="Logistic"):
        js.plot.reliability(js.fit(x, x, L=0), x, x)


@pytest.mark.slow
def test_counts_are_drawn_as_rates(rng, tmp_path):
    x, time = pd.DataFrame(rng.random((60, 2)), columns=["a", "b"]), 10 ** rng.uniform(3, 6, 60)
    y, lines = rng.poisson(time * np.exp(x["a"] - x["b"])), js.Additive(js.Linear())
    js.save(tmp_path / "fit.npz", js.fit(x, y, lines, loss=js.Poisson(time)))
    fit, table = js.load(tmp_path / "fit.npz"), x.assign(time=time)
    named = js.fit(table, y, lines, loss=js.Poisson("time"))
    partial = fit.components(x)[:, 0] + y / time / fit(x) - 1
    for panels, expected in [
        (js.plot.components(fit, x, y), partial),
        (js.plot.components(fit, x[::-1], y[::-1], exposure=time[::-1]), partial[::-1]),
        (js.plot.components(named, table[9:], y[9:]), partial[9:]),
    ]:
        assert_allclose(panels[0].collections[0].get_offsets()[:, 1], expected, atol=1e-6)
    points = js.plot.surface(fit, x, y).collections[-1]
    assert_allclose(points.get_array(), y / time)
    assert points.get_sizes().argmax() == time.argmax()
    with pytest.raises(ValueError, match="Pass it as exposure="):
        js.plot.components(fit, x[::-1], y[::-1])


def test_a_reliability_diagram_counts_trials():
    x, events, trials = np.array([0, 0, 1, 1, 1]), np.array([1, 9, 3, 0, 0]), [2, 98, 3, 1, 0]
    y = events / np.maximum(trials, 1)
    fit = js.fit(x, y, L=0, loss=js.Logistic(), weights=trials)
    for ax in (
        js.plot.reliability(fit, x, y),
        js.plot.reliability(fit, x[::-1], y[::-1], weights=trials[::-1]),
    ):
        assert_allclose(ax.lines[-1].get_ydata(), [0.1, 0.75])
        wilson = stats.binomtest(10, 100).proportion_ci(method="wilson")
        assert_allclose(ax.collections[0].get_segments()[0][:, 1], wilson, atol=1e-4)
    with pytest.raises(ValueError, match="Pass them as weights="):
        js.plot.reliability(fit, x[1:], y[1:])
    assert len(js.plot.fit(fit, x, y).collections[0].get_offsets()) == 4


def test_a_histogram_is_weighted_as_its_density_was():
    x = np.linspace(0, 8, 200)
    ax = js.plot.density(js.fit_density(x, weights=np.exp(-x), L=1), x)
    heights, edges, _ = ax.patches[0].get_data()
    assert_allclose(heights, -np.diff(np.exp(-edges)) / np.diff(edges), atol=0.03)
