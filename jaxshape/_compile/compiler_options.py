"""Options with which XLA compiles an eager call. They hold for one program only."""

import functools
from typing import Any

import jax

# Up to this many rows a fit takes milliseconds, and its compilation seconds.
FEW_ROWS = 1 << 13
# Up to this many, a kernel's refinements save microseconds, and take tenths of a second to compile.
SHORT = 1 << 10
_QUICK = {
    # The older code generator takes about 40% less time.
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    # This pass is a sixth of the time on a scalar program, whose invariants LLVM hoists anyway.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
    # Stages already compile side by side, and dividing each one as well only adds work.
    "xla_cpu_parallel_codegen_split_count": 1,
    # On small arrays, waking another thread costs more than the work that it would take over.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
}


def quick_options(*, optimised: bool) -> dict[str, Any]:
    """The options for one program. A user who has turned optimisation off keeps it off."""
    if optimised and not jax.config.values["jax_disable_most_optimizations"]:
        return _known_options()
    return _known_options() | {"xla_backend_optimization_level": 0}


def one_core_options() -> dict[str, Any]:
    """For a program of few rows, a copy of which runs on each core."""
    return quick_options(optimised=True) | wide_options()


@functools.cache
def wide_options() -> dict[str, Any]:
    """XLA keeps to vectors of 256 bits, unless it is told to use all that the processor has."""
    options = {"xla_cpu_prefer_vector_width": 512}
    return options if _accepts(options) else {}


@functools.cache
def _known_options() -> dict[str, Any]:
    if _accepts(_QUICK):
        return _QUICK
    return {name: value for name, value in _QUICK.items() if _accepts({name: value})}


def _accepts(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True
