"""Ways to divide rows into those that train and those that score."""

import abc
import dataclasses
import numbers
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxshape._base.scans import indices, take
from jaxshape._io.checks import check_count
from jaxshape.selection._shuffle import shuffle


class Folds(NamedTuple):
    """What `Split.divide` returns.

    Attributes:
        train: Boolean, of shape (folds, n): the rows that each fold trains on.
        test: Likewise, the rows that score it.
        train_rows: A Python int that no fold's number of training rows exceeds, if one is known.
            Solvers then use smaller arrays.
        test_rows: The same for the number of rows that are ever scored.

    >>> train = jnp.array([[True, True, False]])
    >>> js.extend.Folds(train, ~train).train_rows is None
    True
    """

    train: Bool[Array, "folds n"]
    test: Bool[Array, "folds n"]
    train_rows: int | None = None
    test_rows: int | None = None


class Split(abc.ABC):
    """A way to divide rows into those that train and those that score.

    Subclass it as a frozen dataclass, and write `divide` in JAX. A split is static under `jit`, so
    its fields must be hashable.

    >>> isinstance(js.Holdout(), js.Split)
    True
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        jax.tree_util.register_static(cls)

    @property
    def least_rows(self) -> int:
        """The fewest rows of positive weight that it can divide."""
        return 2

    @abc.abstractmethod
    def divide(self, key: PRNGKeyArray, used: Bool[Array, " n"]) -> Folds:
        """The `js.extend.Folds`. Count only the `used` rows, so that padding changes nothing.

        A split of your own sees the rows in the order given.
        """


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
    def least_rows(self) -> int:
        return 3

    def _share(self, rows: Any) -> Any:
        """`ceil(fraction * rows)` in small integers, so that both precisions agree on it."""
        top, bottom = Fraction(float(self.fraction)).limit_denominator(40_000).as_integer_ratio()
        return top * (rows // bottom) - (-top * (rows % bottom)) // bottom

    def divide(self, key: PRNGKeyArray, used: Bool[Array, " n"]) -> Folds:
        place, count = shuffle(key, used)
        train = used & (place < jnp.clip(self._share(count), 2, count - 1))
        most = min(max(self._share(len(used)), 2), len(used) - 1)
        return Folds(train[None], (used & ~train)[None], most, len(used) - most)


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
    def least_rows(self) -> int:
        return max(self.folds, 3)

    def divide(self, key: PRNGKeyArray, used: Bool[Array, " n"]) -> Folds:
        place, _ = shuffle(key, used)
        n = len(used)
        test = used & (place % self.folds == indices(self.folds)[:, None])
        return Folds(used & ~test, test, n - n // self.folds, n)


@dataclasses.dataclass(frozen=True)
class InSample(Split):
    """Train and score on the same rows. This overfits, and is here to study just that.

    >>> select = js.Mean(bounds=(0, 1))
    >>> float(js.fit([0, 1, 2], [0, 5, 0], select=select, split=js.InSample()).L)
    1.0
    """

    @property
    def least_rows(self) -> int:
        return 1

    def divide(self, key: PRNGKeyArray, used: Bool[Array, " n"]) -> Folds:
        return Folds(used[None], used[None])


class Given(NamedTuple):
    """A user's boolean array, true for the rows that train. It is data, and so no `Split`."""

    train: Any

    @property
    def least_rows(self) -> int:
        return 2

    def divide(self, key: PRNGKeyArray, used: Bool[Array, " n"]) -> Folds:
        return Folds(self.train[None], ~self.train[None])


class ByCluster(NamedTuple):
    """A split that deals whole clusters, as if each were a row."""

    split: Split
    codes: Any  # for each row, an integer below the number of rows

    @property
    def least_rows(self) -> int:
        return self.split.least_rows

    def divide(self, key: PRNGKeyArray, used: Bool[Array, " n"]) -> Folds:
        folds = self.split.divide(key, jnp.zeros_like(used).at[self.codes].max(used))
        return Folds(folds.train[:, self.codes], folds.test[:, self.codes])


# What can divide the rows.
Divider = Split | Given | ByCluster


def folds_of(
    split: Divider, key: PRNGKeyArray, used: Bool[Array, " n"], order: Int[Array, " n"] | None
) -> tuple[Folds, Array]:
    """A split's folds, kept to the used rows and with both bounds; and whether rows ran short.

    The rows have been moved from the places in `order`. The splits of this package deal them as
    they now are. An array or a user's own split may mean their places, so it sees them as given.
    """
    is_ours = isinstance(split, Split) and split.divide.__module__.startswith(__package__ or "")
    order = None if is_ours else order
    given = used if order is None else jnp.zeros_like(used).at[order].set(used, unique_indices=True)
    (train, test, *most), n = split.divide(key, given), len(used)
    if (
        train.shape[1:] != (n,)
        or test.shape != train.shape
        or {train.dtype, test.dtype} != {used.dtype}
    ):
        raise ValueError(
            f"{type(split).__name__}.divide must give two boolean arrays of shape (folds, {n}), "
            f"not {train.dtype} {train.shape} and {test.dtype} {test.shape}."
        )
    if order is not None:
        train, test = (take(jnp.asarray(own).T, order).T for own in (train, test))
    train, test = train & used, test & used
    scored = test.any(axis=1).all()
    filled = (used.sum() >= split.least_rows) & train.any(axis=1).all() & scored
    return Folds(train, test, *(n if rows is None else rows for rows in most)), ~filled
