"""Where a row's time goes, from JAX's profiler."""

import collections
import gzip
import json
import re
import tempfile
from pathlib import Path

import jax

# The scalar kernels, and the library's linear algebra. XLA's other passes are many and small.
KERNEL = re.compile(r"jit_+(\w+?)_*(?:\.|$)|(dot|cholesky)")


def profile(row, least=0.03):
    """Each kernel's share of one warm call, largest first, and then that of the rest."""
    ours = row.setup().ours
    jax.block_until_ready([ours(), ours()])
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            jax.block_until_ready(ours())
        (path,) = Path(folder).rglob("*.trace.json.gz")
        events = json.loads(gzip.decompress(path.read_bytes()))["traceEvents"]
    events = [event for event in events if "hlo_op" in event.get("args", {})]
    span = max(e["ts"] + e["dur"] for e in events) - min(e["ts"] for e in events)
    spent = collections.Counter()
    for event in events:
        if match := KERNEL.match(event["args"]["hlo_op"]):
            spent[match[1] or match[2]] += event["dur"] / span
    shares = {name: share for name, share in spent.most_common() if share >= least}
    return shares | {"the rest": 1 - sum(shares.values())}
