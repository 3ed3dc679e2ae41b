"""One column's part of `Auto`: the members of every family, stacked by their held-out errors."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxshape._base.dispatch import either, unless_on_tpu
from jaxshape._base.floats import divide, from_limits, held_within
from jaxshape._base.mapping import over_directions, over_folds
from jaxshape._base.procedure import plain_procedure
from jaxshape._base.staging import minor_stage
from jaxshape._base.status import worst
from jaxshape._solvers.ties import Axis, Points
from jaxshape.estimators._auto_climb import Column, Pace
from jaxshape.estimators._auto_family import MEMBERS, Members, family
from jaxshape.estimators._auto_samples import Samples
from jaxshape.selection._stacking import stack
from jaxshape.shapes._k_monotone import KMonotone
from jaxshape.shapes._monotone import Monotone
from jaxshape.shapes.protocols._typical_L import spreads

# A staircase's held-out error varies most, so it must lead by this many rows' noise.
_PRICE_OF_STEPS = 2
# A member that varies much with its rows can be lucky on the held-out ones, so it is also charged
# this share of its variance. That was set on the tuning curves of `benchmarks/accuracy_auto.py`.
_PRICE_OF_VARIANCE = 0.75
# On a GPU this many samples share their waits, unless they have more than so many rows in all.
_ABREAST, _MOST_ROWS = 5, 2**17


class Stack(NamedTuple):
    members: Members  # without their fits
    weights: Float[Array, " members"]
    losses: Float[Array, " members"]
    status: Int[Array, ""]


def stack_column(
    orders: tuple[int, ...],
    axis: Axis,
    x: Array,
    targets: Float[Array, "samples n"],
    samples: Samples,
) -> tuple[Float[Array, "samples n"], Stack]:
    """Each sample's stacked fit to its own target, at every row; and what the stack is made of."""
    column = _column(axis, x, targets, samples)
    # The highest order takes longest to compile, so it starts first.
    families = {k: _families(k, column, targets, samples) for k in reversed(orders)}
    return _stacked(families, column, targets, samples)


def _families(k: int, column: Column, targets: Array, samples: Samples) -> Members:
    """Those of one order, in both directions."""
    shape, (count, n) = Monotone() if k == 1 else KMonotone(k), targets.shape

    def at(pace: Pace) -> Callable[[Array], Members]:
        return functools.partial(family, shape, pace, column, targets, samples)

    def in_turn() -> Members:
        return over_directions(at(Pace()), (1, -1))

    def abreast() -> Members:
        pace = Pace(min(count, _ABREAST, max(_MOST_ROWS // n, 1)))
        return over_folds(at(pace), jnp.array([1, -1], jnp.int32))

    # Order 1 has no search to wait for. Abreast, the others would exhaust a TPU's fast memory.
    return in_turn() if k == 1 else either(in_turn, lambda: unless_on_tpu(abreast, in_turn))


@minor_stage
def _column(axis: Axis, x: Array, targets: Array, samples: Samples) -> Column:
    def pooled(own: tuple[Array, Array]) -> tuple[Points, Array, Array]:
        train, target = own
        points = Points.of(axis, jnp.where(train, samples.weights / samples.weights.max(), 0))
        return points, points.row_cells(), points.means(target)

    points, cells, means = lax.map(pooled, (samples.train, targets))
    return Column(x, points, cells, means, spreads(x, targets[-1], samples.weights > 0))


@minor_stage
def _stacked(
    families: dict[int, Members], column: Column, targets: Array, samples: Samples
) -> tuple[Array, Stack]:
    if not plain_procedure.value:
        polynomials = _polynomials(max(families), column, targets, samples)
        families = {k: _led_by(polynomials[k - 1], own) for k, own in families.items()}
    members = jax.tree.map(
        lambda *a: jnp.concatenate(a).reshape(-1, *a[0].shape[2:]),
        *(families[k] for k in sorted(families)),
    )
    errors = lax.stop_gradient(samples.held_out(targets - members.fits))
    has_steps = (members.order == 1) & (jnp.arange(len(errors)) % MEMBERS > 0)
    prices, charges = (
        jnp.where(has_steps, _PRICE_OF_STEPS, 0),
        _PRICE_OF_VARIANCE * samples.variance(members.fits),
    )
    if plain_procedure.value:
        prices, charges = 0 * prices, 0 * charges
    weights, status = stack(
        errors, *lax.stop_gradient((samples.weights, samples.count, prices, charges))
    )
    status = worst(status, jnp.where(weights > 0, members.status, 0))
    fits = jnp.sum(weights[:, None, None] * members.fits, axis=0)
    return fits, Stack(members._replace(fits=None), weights, samples.scores(errors), status)


def _led_by(polynomial: Float[Array, "samples n"], family: Members) -> Members:
    """Both directions of a family, each with a first member whose k-th derivative is zero."""
    first = jax.tree.map(lambda a: a[:, :1], family)
    first = first._replace(
        L=jnp.zeros_like(first.L),
        status=jnp.zeros_like(first.status),
        fits=jnp.broadcast_to(polynomial, first.fits.shape),
    )
    return jax.tree.map(lambda *a: jnp.concatenate(a, axis=1), first, family)


class _Degree(NamedTuple):
    lower: Float[Array, "samples n"]  # the orthonormal polynomial of the last degree
    rough: Float[Array, "samples n"]  # one of the next degree
    fit: Float[Array, "samples n"]


def _polynomials(
    count: int, column: Column, targets: Array, samples: Samples
) -> Float[Array, "count samples n"]:
    """Each sample's least-squares polynomials, from degree zero up, held flat beyond its data."""
    first, last = column.points.x[:, :1], column.points.x[:, -1:]
    x = lax.stop_gradient(divide(held_within(column.x[None], first, last) - first, last - first))
    shares = jnp.where(samples.train, samples.weights, 0)
    shares /= shares.sum(axis=1, keepdims=True)
    least = from_limits(x.dtype, lambda limits: limits.eps**0.5)

    def inner(a: Array, b: Array) -> Float[Array, "samples 1"]:
        return jnp.sum(shares * a * b, axis=1, keepdims=True)

    def raise_degree(state: _Degree, _: None) -> tuple[_Degree, Array]:
        # Too few distinct x leave nothing of this degree, and then of any higher one.
        size = inner(state.rough, state.rough)
        own = jnp.where(size > least, state.rough * lax.rsqrt(jnp.maximum(size, least)), 0)
        fit = state.fit + inner(own, targets - state.fit) * own
        rough = (x - inner(x * own, own)) * own - inner(x * own, state.lower) * state.lower
        return _Degree(own, rough, fit), fit

    zeros = jnp.zeros_like(targets)
    return lax.scan(raise_degree, _Degree(zeros, zeros + 1, zeros), None, count)[1]
