"""How a test process spends less time compiling, which is most of what it does."""

import functools
import gc
import sys

import jax
import jax.numpy as jnp

from jaxshape._compile import memory_maps

# Each compiled kernel holds memory maps, of which Linux allows a process 65,530.
_MOST_MAPS = 35_000


@functools.cache
def quick_xla_options():
    """XLA's older code generator is far quicker than its MLIR one, where JAX still has both."""
    options = {
        "xla_cpu_use_fusion_emitters": False,
        # As in a small eager call, one slow pass is left out.
        "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
        # The other cores have tests of their own to run.
        "xla_cpu_parallel_codegen_split_count": 1,
    }
    try:
        jax.jit(jnp.sin, compiler_options=options)(1.0)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def collect_garbage_seldom():
    """Tracing makes many short-lived objects, and each collection would visit every module's."""
    gc.freeze()
    gc.set_threshold(200_000, 20, 100)


def make_room():
    """Keep what is traced and compiled for later tests, until the process could hold no more."""
    if sys.platform == "linux" and memory_maps.in_use() > _MOST_MAPS:
        jax.clear_caches()
        gc.collect()
