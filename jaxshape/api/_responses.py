"""Run one compiled program over many responses, a chunk at a time, so that memory stays flat."""

import collections
import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxshape._compile.compiler_options import FEW_ROWS, one_core_options
from jaxshape._compile.cores import usable_cores
from jaxshape._compile.tracing import working_dtype
from jaxshape._io.progress import progress_bar
from jaxshape._io.status import Status, failed, message_in, report
from jaxshape._io.warning import warn
from jaxshape.inputs._responses import Responses

# A chunk has at most so many responses on a CPU, where each core takes one chunk. On any device it
# has at most so many rows in all.
_MOST_ON_A_CPU, _MOST_ROWS = 8, 2**21
# A call that ends within this many seconds shows no bar.
_DELAY = 2


@functools.partial(jax.jit, static_argnums=0)
def _on_a_chunk(function: Callable[..., PyTree], shared: PyTree, own: PyTree) -> PyTree:
    return jax.vmap(function, (None, 0))(shared, own)


def in_chunks(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    own: Callable[[int], PyTree],
    responses: Responses,
) -> PyTree:
    """`function(shared, own(place))` for each response, stacked. `own` gives arrays on the host."""
    (rows, count), shared = responses.values.shape, jax.device_put(shared)
    is_cpu = jax.device_put(0).device.platform == "cpu"
    size = _MOST_ON_A_CPU if is_cpu else 1 << (count - 1).bit_length()
    size, workers = max(min(size, _MOST_ROWS // rows), 1), usable_cores() if is_cpu else 1

    def chunk(first: int) -> PyTree:
        each = [own(place) for place in range(first, min(first + size, count))]
        each += each[-1:] * (size - len(each))
        return jax.device_put(jax.tree.map(lambda *parts: np.stack(parts), *each))

    # It is compiled here, since the other threads do not see JAX's settings.
    lowered = _on_a_chunk.lower(function, shared, chunk(0))
    program = lowered.compile(one_core_options() if is_cpu and rows <= FEW_ROWS else None)
    results = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), program.out_info)

    def run(first: int, arguments: PyTree) -> int:
        found, done = program(shared, arguments), min(size, count - first)
        for whole, part in zip(*map(jax.tree.leaves, (results, found)), strict=True):
            whole[first : first + done] = np.asarray(part)[:done]
        return done

    running: collections.deque[Future[int]] = collections.deque()
    options: dict[str, Any] = {"desc": "fitting", "unit": " responses", "leave": False}
    with (
        progress_bar(total=count, delay=_DELAY, **options) as bar,
        ThreadPoolExecutor(workers) as threads,
    ):
        for first in range(0, count, size):
            running.append(threads.submit(run, first, chunk(first)))
            while len(running) > 2 * workers * (first + size < count):
                bar.update(running.popleft().result())
    return jax.device_put(results)


def report_each(status: Any, responses: Responses) -> None:
    """A response that has failed is NaN, with a warning. Only if all have is that an error."""
    status = np.asarray(status)
    void = failed(status)
    if void.any() and not void.all():
        first = int(void.argmax())
        cause = message_in(Status(status[first]), working_dtype())
        if not np.isfinite(responses.values[:, first]).any():
            cause = "It is missing in every row."
        warn(
            f"{void.sum():,} of {len(void):,} responses could not be fitted, and are NaN. The "
            f"first is {responses.label(first)}. {cause}"
        )
    report(status if void.all() else status[~void])
