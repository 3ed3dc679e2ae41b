"""Squared Hellinger distance against n, beside a KDE: `python -m benchmarks.accuracy_density`."""

import jax
import numpy as np
from scipy.stats import gaussian_kde

import jaxshape as js

SIZES = [300, 1000, 3000, 10_000]


def kde(x):
    """SciPy's, with Scott's rule. It is smooth, so a grid of 600 points carries it."""
    density = gaussian_kde(x)
    reach = 6 * np.sqrt(density.covariance.item())
    grid = np.linspace(x.min() - reach, x.max() + reach, 600)
    return lambda t: np.interp(t, grid, density(grid), left=0, right=0)


def main():
    jax.config.update("jax_enable_x64", True)
    estimators = {"fit_density": js.fit_density, "gaussian_kde": js.OnHost(kde)}
    scenarios = {"Laplace": js.scenarios.laplace(), "exponential": js.scenarios.exponential()}
    print(js.simulate(scenarios, estimators, SIZES, 100))


if __name__ == "__main__":
    main()
