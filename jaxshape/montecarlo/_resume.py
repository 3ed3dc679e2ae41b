"""Taking up a checkpoint, which is safe only if today's functions would give its numbers.

A chunk records the fingerprint of each program that made it. Those decide the matter, unless the
functions now run on other code or devices, or some run on the host and so have no trace. Then
replications of every size are run again, since a change may act only on some data sets or sizes.
"""

import numpy as np
from jax.experimental import multihost_utils

from jaxshape._compile.tracing import working_dtype
from jaxshape.montecarlo._checkpoint import Checkpoint, Chunk
from jaxshape.montecarlo._job import Job
from jaxshape.montecarlo._results import Results

# So many at each size miss a change that alters 1% of the fits with a probability of 0.00004.
_MOST_REPEATED = 1000
# Functions on the host are checked at every resumption, and are slow. So many miss a change that
# alters 10% of the fits with a probability of 0.00003. They should repeat to about this share.
_MOST_ON_HOST, _HOST_TOLERANCE = 100, 1e-5


def resume(saved: Checkpoint, results: Results, job: Job) -> None:
    """Add what is saved to the results, or raise if the job would not have given it."""
    repeated, loose = [], float(np.finfo(working_dtype()).eps) ** 0.4
    for chunk, is_todays in saved.chunks():
        most, tolerance = _MOST_REPEATED, loose
        doubted: tuple[str, ...] = ("",)
        if is_todays:
            for source, digest in job.programs(chunk.n).items():
                if chunk.programs.get(source) != digest:
                    raise saved.refusal(f"{source} has changed, or reads a value that has")
            most, tolerance = _MOST_ON_HOST, min(loose, _HOST_TOLERANCE)
            doubted = job.stages(chunk.n).untraced
        if doubted and chunk.start < most:
            repeated.append((chunk.until(most), doubted, tolerance))
        results.add(chunk)
    if job.mesh.is_multi_process:
        # This also keeps the first process from writing while another still reads.
        message = "The processes see different checkpoints. Put it on a shared file system."
        multihost_utils.assert_equal(results.done.sum(axis=1), message)
    for chunk, doubted, tolerance in repeated:
        if (change := _change_in(chunk, job, doubted, tolerance)) is not None:
            raise saved.refusal(change)


def _change_in(chunk: Chunk, job: Job, doubted: tuple[str, ...], tolerance: float) -> str | None:
    """What makes a record whose name begins with one of `doubted` come out otherwise today."""
    parts = [again.records for again in job.run(chunk.n, chunk.start, chunk.stop)]
    today = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    names = [name for name in today.keys() | chunk.records.keys() if name.startswith(doubted)]
    for name in sorted(sorted(names), key=lambda name: name != "data"):
        old, new = (own.get(name, np.zeros(0)).astype(float) for own in (chunk.records, today))
        # A floor in the values' own units lets one that is nearly zero differ by rounding.
        floor = tolerance**2 * np.max(np.abs(old), where=np.isfinite(old), initial=0)
        if old.shape != new.shape or not np.allclose(old, new, tolerance, floor, equal_nan=True):
            return f"at n = {chunk.n}, {job.plan.source_of(name)} now gives another result"
    return None
