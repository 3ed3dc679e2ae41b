"""The main job in one run: a fit of real data with its picture, then a thousand fits at once."""

import time
from pathlib import Path

import jax
import jax.numpy as jnp

from jaxshape._io.extras import require
from jaxshape.api._fit import fit
from jaxshape.interop import _canvas, _plot_fits

_DATA_SETS = 1000
_ROWS = 1000


def run_demo(picture: Path) -> None:
    _fit_real_data(picture)
    _fit_a_batch()


def _fit_real_data(picture: Path) -> None:
    weeks = require("statsmodels.datasets.co2", "demo").load_pandas().data.dropna()
    dates, co2 = weeks.index.rename("date"), weeks["co2"].rename("CO2 (ppm)")
    print("Weekly CO2 at Mauna Loa (Keeling and Whorf, 2004; public domain, from statsmodels)")
    curve = fit(dates, co2)
    print(curve)

    figure, panels = _canvas.pyplot().subplots(1, 3, figsize=(13, 3.4), layout="constrained")
    recent = dates.year >= 1998
    _plot_fits.fit(curve, dates, co2, panels[0]).set_title("js.fit(date, co2)")
    _plot_fits.fit(curve, dates[recent], co2[recent], panels[1]).set_title("its last four years")
    _plot_fits.selection(curve, panels[2]).set_title("the choice of L")
    figure.savefig(picture, dpi=110)
    _canvas.pyplot().close(figure)
    print(f"Wrote {picture}")


def _fit_a_batch() -> None:
    x_key, noise_key = jax.random.split(jax.random.key(0))
    devices = jax.local_device_count()
    count = -(-_DATA_SETS // devices) * devices
    x = jax.random.uniform(x_key, (count, _ROWS))
    y = jnp.sin(6 * x) + 0.1 * jax.random.normal(noise_key, x.shape)
    shares = jax.NamedSharding(jax.make_mesh((devices,), ("batch",)), jax.P("batch"))
    x, y = jax.device_put((x, y), shares)
    fit_all = jax.jit(jax.vmap(fit)).lower(x, y).compile()
    start = time.perf_counter()
    fits = jax.block_until_ready(fit_all(x, y))
    seconds = time.perf_counter() - start
    grid = jnp.linspace(0, 1, 200)
    error = jnp.mean((fits(grid) - jnp.sin(6 * grid)) ** 2)
    print(
        f"\n{count:,} simulated data sets of {_ROWS:,} rows in one jit(vmap(js.fit)) call, "
        f"on {devices} {jax.default_backend()} device{'s' * (devices > 1)}:\n"
        f"  {seconds:.2f} s, or {count / seconds:,.0f} fits a second, with L chosen\n"
        f"  {int(fits.converged.sum()):,} converged; mean squared error {float(error):.2g}"
    )
