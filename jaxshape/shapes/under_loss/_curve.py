"""A shape of one column under another loss: by bisection on a chain, or else by Newton steps."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxshape._base.floats import from_limits
from jaxshape._base.mapping import over_folds
from jaxshape._base.ordering import count_below
from jaxshape._base.scans import indices, positions, take
from jaxshape._compile.dispatch import either
from jaxshape._compile.staging import undivided
from jaxshape._io.status import Status, failed, flag, worst
from jaxshape._solvers.convex_loss.newton import ROUGH_GAP, minimise
from jaxshape._solvers.convex_loss.threshold_bisection import Chain, minimise_on_chain
from jaxshape._solvers.ties import Points
from jaxshape.losses._loss import weighted_losses
from jaxshape.losses._objective import Objective
from jaxshape.losses._quantile import Quantile
from jaxshape.shapes._k_monotone import benchmark_of, sketch_of
from jaxshape.shapes._monotone import Monotone, MonotoneCurve
from jaxshape.shapes._univariate import widened
from jaxshape.shapes.protocols._along_L import AlongL, Solver, along
from jaxshape.shapes.protocols._designs import Adaptive, design_of
from jaxshape.shapes.protocols._landscape import Blocks, Landscape, Trial, block_sums, in_blocks
from jaxshape.shapes.protocols._shape import Rows, Shape, Solution, fits_as
from jaxshape.shapes.protocols._term import smooth, smoother_of

# So many values of L are solved at once, unless they would fill arrays of more than this size.
_ABREAST, _LARGEST = 16, 2**22
# An accelerator takes folds side by side while they have fewer rows than this in all.
_ROWS_ABREAST = 4000
# Closer values of L differ in their held-out pinball loss by less than a rough Newton fit's error.
# That is at order 2. At each further order, a fit changes more slowly with L.
_PINBALL_RESOLUTION = 0.15


class Design(NamedTuple):
    own: PyTree  # the wrapped shape's
    x: Float[Array, " n"]
    objective: Objective
    offset: Float[Array, " n"] | None = None  # what the other terms of a sum add to the predictor


class Optimum(NamedTuple):
    """The curve of a shape under a loss. If it runs off to infinity, its limits must hold it."""

    curve: PyTree
    is_finite: Bool[Array, ""]

    def restrained(self, leeway: Array) -> "Optimum":
        offered = hasattr(self.curve, "restrained")
        return self._replace(curve=self.curve.restrained(leeway)) if offered else self


def tolerance_of(objective: Objective, *, rough: bool) -> Float[Array, ""]:
    """The relative duality gap of a final fit, or of one that only scores a candidate."""
    dtype, pinball = objective.spread.dtype, isinstance(objective.loss, Quantile)
    if rough:
        return jnp.asarray(2e-3 if pinball else 1e-5, dtype)
    # The pinball loss's dual variable is a difference divided by the gap, which halves its digits.
    return from_limits(dtype, lambda of: 4 * of.eps**0.45 if pinball else max(of.eps, 1e-13))


@dataclasses.dataclass(frozen=True)
class CurveUnderLoss(AlongL, Adaptive):
    shape: Shape

    @property
    def order(self) -> int | None:
        return self.shape.order

    @property
    def directions(self) -> tuple[int, ...]:
        return self.shape.directions

    def design(self, rows: Rows) -> Design:
        assert isinstance(rows.loss, Objective)
        return Design(design_of(self.shape, rows), rows.x, rows.loss)

    def evaluate(self, curve: Optimum, x: Float[Array, " m"]) -> Float[Array, " m"]:
        return self.shape.evaluate(curve.curve, x)

    def solve(
        self, design: Design, y: Array, weights: Array, L: Array, direction: Array
    ) -> Solution:
        if not fits_as(self.shape, Monotone):
            return self._by_newton(design, y, weights, L, direction, None, rough=False)
        points = Points.of(design.own, weights)
        values = _on_chain(design, points, y, weights, L[None], direction, rough=False)[:, 0]
        curve = widened(MonotoneCurve(points.x, values, direction * L))
        return Solution(Optimum(curve, jnp.array(False)))

    def landscape(self, trial: Trial) -> Landscape:
        design, objective = trial.design, trial.design.objective
        offset = jnp.zeros_like(trial.y) if design.offset is None else design.offset
        iterative = not fits_as(self.shape, Monotone)
        abreast = min(max(_LARGEST // len(offset), 1), _ABREAST)

        def totals(Ls: Array, direction: Array, blocks: Blocks | None) -> tuple[Array, Array]:
            def fold(train: Array, test: Array) -> tuple[Array, Array]:
                def score(values: Float[Array, " n"]) -> Array:
                    (y, predictor), weights = in_blocks((trial.y, offset + values), test, blocks)
                    return block_sums(weighted_losses(objective, y, predictor, weights))

                if not iterative:
                    values = self._chain_values(trial, train, Ls, direction, abreast, score)
                    return values, jnp.int32(Status.OK)

                def step(_: None, L: Array, direction: Array) -> tuple[Solution, None]:
                    problem = design, trial.y, train, L, direction, trial.train_rows
                    return self._by_newton(*problem, rough=True), None

                solver = Solver(step, abreast=abreast)
                return along(solver, lambda c: score(self.evaluate(c, trial.x)), Ls, direction)

            losses, statuses = _over_trial_folds(fold, trial, abreast=iterative)
            # A fit that falls a little short still scores its L. The final one has its own status.
            return losses.sum(axis=0), worst(jnp.where(failed(statuses), statuses, 0))

        guessed = dataclasses.replace(trial, y=objective.guess(trial.y) - offset)
        benchmark = benchmark_of(self.shape, design.own, trial, guessed.y, offset)
        landscape = super().landscape(guessed)
        landscape = landscape._replace(totals=totals, abreast=iterative, benchmark=benchmark)
        if iterative and isinstance(objective.loss, Quantile):
            resolution = _PINBALL_RESOLUTION * max((self.order or 0) - 1, 1)
            landscape = landscape._replace(resolution=resolution)
        return landscape

    def _chain_values(
        self, trial: Trial, train: Array, Ls: Array, direction: Array, abreast: int, score: PyTree
    ) -> Array:
        """`score` of the fit's values at all the rows, for each L."""
        assert isinstance(self.shape, Monotone)
        points, stencil = self.shape.smoother(trial.design.own, trial.x, train, trial.train_rows)

        def batch(Ls: Array) -> Array:
            values = _on_chain(trial.design, points, trial.y, train, Ls, direction, rough=True)
            return over_folds(lambda own, L: score(stencil.read(own, direction * L)), values.T, Ls)

        width = min(abreast, len(Ls))
        batches = take(Ls, indices(-(-len(Ls) // width) * width).reshape(-1, width))
        return lax.map(batch, batches).reshape(batches.size, -1)[: len(Ls)]

    def _by_newton(
        self,
        design: Design,
        y: Array,
        weights: Array,
        L: Array,
        direction: Array,
        most: int | None,
        *,
        rough: bool,
    ) -> Solution:
        offset = jnp.zeros_like(y) if design.offset is None else design.offset

        # Under `jit`, finding the form of a projection costs no second trace.
        @jax.jit
        def projected(
            start: PyTree, z: Array, weights: Array, gap: Array
        ) -> tuple[Solution, Array]:
            shape = sketch_of(self.shape, L, design.objective.spread, rough or gap > ROUGH_GAP)
            smoother = smoother_of(shape, design.own, design.x, weights, most)
            (curve, status), values = smooth(shape, smoother, start, z - offset, L, direction)
            return Solution(curve, jnp.asarray(status, jnp.int32)), offset + values

        with undivided():
            form = jax.eval_shape(projected, None, y, weights, y[0])[0]
            (curve, status), (converged, is_finite) = minimise(
                design.objective,
                y,
                weights,
                lambda last, *problem: projected(last.curve, *problem),
                jax.tree.map(jnp.zeros_like, form),
                tolerance_of(design.objective, rough=rough),
                rough=rough,
            )
        return Solution(
            Optimum(curve, is_finite), worst(status, flag(~converged, Status.NOT_CONVERGED))
        )


def _over_trial_folds(
    function: Callable[[Array, Array], PyTree], trial: Trial, *, abreast: bool
) -> PyTree:
    """`function(train, test)` for each fold."""
    folds, n = trial.train.shape

    def in_groups(width: int) -> PyTree:
        train, test = (a.reshape(-1, width, n) for a in (trial.train, trial.test))
        results = lax.map(lambda own: over_folds(function, *own), (train, test))
        return jax.tree.map(lambda a: a.reshape(folds, *a.shape[2:]), results)

    widths = (w for w in range(2, folds + 1) if folds % w == 0 and w * n < _ROWS_ABREAST)
    widest = max(widths, default=1) if abreast else 1
    return either(lambda: in_groups(1), lambda: in_groups(widest)) if widest > 1 else in_groups(1)


def _on_chain(
    design: Design,
    points: Points,
    y: Array,
    weights: Array,
    Ls: Array,
    direction: Array,
    *,
    rough: bool,
) -> Float[Array, "m J"]:
    """The fit at each point and each L."""
    size, offset = len(points.x), jnp.zeros_like(y) if design.offset is None else design.offset
    places, count = positions(take(weights, points.order) > 0)
    chain = Chain(*take((design.x, y, weights, offset), take(points.order, places[:size])))
    chain = chain._replace(weights=jnp.where(indices(size) < count, chain.weights, 0))
    fits = minimise_on_chain(design.objective, chain, Ls, direction, rough=rough)
    fits = take(fits, count_below(chain.x, points.x))
    return jnp.clip(fits, *design.objective.limits) if design.offset is None else fits
