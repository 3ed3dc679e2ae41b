"""A fitted density: its values, distribution function, quantiles and draws."""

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

from jaxshape._base.mapping import over_folds
from jaxshape._base.units import Wide
from jaxshape._compile.tracing import is_traced
from jaxshape._io.checks import check_count
from jaxshape._io.display import as_html, as_text
from jaxshape._io.reading import read_numbers
from jaxshape._io.status import failed
from jaxshape.inputs._keys import as_threefry, read_key
from jaxshape.results._fit import Fit
from jaxshape.results._prediction import at_points, over_fits
from jaxshape.results._record import Selection
from jaxshape.results._summary import summary_lines
from jaxshape.shapes._log_lipschitz import Exponentials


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
