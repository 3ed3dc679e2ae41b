"""Keep a long session from using up the memory maps that Linux allows a process.

Each kernel that is compiled for a CPU holds a few maps, and JAX keeps every program. A process that
asks for more than its 65,000 or so is killed, and twenty different models can take that many. So
JAX's caches are emptied before they get that far. That costs only the time to compile again.
"""

import dataclasses
import gc
import sys
from pathlib import Path

import jax

# The share of the spare maps that programs may take. The rest is for the call that follows.
_SHARE = 0.75


def in_use() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def allowed() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text())


@dataclasses.dataclass
class _Ledger:
    has_compiled: bool = False  # since the last count, which takes milliseconds
    kept: int = 0  # the maps that the last emptying did not free

    def make_room(self) -> None:
        """Call this outside any trace."""
        self.has_compiled = False
        if sys.platform != "linux":
            return
        try:
            is_crowded = in_use() > self.kept + _SHARE * (allowed() - self.kept)
        except OSError:  # A sandbox may hide these files.
            return
        if is_crowded:
            jax.clear_caches()
            gc.collect()
            self.kept = in_use()


ledger = _Ledger()
