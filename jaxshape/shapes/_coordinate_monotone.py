"""Monotone along every axis, minus a plane; and its kin with a higher order on some axes."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.checks import check_count, check_option
from jaxshape._base.floats import divide, held_within, with_fewer_digits
from jaxshape._base.ordering import count_below
from jaxshape._base.padding import padded_size
from jaxshape._base.scans import take
from jaxshape._base.status import Status, flag
from jaxshape._base.units import Unit, Wide
from jaxshape.project._block import block_max_min
from jaxshape.project._lattice import Lattice
from jaxshape.project._lattice_squares import fit_lattice, no_start
from jaxshape.project._scaling import without_derivative
from jaxshape.shapes._coordinate_search import choose_by_axes
from jaxshape.shapes._landscape import Choice, Landscape, Trial, over_folds
from jaxshape.shapes._shape import Solution
from jaxshape.shapes._spread import typical_L
from jaxshape.shapes._warm import Solver, WarmStarted

HIGHEST_ORDER = 3
MOST_COLUMNS = 8
MOST_LEVELS = 1024
MOST_CELLS = 1 << 16
# Each estimator keeps a row of numbers for each cell, and at most this many in all.
MOST_ENTRIES = 1 << 24
# The default resolution, by the number of columns.
_RESOLUTIONS = {"block": (256, 64, 16, 8, 5, 4, 3, 2), "lse": (256, 64, 12, 5, 3, 2, 2, 2)}
# The search starts at this many typical sizes of L: loose enough that an axis yet to be searched
# does little harm in either direction.
_START = 4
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
class CoordinateMonotone(WarmStarted):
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
            many bins. The default is 64 for two columns, and for three 16 (12 with `"lse"`).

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
        sizes = tuple(min(size, padded_size(n)) for size in self._resolutions(d))
        return Lattice.of(without_derivative(x), used, sizes, self._each("k", d))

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

    def _solver(self, design: Lattice, y: Array, weights: Array) -> tuple[Solver, Any]:
        means, totals = design.pooled(y, weights)
        orders = self._each("k", len(design.sizes))

        def by_blocks(_: None, L: Array, directions: Array) -> tuple[Surface, Array, None]:
            mirror, ramp = design.mirror(directions), design.ramp(directions * L)
            rising = block_max_min(mirror(means + ramp), mirror(totals), design.counts)
            values = design.completed(mirror(rising) - ramp, totals > 0, L, directions)
            return Surface(design.levels, values, L, directions), jnp.int32(Status.OK), None

        def by_squares(start: Any, L: Array, directions: Array) -> tuple[Surface, Array, Any]:
            fit = fit_lattice(design, means, totals, orders, L, directions, start)
            surface = Surface(design.levels, fit.values, L, directions)
            return surface, flag(~fit.converged, Status.NOT_CONVERGED), fit.restart

        return (by_blocks, None) if self.estimator == "block" else (by_squares, no_start(design))

    def _fit_known(
        self, design: Lattice, x: Array, y: Array, weights: Array, Ls: Array
    ) -> tuple[Solution, Int[Array, "J d"]]:
        options = jnp.array(list(itertools.product(*self._signs(x.shape[1]))), jnp.int32)
        # Neither rounding nor the solver's tolerance may decide a direction.
        centred = y - jnp.average(y, weights=weights)
        margin = jnp.finfo(y.dtype).eps ** (2 / 3) * jnp.sum(weights * centred**2)

        def summarise(curve: Surface) -> tuple[Surface, Array]:
            return curve, jnp.sum(weights * (y - take(curve.values.ravel(), design.cells)) ** 2)

        @jax.jit
        def attempt(directions: Array) -> tuple[tuple[Surface, Array], Array]:
            return self._along(summarise, design, y, weights, Ls, directions)

        def keep_better(best: Any, directions: Array) -> tuple[Any, Array]:
            (curves, losses), statuses = attempt(directions)
            better = ~(losses + margin >= best[1])
            choose = jax.vmap(lambda b, *pair: jax.tree.map(lambda *a: jnp.where(b, *a), *pair))
            return choose(better, (curves, losses), best), statuses

        curves, losses = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, options[0])[0])
        (curves, _), statuses = lax.scan(keep_better, (curves, losses + jnp.nan), options)
        return Solution(curves, statuses.max(axis=0)), curves.directions

    def _typical_L(self, trial: Trial, landscape: Landscape) -> Float[Array, " d"]:
        used, units = (trial.train + trial.test).any(axis=0), jnp.zeros_like(trial.x[0])
        orders = self._each("k", len(units))
        for k in sorted(set(orders)):
            of_column = functools.partial(typical_L, y=trial.y, used=used, order=k)
            units = jnp.where(np.equal(orders, k), over_folds(of_column, trial.x.T), units)
        return units

    def _search(self, trial: Trial, choose: Callable[[Landscape], Choice]) -> Choice:
        signs = self._signs(trial.x.shape[1])
        free = np.array([len(options) > 1 for options in signs])
        first = jnp.array([options[0] for options in signs], jnp.int32)
        whole, info = self._landscape(trial), jnp.finfo(trial.y.dtype)
        scale = jnp.maximum(jnp.ptp(trial.y), info.eps) ** 2 * jnp.max(trial.test)

        def totals(Ls: Array, directions: Array, blocks: Any) -> tuple[Array, Array]:
            losses, status = whole.totals(Ls, jnp.where(free, directions, first), blocks)
            # The loss is level over whole ranges of one L. Rounding there must not steer the
            # search, so drop the last digits, on a scale that no change of units moves.
            return scale * with_fewer_digits(losses / scale, 2 * info.nmant // 3), status

        factors = (1, -1) if free.any() else (1,)
        landscape = whole._replace(directions=factors, totals=totals)
        choice = choose_by_axes(landscape, choose, _START * whole.unit, first)
        return choice._replace(direction=jnp.where(free, choice.direction, first))

    def _check(self, rows: int, columns: int) -> None:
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

    def _L_shape(self, columns: int) -> tuple[int, ...]:
        return (columns,)

    def _describe(self, direction: ArrayLike) -> str:
        folds = np.atleast_2d(np.asarray(direction))
        orders = self._each("k", folds.shape[1])
        return "; ".join(
            ", ".join(_NAMES[k][int(sign < 0)] for k, sign in zip(orders, signs, strict=True))
            for signs in folds
        )

    def _units(self, x: Wide, y: Wide, used: Array) -> tuple[Unit, Unit, Int[Array, " d"]]:
        x_unit, y_unit = Unit.of(x, used), Unit.of(y, used)
        orders = np.array(self._each("k", x.rounded.shape[1]), np.int32)
        return x_unit, y_unit, y_unit.exponent - orders * x_unit.exponent
