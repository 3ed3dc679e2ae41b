"""What a shape shows a selector: held-out loss as a function of L, and nothing of the cone."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxshape._base.floats import from_limits
from jaxshape._base.mapping import over_folds
from jaxshape._base.ordering import argsort
from jaxshape._base.scans import take
from jaxshape._base.sums import total
from jaxshape._io.status import Status, failed
from jaxshape._solvers.isotonic.path_merges import Kinks
from jaxshape.losses._loss import Loss, weighted_losses
from jaxshape.losses._scoring import Scoring

T = TypeVar("T")

# A column of row numbers for each block of held-out rows. The number n marks an empty place.
Blocks = Int[Array, "size blocks"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    """Data in standard units, with the weights that each fold trains on and is scored by.

    Attributes:
        design: From `Shape.prepare`.
        x: Shape (n,) or (n, d).
        y: Shape (n,).
        train: Shape (folds, n). A row that a fold does not train on has weight zero.
        test: Likewise, for the rows that score it.
        exponent: L in the user's units is L here, times two to this power.
        train_rows: No fold trains on more rows than this.
        test_rows: No more rows than this are ever scored.
        loss: `loss.value(y, predictions)` is each row's loss.
        smoothers: For a term of a sum, each fold's `Term.smoother`, stacked. Otherwise None.
        scoring: None, unless y is a working response of local scoring. `AlongL.landscape` then
            scores the candidates by the user's loss. `loss` is its quadratic approximation.

    >>> class Counting(js.Monotone):
    ...     def landscape(self, trial):
    ...         print(len(trial.train), "folds")
    ...         return super().landscape(trial)
    >>> _ = jax.eval_shape(lambda x: js.fit(x, x, Counting(), split=js.CrossFit(3)), np.ones(9))
    ... # doctest: +ELLIPSIS
    3 folds...
    """

    design: PyTree
    x: Float[Array, "n *d"]
    y: Float[Array, " n"]
    train: Float[Array, "folds n"]
    test: Float[Array, "folds n"]
    exponent: Int[Array, "*L"]
    train_rows: int = dataclasses.field(metadata={"static": True})
    test_rows: int = dataclasses.field(metadata={"static": True})
    loss: Loss
    smoothers: PyTree = None
    scoring: Scoring | None = None

    @property
    def used(self) -> Bool[Array, " n"]:
        """Which rows have weight in some fold."""
        return (self.train + self.test).any(axis=0)


class Pieces(NamedTuple):
    """A piecewise quadratic in L, up to a constant: `slope L + curvature L**2` above all kinks."""

    slope: Float[Array, ""]
    curvature: Float[Array, ""]
    kinks: Kinks  # by falling L
    level: Float[Array, ""] | None = None  # that constant, if it is known

    def summed(self) -> "Pieces":
        """The sum of several, which lie along the leading axis of every array."""
        kinks = Kinks(*(a.ravel() for a in self.kinks))
        if len(self.slope) > 1:
            kinks = take(kinks, argsort(-kinks.L))
        level = None if self.level is None else self.level.sum()
        return Pieces(self.slope.sum(), self.curvature.sum(), kinks, level)


class Landscape(NamedTuple):
    """Held-out loss along one L, in standard units: all that a `Selector` sees of a shape.

    Attributes:
        directions: Those to choose from.
        unit: A typical size for L.
        exponent: L in the user's units is L here, times two to this power.
        weights: With which each of the n rows is scored.
        test_rows: No more rows than this have weight.
        totals: From `(Ls, direction, blocks)` to each L's weighted sum of losses in each block,
            of shape (J, blocks), and a `Status`. `blocks` has a column of row numbers for each
            block, in which n marks an empty place. None stands for one block of all the rows.
        pieces: None, unless the loss is known at every real L at once, as it is for `Monotone`.
            `Mean` calls it with a direction, and with the largest L that matters or None. A shape
            that replaces `totals` must set it to None.
        positive: Whether a search must stay above zero, and no candidate may be negative.
        abreast: Whether an accelerator should search both directions at once. That halves its
            waits for an iterative solver, and doubles its memory.
        resolution: `Mean` ends its search once it has tried values within this share of the best
            L, on both sides. Raise it if `totals` is too rough to tell such values apart.
        benchmark: None, or a mean loss that a good L should beat. Until one has, `Mean` looks
            for it beyond its first range.
        indifference: `Mean` also ends its search once no other L promises to lower the loss by
            this share.

    >>> def totals(Ls, direction, blocks):
    ...     return (Ls[:, None] - 2) ** 2, js.Status.OK
    >>> landscape = js.extend.Landscape((1,), jnp.ones(()), 0, jnp.ones(1), 1, totals)
    >>> float(js.Mean([0, 2, 4]).choose(landscape, jax.random.key(0)).L)
    2.0
    """

    directions: tuple[int, ...]
    unit: Float[Array, ""]
    exponent: Int[Array, ""]
    weights: Float[Array, " n"]
    test_rows: int
    totals: Callable[[Array, Array, Blocks | None], tuple[Float[Array, "J blocks"], Array]]
    pieces: Callable[..., Pieces] | None = None
    positive: bool = False
    abreast: bool = False
    resolution: float = 0.025
    benchmark: Float[Array, ""] | None = None
    indifference: Float[Array, ""] | float = 0


@dataclasses.dataclass(frozen=True)
class TotalsWithFits:
    """A landscape's `totals`, which on an accelerator can also give the fits that it has scored.

    That spares compiling the solver again, to fit the chosen L. `with_fits` takes `(Ls, direction)`
    and returns the totals of one block, the status, and the first fold's fit at every row.
    """

    totals: Callable[[Array, Array, Blocks | None], tuple[Array, Array]]
    with_fits: Callable[[Array, Array], tuple[Array, Array, Float[Array, "J n"]]]

    def __call__(self, Ls: Array, direction: Array, blocks: Blocks | None) -> tuple[Array, Array]:
        return self.totals(Ls, direction, blocks)


class Choice(NamedTuple):
    """What `Selector.choose` returns, in the landscape's units.

    Attributes:
        L: The chosen value.
        direction: +1 or -1.
        loss: Its weighted mean loss over the held-out rows.
        candidates: The values that were considered, for `fit.selection`.
        scores: One for each of those.
        status: A `Status`.

    >>> js.extend.Choice(1.0, 1, 0.5, jnp.array([0.0, 1.0]), jnp.array([0.7, 0.5])).status
    <Status.OK: 0>
    """

    L: Float[Array, "*L"]
    direction: Int[Array, "*direction"]
    loss: Float[Array, ""]
    candidates: Float[Array, "*L J"]
    scores: Float[Array, "*L J"]
    status: ArrayLike = Status.OK


def roughly_in_float32(landscape: Landscape) -> Landscape:
    """The landscape of a solver that float32 often leaves a little short of convergence.

    Such fits serve to choose L. The fit at the chosen L then has a status of its own.
    """

    def totals(Ls: Array, direction: Array, blocks: Blocks | None) -> tuple[Array, Array]:
        losses, status = landscape.totals(Ls, direction, blocks)
        return losses, jnp.where(failed(status), status, jnp.int32(Status.OK))

    return landscape._replace(totals=totals) if landscape.unit.dtype == jnp.float32 else landscape


def scored_weights(trial: Trial, test: Float[Array, "... n"]) -> Float[Array, "... n"]:
    """The weights with which `scored_losses` counts the rows that have these `test` weights."""
    return test if trial.scoring is None else trial.scoring.weights_among(test)


def scored_losses(trial: Trial, y: Array, predictions: Array, test: Array) -> Float[Array, "... n"]:
    """Each row's weighted loss, which under local scoring is the user's loss."""
    if trial.scoring is None:
        return weighted_losses(trial.loss, y, predictions, test)
    return jnp.where(test > 0, trial.scoring.weights * trial.scoring.scores(y - predictions), 0)


def totals_of_fits(trial: Trial, fits: Float[Array, "J folds n"]) -> Float[Array, "J 1"]:
    """The held-out loss of each set of fits, over all the folds."""

    def summed(own: Array) -> Array:
        return total(
            over_folds(functools.partial(scored_losses, trial, trial.y), own, trial.test).ravel()
        )

    return over_folds(summed, fits)[:, None]


def in_blocks(rows: T, weights: Float[Array, " n"], blocks: Blocks | None) -> tuple[T, Array]:
    """Arrays of rows, and their weights, laid out with a column for each block."""
    if blocks is None:
        return jax.tree.map(lambda a: a[:, None], (rows, weights))
    return take(rows, blocks), jnp.where(blocks < len(weights), take(weights, blocks), 0)


def block_sums(terms: Float[Array, "size blocks"]) -> Float[Array, " blocks"]:
    """The sum of each column."""
    return total(terms)[None] if terms.shape[1] == 1 else terms.sum(axis=0)


def rounding_share(dtype: jnp.dtype) -> Float[Array, ""]:
    """Losses that differ by less than this share of their size count as equal."""
    return from_limits(dtype, lambda limits: 32 * limits.eps)


def as_good_as_best(losses: Float[Array, "options *rest"]) -> Bool[Array, "options *rest"]:
    """Which options have the least loss, to rounding. Rounding must not decide a direction."""
    least = losses.min(axis=0)
    return losses <= least + rounding_share(losses.dtype) * jnp.abs(least)
