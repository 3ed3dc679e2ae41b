"""The options that the commands share, and the setting up of JAX by them."""

import argparse
import os
from pathlib import Path

import jax
import numpy as np
from jax.sharding import Mesh

from jaxshape._compile.cores import usable_cores
from jaxshape.montecarlo._cluster import join_processes


def add_run_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--seed", type=int, default=0, help="(default: 0)")
    add("--precision", choices=["float32", "float64"], default="float64", help="(default: float64)")
    add(
        "--devices",
        type=count,
        metavar="D",
        help="(default: every accelerator, or every CPU core)",
    )
    add("--distributed", action="store_true", help="join the other processes of a Slurm or MPI job")
    add("--checkpoint", type=Path, metavar="FOLDER", help="save progress here, and resume from it")
    add("--quiet", action="store_true", help="show no progress bar")


def count(text: str) -> int:
    """A whole number above zero, which may be written as 1e6."""
    try:
        if float(text) >= 1 and float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")


def new_file(text: str) -> Path:
    """A path that can be written, which is better known before a long run than after it."""
    path = Path(text)
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise argparse.ArgumentTypeError(f"cannot write the file {text!r}")
    return path


def start_jax(options: argparse.Namespace) -> Mesh:
    """Set JAX up, before its first use. Each CPU core serves as a device."""
    jax.config.update("jax_enable_x64", options.precision == "float64")
    jax.config.update("jax_num_cpu_devices", options.devices or usable_cores())
    if options.distributed:
        join_processes()
    if (options.devices or 0) > jax.local_device_count():
        raise ValueError(
            f"--devices is {options.devices}, but there are {jax.local_device_count()}."
        )
    return Mesh(
        np.array(jax.devices()[: None if options.distributed else options.devices]), ("devices",)
    )
