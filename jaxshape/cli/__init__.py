"""The `jaxshape` command."""

import argparse
import contextlib
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import platformdirs

from jaxshape._compile.cores import usable_cores
from jaxshape._io.version import __version__
from jaxshape.cli._options import add_run_options, count, new_file, start_jax
from jaxshape.cli._simulate import add_simulate
from jaxshape.studies import _reproduce
from jaxshape.studies._catalogue import EXPERIMENTS
from jaxshape.studies._demo import run_demo

__all__: list[str] = []


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(arguments)
    _keep_compiled_programs()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
            options.run(options)
    except (ValueError, TypeError, OSError, ImportError) as error:
        _tell(" ".join([f"error: {error}", *getattr(error, "__notes__", [])]))
        return 1
    except KeyboardInterrupt:
        resumable = options.run is _run_experiments or getattr(options, "checkpoint", None)
        _tell("interrupted." + (" Run the same command to resume." if resumable else ""))
        return 130
    return 0


def _keep_compiled_programs() -> None:
    """Use a persistent cache in the user's cache folder, unless JAX has been told of another."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    try:
        folder = platformdirs.user_cache_path("jaxshape", appauthor=False)
        # Whoever can write to the cache can choose the code that runs.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # There is no home, or it is read-only.
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _tell(message: str) -> None:
    print(f"jaxshape: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxshape", description="Shape-restricted regression in JAX."
    )
    parser.add_argument("--version", action="version", version=f"jaxshape {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    demo = commands.add_parser("demo", help="fit real data, draw it, and time a thousand fits")
    demo.add_argument(
        "--picture", type=new_file, default="fit.png", help="where to draw (default: fit.png)"
    )
    demo.set_defaults(run=_demo)
    add_simulate(commands)
    _add_reproduce(commands)
    return parser


def _add_reproduce(commands: Any) -> None:
    listing = "\n".join(f"  {name:13}{study.title}" for name, study in EXPERIMENTS.items())
    parser = commands.add_parser(
        "reproduce",
        help="run the paper's experiments, and write their tables and figures",
        description="Run the paper's experiments, and write their tables and figures.\n"
        "After an interruption, the same command resumes.",
        epilog=f"studies:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("studies", type=_study, nargs="*", metavar="STUDY", help="(default: all)")
    add(
        "--quick",
        action="store_true",
        help=f"one or two sizes, and {_reproduce.QUICK_REPLICATIONS} replications",
    )
    add("--out", type=Path, default="reproduction", metavar="FOLDER", help="(default: %(default)s)")
    add("--sizes", type=count, nargs="+", metavar="N", help="rows (default: each study's own)")
    add("--replications", type=count, metavar="R", help="(default: each study's own)")
    add("--baselines", action="store_true", help="add the paper's baselines, from that extra")
    add(
        "--baseline-replications",
        type=count,
        metavar="R",
        help=f"implies --baselines (default: {_reproduce.BASELINE_REPLICATIONS})",
    )
    add_run_options(parser)
    parser.set_defaults(run=_run_experiments)


def _study(text: str) -> str:
    if text not in EXPERIMENTS:
        raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(EXPERIMENTS)}")
    return text


def _demo(options: argparse.Namespace) -> None:
    # A program that calls `main` may have started JAX already, and then keeps its devices.
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", usable_cores())
    run_demo(options.picture)


def _run_experiments(options: argparse.Namespace) -> None:
    if options.quick:
        # Nearly all of a quick run is compilation.
        jax.config.update("jax_disable_most_optimizations", True)
    _reproduce.Reproduction(
        options.out,
        checkpoint=options.checkpoint,
        quick=options.quick,
        sizes=options.sizes,
        replications=options.replications,
        baselines=options.baselines or options.baseline_replications is not None,
        baseline_replications=options.baseline_replications,
        seed=options.seed,
        mesh=start_jax(options),
        progress=not options.quiet,
    ).run(options.studies or list(EXPERIMENTS))
