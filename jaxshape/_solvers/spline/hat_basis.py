"""The least squares of a convex fit on given knots, for an accelerator, in the hat basis.

For k = 2 the fit is a broken line less a parabola, so its values at the knots decide it. Each
piece's regression is read from a table, the chain of those values is solved by cyclic reduction,
and each row's multiplier comes from its own piece alone. That is linear work in a fixed number of
steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxshape._base.floats import divide, from_limits
from jaxshape._base.scans import following, previous, scan_within_runs, take
from jaxshape._solvers.sparse_table import RangeTable
from jaxshape._solvers.spline.active_set_parallel import Knots
from jaxshape._solvers.spline.cyclic_reduction import Terms, solve_chain
from jaxshape._solvers.spline.pieces import Rows


class _Scatter(NamedTuple):
    """The weighted moments of a run of rows, about their means."""

    weight: Array
    origin: Array  # the first x
    centre: Array  # the mean x, from the origin
    level: Array  # the mean y
    xx: Array
    xxx: Array
    xy: Array

    def join(self, right: "_Scatter") -> "_Scatter":
        """The pairwise update of Chan, Golub and LeVeque (1979), with a third moment."""
        weight = self.weight + right.weight
        own, other = divide(self.weight, weight), divide(right.weight, weight)
        run = (right.origin - self.origin) - self.centre + right.centre
        cross = self.weight * other * run
        skew = run * (cross * run * (own - other) + 3 * (own * right.xx - other * self.xx))
        return _Scatter(
            weight,
            self.origin,
            self.centre + other * run,
            own * self.level + other * right.level,
            self.xx + right.xx + cross * run,
            self.xxx + right.xxx + skew,
            self.xy + right.xy + cross * (right.level - self.level),
        )


class BrokenLine:
    """A `LeastSquares`, whose solution is the value at each knot and then at the last row."""

    def __init__(self, rows: Rows, leading: Float[Array, ""]) -> None:
        self.rows, self.leading, zeros = rows, leading, jnp.zeros_like(rows.y)
        self.x = rows.x[: len(zeros)]
        self.table = RangeTable.of(_Scatter(rows.weights, self.x, zeros, rows.y, *[zeros] * 3))

    def _corners(self, knots: Knots) -> tuple[Array, Array, Array]:
        """The rows of the knots, followed by the last row; their x; and the widths between them."""
        corners = jnp.minimum(knots.starts, self.rows.count - 1)
        x = take(self.x, corners)
        return corners, x, following(x, self.x[-1]) - x

    def blank(self) -> Float[Array, " n"]:
        return jnp.zeros_like(self.x)

    def is_unfinished(self, solution: Array) -> bool:
        return False

    def solve(self, knots: Knots, last: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        corners, x, width = self._corners(knots)
        ends = following(corners, self.rows.count - 1)
        own = self.table.between(corners, jnp.maximum(ends - 1, corners))
        values = solve_chain(self._terms(own, width))
        slopes = divide(following(values, 0) - values, width)
        jumps = slopes - previous(slopes, 0) - self.leading * (width + previous(width, 0))
        lean = divide(own.centre, width)
        return values, jumps, self._multipliers(knots.piece, x, values, own.weight, lean)

    def coefficients(self, knots: Knots, solution: Array) -> Float[Array, "n 3"]:
        corners, x, width = self._corners(knots)
        beyond = following(x, self.x[-1]) - take(self.x, corners + 1)
        slopes = divide(following(solution, 0) - solution, width) - self.leading * beyond
        return jnp.stack([solution, slopes, jnp.full_like(x, self.leading)], axis=1)

    def _terms(self, own: _Scatter, width: Array) -> Terms:
        """Each piece's squared error, as a function of the values at its two ends.

        It comes from the regression of y, less the parabola that is zero at both ends, on the hat
        of the second: that hat's mean is `lean`, and its sum of squares about the mean `spread`.
        """
        lean, spread = divide(own.centre, width), divide(divide(own.xx, width), width)
        level = own.level - self.leading * (own.xx / own.weight - own.centre * (width - own.centre))
        tilt = divide(own.xxx, own.xx) + 2 * own.centre - width
        rise = jnp.where(spread > 0, (divide(own.xy, own.xx) - self.leading * tilt) * width, 0)
        onward = own.weight * lean**2 + spread
        return Terms(
            own.weight * jnp.where(spread > 0, divide(spread, onward), 1),
            level - lean * rise,
            onward,
            divide(own.weight * lean * (1 - lean) - spread, onward),
            divide(own.weight * lean * level + spread * rise, onward),
        )

    def _multipliers(
        self, piece: Array, x: Array, values: Array, weight: Array, lean: Array
    ) -> tuple[Array, Array]:
        """Each row's multiplier, and a bound on the size of its terms.

        The residuals are orthogonal to every broken line on the knots. So in place of the hinge at
        a row, it is enough to sum them against the hinge less its chord, which is zero elsewhere.
        """
        rows = self.rows
        low, start, weight, lean = take((x, values, weight, lean), piece)
        high, end = take((x, values), piece + 1)
        past, ahead, width = self.x - low, high - self.x, high - low
        early, late = divide(ahead, width), divide(past, width)
        fit = early * start + late * end - self.leading * past * ahead
        residuals = rows.weights * (rows.y - fit)
        behind = scan_within_runs(residuals * past, piece)
        beyond = scan_within_runs(residuals * ahead, piece, reverse=True)
        beyond = jnp.where(following(piece, -1) == piece, following(beyond, 0), 0)
        height = abs(rows.y) + jnp.maximum(abs(start), abs(end)) + abs(self.leading) * width**2 / 4
        eps = from_limits(x.dtype, lambda limits: limits.eps)
        reach = jnp.minimum(early * lean, late * (1 - lean + eps))
        return -(early * behind + late * beyond), height * weight * width * reach
