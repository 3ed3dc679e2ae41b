"""Compiling a program for an H100 that is not there, with labels that survive the compiler."""

import functools
import importlib.util
import os
import pathlib
import re
from typing import NamedTuple

import jax
from jax.experimental import topologies
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

import jaxshape
from benchmarks.loops import CONTROL_FLOW, Path, inner_jaxprs

# An H100 SXM, as XLA's `GpuTargetConfigProto` describes a device.
_H100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version { major: 12 minor: 8 }
dnn_version_info { major: 9 minor: 7 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132
  fpus_per_core: 128
  clock_rate_ghz: 1.98
  device_memory_size: 84929347584
  memory_bandwidth: 3352320000000
  l2_cache_size: 52428800
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
}
"""
_PACKAGE = pathlib.Path(jaxshape.__file__).parent
_LABEL = re.compile(r'op_name="[^"]*\blabel(\d+)\)*/([^"]*)"')


def use_the_cpu():
    """Call this before JAX starts: programs then run on the CPU, and need no CUDA libraries."""
    os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")
    jax.config.update("jax_platforms", "cpu")


def is_installed():
    return any(importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in (12, 13))


@functools.cache
def h100():
    """A device that can be compiled for, but not run on."""
    return topologies.get_topology_desc("", "cuda", target_config=_H100, topology="1x1x1").devices[
        0
    ]


class Origin(NamedTuple):
    """The equation that an instruction was compiled from."""

    path: Path | None  # if the instruction is the equation's own loop or conditional
    source: str  # the function of ours that traced it


class Compiled(NamedTuple):
    text: str
    scratch_bytes: int
    origins: list[Origin]

    def origin(self, attributes: str) -> Origin:
        """From the attributes of an instruction in `text`."""
        label = _LABEL.search(attributes)
        if label is None:
            return Origin(None, "")
        origin = self.origins[int(label[1])]
        return origin if label[2] in ("while", "cond") else origin._replace(path=None)


def compile_for_h100(program: ClosedJaxpr) -> Compiled:
    origins = []
    function = jaxpr_as_fun(_labelled(program, (), "", origins))
    sharding = jax.sharding.SingleDeviceSharding(h100())
    forms = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding) for a in program.in_avals]
    compiled = jax.jit(function, keep_unused=True).lower(*forms).compile()
    return Compiled(compiled.as_text(), compiled.memory_analysis().temp_size_in_bytes, origins)


def _labelled(program, path, caller, origins):
    """The same program, with each equation in a named scope that gives its index in `origins`."""
    if isinstance(program, ClosedJaxpr):
        return program.replace(jaxpr=_labelled(program.jaxpr, path, caller, origins))
    equations = []
    for i, equation in enumerate(program.eqns):
        info, name = equation.source_info, equation.primitive.name
        source = _source(info.traceback, caller)
        inner = {
            key: _labelled(part, (*path, i, key), source, origins)
            for key, part in inner_jaxprs(equation).items()
        }
        changed = {"branches": tuple(inner.values())} if name == "cond" else inner
        info = info.replace(name_stack=info.name_stack.extend(f"label{len(origins)}"))
        origins.append(Origin((*path, i) if name in CONTROL_FLOW else None, source))
        equations.append(equation.replace(params=equation.params | changed, source_info=info))
    return program.replace(eqns=equations)


def _source(traceback, caller):
    """Our innermost function in the traceback. The helpers in `_base` count to their callers."""
    for frame in traceback.frames if traceback else ():
        file = _in_package(frame.file_name)
        if file and not file.startswith("_base"):
            return f"{file}: {frame.function_name.replace('.<locals>', '')}"
    return caller


@functools.cache
def _in_package(file_name):
    file = pathlib.Path(file_name)
    return file.relative_to(_PACKAGE).as_posix() if file.is_relative_to(_PACKAGE) else None
