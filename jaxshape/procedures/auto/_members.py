"""One column's part of `Auto`: projections stacked by their held-out errors, and smooth fits."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.floats import divide
from jaxshape._base.mapping import over_directions, over_folds
from jaxshape._base.scans import take
from jaxshape._compile.dispatch import either, unless_on_tpu
from jaxshape._compile.staging import minor_stage, only_if, stage
from jaxshape._io.status import worst
from jaxshape._solvers.ties import Axis, Points
from jaxshape.procedures.auto._climb import Column, Pace
from jaxshape.procedures.auto._family import MEMBERS, Members, coarse_samples, family
from jaxshape.procedures.auto._polynomials import polynomials
from jaxshape.procedures.auto._samples import Samples
from jaxshape.procedures.auto._smooth import SMOOTH_ORDERS, Smooth, SmoothFamilies, smooth_fits
from jaxshape.selection._stacking import stack
from jaxshape.shapes._k_monotone import KMonotone
from jaxshape.shapes._monotone import Monotone
from jaxshape.shapes.protocols._typical_L import spreads

# Higher orders are not tried if the lowest spline trails the staircases by this deviance, and their
# variance is under this share of their loss. On the tuning curves, none then got any weight.
_HOPELESS_DEVIANCE, _STEADY_SHARE = 100, 0.1
# The lowest itself is given up if its coarse grid trails so, and by this share of their loss too.
_HOPELESS_SHARE = 0.1
# On a GPU this many samples share their waits, unless they have more than so many rows in all.
_ABREAST, _MOST_ROWS = 5, 2**17


class Stack(NamedTuple):
    order: Int[Array, " members"]
    direction: Int[Array, " members"]
    L: Float[Array, " members"]
    weights: Float[Array, " members"]
    losses: Float[Array, " members"]
    status: Int[Array, ""]
    # The smooth fits saw every row, so a half's fit at a held-out row has had this taken off.
    optimism: Float[Array, " n"]


def stack_column(
    orders: tuple[int, ...],
    axis: Axis,
    x: Array,
    targets: Float[Array, "samples n"],
    samples: Samples,
) -> tuple[Float[Array, "samples n"], Stack]:
    """Each sample's stacked fit to its own target, at every row; and what the stack is made of."""
    column = _column(axis, x, targets, samples)
    steps, splines = orders[: int(1 in orders)], tuple(k for k in orders if k > 1)

    no_bar = jnp.array(np.inf, targets.dtype)

    def families_of(among: tuple[int, ...], bar: Array = no_bar) -> dict[int, Members]:
        # The highest order takes longest to compile, so it starts first.
        return {k: _families(k, column, targets, samples, bar) for k in reversed(among)}

    if orders[0] not in SMOOTH_ORDERS:
        return _stacked(families_of(orders), None, column, targets, samples)
    smooth = smooth_fits(tuple(k for k in orders if k in SMOOTH_ORDERS), column, targets, samples)
    if not (steps and splines):
        return _stacked(families_of(orders), smooth, column, targets, samples)
    families = families_of(steps)
    wanted, bars, blanks = _wanted(
        families[1], smooth, dict.fromkeys(splines), axis, targets, samples
    )
    lowest, higher = splines[0], splines[1:]
    families |= only_if(
        wanted, lambda: families_of((lowest,), bars.coarse), {lowest: blanks[lowest]}, seldom=True
    )
    if higher:
        hopeful = _keeps_up(families[lowest], bars.fine, targets, samples)
        families |= only_if(
            hopeful, lambda: families_of(higher), {k: blanks[k] for k in higher}, seldom=True
        )
    return _stacked(families, smooth, column, targets, samples)


class _Bars(NamedTuple):
    """The held-out losses past which the lowest spline trails the staircases hopelessly.

    Splines trail far behind beside a jump, and also on a wave too quick for them. But there the
    staircases need many steps, and so vary from half to half. Then the bars are infinite.
    """

    coarse: Float[Array, ""]  # on the samples of its coarse grid
    fine: Float[Array, ""]


@minor_stage
def _keeps_up(splines: Members, bar: Array, targets: Array, samples: Samples) -> Bool[Array, ""]:
    """Whether these splines were fitted, and a higher order might beat the staircases."""
    losses = samples.mean_loss(samples.held_out(targets[None, None] - splines.fits))
    return jnp.any(splines.fitted & ~(losses > bar))


@minor_stage
def _wanted(
    steps: Members,
    smooth: Smooth,
    orders: dict[int, None],
    axis: Axis,
    targets: Array,
    samples: Samples,
) -> tuple[Bool[Array, ""], _Bars, dict[int, Members]]:
    """Whether projections of these orders, which take most of the time, could get any weight.

    Also their bars, and their families if they are not fitted. `steps` are the families of order 1.
    """
    fits = steps.fits.reshape(-1, *targets.shape)
    errors, rows = samples.held_out(targets[None] - fits), samples.count.astype(targets.dtype)
    losses = samples.mean_loss(errors)
    least, best = losses.min(), take(fits, jnp.argmin(losses))
    steady = samples.variance(best) < _STEADY_SHARE * least
    ratio = jnp.exp(_HOPELESS_DEVIANCE / rows)
    coarse = samples.mean_loss(samples.held_out(targets - best, jnp.array(coarse_samples(samples))))
    bars = coarse * jnp.maximum(ratio, 1 + _HOPELESS_SHARE), least * ratio
    blank = jax.tree.map(jnp.zeros_like, steps)._replace(direction=steps.direction)
    return (
        smooth.may_lose(errors, axis, samples),
        _Bars(*(jnp.where(steady, bar, np.inf) for bar in bars)),
        {k: blank._replace(order=blank.order + k) for k in orders},
    )


def _families(k: int, column: Column, targets: Array, samples: Samples, bar: Array) -> Members:
    """Those of one order, in both directions."""
    shape, (count, n) = Monotone() if k == 1 else KMonotone(k), targets.shape

    def at(pace: Pace) -> Callable[[Array], Members]:
        return functools.partial(family, shape, pace, column, targets, samples, bar)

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


@functools.partial(stage, early=False)
def _stacked(
    families: dict[int, Members],
    smooth: Smooth | None,
    column: Column,
    targets: Array,
    samples: Samples,
) -> tuple[Array, Stack]:
    members = _listed(families, column, targets, samples)
    errors = samples.held_out(targets - members.fits)
    has_steps = (members.order == 1) & (jnp.arange(len(errors)) % MEMBERS > 0)
    weights, status = stack(errors, samples.weights, samples.count)
    fits, optimism = jnp.sum(weights[:, None, None] * members.fits, axis=0), 0 * errors[0]
    statuses = jnp.append(jnp.where(weights > 0, members.status, 0), status)
    L = members.L
    if smooth is not None:
        stacked = jnp.sum(weights[:, None] * errors, axis=0)
        share = smooth.share_against(stacked, jnp.sum(jnp.where(has_steps, weights, 0)), samples)
        optimism = share * smooth.optimism
        own = share * smooth.fit[None] - jnp.where(samples.train, 0, optimism[None])
        fits = (1 - share) * fits + own
        weights, L, errors = _with_smooth((1 - share) * weights, L, errors, share, smooth.families)
    losses, status = samples.scores(errors), worst(statuses)
    return fits, Stack(members.order, members.direction, L, weights, losses, status, optimism)


def _listed(
    families: dict[int, Members],
    column: Column,
    targets: Array,
    samples: Samples,
) -> Members:
    """All the members, by order and direction. A family that was not fitted is its polynomial."""
    fits = polynomials(max(families), column, targets, samples)
    families = {k: _led_by(fits[k - 1], own) for k, own in families.items()}
    return jax.tree.map(
        lambda *a: jnp.concatenate(a).reshape(-1, *a[0].shape[2:]),
        *(families[k] for k in sorted(families)),
    )


def _led_by(polynomial: Float[Array, "samples n"], family: Members) -> Members:
    """Both directions of a family, each with a first member whose k-th derivative is zero."""
    family = family._replace(
        L=jnp.where(family.fitted, family.L, 0),
        fits=jnp.where(family.fitted[..., None, None], family.fits, polynomial[None, None]),
    )
    first = jax.tree.map(lambda a: a[:, :1], family)
    first = first._replace(
        L=jnp.zeros_like(first.L),
        status=jnp.zeros_like(first.status),
        fits=jnp.broadcast_to(polynomial, first.fits.shape),
    )
    return jax.tree.map(lambda *a: jnp.concatenate(a, axis=1), first, family)


def _with_smooth(
    weights: Array,
    L: Array,
    errors: Float[Array, "members n"],
    share: Array,
    smooth: SmoothFamilies,
) -> tuple[Array, Array, Array]:
    """The same, once the last member of each of the first families has taken in its smooth fit."""

    def spread(own: Float[Array, "orders 2 ..."]) -> Float[Array, "members ..."]:
        own = own.reshape(-1, *own.shape[2:])
        ends = MEMBERS - 1, len(weights) - MEMBERS * len(own), MEMBERS - 1
        return lax.pad(own, np.zeros((), own.dtype), [ends] + [(0, 0, 0)] * (own.ndim - 1))

    added = share * spread(smooth.weights)
    part = divide(added, weights + added)
    errors += part[:, None] * (spread(smooth.errors) - errors)
    return weights + added, L + part * (spread(smooth.L) - L), errors
