"""Density estimation: the log-Lipschitz maximum-likelihood estimator."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxshape._base.checks import check_count
from jaxshape._base.display import as_html, as_text
from jaxshape._base.mapping import over_folds
from jaxshape._base.placement import on_host_if_small
from jaxshape._base.reading import is_traced, read_numbers, read_table
from jaxshape._base.status import failed, report
from jaxshape._base.units import Wide
from jaxshape.estimators._fit import fit_data
from jaxshape.estimators._inputs import as_threefry, read_data, read_key
from jaxshape.estimators._prediction import at_points, over_fits
from jaxshape.estimators._result import Fit, Selection
from jaxshape.estimators._summary import summary_lines
from jaxshape.selection._mean import Mean
from jaxshape.selection._selector import Selector
from jaxshape.selection._splits import Holdout
from jaxshape.shapes._log_lipschitz import Exponentials, LogLipschitz


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Density:
    """A fitted density, or a batch of them. Made by `fit_density`; calling it gives `pdf`.

    `L`, `direction`, `status`, `converged` and `selection` are as in `Fit`, where the loss is minus
    the mean log likelihood. Results have shape `(*batch, *points)`. For dates, the density is per
    second, and quantiles and samples are seconds since 1970.

    >>> density = js.fit_density([0.0], L=2, direction="increasing")
    >>> float(density.pdf(0)), round(float(density.quantile(0.5)), 4)
    (2.0, 0.3466)
    """

    _fit: Fit

    @property
    def L(self) -> Float[Array, "*batch"]:
        return self._fit.L

    @property
    def direction(self) -> Int[Array, "*batch"]:
        return self._fit.direction

    @property
    def status(self) -> Int[Array, "*batch"]:
        return self._fit.status

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        return self._fit.converged

    @property
    def selection(self) -> Selection | None:
        return self._fit.selection

    def logpdf(self, t: Any) -> Float[Array, "..."]:
        """The log density; minus infinity outside the support."""
        return at_points(functools.partial(_apply, _logpdf), self._fit, t)

    def pdf(self, t: Any) -> Float[Array, "..."]:
        """The density."""
        return at_points(functools.partial(_apply, _pdf), self._fit, t)

    __call__ = pdf

    def cdf(self, t: Any) -> Float[Array, "..."]:
        """The probability of a value of at most `t`."""
        return at_points(functools.partial(_apply, _cdf), self._fit, t)

    def quantile(self, p: Any) -> Float[Array, "..."]:
        """The inverse of `cdf`, for `0 <= p <= 1`."""
        p = read_numbers("p", p)
        if not is_traced(p) and ((np.asarray(p) < 0) | (np.asarray(p) > 1)).any():
            raise ValueError("p must lie between 0 and 1.")
        return at_points(functools.partial(_apply, _quantile), self._fit, p)

    def sample(self, key: Any, n: int) -> Float[Array, "*batch n"]:
        """`n` independent draws, from a JAX key or an int. Batch members draw independently."""
        check_count("n", n, 0)
        return _sample(self._fit, read_key(key), n)

    def __repr__(self) -> str:
        return as_text("Density", self._summary())

    def _repr_html_(self) -> str:
        return as_html("Density", self._summary())

    def _summary(self) -> list[tuple[str, str]]:
        return summary_lines(self._fit)


@on_host_if_small
def fit_density(
    x: Any,
    *,
    weights: Any = None,
    L: Any = None,
    direction: str = "auto",
    select: Selector = Mean(),
    split: Any = Holdout(),
    refit: bool = True,
    key: Any = None,
    missing: str = "raise",
) -> Density:
    """The maximum-likelihood density whose logarithm has slope at least -L, or at most L.

    L is chosen by held-out likelihood. The arguments are those of `fit`, with one half split
    as the default, and:

    Args:
        x: Shape (n,).
        L: A known value, above zero.
        direction: With `"increasing"` the density starts at the least x, may jump up, and ends in
            an exponential right tail. `"decreasing"` is the mirror image; `"auto"` picks one.

    >>> x = np.random.default_rng(0).exponential(size=500)
    >>> bool(abs(js.fit_density(x).cdf(1) - np.mean(x <= 1)) < 0.02)
    True
    """
    shape = LogLipschitz(direction)
    rows = read_table("x", x).values.shape[:1]
    data = read_data(x, np.zeros(rows), weights, missing)
    if data.x.shape[1] > 1:
        raise ValueError(f"A density takes one column, but x has {data.x.shape[1]}.")
    used = data.used()
    if (
        L is None
        and used is not None
        and not is_traced(data.x)
        and used.sum() > 2
        and np.ptp(data.x[used]) == 0
    ):
        raise ValueError("x has a single distinct value, which says nothing of L. Pass a known L=.")
    result = fit_data(data, shape, L, select, split, refit, key)
    report(result.status)
    return Density(result)


def _each_member(
    fit: Fit, function: Callable[[Exponentials, Array], Array], values: Array
) -> Array:
    return over_folds(lambda curve: function(curve, values), fit._curves)


def _logpdf(fit: Fit, t: Wide) -> Array:
    members = _each_member(fit, Exponentials.logpdf, fit._x_unit.standardise(t))
    shift = math.log(len(members)) + fit._x_unit.exponent.astype(members.dtype) * math.log(2)
    return (members[0] if len(members) == 1 else jax.nn.logsumexp(members, axis=0)) - shift


def _pdf(fit: Fit, t: Wide) -> Array:
    return fit._loss.inverse_link(_logpdf(fit, t))


def _cdf(fit: Fit, t: Wide) -> Array:
    return _each_member(fit, Exponentials.cdf, fit._x_unit.standardise(t)).mean(axis=0)


def _quantile(fit: Fit, levels: Wide) -> Array:
    p = jnp.asarray(levels.rounded)
    members = _each_member(fit, Exponentials.quantile, p)
    result = members[0]
    if len(members) > 1:
        # A mixture's quantile has no closed form, but lies between those of its members.
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            short = _each_member(fit, Exponentials.cdf, middle).mean(axis=0) < p
            return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

        low, high = members.min(axis=0), members.max(axis=0)
        inner = lax.fori_loop(0, jnp.finfo(p.dtype).bits, halve, (low, high))[1]
        result = jnp.where(p == 0, low, jnp.where(p == 1, high, inner))
    return jnp.where((p >= 0) & (p <= 1), fit._x_unit.restore(result), jnp.nan)


@functools.partial(jax.jit, static_argnums=0)
def _apply(function: Callable[[Fit, Wide], Array], fit: Fit, points: Wide) -> Array:
    def one(fit: Fit, points: Wide) -> Array:
        return jnp.where(
            jnp.isnan(points.rounded) | failed(fit.status), jnp.nan, function(fit, points)
        )

    return over_fits(one, fit, shared=(points,))


@functools.partial(jax.jit, static_argnums=2)
def _sample(fit: Fit, key: PRNGKeyArray, n: int) -> Array:
    def one(fit: Fit, key: PRNGKeyArray) -> Array:
        level_key, member_key = jax.random.split(key)
        dtype = fit._x_unit.origin.dtype
        # Levels are multiples of eps, and the half step keeps them off both infinite ends.
        p = jax.random.uniform(level_key, (n,), dtype) + jnp.finfo(dtype).eps / 2
        members = _each_member(fit, Exponentials.quantile, p)
        drawn = members[
            jax.random.randint(member_key, (n,), 0, len(members), jnp.int32), jnp.arange(n)
        ]
        return jnp.where(failed(fit.status), jnp.nan, fit._x_unit.restore(drawn))

    return over_fits(one, fit, jax.random.split(as_threefry(key), fit.status.shape))
