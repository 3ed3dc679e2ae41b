"""The samples of rows that `Auto` fits, and how their fits are scored and averaged.

Arrays have an axis of samples. The first are random halves of the rows, in complementary pairs, and
the last is all of the rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxshape._base.floats import divide
from jaxshape._base.ordering import argsort
from jaxshape._compile.staging import minor_stage
from jaxshape.losses._loss import Loss
from jaxshape.losses._scoring import Scoring
from jaxshape.selection._halves import half

# How many robust standard deviations bagging may move the fit.
_BAGGING_LIMIT = 4
# Halves whose own error is under the first share of their held-out error have too few rows for the
# curve, and are not averaged. From the second share on, they count in full.
_RESOLVED = 0.15, 0.4


class Samples(NamedTuple):
    weights: Float[Array, " n"]  # summing to one
    train: Bool[Array, "samples n"]
    count: Int[Array, ""]  # type: ignore[assignment]
    loss: Loss
    scoring: Scoring | None = None

    @property
    def pairs(self) -> int:
        return len(self.train) // 2

    def of_first(self, pairs: int) -> np.ndarray:
        """Which samples are halves of the first so many pairs."""
        return np.append(np.tile(np.arange(self.pairs) < pairs, 2), False)

    def held_out(
        self, values: Float[Array, "... samples n"], among: Bool[Array, " samples"] | None = None
    ) -> Float[Array, "... n"]:
        """Each row's mean over the halves that it is not in: all, or those of whole pairs."""
        if among is None:
            return jnp.where(self.train, 0, values).sum(axis=-2) / self.pairs
        pairs = among.sum(dtype=values.dtype) // 2
        return jnp.where(self.train | ~among[:, None], 0, values).sum(axis=-2) / pairs

    def mean_loss(self, errors: Float[Array, "... n"]) -> Float[Array, "..."]:
        return jnp.sum(self.weights * self.loss.value(errors, jnp.zeros_like(errors)), axis=-1)

    def scores(self, errors: Float[Array, "J n"]) -> Float[Array, " J"]:
        """Each candidate's mean loss, by which it competes: under local scoring, the user's."""
        if self.scoring is None:
            return self.mean_loss(errors)
        return self.scoring.mean(errors, self.weights)

    def variance(self, fits: Float[Array, "... samples n"]) -> Float[Array, "..."]:
        """That of the mean of two complementary halves' fits, from their difference."""
        gaps = fits[..., : self.pairs, :] - fits[..., self.pairs : -1, :]
        return jnp.sum(self.weights * (gaps**2).mean(axis=-2), axis=-1) / 4

    def trust(self, errors: Float[Array, "samples n"]) -> Float[Array, ""]:
        """How far the halves can stand in for all the rows, from 0 to 1."""
        own = jnp.where(self.train, errors, 0)[:-1].sum(axis=0) / self.pairs
        share = divide(self.mean_loss(own), self.mean_loss(self.held_out(errors)))
        return jnp.clip((share - _RESOLVED[0]) / np.ptp(_RESOLVED).item(), 0, 1)

    def bagged(self, fits: Float[Array, "samples n"], trust: Array) -> Float[Array, " n"]:
        """The mean of the halves' fits, unless that is far from the fit to all the rows.

        The mean is smoother, but halves disagree on where a jump is, and would blur it.
        """
        move = fits[:-1].mean(axis=0) - fits[-1]
        sizes = jnp.where(self.weights > 0, jnp.abs(move), jnp.inf)
        limit = _BAGGING_LIMIT * jnp.abs(move[argsort(sizes)[self.count // 2]]) / 0.6745
        return fits[-1] + trust * jnp.clip(move, -limit, limit)


@minor_stage
def draw_samples(
    weights: Array, key: PRNGKeyArray, streams: Array, loss: Loss, order: Array | None
) -> Samples:
    """A random halving of the rows for each of the `streams`.

    Given the `order` of the rows along a lone column, the halves are interleaved along it.
    """
    used = weights > 0
    firsts, count = (
        lax.map(lambda pair: half(key, used, pair, order), streams),
        used.sum(dtype=jnp.int32),
    )
    halves = jnp.concatenate([firsts, ~firsts])
    # With so few rows the fit is void, but no solver may meet an empty sample.
    train = jnp.concatenate([used & (halves | (count < 3)), used[None]])
    return Samples(weights / weights.sum(), train, count, loss)
