"""The projection of `y + L x^k / k!` on the k-monotone cone, minus that term, and its derivative.

The solution is a discrete spline of degree k - 1, less the term. That sum is never formed: L sets
the coefficient of degree k of each piece in a basis local to the piece, so no L rounds y away.

At order 3, float32 cannot place the knots among very close points. So a CPU searches in float64,
which costs a scalar program little, and rounds the pieces that it finds. At higher orders that
rounding alone can spoil the fit.
"""

import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int

from jaxshape._base.floats import (
    Limits,
    divide,
    exponent_of,
    from_limits,
    held_within,
    largest_size,
    times_two_to,
)
from jaxshape._base.ordering import count_below
from jaxshape._base.scans import any_of, cumsum, following, indices, maxima, previous, take
from jaxshape._compile.dispatch import by_platform, either
from jaxshape._compile.precision import in_float64
from jaxshape._compile.promotion import with_standard_promotion
from jaxshape._compile.scalar import native
from jaxshape._io.checks import check_count
from jaxshape._io.status import Status, flag
from jaxshape._solvers.gaps import restrained
from jaxshape._solvers.spline import active_set, active_set_parallel, givens, newton_basis
from jaxshape._solvers.spline.active_set import Trials
from jaxshape._solvers.spline.active_set_serial import SerialKernel, tabulate
from jaxshape._solvers.spline.givens import Squares
from jaxshape._solvers.spline.hat_basis import BrokenLine
from jaxshape._solvers.spline.message_passing import AnyOrder
from jaxshape._solvers.spline.pieces import Pieces, Rows

HIGHEST_ORDER = 5
# In float32, by order: the least width of k + 1 neighbours, as a share of what it would be if x
# were evenly spaced. Errors over 1e-3 were seen on clusters from about a quarter of these down.
_TIGHTEST = {2: 1e-11, 3: 2e-5, 4: 1e-4, 5: 1e-2}
# Points closer than this, once stretched, are tied in a float64 search of order 3. A coefficient is
# divided by two gaps, and must stay within float32's range.
_LEAST_GAP = 2.0**-50
# A margin spans at most this multiple of what it would if x were evenly spaced.
_WIDEST_MARGIN = 1.5


def check_order(k: Any) -> None:
    """Raise unless the solver handles order `k`."""
    check_count("k", k, 1)
    if k > HIGHEST_ORDER:
        raise ValueError(
            f"k must be at most {HIGHEST_ORDER}, not {k}. Differences of a higher order are lost "
            "in rounding."
        )


def _stretch(k: int, limits: Limits) -> float:
    """A power of two to multiply x by. Squared powers of tiny gaps then use the float's range."""
    return 2.0 ** ((limits.maxexp - 40) // (2 * k))


def stretch_of(k: int, dtype: jnp.dtype) -> Float[Array, ""]:
    """What x is multiplied by, on the device that runs the program."""
    return from_limits(dtype, functools.partial(_stretch, k))


def harmless_error(dtype: jnp.dtype) -> float:
    """A fit that is this near to the data is the projection, to within what rounding allows."""
    return float(jnp.finfo(dtype).eps ** 0.7)


def _nodes(x: Float[Array, " n"], first: Int[Array, "..."], k: int) -> list[Array]:
    return [take(x, first + r) for r in range(k)]


class Spline(NamedTuple):
    """A fitted curve. Outside the data it holds its edge values.

    `x` is multiplied by `stretch`, which depends on the device that made the fit. None stands for
    that of a CPU. All zeros is a valid spline, with no knots, to start a search from. With a
    `leeway`, the curve is restrained in the gaps between the points.
    """

    x: Float[Array, " n"]
    pieces: Pieces
    stretch: Float[Array, ""] | None = None
    leeway: Float[Array, ""] | None = None

    @property
    def k(self) -> int:
        return self.pieces.coefficients.shape[-1] - 1

    @property
    def points(self) -> Float[Array, " n"]:
        return self.x / self._factor(self.x.dtype)

    def _factor(self, dtype: jnp.dtype) -> Array:
        stretch = _stretch(self.k, Limits.of(dtype)) if self.stretch is None else self.stretch
        return lax.stop_gradient(jnp.asarray(stretch, dtype))

    def __call__(self, t: Float[Array, "*t"], cell: Int[Array, "*t"] | None = None) -> Array:
        """The curve at `t`. `cell` spares a search: the first point at or after t, or the last."""
        t = held_within(t * self._factor(t.dtype), self.x[0], self.x[-1])
        cell = count_below(self.x, t) if cell is None else cell
        serving = self.serving()
        piece = take(serving, cell)
        value = self.on_piece(piece, t)
        if self.leeway is None:
            return value
        left, right = take(self.x, cell - 1), take(self.x, cell)

        def curve(place: float) -> Array:
            return self.on_piece(piece, left + place * (right - left))

        ends = self.on_piece(take(serving, cell - 1), left), self.on_piece(piece, right)
        return restrained(value, 1 - divide(right - t, right - left), curve, ends, self.leeway)

    def restrained(self, leeway: Array) -> "Spline":
        return self._replace(leeway=leeway)

    def on_piece(self, piece: Int[Array, "..."], t: Float[Array, "..."]) -> Float[Array, "..."]:
        """The given pieces' polynomials at stretched `t`."""
        starts, coefficients, _ = self.pieces
        nodes = _nodes(self.x, take(starts, piece), self.k)
        return newton_basis.evaluate(jnp.moveaxis(take(coefficients, piece), -1, 0), nodes, t)

    def serving(self) -> Int[Array, " n"]:
        """The piece that gives the curve at each point, and in the gap before it."""
        starts, coefficients, count = self.pieces
        row = starts + (self.k > 1)
        if self.k > 2:
            # Two pieces meet at k - 1 points, and either could serve between those. Take the tamer:
            # the other may swing wildly there, to fit two end points that are very close.
            size = jnp.abs(coefficients[:, -2])
            row += jnp.where(previous(size, 0) < size, self.k - 2, 0)
        n = len(row)
        row = jnp.where((indices(n) > 0) & (indices(n) < count), row, n)
        return cumsum(jnp.zeros(n + 1, jnp.int32).at[row].add(1, mode="clip")[:n])


class SplineFit(NamedTuple):
    """The result for one L. What a compiled caller does not use is not computed."""

    values: Float[Array, " n"]  # at the points; zero in the padding
    spline: Spline
    status: Int[Array, ""]


class SplineProblem(NamedTuple):
    """Points, with the work on them that every L and both directions share."""

    rows: Rows
    table: Squares
    trials: Trials

    @classmethod
    def of(
        cls,
        x: Float[Array, " n"],
        y: Float[Array, " n"],
        weights: Float[Array, " n"],
        count: Int[Array, ""],
        k: int,
    ) -> Self:
        """The first `count` points have positive weight, and rise strictly in x within [-1, 1].

        The rest have weight zero and repeat the last x. `y` and `weights` are at most about one.
        """
        x = x * stretch_of(k, x.dtype)
        rows = Rows(jnp.append(x, jnp.repeat(x[-1], k)), y, weights, jnp.maximum(count, 1))
        table = (_tabulate_widely if _needs_float64(rows) else _tabulate)(rows)
        return cls(rows, table, Trials.of(weights, k))

    def with_margin(self, share: Float[Array, ""]) -> Self:
        """The projection on a smaller cone: no knot is in this share of the points at each end.

        In a sparse tail those points span too much of the curve, so there the margin is narrower.
        From order 3 on, knots also keep to a grid of a fifth of that width. The curve has no kinks
        to place, so it hardly changes, and the search takes a fraction of the rounds.
        """
        rows, last = self.rows, (self.rows.count - 1).astype(share.dtype)
        row = indices(len(rows.y))
        # The pieces on either side of a knot share k - 1 points.
        middle = row.astype(share.dtype) + (rows.k / 2 - 1)
        barred = jnp.minimum(middle, last - middle) < share * last
        x, (low, high) = rows.x[(rows.k - 1) // 2 :][: len(row)], (rows.x[0], rows.x[-1])
        barred &= jnp.minimum(x - low, high - x) <= _WIDEST_MARGIN * share * (high - low)
        problem = self._replace(trials=self.trials.barring(barred))
        return problem.on_grid(share * last / 5) if rows.k > 2 else problem

    def on_grid(self, spacing: Float[Array, ""]) -> Self:
        """The projection on a smaller cone: only every so many points, rounded down, are knots."""
        off = lax.rem(indices(len(self.rows.y)), jnp.maximum(spacing.astype(jnp.int32), 1)) > 0
        return self._replace(trials=self.trials.barring(off))

    def blank(self) -> Spline:
        """A spline with no knots, to start from."""
        n, dtype = len(self.rows.y), self.rows.y.dtype
        coefficients = jnp.zeros((n, self.rows.k + 1), dtype)
        pieces = Pieces(jnp.zeros(n, jnp.int32), coefficients, jnp.int32(0))
        return Spline(jnp.zeros(n, dtype), pieces, jnp.zeros((), dtype))

    def leading(self, L: Float[Array, "*J"], sign: Array) -> Float[Array, "*J"]:
        """The coefficient of degree k that L gives each piece."""
        k = self.rows.k
        scale = from_limits(sign.dtype, lambda own: _stretch(k, own) ** -k / math.factorial(k))
        # Too few points to bound a derivative get the polynomial of least degree.
        return jnp.where(self.rows.count < k, 0, -sign * L * scale)

    def status(self, converged: Bool[Array, "*J"]) -> Int[Array, "*J"]:
        """That of searches on these points."""
        if self.rows.k > 1 and self.rows.y.dtype == jnp.float32:
            rows = lax.stop_gradient(self.rows)
            resolved = _is_resolved(rows)
            if _needs_float64(rows):
                resolved = either(lambda: resolved | _is_spread(rows), lambda: resolved)
            converged &= resolved
        return flag(~converged, Status.NOT_CONVERGED)

    def solve(self, L: Array, direction: Array, start: Spline | None = None) -> SplineFit:
        """The nearest f whose k-th derivative, times `direction` (+1 or -1), is at least -L.

        That derivative is k! times a divided difference on neighbouring points. The search for
        knots begins at those of `start`, which should be a fit to the same x. The result
        differentiates in y, the weights and L, but not in x.
        """
        rows, k, n = self.rows, self.rows.k, len(self.rows.y)
        sign = jnp.asarray(direction, rows.y.dtype)
        leading = self.leading(L, sign)
        starts, count = jnp.zeros(n, jnp.int32), jnp.int32(1)
        if start is not None:
            starts = start.pieces.starts[:n]
            knots = (indices(n) < start.pieces.count) & rows.may_start_piece(starts)
            count += knots.sum(dtype=jnp.int32)
        search = _search_widely if _needs_float64(rows) else _search
        pieces, converged = search(self.trials, rows, self.table, leading, sign, starts, count)
        values, coefficients = _solution(*rows, leading, pieces)
        found = pieces._replace(coefficients=coefficients)
        spline = Spline(rows.x[:n], found, stretch_of(k, sign.dtype))
        if k > 2:
            converged = _is_accurate(*lax.stop_gradient((rows, spline, values)), converged)
        else:
            converged = _is_finished(*lax.stop_gradient((rows, pieces)), converged)
        return SplineFit(values, spline, self.status(converged))


def _is_finished(rows: Rows, pieces: Pieces, converged: Array) -> Bool[Array, ""]:
    """Data on the cone's boundary can stall the search, though the fit already matches them."""

    def matches() -> Array:
        errors = jnp.where(rows.weights > 0, _values(rows, pieces) - rows.y, 0)
        return largest_size(errors) <= harmless_error(errors.dtype)

    # A CPU spares itself those passes over the rows. An accelerator would wait to find out.
    return either(
        lambda: lax.cond(converged, lambda: converged, matches), lambda: converged | matches()
    )


def _is_resolved(rows: Rows) -> Bool[Array, ""]:
    """Whether float32 can tell where the knots belong.

    The search ends when no multiplier is positive beyond rounding. Among very close points one can
    be lost, by underflow or by cancellation, though its knot would move the fit far.
    """
    x, k, n = rows.x, rows.k, len(rows.y)
    (minus_width,) = maxima(jnp.where(indices(n) + k < rows.count, x[:n] - x[k:], -jnp.inf))
    even = k * (x[-1] - x[0]) / rows.count
    return -minus_width >= _TIGHTEST[k] * even


def _is_accurate(rows: Rows, spline: Spline, values: Array, converged: Array) -> Bool[Array, ""]:
    """Whether a fit looks right to half the float's digits.

    Pieces are solved apart, so they disagree at the points that they share when tight clusters of
    x exhaust the precision. A search that stalls does no harm if the fit already matches y.
    """
    size = jnp.maximum(largest_size(rows.y), largest_size(values))
    tolerance = 3 * jnp.finfo(size.dtype).eps ** 0.5 * size

    def matches(others: Array) -> Array:
        return ~any_of(~(jnp.abs(others - values) <= tolerance) & (rows.weights != 0))

    return matches(spline.on_piece(spline.serving(), spline.x)) & (converged | matches(rows.y))


def _search_serially(trials: Trials, *arguments: Any) -> tuple[Pieces, Array]:
    kernel = SerialKernel(*arguments)
    converged = active_set.search(kernel, trials)
    return kernel.pieces().cleared(), converged


def _refit_serially(rows: Rows, table: Squares, leading: Array, old: Pieces) -> Pieces:
    kernel = SerialKernel(rows, table, leading, jnp.ones_like(leading), old.starts, old.count)
    kernel.refit()
    return kernel.pieces()


def _solver(rows: Rows, leading: Array) -> active_set_parallel.LeastSquares:
    return (BrokenLine if rows.k == 2 else AnyOrder)(rows, leading)


def _no_table(rows: Rows) -> Squares:
    """A stand-in that is never read, since an accelerator's solvers make tables of their own."""
    row = givens.nothing(rows.k, rows.y.dtype)
    return jax.tree.map(lambda a: jnp.zeros((2 * len(rows.y), *a.shape), a.dtype), row)


def _search_abreast(trials: Trials, rows: Rows, _: Squares, *rest: Array) -> tuple[Pieces, Array]:
    return active_set_parallel.search(_solver, trials, rows, *rest)


def _needs_float64(rows: Rows) -> bool:
    return rows.k == 3 and rows.y.dtype == jnp.float32


def _is_spread(rows: Rows) -> Bool[Array, ""]:
    """Whether `_with_ties` leaves the points apart."""
    gaps = jnp.diff(rows.x)
    return ~any_of((gaps > 0) & (gaps <= _LEAST_GAP))


def _with_ties(rows: Rows) -> Rows:
    """Only points that are within a few decades of `_LEAST_GAP` from zero are moved."""
    return rows._replace(x=jnp.round(rows.x / _LEAST_GAP) * _LEAST_GAP)


@in_float64
def _table_of_bits(rows: Rows) -> Squares:
    """Each float64 as two integers, which a float32 program can hold between its searches."""
    table = native(tabulate)(_with_ties(rows))
    return jax.tree.map(lambda a: lax.bitcast_convert_type(a, jnp.int32), table)


def _no_bits(rows: Rows) -> Squares:
    return jax.tree.map(lambda a: jnp.zeros((*a.shape, 2), jnp.int32), _no_table(rows))


@in_float64
def _search_on_bits(trials: Trials, rows: Rows, bits: Squares, *rest: Array) -> Any:
    table = jax.tree.map(lambda a: lax.bitcast_convert_type(a, jnp.float64), bits)
    return native(_search_serially)(trials, _with_ties(rows), table, *rest)


_tabulate = by_platform(tabulate, _no_table)
_tabulate_widely = by_platform(_table_of_bits, _no_bits, scalar=False)
_search = by_platform(_search_serially, _search_abreast)
_search_widely = by_platform(_search_on_bits, _search_abreast, scalar=False)
_refit = by_platform(
    _refit_serially, lambda rows, _, *rest: active_set_parallel.refit(_solver, rows, *rest)
)


def _values(rows: Rows, pieces: Pieces) -> Float[Array, " n"]:
    n = len(rows.y)
    values = Spline(rows.x, pieces).on_piece(pieces.of_rows(), rows.x[:n])
    return jnp.where(indices(n) < rows.count, values, 0)


@jax.custom_jvp
def _solution(
    x: Array, y: Array, weights: Array, count: Array, leading: Array, pieces: Pieces
) -> tuple[Float[Array, " n"], Float[Array, "n k+1"]]:
    """The values and coefficients of `pieces`, which are the least squares on their knots."""
    return _values(Rows(x, y, weights, count), pieces), pieces.coefficients


def _on_knots(rows: Rows, leading: Array, pieces: Pieces) -> Float[Array, " n"]:
    return _solution(*rows, leading, _refit(rows, _tabulate(rows), leading, pieces))[0]


@functools.partial(_solution.defjvp, symbolic_zeros=True)
@with_standard_promotion
def _solution_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    # The knots are locally constant, and on them the fit is linear in y and in `leading`.
    rows, (leading, pieces) = Rows(*primals[:4]), primals[4:]
    dx, dy, dweights, _, dleading, _ = (None if type(t) is SymbolicZero else t for t in tangents)
    if dx is not None:
        raise NotImplementedError(
            "Convex and k-monotone fits differentiate in y, weights and L, but not in the x that "
            "they are fitted to. Pass jax.lax.stop_gradient(x)."
        )
    values, coefficients = _solution(*primals)
    dvalues = zeros = jnp.zeros_like(values)

    def respond(_: Any, force: Array) -> Array:
        target = divide(force, rows.weights)
        exponent = exponent_of(largest_size(target))
        scaled = rows._replace(y=times_two_to(target, -exponent))
        return times_two_to(_on_knots(scaled, zeros[0], pieces), exponent)

    forces = [] if dy is None else [rows.weights * dy]
    forces += [] if dweights is None else [dweights * (rows.y - values)]
    if forces:
        force = functools.reduce(jnp.add, forces)
        dvalues = lax.custom_linear_solve(
            lambda f: rows.weights * f, force, respond, symmetric=True
        )
    if dleading is not None:
        dvalues += dleading * _on_knots(rows._replace(y=zeros), jnp.ones_like(leading), pieces)
    dleading = jnp.zeros_like(leading) if dleading is None else dleading
    return (values, coefficients), (dvalues, _through(rows, pieces, dvalues, dleading))


def _through(rows: Rows, pieces: Pieces, values: Array, leading: Array) -> Float[Array, "n k+1"]:
    """The coefficients of a spline with these values, read at well-spread rows of each piece."""
    k, used = rows.k, indices(len(values)) < pieces.count
    first = jnp.where(used, pieces.starts, rows.count)
    last = jnp.minimum(following(first, rows.count) + k - 2, rows.count - 1)
    low, high = take(rows.x, first), take(rows.x, last)
    chosen = [first]
    for r in range(1, k):
        near = last if r == k - 1 else count_below(rows.x, low + (high - low) * r / (k - 1))
        chosen.append(jnp.maximum(jnp.minimum(near, last - (k - 1 - r)), chosen[-1] + 1))

    def piece(spread: Array, start: Array) -> Array:
        nodes = take(rows.x, spread)
        own = newton_basis.interpolate(take(values, spread), nodes, leading)
        moved = newton_basis.product(newton_basis.transition(nodes, rows.nodes(start)), own)
        return jnp.append(moved, leading)

    return jax.vmap(piece)(jnp.stack(chosen, axis=1), first)
