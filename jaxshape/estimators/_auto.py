"""A fit that chooses its own shape, by stacking."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxshape._base.checks import check_count
from jaxshape._base.floats import times_two_to
from jaxshape._base.padding import padded_size
from jaxshape._base.scans import indices, take
from jaxshape._base.status import worst
from jaxshape._base.units import Unit, Wide
from jaxshape.estimators._ensemble import Samples, Stack, stack_column
from jaxshape.project._points import Axis, Points
from jaxshape.project._spline import check_order
from jaxshape.shapes._landscape import Choice, over_folds
from jaxshape.shapes._monotone import Monotone, MonotoneCurve
from jaxshape.shapes._shape import Shape, Solution
from jaxshape.shapes._sketch import sketch

_SWEEPS = 3


class Mixture(NamedTuple):
    """The members of an `Auto` fit, from `fit.mixture`: each one's order, direction, L and weight.

    The weights are not negative and sum to one. For x of several columns, each has its own row.

    >>> x = np.linspace(0, 1, 50)
    >>> js.fit(x, np.sin(6 * x), js.Auto(orders=(1,))).mixture.weight.shape
    (6,)
    """

    order: Int[Array, "*batch members"]
    direction: Int[Array, "*batch members"]
    L: Float[Array, "*batch members"]
    weight: Float[Array, "*batch members"]


class AutoCurve(NamedTuple):
    intercept: Float[Array, ""]
    terms: MonotoneCurve  # for each column: centred values, to be joined by straight lines
    mixture: Mixture


@dataclasses.dataclass(frozen=True)
class Auto(Shape):
    """A weighted mean of fits of several orders, both directions and several L.

    Use it when you do not know whether the curve is smooth, has kinks, or jumps. For x of several
    columns it fits a sum of such means. It does its own splitting and choosing, so it takes no `L`,
    `select`, `split` or `refit`. `fit.mixture` shows the members; `fit.L` and `fit.direction` are
    those of the heaviest.

    Args:
        orders: The orders k to draw on: 1 is `Monotone`, 2 is `Convex`, and so on.
        repeats: How many random halvings of the rows score the members and are averaged over.

    >>> x = np.linspace(0, 1, 50)
    >>> fit = js.fit(x, 1.0 * (x > 0.5), js.Auto(orders=(1,)))
    >>> fit([0.25, 0.75]).round(2).tolist()
    [0.0, 1.0]
    """

    orders: Sequence[int] = (1, 2, 3)
    repeats: int = 4

    _own_choice = True

    def __post_init__(self) -> None:
        if not isinstance(self.orders, Sequence | np.ndarray) or len(self.orders) == 0:
            raise TypeError(f"orders must be a sequence such as (1, 2, 3), not {self.orders!r}.")
        for k in self.orders:
            check_order(k)
        object.__setattr__(self, "orders", tuple(sorted({int(k) for k in self.orders})))
        check_count("repeats", self.repeats, 1)

    @property
    def univariate(self) -> bool:
        return False

    def solve(self, design: Any, y: Array, weights: Array, L: Array, direction: Array) -> Solution:
        """`Auto` mixes many values of L, so there is no fit at one of them."""
        raise ValueError("Auto chooses its own values of L. For a known L, name a shape.")

    def evaluate(self, curve: AutoCurve, x: Float[Array, "m d"]) -> Float[Array, " m"]:
        return curve.intercept + self._components(curve, x).sum(axis=0)

    def _components(self, curve: AutoCurve, x: Float[Array, "m d"]) -> Float[Array, "d m"]:
        return over_folds(Monotone().evaluate, curve.terms, x.T)

    def _intercept(self, curve: AutoCurve) -> Float[Array, ""]:
        return curve.intercept

    def _mixture(self, curve: AutoCurve) -> Mixture:
        return curve.mixture

    def _describe(self, direction: ArrayLike) -> str:
        return ", ".join(f"{sign:+d}" for sign in np.ravel(direction))

    def _details(self, curve: AutoCurve) -> list[tuple[str, str]]:
        def families(order: np.ndarray, direction: np.ndarray, _: Any, weight: np.ndarray) -> str:
            shares = {
                f"k={k} {'+' if sign > 0 else '-'}": weight[
                    (order == k) & (direction == sign)
                ].sum()
                for k in self.orders
                for sign in (1, -1)
            }
            ranked = sorted(shares.items(), key=lambda item: -item[1])
            return ", ".join(f"{share:.2f} ({name})" for name, share in ranked if share >= 0.005)

        columns = list(zip(*map(np.atleast_2d, curve.mixture), strict=True))
        labels = (
            ["weights"] if len(columns) == 1 else [f"weights[{j}]" for j in range(len(columns))]
        )
        return [(label, families(*column)) for label, column in zip(labels, columns, strict=True)]

    def _units(self, x: Wide, y: Wide, used: Bool[Array, " n"]) -> tuple[Unit, Unit, Array]:
        # Each member's L has units of its own, so `_combine` reports them in the user's.
        return Unit.of(x, used), Unit.of(y, used), jnp.int32(0)

    def _combine(
        self, x: Array, y: Array, weights: Array, units: tuple[Unit, Unit], key: PRNGKeyArray
    ) -> tuple[Solution, Choice]:
        samples = Samples.of(weights, key, self.repeats)
        axes = over_folds(lambda column: Axis.of(column, weights > 0), x.T)
        terms, stacks = self._backfit(axes, x.T, y, samples)
        values = over_folds(samples.bagged, terms)
        means = jnp.sum(samples.weights * values, axis=1)
        curves = over_folds(
            lambda axis, own: _joined(axis, own, weights), axes, values - means[:, None]
        )

        members = stacks.members
        Ls = times_two_to(members.L, units[1].exponent - members.order * units[0].exponent[:, None])
        mixture, losses = (
            Mixture(members.order, members.direction, Ls, stacks.weights),
            stacks.losses,
        )
        if x.shape[1] == 1:
            mixture, losses = jax.tree.map(lambda a: a[0], (mixture, losses))
        heaviest = jnp.argmax(mixture.weight, axis=-1, keepdims=True)
        L, direction = (
            jnp.take_along_axis(a, heaviest, -1)[..., 0] for a in (mixture.L, mixture.direction)
        )
        loss = samples.loss(samples.held_out(y - terms.sum(axis=0)))
        choice = Choice(L, direction, loss, mixture.L, losses, worst(stacks.status))
        return Solution(AutoCurve(jnp.sum(samples.weights * y), curves, mixture)), choice

    def _backfit(
        self, axes: Axis, x: Float[Array, "d n"], y: Array, samples: Samples
    ) -> tuple[Float[Array, "d samples n"], Stack]:
        """Each sample keeps terms of its own, so that no held-out row informs its prediction."""
        orders, d = tuple(self.orders), len(x)
        if d == 1:
            targets = jnp.broadcast_to(y, samples.train.shape)
            return over_folds(
                lambda axis, own: stack_column(orders, axis, own, targets, samples), axes, x
            )

        def start(train: Array) -> Array:
            weights = jnp.where(train, samples.weights, 0)
            return sketch(x, y - jnp.average(y, weights=weights), weights)

        def update(terms: Array, j: Array) -> tuple[Array, Stack]:
            others = terms.sum(axis=0) - terms[j]
            fits, stack = stack_column(orders, take(axes, j), x[j], y - others, samples)
            return terms.at[j].set(fits), stack

        terms = lax.map(start, samples.train).swapaxes(0, 1)
        terms, stacks = lax.scan(update, terms, jnp.tile(indices(d), _SWEEPS))
        return terms, jax.tree.map(lambda a: a[-d:], stacks)


def _joined(axis: Axis, values: Float[Array, " n"], weights: Array) -> MonotoneCurve:
    """The curve through the rows' values. One such curve stands for hundreds of fits."""
    points = Points.of(axis, weights)
    rows = jnp.minimum(indices(padded_size(len(values))), points.count - 1)
    return MonotoneCurve(*take((points.x, points.means(values)), rows), jnp.zeros((), values.dtype))
