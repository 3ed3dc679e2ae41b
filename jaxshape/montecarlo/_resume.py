"""Taking up a checkpoint, which is safe only if today's code repeats its numbers.

A checkpoint's settings do not show a change in code, but running its replications again does. One
replication is run to check the user's functions. If jaxshape or JAX has changed too, many are run
at every size, since a changed default may act only on some data sets or at some sizes.
"""

import numpy as np
from jax.experimental import multihost_utils

from jaxshape._compile.tracing import working_dtype
from jaxshape.montecarlo._checkpoint import Checkpoint, Chunk
from jaxshape.montecarlo._job import Job
from jaxshape.montecarlo._results import Results

# So many at each size miss a change that alters 1% of the fits with a probability of 0.00004.
_MOST_REPEATED = 1000


def resume(saved: Checkpoint, results: Results, job: Job) -> None:
    """Add what is saved to the results, or raise if the job would not have given it."""
    first, repeated = None, []
    for chunk, is_todays in saved.chunks():
        results.add(chunk)
        if first is None or chunk.n < first.n:
            first = chunk
        if not is_todays and chunk.start < _MOST_REPEATED:
            repeated.append(chunk.until(_MOST_REPEATED))
    if job.mesh.is_multi_process:
        # This also keeps the first process from writing while another still reads.
        message = "The processes see different checkpoints. Put it on a shared file system."
        multihost_utils.assert_equal(results.done.sum(axis=1), message)
    if first is not None and not repeated:
        repeated = [first.until(first.start + 1)]
    for chunk in repeated:
        if (change := _change_in(chunk, job)) is not None:
            raise saved.refusal(change)


def _change_in(chunk: Chunk, job: Job) -> str | None:
    """What makes one of the chunk's replications come out otherwise today, if anything does."""
    parts = [again.records for again in job.run(chunk.n, chunk.start, chunk.stop)]
    today = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    tolerance = np.finfo(working_dtype()).eps ** 0.4
    for name in sorted(today.keys() | chunk.records.keys(), key=lambda name: name != "data"):
        old, new = (own.get(name, np.zeros(0)).astype(float) for own in (chunk.records, today))
        if old.shape != new.shape or not np.allclose(
            old, new, rtol=tolerance, atol=tolerance**2, equal_nan=True
        ):
            return f"at n = {chunk.n}, {job.plan.source_of(name)} now gives another result"
    return None
