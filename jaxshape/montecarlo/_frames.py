"""A study as columns, with a row for each scenario, size, estimator and replication."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxshape._io.status import Status
from jaxshape.montecarlo._statistics import leaves

if TYPE_CHECKING:
    from jaxshape.montecarlo._study import Study

# The columns that a statistic must not shadow.
RESERVED = ("estimator", "n", "replication", "mse", "failed", "status", "L")

# A label, and then any keys and indices within it.
_Entry = tuple[Any, ...]


def tables(study: "Study") -> Iterator[dict[str, np.ndarray]]:
    """Each estimator's columns, without the replications that have not run."""
    failed = study.failed
    entries = {
        name: dict(_entries({"L": study.L[name]} | study.statistics[name], flags.ndim))
        for name, flags in failed.items()
    }
    titles = _titles([entry for own in entries.values() for entry in own])
    for name, flags in failed.items():
        ran = study.status[name] != Status.NOT_RUN
        *scenario, size, replication = np.nonzero(ran)
        columns = {"scenario": np.array(study.scenarios)[scenario[0]]} if scenario else {}
        columns |= {"estimator": np.full(len(size), name), "n": np.array(study.sizes)[size]}
        arrays = {"mse": study.mse[name], "failed": flags, "status": study.status[name]}
        arrays |= {titles[entry]: values for entry, values in entries[name].items()}
        yield columns | {"replication": replication} | {k: a[ran] for k, a in arrays.items()}


def _entries(tree: dict[str, Any], axes: int) -> Iterator[tuple[_Entry, np.ndarray]]:
    for path, values in leaves(tree):
        for index in np.ndindex(values.shape[axes:]):
            yield (*path, *index), values[..., *index]


def _titles(entries: list[_Entry]) -> dict[_Entry, str]:
    """Each label's parts are joined by as many underscores as keep all the titles apart."""
    by_label: dict[str, dict[_Entry, None]] = {}
    for entry in entries:
        by_label.setdefault(entry[0], {})[entry] = None
    taken = set(by_label)
    titles: dict[_Entry, str] = {}
    for own in by_label.values():
        mark = ""
        while mark := mark + "_":
            found = {entry: mark.join(map(str, entry)) for entry in own}
            new = [title for entry, title in found.items() if entry[1:]]
            # A key may spell an index of another estimator's, and no mark parts those.
            distinct = {tuple(map(str, entry)) for entry in own if entry[1:]}
            if taken.isdisjoint(new) and len(set(new)) == len(distinct):
                break
        taken, titles = taken | set(new), titles | found
    return titles
