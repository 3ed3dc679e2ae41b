"""The results so far, and which replications are still to run."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxshape._io.status import Status
from jaxshape.montecarlo._checkpoint import Axes, Chunk, read_chunks
from jaxshape.montecarlo._replicate import DATA, Records
from jaxshape.montecarlo._statistics import nested, unmarked
from jaxshape.montecarlo._study import Study


class Results:
    """Its arrays have axes of scenarios, sizes and replications."""

    def __init__(self, axes: Axes, replications: int) -> None:
        self.axes, self._form = axes, (len(axes.scenarios), len(axes.sizes), replications)
        self.done = np.zeros((len(axes.estimators), *self._form), bool)
        self._records: Records = {}
        self._intervals: dict[tuple[str, ...], None] = {}

    def add(self, chunk: Chunk) -> None:
        """Take in a chunk, less any replications beyond those asked for."""
        chunk = chunk.until(self._form[-1])
        place = *self._cell(chunk.scenario, chunk.n), slice(chunk.start, chunk.stop)
        for marked, values in chunk.records.items():
            if (key := unmarked(marked)) != marked:
                self._intervals[key[0], *key[2:]] = None
            if key != DATA:
                whole = self._with_room(key, values)
                whole[place] = _padded(values, 1, whole.shape[3:])
        for name in chunk.estimators:
            self.done[self.axes.estimators.index(name), *place] = True

    def _cell(self, scenario: str | None, n: int) -> tuple[int, int]:
        return self.axes.scenarios.index(scenario), self.axes.sizes.index(n)

    def _with_room(self, key: Any, values: np.ndarray) -> np.ndarray:
        """The array that takes them. Scenarios may differ in their columns, and so in their L."""
        if key not in self._records:
            blank = np.nan if values.dtype.kind in "fc" else 0
            blank = Status.NOT_RUN if key[1:] == ("status",) else blank
            self._records[key] = np.full(self._form + values.shape[1:], blank, values.dtype)
        whole = self._records[key]
        if key[1:] == ("L",):
            lengths = itertools.zip_longest(whole.shape[3:], values.shape[1:], fillvalue=1)
            whole = _padded(whole, 3, tuple(map(max, lengths)))
        elif values.shape[1:] != whole.shape[3:]:
            raise ValueError(
                f"Statistic {key[2]!r} must have the same shape at every size and scenario."
            )
        self._records[key] = whole.astype(np.result_type(whole, values), copy=False)
        return self._records[key]

    def leave_undefined(self, label: str) -> None:
        """Make a statistic NaN for each estimator that has no value of it."""
        for name in self.axes.estimators:
            if not any(key[:3] == (name, "statistics", label) for key in self._records):
                self._records[name, "statistics", label] = np.full(self._form, np.nan)

    def gaps(self, scenario: str | None, n: int) -> Iterator[tuple[int, int, list[str]]]:
        """Ranges of replications, each with the estimators that lack it."""
        done = self.done[:, *self._cell(scenario, n)]
        edges = np.flatnonzero((done[:, 1:] != done[:, :-1]).any(axis=0)) + 1
        for start, stop in itertools.pairwise([0, *edges.tolist(), done.shape[1]]):
            if names := list(itertools.compress(self.axes.estimators, ~done[:, start])):
                yield start, stop, names

    def study(self) -> Study:
        scenarios, sizes, names = self.axes
        is_lone = scenarios == (None,)
        arrays = {key: a[0] if is_lone else a for key, a in self._records.items()}
        risk, L, status = (
            {name: arrays[name, k] for name in names} for k in ("risk", "L", "status")
        )
        statistics = {
            name: nested({key[2:]: a for key, a in arrays.items() if key[2:] and key[0] == name})
            for name in names
        }
        named: Any = None if is_lone else scenarios
        return Study(sizes, risk, L, status, statistics, named, tuple(self._intervals))


def _padded(values: np.ndarray, first: int, form: tuple[int, ...]) -> np.ndarray:
    """With NaN, so that its axes from `first` on have this form."""
    if values.shape[first:] == form:
        return values
    values = values.reshape(values.shape + (1,) * (first + len(form) - values.ndim))
    spare = np.subtract(values.shape[:first] + form, values.shape)
    return np.pad(values, np.c_[0 * spare, spare], constant_values=np.nan)


def finished_study(folder: Path) -> Study:
    """All that a checkpoint holds, whichever release wrote it. Nothing is run."""
    saved = list(read_chunks(folder))
    if not saved:
        raise ValueError(f"{folder} is a folder, but holds no chunk of a checkpoint.")
    named = next((own.named for own in saved if own.named is not None), None)
    chunks = [own.chunk.with_name(named) for own in saved]
    digests = {
        (own.code, chunk.scenario, chunk.n, source, digest)
        for own, chunk in zip(saved, chunks, strict=True)
        for source, digest in chunk.programs.items()
    }
    begun = (
        {chunk.scenario for chunk in chunks},
        {chunk.n for chunk in chunks},
        {name for chunk in chunks for name in chunk.estimators},
    )
    if (
        len({digest[:-1] for digest in digests}) < len(digests)
        or any(own.settings != saved[0].settings for own in saved)
        or (None in begun[0] and len(begun[0]) > 1)
    ):
        raise ValueError(f"{folder} holds chunks of different studies. Give each its own folder.")

    def in_order(axis: int) -> tuple[Any, ...]:
        """That of the call which had the most."""
        calls = sorted({own.axes[axis] for own in saved}, key=lambda own: (-len(own), str(own)))
        return tuple(dict.fromkeys(a for call in calls for a in call if a in begun[axis]))

    results = Results(Axes(*map(in_order, range(3))), max(chunk.stop for chunk in chunks))
    for chunk in chunks:
        results.add(chunk)
    return results.study()
