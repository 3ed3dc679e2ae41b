"""Measures of performance and their Monte Carlo errors, as in Morris, White and Crowther (2019).

Each measure also has an *influence*: what each replication adds to it, to first order. Two
estimators' influences on the same draws give the error of a difference or a ratio.
"""

from collections.abc import Iterator, Mapping
from statistics import NormalDist
from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    """A measure over the replications, and its Monte Carlo standard error.

    >>> js.Estimate(0.95, 0.007).standard_error
    0.007
    """

    estimate: np.ndarray
    standard_error: np.ndarray


class Measure(NamedTuple):
    value: np.ndarray
    error: np.ndarray
    influence: np.ndarray


class Used(NamedTuple):
    """The replications that count. They are the last axis of every array here."""

    flags: np.ndarray

    @property
    def size(self) -> np.ndarray:
        return self.flags.sum(axis=-1).astype(float)

    def _average(self, values: np.ndarray) -> np.ndarray:
        return np.sum(values, axis=-1, where=self.flags, dtype=float) / self.size

    def _error(self, influence: np.ndarray) -> np.ndarray:
        return np.sqrt(self._average(influence**2) / (self.size - 1))

    def mean(self, values: np.ndarray) -> Measure:
        value = self._average(values)
        influence = values - value[..., None]
        return Measure(value, self._error(influence), influence)

    def rate(self, happened: np.ndarray) -> Measure:
        value, _, influence = self.mean(happened.astype(float))
        return Measure(value, np.sqrt(value * (1 - value) / self.size), influence)

    def root_mean(self, squares: np.ndarray) -> Measure:
        value, error, influence = self.mean(squares)
        twice = np.where(value == 0, 1, 2 * np.sqrt(value))
        return Measure(np.sqrt(value), error / twice, influence / twice[..., None])

    def spread(self, values: np.ndarray) -> Measure:
        """The standard deviation. Its error is that for normal values, as is usual."""
        scale = self.size / (self.size - 1)
        value, _, influence = self.root_mean(scale[..., None] * self.mean(values).influence ** 2)
        return Measure(value, value / np.sqrt(2 * (self.size - 1)), influence)

    def difference(self, first: Measure, second: Measure) -> Estimate:
        return Estimate(first.value - second.value, self._error(first.influence - second.influence))

    def ratio(self, first: Measure, second: Measure) -> Estimate:
        value = first.value / second.value
        error = self._error(first.influence - value[..., None] * second.influence)
        return Estimate(value, error / np.abs(second.value))


def measures(
    parts: Mapping[str, np.ndarray], used: Used, alpha: float
) -> Iterator[tuple[str, Measure]]:
    """All that these parts of a statistic allow."""
    names = "estimate", "standard_error", "lower", "upper", "p_value", "truth"
    estimate, error, lower, upper, p_value, truth = map(parts.get, names)
    if estimate is not None:
        yield "mean", used.mean(estimate)
        if truth is not None:
            yield "bias", used.mean(estimate - truth)
        yield "empirical_se", used.spread(estimate if truth is None else estimate - truth)
        if truth is not None:
            yield "rmse", used.root_mean((estimate - truth) ** 2)
    if error is not None:
        yield "model_se", used.root_mean(error**2)
        if lower is None and estimate is not None:
            reach = NormalDist().inv_cdf(1 - alpha / 2) * error
            lower, upper = estimate - reach, estimate + reach
    if lower is not None and upper is not None:
        if truth is not None:
            yield "coverage", used.rate((lower <= truth) & (truth <= upper))
        yield "width", used.mean(upper - lower)
    if p_value is not None:
        yield "rejection", used.rate(p_value <= alpha)
