"""Choosing L by a tournament that a few wild held-out rows cannot swing."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxshape._base.floats import divide
from jaxshape._base.mapping import over_directions
from jaxshape._base.scans import indices
from jaxshape._io.checks import check_count
from jaxshape._io.status import Status, flag, worst
from jaxshape.selection._selector import (
    GRID_SIZE,
    GRID_STEP,
    Selector,
    read_candidates,
    smallest_of,
    standard_candidates,
)
from jaxshape.selection._shuffle import shuffle
from jaxshape.selection._tournament import tournament
from jaxshape.shapes.protocols._landscape import (
    Blocks,
    Choice,
    Landscape,
    in_blocks,
    rounding_share,
)

# In float64, two kernels' fits differ by up to about this share of their size.
_LEAST_SHARE = 1e-11


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MedianOfMeans(Selector):
    """Choose the L whose worst defeat, as a median over blocks of held-out rows, is least.

    It withstands outliers in fewer than half of the blocks. It guards the choice of L only: the
    fit at that L is still least squares. With `direction="auto"` both directions' candidates meet
    in one tournament.

    Args:
        candidates: The values to choose from. The default is 128 that follow the data's scale.
        blocks: The number of random blocks. The default, for J candidates, is `4 ceil(ln J)`, or
            the number of held-out rows if that is less.

    >>> x = np.linspace(0, 1, 50)
    >>> float(js.fit(x, abs(x - 0.5), select=js.MedianOfMeans([0, 0.5, 2], blocks=3)).L)
    2.0
    """

    candidates: Any = None
    blocks: int | None = None

    _arrays = ("candidates",)

    def __post_init__(self) -> None:
        object.__setattr__(self, "candidates", read_candidates(self.candidates))
        if self.blocks is not None:
            check_count("blocks", self.blocks, 1)

    def choose(self, landscape: Landscape, key: PRNGKeyArray) -> Choice:
        if self.candidates is None:
            first = 1 if landscape.positive else -GRID_SIZE // 4
            steps = first + indices(GRID_SIZE).astype(landscape.unit.dtype)
            Ls, bad = landscape.unit * jnp.sinh(GRID_STEP * steps), jnp.int32(Status.OK)
        else:
            Ls, bad = standard_candidates(self.candidates, landscape)
        wanted = self.blocks or max(4 * math.ceil(math.log(len(Ls))), 1)
        count = min(wanted, landscape.test_rows)
        blocks, rows = random_blocks(key, landscape.weights > 0, landscape.test_rows, count)
        weights = in_blocks((), landscape.weights, blocks)[1].sum(axis=0)
        totals, status = over_directions(
            lambda d: landscape.totals(Ls, d, blocks),
            landscape.directions,
            abreast=landscape.abreast,
        )

        losses, filled = divide(totals, weights).reshape(-1, count), jnp.minimum(rows, count)
        scores = _levelled(tournament(losses, filled), losses, filled)
        winner = smallest_of(jnp.tile(Ls, len(totals)), scores == scores.min())
        side, best = jnp.divmod(winner, len(Ls))
        return Choice(
            Ls[best],
            jnp.array(landscape.directions, jnp.int32)[side],
            totals[side, best].sum() / weights.sum(),
            Ls,
            scores.reshape(-1, len(Ls))[side],
            worst(bad, status, flag(rows < (self.blocks or 1), Status.TOO_FEW_ROWS)),
        )


def _levelled(scores: Float[Array, " J"], losses: Float[Array, "J blocks"], filled: Array) -> Array:
    """The scores, with those that are least but for rounding made equal.

    On few rows many candidates fit most blocks alike, and rounding would pick one of them.
    """
    own = jnp.where(indices(losses.shape[1]) < filled, jnp.abs(losses[jnp.argmin(scores)]), jnp.inf)
    typical = jnp.sort(own)[(filled - 1) // 2]
    share = jnp.maximum(rounding_share(scores.dtype), _LEAST_SHARE)
    return jnp.where(scores <= scores.min() + share * typical, scores.min(), scores)


def random_blocks(
    key: PRNGKeyArray, held_out: Bool[Array, " n"], most: int, count: int
) -> tuple[Blocks, Array]:
    """Deal the held-out rows (`most` at most) into `count` random blocks; and their number."""
    n, size = len(held_out), -(-most // count) * count
    place, rows = shuffle(key, held_out, stream=1)
    dealt = jnp.full(size + 1, n, jnp.int32).at[jnp.where(held_out, place, size)].set(indices(n))
    return dealt[:size].reshape(-1, count), rows
