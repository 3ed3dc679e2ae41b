"""Convex minus a paraboloid: every function of several covariates with a Lipschitz gradient."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.checks import check_option
from jaxshape._base.floats import divide
from jaxshape._base.padding import padded_size
from jaxshape._base.scans import add_by_label, indices, maxima, positions, take
from jaxshape._base.status import Status, flag
from jaxshape.project._interior import Iterate
from jaxshape.project._least_norm import nearest_in_hull
from jaxshape.project._planes import Planes, fit_planes, no_start
from jaxshape.project._scaling import without_derivative
from jaxshape.shapes._landscape import Landscape, Trial
from jaxshape.shapes._warm import Solver, WarmStarted

MOST_ROWS = 3000
MOST_COLUMNS = 10
# The most pairs of a new point and a plane that exist at once.
_PAIRS = 1 << 19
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
    gap: Float[Array, ""]


@dataclasses.dataclass(frozen=True)
class MultiConvex(WarmStarted):
    """A convex function minus `L |x|**2 / 2`: a surface whose curvature is at least -L.

    The convex part is the maximum of a plane for each row. `fit.gap` bounds how far the fit is
    from the exact least squares. It takes at most 3,000 rows and 10 columns.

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

    def __post_init__(self) -> None:
        check_option("direction", self.direction, ("auto", "convex", "concave"))
        check_option("extrapolation", self.extrapolation, ("hold", "planes"))

    @property
    def univariate(self) -> bool:
        return False

    @property
    def directions(self) -> tuple[int, ...]:
        return {"convex": (1,), "concave": (-1,)}.get(self.direction, (1, -1))

    @property
    def order(self) -> int:
        return 2

    def prepare(self, x: Float[Array, "n d"], used: Bool[Array, " n"]) -> _Design:
        x = without_derivative(x)
        high, minus_low = maxima(x, -x)
        width = jnp.where(high + minus_low > 0, high + minus_low, 1)
        x = (x + minus_low) / width
        first = lax.argmax((x[:, None] == x).all(axis=-1), 1, jnp.int32)
        return _Design(x, -minus_low, width, first, indices(len(x)))

    def evaluate(self, curve: PlanesCurve, x: Float[Array, "m d"]) -> Float[Array, " m"]:
        def heights(points: Array) -> Array:
            if self.extrapolation == "hold":
                near = jnp.clip(points, -_FAR, 1 + _FAR)
                points = jax.vmap(nearest_in_hull, (None, 0))(curve.planes.x, near)
            return curve.planes(points)

        (m, d), most = x.shape, max(_PAIRS // len(curve.planes.x), 1)
        points = (x - curve.low) / curve.width
        if m <= most:
            return curve.sign * heights(points)
        batches = -(-m // most)
        points = jnp.pad(points, ((0, -m % batches), (0, 0)), mode="edge").reshape(batches, -1, d)
        return curve.sign * lax.map(heights, points).ravel()[:m]

    def _solver(self, design: _Design, y: Array, weights: Array) -> tuple[Solver, Iterate]:
        n = len(y)
        totals = add_by_label(weights, design.first, n)
        means = divide(add_by_label(weights * y, design.first, n), totals)
        rows, count = positions(totals > 0)
        x, means, totals = take((design.x, means, totals), take(rows, design.slots))
        totals = jnp.where(design.slots < count, totals, 0)
        # Eager and traced fits are one type if the planes have the size of an eager call.
        stored = indices(self._padded_size(len(x)))

        def solve(start: Iterate, L: Array, direction: Array) -> tuple[PlanesCurve, Array, Iterate]:
            sign = jnp.asarray(direction, y.dtype)
            fit = fit_planes(x, sign * means, totals, L * design.width**2, start)
            planes = Planes(*take(fit.planes[:3], stored), fit.planes.curvature)
            curve = PlanesCurve(planes, design.low, design.width, sign, fit.gap)
            return curve, flag(~fit.converged, Status.NOT_CONVERGED), fit.restart

        return solve, no_start(x)

    def _landscape(self, trial: Trial) -> Landscape:
        # Time is cubic in the rows, so the held-out ones must not even be carried along.
        design = trial.design._replace(slots=indices(trial.train_rows))
        return super()._landscape(trial._replace(design=design))

    def _check(self, rows: int, columns: int) -> None:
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

    def _padded_size(self, rows: int) -> int:
        power = padded_size(rows)
        step = power if power <= 64 else power // 16
        return -(-rows // step) * step

    def _describe(self, direction: ArrayLike) -> str:
        return ", ".join("concave" if sign < 0 else "convex" for sign in np.ravel(direction))

    def _gap(self, curve: PlanesCurve) -> Array:
        return curve.gap
