"""The `jaxshape` command."""

import argparse
import contextlib
import csv
import functools
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs
from jax.sharding import Mesh

from jaxshape import scenarios
from jaxshape._compile.cores import usable_cores
from jaxshape._io.version import __version__
from jaxshape.api._density import fit_density
from jaxshape.api._fit import fit
from jaxshape.losses._huber import Huber
from jaxshape.losses._logistic import Logistic
from jaxshape.losses._loss import Loss
from jaxshape.losses._poisson import Poisson
from jaxshape.losses._quantile import Quantile
from jaxshape.losses._squared import Squared
from jaxshape.montecarlo._cluster import join_processes
from jaxshape.montecarlo._discrete import DiscreteScenario
from jaxshape.montecarlo._noise import Noise
from jaxshape.montecarlo._scenario import DensityScenario, Scenario
from jaxshape.montecarlo._simulate import simulate
from jaxshape.montecarlo._study import Study
from jaxshape.procedures.auto._auto import Auto
from jaxshape.selection._mean import Mean
from jaxshape.selection._median_of_means import MedianOfMeans
from jaxshape.shapes._k_monotone import Convex, KMonotone
from jaxshape.shapes._monotone import Monotone
from jaxshape.shapes.additive._additive import Additive
from jaxshape.studies import _reproduce
from jaxshape.studies._catalogue import EXPERIMENTS
from jaxshape.studies._demo import run_demo

__all__: list[str] = []

_NOISES: dict[str, Callable[..., Any]] = {
    "normal": scenarios.normal,
    "t": scenarios.student_t,
    "pareto": scenarios.pareto,
    "sub-weibull": scenarios.sub_weibull,
    "contaminated": lambda fraction=0.01, scale=0.1: scenarios.contaminated(
        scenarios.normal(scale), fraction
    ),
}
_SCENARIOS = [
    *(f"{kind}{i}" for kind in ("univariate", "additive") for i in range(1, 5)),
    "laplace",
    "exponential",
    "binary",
    "counts",
]
_SHAPES: dict[str, Callable[..., Any]] = {
    "monotone": Monotone,
    "convex": Convex,
    "k-monotone": KMonotone,
    "auto": Auto,
}
_LOSSES: dict[str, Callable[..., Any]] = {
    "squared": Squared,
    "quantile": Quantile,
    "huber": Huber,
    "logistic": Logistic,
    "poisson": lambda: Poisson(),
}
_SELECTORS: dict[str, Callable[..., Any]] = {"mean": Mean, "median-of-means": MedianOfMeans}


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
        "--picture", type=_new_file, default="fit.png", help="where to draw (default: fit.png)"
    )
    demo.set_defaults(run=_demo)
    _add_simulate(commands)
    _add_reproduce(commands)
    return parser


def _add_simulate(commands: Any) -> None:
    study = commands.add_parser(
        "simulate",
        help="run a Monte Carlo study of a named scenario",
        description="Run a Monte Carlo study. Parameters follow a name, as in "
        "univariate2:m=5,beta=0, t:df=3, quantile:level=0.9 or monotone:direction=increasing.",
    )
    add = study.add_argument
    add(
        "scenario",
        type=_named({name: getattr(scenarios, name) for name in _SCENARIOS}),
        help=", ".join(_SCENARIOS),
    )
    add(
        "--shape",
        type=_named(_SHAPES),
        help=", ".join(_SHAPES) + "; for each column (default: monotone)",
    )
    add(
        "--select",
        type=_named(_SELECTORS),
        default="mean",
        help=", ".join(_SELECTORS) + " (default: mean)",
    )
    add(
        "--loss",
        type=_named(_LOSSES),
        help=", ".join(_LOSSES)
        + " (default: logistic for binary, poisson for counts, else squared)",
    )
    add("--noise", type=_named(_NOISES), help=", ".join(_NOISES) + " (default: normal:scale=0.1)")
    add("--heteroscedastic", action="store_true", help="scale the noise by 0.25 + 1.5 x")
    add("--sizes", type=_count, nargs="+", default=[1000], metavar="N", help="rows (default: 1000)")
    add("--replications", type=_count, default=300, metavar="R", help="(default: 300)")
    add("--csv", type=_new_file, metavar="FILE", help="write a row for each replication")
    _add_run_options(study)
    study.set_defaults(run=_simulate)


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
    add("--sizes", type=_count, nargs="+", metavar="N", help="rows (default: each study's own)")
    add("--replications", type=_count, metavar="R", help="(default: each study's own)")
    add("--baselines", action="store_true", help="add the paper's baselines, from that extra")
    add(
        "--baseline-replications",
        type=_count,
        metavar="R",
        help=f"implies --baselines (default: {_reproduce.BASELINE_REPLICATIONS})",
    )
    _add_run_options(parser)
    parser.set_defaults(run=_run_experiments)


def _add_run_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--seed", type=int, default=0, help="(default: 0)")
    add("--precision", choices=["float32", "float64"], default="float64", help="(default: float64)")
    add(
        "--devices",
        type=_count,
        metavar="D",
        help="(default: every accelerator, or every CPU core)",
    )
    add("--distributed", action="store_true", help="join the other processes of a Slurm or MPI job")
    add("--checkpoint", type=Path, metavar="FOLDER", help="save progress here, and resume from it")
    add("--quiet", action="store_true", help="show no progress bar")


def _count(text: str) -> int:
    """A whole number above zero, which may be written as 1e6."""
    try:
        if float(text) >= 1 and float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")


def _study(text: str) -> str:
    if text not in EXPERIMENTS:
        raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(EXPERIMENTS)}")
    return text


def _new_file(text: str) -> Path:
    """A path that can be written, which is better known before a long run than after it."""
    path = Path(text)
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise argparse.ArgumentTypeError(f"cannot write the file {text!r}")
    return path


def _literal(text: str) -> int | float | str:
    for kind in int, float:
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def _named(makers: dict[str, Callable[..., Any]]) -> Callable[[str], Any]:
    """A parser of `name:option=value,...`."""

    def parse(text: str) -> Any:
        name, _, rest = text.partition(":")
        if name not in makers:
            raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(makers)}")
        given = dict(item.partition("=")[::2] for item in rest.split(",") if item)
        allowed = [p for p in inspect.signature(makers[name]).parameters if p != "noise"]
        if unknown := [option for option in given if option not in allowed]:
            raise argparse.ArgumentTypeError(
                f"{name} has no parameter {unknown[0]!r}; it takes {', '.join(allowed) or 'none'}"
            )
        try:
            return makers[name](**{option: _literal(value) for option, value in given.items()})
        except (ValueError, TypeError) as error:
            raise argparse.ArgumentTypeError(f"{text}: {error}") from error

    return parse


def _demo(options: argparse.Namespace) -> None:
    # A program that calls `main` may have started JAX already, and then keeps its devices.
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", usable_cores())
    run_demo(options.picture)


def _start_jax(options: argparse.Namespace) -> Mesh:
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


def _simulate(options: argparse.Namespace) -> None:
    scenario: Scenario = options.scenario
    estimator: Callable[..., Any]
    loss, mesh = _loss_for(scenario, options), _start_jax(options)
    if isinstance(scenario, DensityScenario):
        name, estimator = "density", functools.partial(fit_density, select=options.select)
    else:
        if not isinstance(scenario, DiscreteScenario):
            scenario = Scenario(scenario.truth, scenario.dim, noise=_noise_for(scenario, options))
        shape = options.shape or Monotone()
        shape = Additive(shape) if scenario.dim and shape.univariate else shape
        name = type(shape).__name__
        estimator = functools.partial(fit, shape=shape, select=options.select, loss=loss)
    study = simulate(
        scenario,
        {name: estimator},
        options.sizes,
        options.replications,
        options.seed,
        mesh=mesh,
        checkpoint=options.checkpoint,
        progress=not options.quiet,
    )
    if jax.process_index() == 0:
        print(study)
        if options.csv:
            _write_csv(options.csv, study)


def _loss_for(scenario: Scenario, options: argparse.Namespace) -> Loss:
    """A loss that estimates the scenario's `truth`. Options that do not suit it are refused."""
    loss, noisy = options.loss, options.noise or options.heteroscedastic
    if isinstance(scenario, DensityScenario) and (options.shape or noisy or loss):
        raise ValueError(
            "A density scenario takes no --shape, --noise, --heteroscedastic or --loss."
        )
    if isinstance(scenario, DiscreteScenario):
        own: Loss = Poisson() if scenario.counts else Logistic()
        if noisy or loss not in (None, own, Squared()):
            raise ValueError(
                "This scenario takes no --noise or --heteroscedastic, and its --loss is "
                f"{type(own).__name__.lower()} or squared."
            )
        return loss or own
    if isinstance(loss, Logistic | Poisson):
        raise ValueError("--loss logistic needs the scenario binary, and poisson needs counts.")
    return loss or Squared()


def _noise_for(scenario: Scenario, options: argparse.Namespace) -> Noise:
    noise = options.noise or scenario.noise
    # Every noise here is symmetric, so its median is zero already.
    if isinstance(options.loss, Quantile) and options.loss.level != 0.5:
        noise = scenarios.centred_at_quantile(float(options.loss.level), noise)
    return scenarios.heteroscedastic(noise) if options.heteroscedastic else noise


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
        mesh=_start_jax(options),
        progress=not options.quiet,
    ).run(options.studies or list(EXPERIMENTS))


def _write_csv(path: Path, study: Study) -> None:
    (table,) = study._tables()
    with open(path, "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(table)
        writer.writerows(zip(*table.values(), strict=True))
