"""Monotone along every axis, minus a plane; and its kin with a higher order on some axes."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.floats import divide, held_within, with_fewer_digits
from jaxshape._base.ordering import count_below
from jaxshape._base.scans import take
from jaxshape._io.checks import check_count, check_option
from jaxshape._io.status import Status, flag
from jaxshape._solvers.lattice.binning import Lattice
from jaxshape._solvers.lattice.least_squares import fit_lattice, no_start
from jaxshape._solvers.lattice.max_min import block_max_min
from jaxshape._solvers.qp.scaling import without_derivative
from jaxshape.losses._loss import weighted_losses
from jaxshape.shapes.protocols._along_L import AlongL, Solver, fit_best_direction
from jaxshape.shapes.protocols._designs import SizeLimited
from jaxshape.shapes.protocols._landscape import Blocks, Landscape, Trial, roughly_in_float32
from jaxshape.shapes.protocols._shape import Rows, Solution
from jaxshape.shapes.protocols._vector_L import Entry, VectorL, every_direction

HIGHEST_ORDER = 3
MOST_COLUMNS = 8
MOST_LEVELS = 1024
MOST_CELLS = 1 << 16
# Each estimator keeps a row of numbers for each cell, and at most this many in all.
MOST_ENTRIES = 1 << 24
# The finest default resolution, by the number of columns.
_RESOLUTIONS = {"block": (256, 64, 16, 8, 5, 4, 3, 2), "lse": (256, 64, 12, 5, 3, 2, 2, 2)}
_NAMES = {1: ("increasing", "decreasing"), 2: ("convex", "concave"), 3: ("positive", "negative")}


class Surface(NamedTuple):
    levels: tuple[Float[Array, " size"], ...]
    values: Float[Array, "*sizes"]
    L: Float[Array, " d"]
    directions: Int[Array, " d"]


def _listed(name: str, value: Any, read: Callable[[str, Any], Any]) -> Any:
    """One setting for all axes, or a tuple with one for each."""
    if not isinstance(value, list | tuple | np.ndarray):
        return read(name, value)
    return tuple(read(f"{name}[{j}]", item) for j, item in enumerate(value))


def _count_within(least: int, most: int) -> Callable[[str, Any], int]:
    def read(name: str, value: Any) -> int:
        check_count(name, value, least)
        if value > most:
            raise ValueError(f"{name} must be at most {most:,}, not {value:,}.")
        return int(value)

    return read


def _read_direction(name: str, value: Any) -> str:
    check_option(name, value, ("auto", *itertools.chain(*_NAMES.values())))
    return str(value)


@dataclasses.dataclass(frozen=True)
class CoordinateMonotone(AlongL, VectorL, SizeLimited):
    """A function that is monotone along each axis, minus `L @ x`; or k-monotone, likewise.

    `fit.L` and `fit.direction` have an entry for each column: along axis j, the derivative of
    order `k[j]`, times `direction[j]`, is at least `-L[j]`. `k`, `direction` and `resolution` each
    take one value for all columns, or a sequence with one for each.

    Args:
        k: The order, from 1 (monotone) and 2 (convex) to 3.
        estimator: `"block"` is the max-min of means over blocks, and needs `k=1`. `"lse"` is the
            least-squares projection.
        direction: `"auto"`; `"increasing"` or `"decreasing"` for order 1; `"convex"` or
            `"concave"` for order 2; `"positive"` or `"negative"` for any order.
        resolution: The most levels on an axis. A column with more distinct values is cut into this
            many bins. By default, data on a lattice keep their levels, and scattered data get about
            a cell for every three points: at most 64 levels for two columns, and 16 for three.

    >>> x = [[0, 0], [0, 1], [1, 0], [1, 1]]
    >>> fit = js.fit(x, [2, 0, 3, 5], js.CoordinateMonotone(direction="increasing"), L=0)
    >>> fit([[0, 0], [0, 1], [1, 0.5]]).tolist()
    [1.0, 1.0, 4.0]
    """

    k: int | Sequence[int] = 1
    estimator: str = "block"
    direction: str | Sequence[str] = "auto"
    resolution: int | Sequence[int] | None = None

    def __post_init__(self) -> None:
        check_option("estimator", self.estimator, tuple(_RESOLUTIONS))
        settings = {
            "k": _listed("k", self.k, _count_within(1, HIGHEST_ORDER)),
            "direction": _listed("direction", self.direction, _read_direction),
        }
        if self.resolution is not None:
            read = _count_within(2, MOST_LEVELS)
            settings["resolution"] = _listed("resolution", self.resolution, read)
        for name, value in settings.items():
            object.__setattr__(self, name, value)
        if self.estimator == "block" and np.any(np.array(self.k) > 1):
            raise ValueError(f"The block estimator needs k=1. For k={self.k}, use estimator='lse'.")
        lengths = {name: len(v) for name, v in settings.items() if isinstance(v, tuple)}
        if len(set(lengths.values())) > 1:
            listing = ", ".join(f"{name} has {length}" for name, length in lengths.items())
            raise ValueError(f"Each sequence needs an entry for each column, but {listing}.")
        self._signs(max(lengths.values(), default=1))

    @property
    def univariate(self) -> bool:
        return False

    def prepare(self, x: Float[Array, "n d"], used: Bool[Array, " n"]) -> Lattice:
        n, d = x.shape
        # A column has no more values than rows. Padding those makes eager and traced fits one type.
        sizes = tuple(min(size, self.padded_size(n)) for size in self._resolutions(d))
        coarsening = self.resolution is None
        return Lattice.of(without_derivative(x), used, sizes, self._each("k", d), coarsening)

    def solve(
        self, design: Lattice, y: Array, weights: Array, L: Array, direction: Array
    ) -> Solution:
        solver = self.solver(design, y, weights)
        return solver.step(solver.start, L, direction)[0]

    def evaluate(self, curve: Surface, x: Float[Array, "m d"]) -> Float[Array, " m"]:
        sizes = curve.values.shape
        cells, blends, extra = jnp.zeros(len(x), jnp.int32), [], jnp.zeros(len(x), x.dtype)
        for j, (levels, k) in enumerate(
            zip(curve.levels, self._each("k", len(sizes)), strict=True)
        ):
            t, low, high = x[:, j], levels[0], levels[-1]
            inside = held_within(t, low, high)
            after = count_below(levels, inside)
            before = jnp.maximum(after - 1, 0)
            left, right = inside - take(levels, before), take(levels, after) - inside
            blends.append(divide(right, left + right))
            cells = cells[..., None, :] * sizes[j] + jnp.stack([after, before])
            fall = curve.directions[j] * curve.L[j]
            if k == 1:
                # A negative L demands a slope, so there the edge value cannot be held.
                extra -= jnp.where((curve.L[j] < 0) & (high > low), fall * (t - inside), 0)
            if k == 2:
                # It is the convex part that is interpolated, as that keeps it convex.
                extra += fall / 2 * left * right
        corners = take(curve.values.ravel(), cells)
        for blend in blends:
            corners = corners[0] + blend * (corners[1] - corners[0])
        return corners + extra

    def check_size(self, rows: int, columns: int) -> None:
        self._check_columns(columns)

    def entries(self, columns: int) -> list[Entry]:
        self._check_columns(columns)
        axes = zip(self._each("k", columns), self._signs(columns), strict=True)
        return [Entry(k, signs, j, _NAMES[k]) for j, (k, signs) in enumerate(axes)]

    def solver(self, design: Lattice, y: Array, weights: Array) -> Solver:
        means, totals = design.pooled(*without_derivative((y, weights)))
        orders = self._each("k", len(design.sizes))

        def by_blocks(_: None, L: Array, directions: Array) -> tuple[Solution, None]:
            L = without_derivative(L)
            mirror, ramp = design.mirror(directions), design.ramp(directions * L)
            rising = block_max_min(mirror(means + ramp), mirror(totals), design.counts)
            values = design.completed(mirror(rising) - ramp, totals > 0, L, directions)
            return Solution(Surface(design.levels, values, L, directions)), None

        def by_squares(start: Any, L: Array, directions: Array) -> tuple[Solution, Any]:
            L = without_derivative(L)
            fit = fit_lattice(design, means, totals, orders, L, directions, start)
            surface = Surface(design.levels, fit.values, L, directions)
            return Solution(surface, flag(~fit.converged, Status.NOT_CONVERGED)), fit.restart

        # Raising L only loosens the constraints, so the last solution is a feasible start.
        blocks = self.estimator == "block"
        return Solver(by_blocks) if blocks else Solver(by_squares, no_start(design))

    def fit_known(self, design: Lattice, rows: Rows, Ls: Array) -> tuple[Solution, Array]:
        def fitted(curve: Surface) -> Array:
            return self.evaluate(curve, rows.x)

        # The solver's tolerance may not decide a direction.
        constant = weighted_losses(
            rows.loss, rows.y, jnp.average(rows.y, weights=rows.weights), rows.weights
        )
        margin = jnp.finfo(Ls.dtype).eps ** (2 / 3) * constant.sum()
        options = every_direction(self, rows.x)
        return fit_best_direction(self, design, rows, Ls, options, fitted, margin)

    def landscape(self, trial: Trial) -> Landscape:
        whole, info = roughly_in_float32(super().landscape(trial)), jnp.finfo(trial.y.dtype)
        scale = jnp.maximum(jnp.ptp(trial.y), info.eps) ** 2 * jnp.max(trial.test)

        def totals(Ls: Array, directions: Array, blocks: Blocks | None) -> tuple[Array, Array]:
            losses, status = whole.totals(Ls, directions, blocks)
            # The loss is level over whole ranges of one L. Rounding there must not steer the
            # search, so drop the last digits, on a scale that no change of units moves.
            return scale * with_fewer_digits(losses / scale, 2 * info.nmant // 3), status

        return whole._replace(totals=totals)

    def _each(self, name: str, columns: int) -> tuple[Any, ...]:
        value = getattr(self, name)
        return value if isinstance(value, tuple) else (value,) * columns

    def _resolutions(self, columns: int) -> tuple[int, ...]:
        default = _RESOLUTIONS[self.estimator][columns - 1]
        return tuple(size or default for size in self._each("resolution", columns))

    def _signs(self, columns: int) -> list[tuple[int, ...]]:
        """The directions that each axis may take."""
        signs = []
        for k, name in zip(self._each("k", columns), self._each("direction", columns), strict=True):
            options: dict[str, tuple[int, ...]] = {"auto": (1, -1)}
            for up, down in _NAMES[k], _NAMES[HIGHEST_ORDER]:
                options |= {up: (1,), down: (-1,)}
            check_option(f"direction, on an axis with k={k},", name, tuple(options))
            signs.append(options[name])
        return signs

    def _check_columns(self, columns: int) -> None:
        if columns > MOST_COLUMNS:
            raise ValueError(
                f"CoordinateMonotone takes at most {MOST_COLUMNS} columns, but x has {columns}. "
                "Drop some, or use Additive or MultiIndex."
            )
        for name in "k", "direction", "resolution":
            if len(self._each(name, columns)) != columns:
                raise ValueError(
                    f"{name} has {len(self._each(name, columns))} entries but x has {columns} "
                    "column(s). Give one for each column, or a single value for them all."
                )
        sizes = self._resolutions(columns)
        cells, lattice = math.prod(sizes), " x ".join(map(str, sizes))
        if cells > MOST_CELLS:
            raise ValueError(
                f"A lattice of {lattice} has {cells:,} cells, but CoordinateMonotone takes at most "
                f"{MOST_CELLS:,}. Lower the resolution."
            )
        reaches = (k * math.prod(sizes[j + 1 :]) for j, k in enumerate(self._each("k", columns)))
        entries = cells * (sizes[-1] if self.estimator == "block" else max(reaches))
        if entries > MOST_ENTRIES:
            raise ValueError(
                f"On a lattice of {lattice}, estimator={self.estimator!r} needs a table of "
                f"{entries:,} entries, but takes at most {MOST_ENTRIES:,}. Lower the resolution, "
                "or put the column with the most levels first."
            )
