"""How many replications make a batch: on an accelerator, as many as its memory holds.

The compiler says how much memory each stage needs at a given width. A narrow batch is compiled
first, and the width is then scaled to the budget, compiled and checked. A study that is small
enough to be one narrow batch compiles once.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax.sharding import Mesh
from jaxtyping import PyTree

from jaxshape._compile.dispatch import parallel_kernels
from jaxshape.montecarlo._cluster import least_of_all
from jaxshape.montecarlo._programs import Layout
from jaxshape.montecarlo._runner import Stages

# For a device that does not report its memory, as a CPU does not.
_DEFAULT_BUDGET = 1 << 30
# The rest of an accelerator's free memory is left for the gaps between its buffers.
_SHARE_OF_FREE = 0.9
# The most replications in a batch that a CPU works through, and the most in a first trial.
_MOST_IN_A_BATCH = 1024
# Larger batches of draws would leave a CPU's cache, and take fresh pages each time.
_BATCH_BYTES = 1 << 24
# The first trial allows scratch memory of this many times a draw, which few estimators exceed.
_GUESSED_SCRATCH = 128
# A wider batch must gain this factor to repay its compilation, and is sought only so often.
_WORTHWHILE, _MOST_WIDENINGS = 1.15, 2
# Memory is not quite proportional to the width, so a new width aims a little under the budget.
_AIM = 0.98


def choose_layout(stages: Stages, mesh: Mesh, most: int, memory: int | None) -> Layout:
    """The layout for runs of up to `most` replications. Every process gets the same one."""
    devices = mesh.local_devices
    budget = memory or _default_budget(devices)
    drawn = _bytes(stages.draw.output)
    records = _bytes([stage.output for stage in stages.assess.values()])
    each = _held(mesh, drawn, records)
    in_cache = min(_MOST_IN_A_BATCH, _BATCH_BYTES // max(drawn, records))
    # A CPU is fastest with one replication at a time, which stays in its cache.
    if devices[0].platform == "cpu" and not parallel_kernels.value:
        return Layout(mesh, 1, least_of_all(mesh, max(min(in_cache, budget // (2 * each)), 1)))
    wanted = -(-most // mesh.size)
    # The host takes a copy of the batch for its own functions, and works through it as a CPU does.
    limit = min(wanted, in_cache) if stages.hosted else wanted

    def evened(widest: int) -> int:
        """The least width that needs no more batches than `widest`, so that the last is full."""
        batches = -(-wanted // least_of_all(mesh, max(min(widest, limit), 1)))
        return -(-wanted // batches)

    width = evened(min(budget // (each + _GUESSED_SCRATCH * drawn), _MOST_IN_A_BATCH))
    widenings = _MOST_WIDENINGS
    while True:
        layout = Layout(mesh, width, 1)
        room = _room(stages, layout, budget)
        aim = int(_AIM * room * width)
        proposed = evened(aim if room < 1 else max(aim, width))
        if proposed < width:
            widenings = 0
        elif widenings and proposed >= _WORTHWHILE * width:
            widenings -= 1
        else:
            return layout
        width = proposed


def needed_bytes(stages: Stages, layout: Layout) -> int:
    """The most memory that a device holds for batches of this layout, by the compiler's account."""
    draw, *assess = (stage.memory(layout) for stage in (stages.draw, *stages.assess.values()))
    predictions = len(stages.hosted) * _bytes(stages.draw.output[0].truth) * layout.width
    held = _held(layout.mesh, draw.output + predictions, sum(use.output for use in assess))
    # The stages run one after another, so they take turns with the scratch memory.
    return held + max(use.scratch for use in (draw, *assess))


def is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error)


def _room(stages: Stages, layout: Layout, budget: int) -> float:
    """How many times the layout's memory goes into the budget."""
    try:
        return budget / needed_bytes(stages, layout)
    except jax.errors.JaxRuntimeError as error:
        # A compiler may refuse a program that is too large, rather than give its size.
        if layout.width == 1 or not is_out_of_memory(error):
            raise
        return 0.25


def _held(mesh: Mesh, drawn: int, records: int) -> int:
    """Two batches are under way at once. Across processes, each device also gets every record."""
    return 2 * (drawn + records * (mesh.size + 1 if mesh.is_multi_process else 1))


def _default_budget(devices: Sequence[Any]) -> int:
    def on(device: Any) -> int:
        stats = device.memory_stats() or {}
        if not stats.get("bytes_limit"):
            return _DEFAULT_BUDGET
        # It is rounded, so that a few more arrays in use do not change the width and recompile.
        grain = max(stats["bytes_limit"] // 64, 1)
        in_use = (stats.get("bytes_in_use", 0) // grain + 1) * grain
        return int(_SHARE_OF_FREE * max(stats["bytes_limit"] - in_use, 0))

    return min(map(on, devices))


def _bytes(forms: PyTree) -> int:
    return sum(form.size * form.dtype.itemsize for form in jax.tree.leaves(forms))
