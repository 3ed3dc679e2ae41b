"""Taking up a checkpoint, which is safe only if today's functions would give its numbers.

A chunk records the fingerprint of each program that made it. Those decide the matter, unless the
functions now run on other code or devices, or some run on the host and so have no trace. Then
replications of every size are run again, since a change may act only on some data sets or sizes.
"""

from collections.abc import Mapping

import numpy as np
from jax.experimental import multihost_utils

from jaxshape._compile.tracing import working_dtype
from jaxshape.montecarlo._checkpoint import Checkpoint, Chunk, Saved
from jaxshape.montecarlo._job import Job
from jaxshape.montecarlo._replicate import DATA, joined, source_of
from jaxshape.montecarlo._results import Results
from jaxshape.montecarlo._statistics import unmarked

# So many at each size miss a change that alters 1% of the fits with a probability of 0.00004.
_MOST_REPEATED = 1000
# Functions on the host are checked at every resumption, and are slow. So many miss a change that
# alters 10% of the fits with a probability of 0.00003. They should repeat to about this share.
_MOST_ON_HOST, _HOST_TOLERANCE = 100, 1e-5

Jobs = Mapping[str | None, Job]


def resume(folder: Checkpoint, results: Results, jobs: Jobs) -> None:
    """Add what is saved and asked for to the results, or raise if a job would not have given it."""
    repeated, loose = [], float(np.finfo(working_dtype()).eps) ** 0.4
    chunks = list(folder.chunks())
    folder.named = _name_of_the_lone(folder, chunks, jobs)
    for saved in chunks:
        chunk = saved.chunk.only(results.axes.estimators).with_name(folder.named)
        if chunk.scenario not in jobs or chunk.n not in results.axes.sizes or not chunk.estimators:
            continue
        job, most, tolerance, doubted = jobs[chunk.scenario], _MOST_REPEATED, loose, chunk
        if saved.code == folder.code:
            stages = job.stages(chunk.n).only(chunk.estimators)
            for source, digest in stages.digests().items():
                if chunk.programs.get(source) != digest:
                    raise folder.refusal(_place(chunk) + _changed(source, job))
            most, tolerance = _MOST_ON_HOST, min(loose, _HOST_TOLERANCE)
            doubted = chunk.only(stages.untraced)
        if doubted.estimators and chunk.start < most:
            repeated.append((doubted.until(most), tolerance))
        results.add(chunk)
    if next(iter(jobs.values())).mesh.is_multi_process:
        # This also keeps the first process from writing while another still reads.
        message = "The processes see different checkpoints. Put it on a shared file system."
        multihost_utils.assert_equal(results.done.sum(axis=-1), message)
    for chunk, tolerance in repeated:
        if (change := _change_in(chunk, jobs[chunk.scenario], tolerance)) is not None:
            raise folder.refusal(_place(chunk) + change)


def _name_of_the_lone(folder: Checkpoint, chunks: list[Saved], jobs: Jobs) -> str | None:
    """A study may begin with one scenario and then have several. Which of those it was."""
    if None in jobs:
        if names := sorted({saved.chunk.scenario for saved in chunks} - {None}, key=str):
            raise folder.refusal(f"it has the scenarios {names}, so give a dict of scenarios")
        return None
    if names := [saved.named for saved in chunks if saved.named is not None]:
        return names[0]
    lone = next((saved.chunk for saved in chunks if saved.chunk.scenario is None), None)
    if lone is None:
        return None
    digest = lone.programs.get(source_of(DATA))
    # Another release's digests differ. Then it is taken to be the first, and that is checked.
    same = (name for name, job in jobs.items() if job.stages(lone.n).draw.digest == digest)
    return next(same, next(iter(jobs)))


def _place(chunk: Chunk) -> str:
    return "" if chunk.scenario is None else f"in scenario {chunk.scenario!r}, "


def _changed(source: str, job: Job) -> str:
    others = " or one of its statistics" * (bool(job.plan.statistics) and source != source_of(DATA))
    return f"{source}{others} has changed, or reads a value that has"


def _change_in(chunk: Chunk, job: Job, tolerance: float) -> str | None:
    """What makes the chunk come out otherwise today."""
    again = job.run(chunk.n, chunk.start, chunk.stop, chunk.estimators)
    # Earlier releases did not mark a pair.
    then, today = (
        {unmarked(key): a for key, a in own.items()}
        for own in (chunk.records, joined([part.records for part in again]))
    )
    for key in sorted(today.keys() | then.keys()):
        old, new = (own.get(key, np.zeros(0)).astype(float) for own in (then, today))
        # A floor in the values' own units lets one that is nearly zero differ by rounding.
        floor = tolerance**2 * np.max(np.abs(old), where=np.isfinite(old), initial=0)
        if old.shape != new.shape or not np.allclose(old, new, tolerance, floor, equal_nan=True):
            return f"at n = {chunk.n}, {source_of(key)} now gives another result"
    return None
