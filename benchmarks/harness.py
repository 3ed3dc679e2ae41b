"""How one row of the table is described and measured."""

import dataclasses
import resource
import statistics
import sys
import time
from collections.abc import Callable

import jax
import numpy as np

# A call of more seconds than this is timed once, with its compilation.
_LONG = 60


@dataclasses.dataclass(frozen=True)
class Work:
    """The same job done by us and by each peer. The first peer is the one that targets refer to."""

    ours: Callable[[], object]
    peers: dict[str, Callable[[], object]] = dataclasses.field(default_factory=dict)
    # Raises unless our result and a peer's agree.
    check: Callable[[object, object], None] = np.testing.assert_allclose


@dataclasses.dataclass(frozen=True)
class Row:
    """`must` and `goal` are targets for the first peer's time over ours."""

    name: str
    setup: Callable[[], Work]
    must: float | None = None
    goal: float | None = None


def _timed(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def _peak_bytes():
    """The accelerator's peak, where it reports one, or else the process's."""
    on_device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    unit = 1 if sys.platform == "darwin" else 1024
    return on_device or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def measure(row, seconds=3.0):
    """Median warm times. Contestants take turns, so a slow spell of the machine hits all alike."""
    work = row.setup()
    before = _peak_bytes()
    first, result = _timed(work.ours)
    peak = _peak_bytes() - before
    if first > _LONG and not work.peers:
        return {"first": first, "peak": peak, "ours": first, "peers": {}}
    slow = {}
    for name, peer in work.peers.items():
        spent, theirs = _timed(peer)
        work.check(result, theirs)
        if spent > seconds:
            slow[name] = spent
    contestants = {"ours": work.ours} | {k: v for k, v in work.peers.items() if k not in slow}
    times = {name: [] for name in contestants}
    start = time.perf_counter()
    while len(times["ours"]) < (3 if first < 30 else 1) or time.perf_counter() - start < seconds:
        for name, function in contestants.items():
            times[name].append(_timed(function)[0])
    medians = {name: statistics.median(spent) for name, spent in times.items()} | slow
    peers = {name: medians[name] for name in work.peers}
    return {"first": first, "peak": peak, "ours": medians["ours"], "peers": peers}
