"""A sum of univariate shapes, each of a linear combination of the columns."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxshape._base.derivatives import refusing_derivatives
from jaxshape._base.floats import divide, exponent_of, times_two_to
from jaxshape._base.linear_algebra import unbatched_on_cpu
from jaxshape._base.mapping import over_folds
from jaxshape._io.checks import check_count
from jaxshape._io.status import worst
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes._free import Free
from jaxshape.shapes._paired import Paired
from jaxshape.shapes._periodic import Periodic
from jaxshape.shapes.additive._additive import Additive, SumCurve
from jaxshape.shapes.additive._components import each_component, read_components
from jaxshape.shapes.additive._index_search import Profile, Whitening, best_descent, descend, unit
from jaxshape.shapes.additive._term_search import TermByTerm
from jaxshape.shapes.additive._terms import Terms
from jaxshape.shapes.constrained._shape import Constrained
from jaxshape.shapes.protocols._beyond import Beyond
from jaxshape.shapes.protocols._designs import Adaptive
from jaxshape.shapes.protocols._landscape import Choice, Trial
from jaxshape.shapes.protocols._shape import Rows, Shape, Solution
from jaxshape.shapes.protocols._vector_L import Descent, Entry, VectorL


def _leading_coefficient(degree: int) -> Callable[[Array, Array, Array], Array]:
    """From x, y and weights to the top coefficient of their least-squares polynomial."""
    return unbatched_on_cpu(lambda x, y, w: jnp.polyfit(x, y, degree, w=jnp.sqrt(w))[0])


def _orientation(link: Shape) -> tuple[int, int]:
    """An odd order whose derivative the link gives a sign, and that sign; or a sign of zero."""
    if isinstance(link, Constrained):
        return 1, link.constraint.trend
    order = link.order or 0
    return order, link.directions[0] if order % 2 and len(link.directions) == 1 else 0


class IndexMap(NamedTuple):
    """From rows to the covariates of the links."""

    mean: Float[Array, " d"]
    loadings: Float[Array, "m d"]
    exponent: Int[Array, " m"]  # of the power of two that brings each covariate within [-1, 1]

    def __call__(self, x: Float[Array, "n d"]) -> Float[Array, "n m"]:
        # Not a matrix product, which may round equal rows differently and so break their tie.
        def add(total: Array, column: tuple[Array, Array]) -> tuple[Array, None]:
            loading, values = column[0][:, None], column[1]
            return total + jnp.where(loading == 0, 0, loading * values), None

        zeros = jnp.zeros((len(self.loadings), len(x)), x.dtype)
        scores = lax.scan(add, zeros, (self.loadings.T, (x - self.mean).T))[0]
        return times_two_to(scores.T, -self.exponent)


class _Design(NamedTuple):
    x: Float[Array, "n d"]
    whitening: Whitening
    directions: Float[Array, "m d"]  # whitened, at length one
    lengths: Float[Array, " m"]  # what they are divided by, once unwhitened, to give the index
    projection: IndexMap
    terms: Terms
    status: Int[Array, ""]


class IndexCurve(NamedTuple):
    projection: IndexMap
    links: SumCurve

    @property
    def intercept(self) -> Float[Array, ""]:
        return self.links.intercept

    @property
    def loadings(self) -> Float[Array, "m d"]:
        return self.projection.loadings

    def components(self, shape: "MultiIndex", x: Float[Array, "n d"]) -> Float[Array, "m n"]:
        return self.links.components(Additive(shape.component), self.projection(x))

    def beyond(self, shape: "MultiIndex", x: Float[Array, "n d"]) -> Beyond:
        return self.links.beyond(Additive(shape.component), self.projection(x))

    def restrained(self, leeway: Array) -> "IndexCurve":
        return self._replace(links=self.links.restrained(leeway))


_without_derivative = refusing_derivatives(
    TypeError,
    "A MultiIndex fit cannot be differentiated in x, y or weights, as its indices move with them. "
    "Put jax.lax.stop_gradient around those, or fit Additive at a given L to x @ fit.index.T.",
)


class _LinkByLink(TermByTerm):
    """The search of a sum, on each fold's own indices. `exponent` takes L to those covariates."""

    def __init__(self, folds: _Design, trial: Trial, exponent: Array, sweeps: int) -> None:
        own = dataclasses.replace(trial, exponent=trial.exponent - exponent)
        super().__init__(folds.terms, own, sweeps)
        self._exponent, self._status = exponent, folds.status

    def conclude(self, state: Any, choice: Choice) -> Choice:
        choice = super().conclude(state, choice)
        return choice._replace(
            L=times_two_to(choice.L, -self._exponent),
            candidates=times_two_to(choice.candidates, -self._exponent[:, None]),
            status=worst(choice.status, self._status),
        )


@dataclasses.dataclass(frozen=True)
class MultiIndex(VectorL, Adaptive):
    """An `Additive` function of `m` linear combinations of the columns, which are learnt too.

    `fit.index` holds them as unit vectors, ordered by how much their links vary. In each, the
    entry that is largest for its column's spread is positive. A link that must rise or fall, or
    one of odd order whose direction is stated, decides the sign instead: the index points so that
    the link goes that way overall.

    Args:
        m: The number of indices, at most that of the columns.
        component: The links' univariate shape, or a sequence of `m`. The default is `Monotone()`.
        starts: From how many starts the indices are sought. The default is `8 * m`.

    >>> x = np.random.default_rng(0).normal(size=(500, 2))
    >>> print(js.fit(x, abs(x @ [3, -4]), js.MultiIndex()).index.round(1))
    [[-0.6  0.8]]
    """

    m: int = 1
    component: Shape | Sequence[Shape] | None = None
    starts: int | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_count("m", self.m, 1)
        if self.starts is not None:
            check_count("starts", self.starts, 1)
        object.__setattr__(self, "component", read_components("component", self.component))
        if isinstance(self.component, Mapping):
            raise TypeError("component must be a shape or a list of them: an index has no name.")
        if any(isinstance(shape, Categorical) for shape in self._each):
            raise ValueError("component cannot be Categorical: an index has no levels.")
        for shape in self._each:
            if isinstance(shape, Free | Periodic | Paired):
                raise ValueError(
                    f"component cannot be {shape!r}, which is a term of Additive alone."
                )
        if len(self._each) != self.m:
            raise ValueError(
                f"component has {len(self._each)} shape(s) but m is {self.m}. Give one for each "
                "index, or a single shape, not in a list, for them all."
            )
        if any(shape.order is None for shape in self._each):
            raise ValueError(
                "component must have an `order`: an index has no units of its own, so its link "
                "must not depend on any."
            )

    @property
    def univariate(self) -> bool:
        return False

    def solve(
        self, design: _Design, y: Array, weights: Array, L: Array, direction: Array
    ) -> Solution:
        L = times_two_to(L, self._L_exponent(design))
        links, status = self._links.solve(design.terms, y, weights, L, direction)
        return Solution(IndexCurve(design.projection, links), worst(status, design.status))

    def evaluate(self, curve: IndexCurve, x: Float[Array, "m d"]) -> Float[Array, " m"]:
        return self._links.evaluate(curve.links, curve.projection(x))

    @jax.default_matmul_precision("highest")
    def design(self, rows: Rows) -> _Design:
        x, y, weights = _without_derivative((rows.x, rows.y, rows.weights))
        whitening = Whitening.of(x, weights)
        profile = Profile.of(whitening, x, y, weights)
        directions, _, status = best_descent(profile, self.m, self.starts or 8 * self.m)
        directions = self._canonical(directions, profile, whitening)
        raw = directions @ whitening.matrix.T
        index = unit(raw)
        projection = IndexMap(whitening.mean, index, jnp.zeros(self.m, jnp.int32))
        scores = projection(x)
        # One spare power of two leaves room for the index of a fold.
        exponent = exponent_of(jnp.abs(scores).max(axis=0)) + 1
        terms = self._links.prepare(times_two_to(scores, -exponent), weights > 0)
        lengths = jnp.sum(raw * index, axis=1)
        return _Design(
            x, whitening, directions, lengths, projection._replace(exponent=exponent), terms, status
        )

    @jax.default_matmul_precision("highest")
    def retrain(self, design: _Design, y: Array, train: Array, used: Array) -> _Design:
        # Descending from the indices of all the rows keeps their order, signs and spread, so that
        # an L and a direction mean the same on a fold as in the refit.
        profile = Profile.of(design.whitening, design.x, y, train)
        directions, _, status = descend(profile, design.directions)
        index = divide(directions @ design.whitening.matrix.T, design.lengths[:, None])
        projection = design.projection._replace(loadings=index)
        terms = self._links.prepare(projection(design.x), used)
        return design._replace(projection=projection, terms=terms, status=status)

    def entries(self, columns: int) -> list[Entry]:
        if self.m > columns:
            raise ValueError(
                f"m is {self.m} but x has {columns} column(s). Use no more indices than columns."
            )
        # Columns are scaled alike, so that a unit vector here is one in the user's units.
        return [entry._replace(column=None) for entry in self._links.entries(self.m)]

    def descent(self, trial: Trial) -> Descent:
        used = trial.used
        folds = over_folds(lambda w: self.retrain(trial.design, trial.y, w, used), trial.train)
        return _LinkByLink(folds, trial, self._L_exponent(trial.design), self._links.max_sweeps)

    def fit_known(self, design: _Design, rows: Rows, Ls: Array) -> tuple[Solution, Array]:
        Ls = times_two_to(Ls, self._L_exponent(design))
        (links, status), directions = self._links.fit_known(design.terms, rows, Ls)
        curves = IndexCurve(over_folds(lambda _: design.projection, Ls), links)
        return Solution(curves, jnp.maximum(status, design.status)), directions

    @property
    def _links(self) -> Additive:
        return Additive(self.component)

    @property
    def _each(self) -> tuple[Shape, ...]:
        return each_component(self.component, self.m)

    @property
    def _orders(self) -> np.ndarray:
        return np.array([shape.order for shape in self._each], np.int32)

    def _L_exponent(self, design: _Design) -> Int[Array, " m"]:
        """The power of two that takes L from a unit index to its link's own covariate."""
        return self._orders * design.projection.exponent

    def _canonical(self, directions: Array, profile: Profile, whitening: Whitening) -> Array:
        """The same directions, in the order and with the signs that the class promises."""
        share, links = profile.share, profile.links(directions)[0]
        links -= (links @ share)[:, None]
        rank = jnp.argsort(-(links**2 @ share))
        directions, links = directions[rank], links[rank]
        loadings = directions @ whitening.matrix.T * whitening.spread
        leads = loadings[np.arange(self.m), jnp.argmax(jnp.abs(loadings), axis=1)]
        scores = profile.scores(directions)
        for i, shape in enumerate(self._each):
            order, sign = _orientation(shape)
            if sign:
                trend = _leading_coefficient(order)(scores[i], links[i], share)
                leads = leads.at[i].set(sign * trend)
        return jnp.where(leads[:, None] < 0, -directions, directions)
