"""The results so far, and which replications are still to run."""

import ast
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxshape._io.status import Status
from jaxshape.montecarlo._checkpoint import Chunk, read_chunks
from jaxshape.montecarlo._replicate import Records
from jaxshape.montecarlo._study import Study


class Results:
    def __init__(self, sizes: tuple[int, ...], replications: int) -> None:
        self._sizes = sizes
        self.done = np.zeros((len(sizes), replications), bool)
        self._records: Records = {}

    def add(self, chunk: Chunk) -> None:
        """Take in a chunk, less any replications beyond those asked for."""
        place = self._sizes.index(chunk.n), slice(chunk.start, chunk.stop)
        for name, values in chunk.records.items():
            if name == "data":
                continue
            if name not in self._records:
                blank = np.nan if values.dtype.kind in "fc" else 0
                blank = Status.NOT_RUN if name.endswith(".status") else blank
                form = self.done.shape + values.shape[1:]
                self._records[name] = np.full(form, blank, values.dtype)
            if values.shape[1:] != self._records[name].shape[2:]:
                raise ValueError(
                    "L and each of the statistics must have the same shape at every size."
                )
            self._records[name][place] = values[: len(self.done[place])]
        self.done[place] = True

    def gaps(self, n: int) -> Iterator[tuple[int, int]]:
        """The ranges of replications that size n lacks."""
        edges = np.flatnonzero(np.diff(self.done[self._sizes.index(n)], prepend=True, append=True))
        return zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True)

    def study(self, names: Sequence[str], labels: Sequence[str]) -> Study:
        """Given the names of the estimators, and the labels of the statistics."""

        def by_estimator(field: str) -> dict[str, np.ndarray]:
            return {name: self._records[f"{i}.{field}"] for i, name in enumerate(names)}

        statistics = {
            name: {
                label: self._records[f"{i}.{j}"]
                for j, label in enumerate(labels)
                if f"{i}.{j}" in self._records
            }
            for i, name in enumerate(names)
        }
        return Study(
            self._sizes, by_estimator("risk"), by_estimator("L"), by_estimator("status"), statistics
        )


def finished_study(folder: Path) -> Study:
    """All that a checkpoint holds, whichever release wrote it. Nothing is run."""
    saved = list(read_chunks(folder))
    if not saved:
        raise ValueError(f"{folder} is a folder, but holds no chunk of a checkpoint.")
    settings, chunks = saved[0][0]["settings"], [chunk for _, chunk in saved]
    sources = {(header.get("code"), chunk.n, str(chunk.programs)) for header, chunk in saved}
    is_mixed = len({source[:2] for source in sources}) < len(sources)
    if is_mixed or any(header["settings"] != settings for header, _ in saved):
        raise ValueError(f"{folder} holds chunks of different studies. Give each its own folder.")
    sizes, names, labels = (
        ast.literal_eval(settings[key]) for key in ("sizes", "estimators", "statistics")
    )
    begun = {chunk.n for chunk in chunks}
    results = Results(tuple(n for n in sizes if n in begun), max(chunk.stop for chunk in chunks))
    for chunk in chunks:
        results.add(chunk)
    return results.study(names, labels)
