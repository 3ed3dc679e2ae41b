"""Convex minus a paraboloid: every function of several covariates with a Lipschitz gradient."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.floats import divide
from jaxshape._base.scans import add_by_label, indices, maxima, positions, take
from jaxshape._io.checks import check_option
from jaxshape._io.status import Status, flag
from jaxshape._solvers.qp.interior_point import Iterate
from jaxshape._solvers.qp.least_norm import nearest_in_hull
from jaxshape._solvers.qp.scaling import without_derivative
from jaxshape._solvers.qp.supporting_planes import Planes, fit_planes, no_start
from jaxshape._solvers.qp.working_set import over_points
from jaxshape.shapes._univariate import named_directions
from jaxshape.shapes.protocols._along_L import AlongL, Solver
from jaxshape.shapes.protocols._designs import SizeLimited
from jaxshape.shapes.protocols._landscape import Landscape, Trial, roughly_in_float32
from jaxshape.shapes.protocols._shape import Solution
from jaxshape.shapes.protocols._typical_L import vanishing_if_constant

MOST_ROWS = 12_000
MOST_COLUMNS = 10
# From this many rows on, an eager fit may take long enough to show its progress.
_MANY_ROWS = 1000
# Points further out than this many widths of the data are moved in before the hull is searched.
_FAR = 16


class _Design(NamedTuple):
    x: Float[Array, "n d"]  # each column spans [0, 1]
    low: Float[Array, " d"]
    width: Float[Array, " d"]
    first: Int[Array, " n"]  # the first row that has the same x
    slots: Int[Array, " capacity"]  # one for each row that can have weight


class PlanesCurve(NamedTuple):
    planes: Planes
    low: Float[Array, " d"]
    width: Float[Array, " d"]
    sign: Float[Array, ""]
    gap: Float[Array, ""]  # a bound on the training loss, less the least in the class


@dataclasses.dataclass(frozen=True)
class MultiConvex(AlongL, SizeLimited):
    """A convex function minus `L |x|**2 / 2`: a surface whose curvature is at least -L.

    The convex part is the maximum of a plane for each row. `fit.gap` bounds how far the fit is
    from the exact least squares. It takes at most 12,000 rows and 10 columns.

    Args:
        direction: `"convex"`, `"concave"` (curvature at most L), or `"auto"`.
        extrapolation: Outside the convex hull of the data, `"hold"` gives the value at the nearest
            point of the hull. `"planes"` follows the planes, which is convex everywhere, but can
            be very steep.

    >>> x = [[0, 0], [2, 0], [0, 2], [2, 2], [1, 1]]
    >>> fit = js.fit(x, [0, 0, 0, 0, 5], js.MultiConvex("convex"), L=0)
    >>> fit([[1, 1], [0.5, 2]]).round(5).tolist()
    [1.0, 1.0]
    """

    direction: str = "auto"
    extrapolation: str = "hold"

    direction_names = ("convex", "concave")

    def __post_init__(self) -> None:
        check_option("direction", self.direction, ("auto", *self.direction_names))
        check_option("extrapolation", self.extrapolation, ("hold", "planes"))

    @property
    def univariate(self) -> bool:
        return False

    @property
    def directions(self) -> tuple[int, ...]:
        return named_directions(self.direction, self.direction_names)

    @property
    def order(self) -> int:
        return 2

    def prepare(self, x: Float[Array, "n d"], used: Bool[Array, " n"]) -> _Design:
        x = without_derivative(x)
        high, minus_low = maxima(x, -x)
        width = jnp.where(high + minus_low > 0, high + minus_low, 1)
        x = (x + minus_low) / width
        first = over_points(lambda own: lax.argmax((x == own).all(axis=1), 0, jnp.int32), x, len(x))
        return _Design(x, -minus_low, width, first, indices(len(x)))

    def solve(
        self, design: _Design, y: Array, weights: Array, L: Array, direction: Array
    ) -> Solution:
        solver = self.solver(design, y, weights)
        return solver.step(solver.start, L, direction)[0]

    def evaluate(self, curve: PlanesCurve, x: Float[Array, "m d"]) -> Float[Array, " m"]:
        def height(point: Array) -> Array:
            if self.extrapolation == "hold":
                point = nearest_in_hull(curve.planes.x, jnp.clip(point, -_FAR, 1 + _FAR))
            return curve.planes.height(point)

        return curve.sign * over_points(height, (x - curve.low) / curve.width, len(curve.planes.x))

    def solver(self, design: _Design, y: Array, weights: Array) -> Solver:
        (y, weights), n = without_derivative((y, weights)), len(y)
        totals = add_by_label(weights, design.first, n)
        means = divide(add_by_label(weights * y, design.first, n), totals)
        rows, count = positions(totals > 0)
        x, means, totals = take((design.x, means, totals), take(rows, design.slots))
        totals = jnp.where(design.slots < count, totals, 0)
        # Eager and traced fits are one type if the planes have the size of an eager call.
        stored = indices(self.padded_size(len(x)))

        def step(start: Iterate, L: Array, direction: Array) -> tuple[Solution, Iterate]:
            L, sign = without_derivative(L), jnp.asarray(direction, y.dtype)
            fit = fit_planes(x, sign * means, totals, L * design.width**2, start)
            planes = Planes(*take(fit.planes[:3], stored), fit.planes.curvature)
            curve = PlanesCurve(planes, design.low, design.width, sign, fit.gap)
            return Solution(curve, flag(~fit.converged, Status.NOT_CONVERGED)), fit.restart

        # Raising L only loosens the constraints, so the last solution is a feasible start.
        return Solver(step, no_start(x, count))

    def landscape(self, trial: Trial) -> Landscape:
        # Time is cubic in the rows, so the held-out ones must not even be carried along.
        design = trial.design._replace(slots=indices(trial.train_rows))
        landscape = roughly_in_float32(super().landscape(dataclasses.replace(trial, design=design)))
        return landscape._replace(unit=vanishing_if_constant(landscape.unit, trial.y))

    def check_size(self, rows: int, columns: int) -> None:
        if rows > MOST_ROWS:
            raise ValueError(
                f"MultiConvex takes at most {MOST_ROWS:,} rows, but x has {rows:,}: its time grows "
                "as their cube. Fit a sample of the rows, or use Additive or MultiIndex."
            )
        if columns > MOST_COLUMNS:
            raise ValueError(
                f"MultiConvex takes at most {MOST_COLUMNS} columns, but x has {columns}. "
                "Drop some, or use Additive or MultiIndex."
            )

    def is_slow(self, rows: int) -> bool:
        return rows >= _MANY_ROWS

    def padded_size(self, rows: int) -> int:
        power = super().padded_size(rows)
        step = power if power <= 64 else power // 16
        return -(-rows // step) * step
