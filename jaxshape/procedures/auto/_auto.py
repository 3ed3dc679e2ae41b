"""A fit that chooses its own shape, by stacking."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxshape._base.derivatives import refusing_derivatives
from jaxshape._base.floats import times_two_to
from jaxshape._base.mapping import over_columns, over_folds, with_row
from jaxshape._base.ordering import count_below
from jaxshape._base.scans import indices, take
from jaxshape._compile.padding import padded_size
from jaxshape._compile.scalar import at
from jaxshape._compile.staging import minor_stage
from jaxshape._io.checks import check_count
from jaxshape._io.status import worst
from jaxshape._solvers.gaps import bulge
from jaxshape._solvers.spline.projection import check_order
from jaxshape._solvers.ties import Axis, Points, sort_column
from jaxshape.procedures.auto._family import MEMBERS
from jaxshape.procedures.auto._line import toward_the_line
from jaxshape.procedures.auto._members import Stack, stack_column
from jaxshape.procedures.auto._samples import Samples, draw_samples
from jaxshape.shapes._monotone import Monotone, MonotoneCurve
from jaxshape.shapes.additive._backfit import sweep
from jaxshape.shapes.additive._ridge_start import ridge_start
from jaxshape.shapes.protocols._beyond import Beyond, beyond
from jaxshape.shapes.protocols._landscape import Choice
from jaxshape.shapes.protocols._self_tuning import SelfTuning
from jaxshape.shapes.protocols._shape import Rows, Solution

_SWEEPS = 3

_without_derivative = refusing_derivatives(
    TypeError,
    "An Auto fit cannot be differentiated in x, y or weights, as its choices move with them. "
    "Name another shape and give L, as in js.fit(x, y, js.Convex(), L=1.0). Or put "
    "jax.lax.stop_gradient around those. Any fit can be differentiated in its new points.",
)


class Mixture(NamedTuple):
    """The members of an `Auto` fit, from `fit.mixture`: each one's order, direction, L and weight.

    Each order and direction has three: a polynomial, for which L is zero, and two means of fits
    at neighbouring values of L. At orders 1 and 2, the last also takes in the smooth fits. The
    weights are not negative and sum to one. For x of several columns, each has its own row.

    >>> x = np.linspace(0, 1, 50)
    >>> js.fit(x, np.sin(6 * x), js.Auto(orders=(1,))).mixture.weight.shape
    (6,)
    """

    order: Int[Array, "*batch members"]
    direction: Int[Array, "*batch members"]
    L: Float[Array, "*batch members"]
    weight: Float[Array, "*batch members"]


def heaviest(mixture: Mixture) -> tuple[Array, Array]:
    """That member's L and direction."""
    # Members that fit alike get equal weights, and rounding must not pick among them.
    most = mixture.weight.max(axis=-1, keepdims=True) - jnp.finfo(mixture.L.dtype).eps ** 0.4
    place = jnp.argmax(mixture.weight >= most, axis=-1, keepdims=True)
    L, direction = (jnp.take_along_axis(a, place, -1) for a in (mixture.L, mixture.direction))
    return L[..., 0], direction[..., 0]


class AutoCurve(NamedTuple):
    intercept: Float[Array, ""]
    terms: MonotoneCurve  # for each column: centred values at the distinct x
    mixture: Mixture
    bent: Bool[Array, ""] | None = None  # whether the line across a gap takes its `bulge`

    def components(self, shape: "Auto", x: Float[Array, "m d"]) -> Float[Array, "d m"]:
        def term(curve: MonotoneCurve, t: Array) -> Array:
            cell = count_below(curve.x, jnp.minimum(t, curve.x[-1]))
            chord = Monotone()._evaluate_in(curve, t, cell)
            if self.bent is None:
                return chord
            return chord + jnp.where(self.bent, bulge(curve.x, curve.values, t, cell), 0)

        return over_folds(term, self.terms, x.T)

    def beyond(self, shape: "Auto", x: Float[Array, "m d"]) -> Beyond:
        return over_folds(functools.partial(beyond, Monotone()), self.terms, x.T)

    @property
    def points(self) -> Float[Array, " m"]:
        """Those of the first column."""
        return self.terms.x[0]


@dataclasses.dataclass(frozen=True)
class Auto(SelfTuning):
    """A weighted mean of fits of several orders, both directions and several L.

    Use it when you do not know whether the curve is smooth, has kinks, or jumps. Some of the fits
    are projections on a cone, and others are smooth curves inside one. For x of several columns it
    fits a sum of such means, which it draws toward the linear fit if the rows are few.
    It does its own splitting and choosing, so it takes no `L`, `select`, `split` or `refit`.
    `fit.mixture` shows the members; `fit.L` and `fit.direction` are those of the heaviest.

    As a term of `Additive` it is one adaptive spline with jumps, or a staircase, and its settings
    have no effect. With a factor or with `clusters` it is fitted as `Additive(Auto())`, and has no
    `mixture`.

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

    direction_names = ("+1", "-1")
    _is_any_curve = True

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

    def evaluate(self, curve: AutoCurve, x: Float[Array, "m d"]) -> Float[Array, " m"]:
        return curve.intercept + curve.components(self, x).sum(axis=0)

    def tune(self, rows: Rows, key: PRNGKeyArray) -> tuple[Solution, Choice]:
        rows = _without_derivative(rows)
        x, y, used = rows.x.T, rows.y, rows.weights > 0
        axes = over_columns(lambda column: sort_column(column, used), x)
        order = axes.order[0] if len(x) == 1 else None
        streams = jnp.arange(self.repeats, dtype=jnp.uint32)
        samples = draw_samples(rows.weights, key, streams, rows.loss, order)
        samples = samples._replace(scoring=rows.scoring)
        terms, stacks = self._backfit(axes, x, y, samples)
        if len(x) > 1 and max(self.orders) > 1:
            terms, share = toward_the_line(terms, x, y, samples)
            stacks = stacks._replace(
                weights=(1 - share) * stacks.weights + share * self._line(),
                optimism=(1 - share) * stacks.optimism,
            )
        errors = y - terms.sum(axis=0)
        trust = samples.trust(errors)
        curves = over_columns(
            lambda *own: _joined(*own, samples, trust, rows.weights), axes, terms, stacks.optimism
        )

        Ls = times_two_to(stacks.L, rows.y_exponent - stacks.order * rows.x_exponent[:, None])
        mixture = Mixture(stacks.order, stacks.direction, Ls, stacks.weights)
        mixture, losses = jax.tree.map(
            lambda a: a[0] if len(x) == 1 else a, (mixture, stacks.losses)
        )
        L, direction = heaviest(mixture)
        loss = samples.scores(samples.held_out(errors))
        choice = Choice(L, direction, loss, mixture.L, losses, worst(stacks.status))
        bent = jnp.array(max(self.orders) > 1)
        curve = AutoCurve(jnp.sum(samples.weights * y), curves, mixture, bent)
        return Solution(curve), choice

    def _line(self) -> Float[np.ndarray, " members"]:
        """A line counts as the two polynomial members of the least order above 1."""
        weights = np.zeros((len(self.orders), 2, MEMBERS), np.float32)
        weights[int(1 in self.orders), :, 0] = 0.5
        return weights.ravel()

    def _backfit(
        self, axes: Axis, x: Float[Array, "d n"], y: Array, samples: Samples
    ) -> tuple[Float[Array, "d samples n"], Stack]:
        """Each sample keeps terms of its own, so that no held-out row informs its prediction."""
        targets = jnp.broadcast_to(y, samples.train.shape)

        def fit_column(axis: Axis, column: Array, targets: Array) -> tuple[Array, Stack]:
            return stack_column(tuple(self.orders), axis, column, targets, samples)

        def refit(stacks: Stack, j: Array, targets: Array) -> tuple[Stack, Array]:
            fits, stack = fit_column(*at((axes, x), j), targets)
            return with_row(stacks, j, stack), fits

        if len(x) == 1:
            return over_folds(fit_column, axes, x, targets[None])
        form = jax.eval_shape(lambda: fit_column(*take((axes, x), jnp.int32(0)), targets)[1])
        blank = jax.tree.map(lambda a: jnp.zeros((len(x), *a.shape), a.dtype), form)
        terms, d = _rough_terms(x, y, samples), len(x)
        stacks, terms = sweep(
            refit, blank, targets, terms, lambda step: step % d, np.int32(_SWEEPS * d)
        )
        return terms, stacks


@minor_stage
def _rough_terms(x: Float[Array, "d n"], y: Array, samples: Samples) -> Float[Array, "d samples n"]:
    def start(train: Array) -> Array:
        weights = jnp.where(train, samples.weights, 0)
        return ridge_start(x, y - jnp.average(y, weights=weights), weights)

    return lax.map(start, samples.train).swapaxes(0, 1)


@minor_stage
def _joined(
    axis: Axis,
    fits: Float[Array, "samples n"],
    optimism: Float[Array, " n"],
    samples: Samples,
    trust: Array,
    weights: Array,
) -> MonotoneCurve:
    """The centred curve through the rows' bagged values. It stands for hundreds of fits."""
    fits += jnp.where(samples.train, 0, optimism[None])
    values, points = samples.bagged(fits, trust), Points.of(axis, weights)
    means = points.means(values - jnp.sum(samples.weights * values))
    rows = jnp.minimum(indices(padded_size(len(values))), points.count - 1)
    return MonotoneCurve(*take((points.x, means), rows), jnp.zeros((), values.dtype))
