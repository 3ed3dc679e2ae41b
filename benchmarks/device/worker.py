"""The processes that run rows, and the two places where each runs its work."""

import concurrent.futures
import contextlib
import multiprocessing
import os

import jax

from jaxshape._compile.cores import usable_cores
from jaxshape._compile.dispatch import parallel_kernels, target

CORES = usable_cores()


def processes(count):
    context = multiprocessing.get_context("spawn")
    return concurrent.futures.ProcessPoolExecutor(count, context, _set_up)


def _set_up():
    # The processes share the device, so none may reserve its memory.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    jax.config.update("jax_num_cpu_devices", CORES)
    jax.config.update("jax_enable_compilation_cache", False)


def identify():
    """The device's platform, and its name."""
    device = jax.devices()[0]
    return device.platform, device.device_kind


def on_the_device():
    """A context in which JAX's first device runs the accelerator's kernels."""
    return parallel_kernels(True) if jax.default_backend() == "cpu" else contextlib.nullcontext()


@contextlib.contextmanager
def on_the_cpu():
    """A context in which the CPU runs its own kernels."""
    with jax.default_device(jax.devices("cpu")[0]), target("cpu"):
        yield
