"""The arguments that say how L is to be found, read and checked against the shape and the rows."""

from typing import Any, NamedTuple

import numpy as np

from jaxshape._compile.padding import pad_rows
from jaxshape._compile.tracing import Numbers, is_traced
from jaxshape._io.checks import check_flag
from jaxshape._io.reading import as_vector
from jaxshape.inputs._data import Data, check_hashable, shown
from jaxshape.inputs._given_L import read_L
from jaxshape.inputs._keys import key_for_a_program
from jaxshape.losses._checking import undifferentiated
from jaxshape.selection._mean import Mean
from jaxshape.selection._selector import Selector
from jaxshape.selection._splits import ByCluster, CrossFit, Divider, Given, Holdout, Split
from jaxshape.shapes._k_monotone import Convex, KMonotone
from jaxshape.shapes._monotone import Monotone
from jaxshape.shapes._paired import Paired
from jaxshape.shapes.additive._additive import has_pairs, terms_of
from jaxshape.shapes.protocols._penalised import Penalised
from jaxshape.shapes.protocols._self_tuning import SelfTuning
from jaxshape.shapes.protocols._shape import Shape, fits_as
from jaxshape.shapes.protocols._vector_L import entries_of


class Options(NamedTuple):
    """These arguments of `js.fit`, as they were given."""

    L: Any = None
    select: Selector = Mean()
    split: Any = None
    refit: bool = True
    key: Any = None

    @property
    def leave_L_to_us(self) -> bool:
        is_refitted = not isinstance(self.refit, bool | np.bool_) or bool(self.refit)
        return self.L is None and self.split is None and is_refitted and self.select == Mean()


class Request(NamedTuple):
    Ls: Numbers | None  # the whole of L, as a list of one
    known: Numbers | None  # or else some of its entries, with NaN for the others
    select: Selector
    split: Divider
    stated: bool  # whether the call has given a split, clusters or `refit=False`
    refit: bool
    key: Any
    clusters: Numbers | None  # their codes, if nothing else about the choice of L was stated
    instruments: Any  # as in `Data`, and padded

    @property
    def is_default(self) -> bool:
        """Whether the way to choose L is left to us."""
        return not self.stated and self.select == Mean()


def read_request(data: Data, shape: Shape, size: int | None, options: Options) -> Request:
    """`size` is that to which the rows are padded."""
    L, select, split, refit, key = options
    check_selector(select)
    check_flag("refit", refit)
    check_own_choice(
        shape,
        L=L is not None,
        select=select != Mean(),
        refit=not refit,
        clusters=data.clusters is not None,
        split=not (split is None or (isinstance(split, Holdout) and split == Holdout())),
    )
    if has_pairs(shape):
        _check_none_held_out(
            shape, select=select != Mean(), refit=not refit, split=split is not None
        )
    key = key_for_a_program(key)
    idle = all(entry.role == "none" for entry in entries_of(shape, data.x.shape[1]))
    Ls, known = read_L(0 if options.leave_L_to_us and idle else L, shape, data.columns)
    if data.loss is not None:
        Ls, known, select = undifferentiated((Ls, known, select))
    is_split = Ls is None and data.instruments is None and not has_pairs(shape)
    folds: Any = read_split(split, shape, data, size) if is_split else Holdout()
    if is_split and data.clusters is not None and isinstance(folds, Split):
        folds = _by_cluster(None if split is None and refit else folds, data, size)
    stated = split is not None or not refit or data.clusters is not None
    clusters = data.cluster_codes(size) if options._replace(L=None).leave_L_to_us else None
    return Request(
        Ls, known, select, folds, stated, bool(refit), key, clusters, data.instruments_at(size)
    )


def _by_cluster(split: Split | None, data: Data, size: int | None) -> ByCluster:
    """Clusters are fewer than rows, so by default every one of them is held out in turn."""
    split, count = split or CrossFit(), data.cluster_count()
    if count is not None and count < split.least_rows:
        raise ValueError(
            f"Choosing L with {split!r} takes at least {split.least_rows} clusters, but there are "
            f"{count}. Make so few clusters a factor of x instead, or pass a known L=."
        )
    return ByCluster(split, data.cluster_codes(size))


def check_own_choice(shape: Shape, **given: bool) -> None:
    if isinstance(shape, SelfTuning) and any(given.values()):
        raise ValueError(
            f"{type(shape).__name__} splits the rows and chooses L itself, so it takes no "
            f"{max(given, key=given.__getitem__)}=. Leave that out, or name another shape."
        )


def _check_none_held_out(shape: Shape, **given: bool) -> None:
    if any(given.values()):
        raise ValueError(
            "A sum that has a By or a surface holds no rows out, so it takes no "
            f"{max(given, key=given.__getitem__)}=. Leave that out."
        )
    for term in terms_of(shape, 1):
        if not isinstance(term, Paired | Penalised) and not fits_as(
            term, Monotone, Convex, KMonotone
        ):
            raise ValueError(
                f"{term!r} cannot be fitted beside a By or a surface. A shape of your own can, if "
                "it is a js.extend.Penalised."
            )


def check_selector(select: Any) -> None:
    if not isinstance(select, Selector):
        raise TypeError(f"select must be js.Mean() or js.MedianOfMeans(), not {shown(select)}.")
    check_hashable("select", select)


def read_split(split: Any, shape: Shape, data: Data, size: int | None) -> Split | Given:
    """A split that these rows can fill. None is a half split, and a boolean array is padded."""
    stated, rows, used = split is not None, len(data.y), data.used()
    if not stated:
        split = Holdout()
    elif isinstance(split, Split):
        check_hashable("split", split)
    else:
        split = Given(_read_mask(split, rows, used, size))
    count = rows if used is None else int(used.sum())
    if count < split.least_rows:
        # A shape that tunes itself takes no L.
        other = "name another shape and " if isinstance(shape, SelfTuning) else ""
        raise ValueError(
            f"Choosing L{f' with split={split!r}' * stated} takes at least {split.least_rows} rows "
            f"of positive weight, but x has {count}. Add rows, or {other}pass a known L=."
        )
    return split


def _read_mask(split: Any, rows: int, used: np.ndarray | None, size: int | None) -> Numbers:
    mask = split if is_traced(split) else np.asarray(split)
    if mask.dtype == object and all(isinstance(item, bool | np.bool_) for item in mask.flat):
        mask = mask.astype(bool)
    if mask.dtype != bool or mask.ndim == 0:
        raise TypeError(
            "split must be js.Holdout(), js.CrossFit(), js.InSample(), or a boolean array that is "
            f"True for the training rows, not {shown(split) if mask.ndim == 0 else mask.dtype}."
        )
    mask = as_vector("split", mask)
    if len(mask) != rows:
        raise ValueError(f"x has {rows} rows but split has {len(mask)}. Give one flag a row.")
    if not is_traced(mask) and used is not None and len(np.unique(mask[used])) < 2:
        raise ValueError(
            "split must be True for at least 1 row of positive weight and False for at least 1. "
            "To fit without holding rows out, pass a known L=."
        )
    return mask if size is None else pad_rows(np.asarray(mask), size)
