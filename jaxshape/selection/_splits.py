"""Ways to divide rows into those that train and those that score."""

import abc
import dataclasses
import numbers
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxshape._base.checks import check_count
from jaxshape._base.scans import indices
from jaxshape.selection._shuffle import shuffle


class Folds(NamedTuple):
    train: Bool[Array, "folds n"]
    test: Bool[Array, "folds n"]
    filled: Bool[Array, ""]  # whether there were rows enough
    train_rows: int  # no fold trains on more
    test_rows: int  # no more rows are ever scored


class Split(abc.ABC):
    """A split counts only the rows of positive weight, so padding never changes it."""

    @property
    @abc.abstractmethod
    def _least_rows(self) -> int: ...

    @abc.abstractmethod
    def _folds(self, key: PRNGKeyArray, used: Bool[Array, " n"]) -> Folds: ...


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Holdout(Split):
    """Train on a random `fraction` of the rows, rounded up, and score on the rest.

    At least two rows train and one scores, so it takes three.

    >>> js.Holdout(0.8)
    Holdout(fraction=0.8)
    """

    fraction: float = 0.5

    def __post_init__(self) -> None:
        if not isinstance(self.fraction, numbers.Real):
            raise TypeError(f"fraction must be a Python number, not {self.fraction!r}.")
        if not 0 < self.fraction < 1:
            raise ValueError(f"fraction must lie strictly between 0 and 1, not {self.fraction}.")

    @property
    def _least_rows(self) -> int:
        return 3

    def _share(self, rows: Any) -> Any:
        """`ceil(fraction * rows)` in small integers, so that both precisions agree on it."""
        top, bottom = Fraction(float(self.fraction)).limit_denominator(40_000).as_integer_ratio()
        return top * (rows // bottom) - (-top * (rows % bottom)) // bottom

    def _folds(self, key: PRNGKeyArray, used: Bool[Array, " n"]) -> Folds:
        place, count = shuffle(key, used)
        train = used & (place < jnp.clip(self._share(count), 2, count - 1))
        most = min(max(self._share(len(used)), 2), len(used) - 1)
        return Folds(
            train[None], (used & ~train)[None], count >= self._least_rows, most, len(used) - most
        )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class CrossFit(Split):
    """Hold out each of `folds` random parts in turn.

    With `refit=True`, one L is chosen by the loss over all parts. With `refit=False` each fold
    chooses its own, and the fit is the mean of the folds' fits.

    >>> js.CrossFit(10)
    CrossFit(folds=10)
    """

    folds: int = 5

    def __post_init__(self) -> None:
        check_count("folds", self.folds, 2)

    @property
    def _least_rows(self) -> int:
        return max(self.folds, 3)

    def _folds(self, key: PRNGKeyArray, used: Bool[Array, " n"]) -> Folds:
        place, count = shuffle(key, used)
        n = len(used)
        test = used & (place % self.folds == indices(self.folds)[:, None])
        return Folds(used & ~test, test, count >= self._least_rows, n - n // self.folds, n)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class InSample(Split):
    """Train and score on the same rows. This overfits, and is here to study just that.

    >>> select = js.Mean(bounds=(0, 1))
    >>> float(js.fit([0, 1, 2], [0, 5, 0], select=select, split=js.InSample()).L)
    1.0
    """

    @property
    def _least_rows(self) -> int:
        return 1

    def _folds(self, key: PRNGKeyArray, used: Bool[Array, " n"]) -> Folds:
        return Folds(used[None], used[None], jnp.array(True), len(used), len(used))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Given(Split):
    """A user's boolean array, true for the rows that train."""

    train: Any

    @property
    def _least_rows(self) -> int:
        return 2

    def _folds(self, key: PRNGKeyArray, used: Bool[Array, " n"]) -> Folds:
        train, test = used & self.train, used & ~self.train
        return Folds(train[None], test[None], train.any() & test.any(), len(used), len(used))
