"""`jaxshape simulate`: a study of named scenarios, or one that a Python file describes."""

import argparse
import csv
import dataclasses
import functools
import itertools
import runpy
import sys
import traceback
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax

from jaxshape import scenarios
from jaxshape.api._density import fit_density
from jaxshape.api._fit import fit
from jaxshape.cli._named import LOSSES, NOISES, SCENARIOS, SELECTORS, SHAPES, named
from jaxshape.cli._options import add_run_options, count, new_file, start_jax
from jaxshape.interop._saving import save
from jaxshape.losses._loss import Likelihood, Loss
from jaxshape.losses._quantile import Quantile
from jaxshape.losses._squared import Squared
from jaxshape.montecarlo._families import FamilyScenario, GroupScenario
from jaxshape.montecarlo._frames import tables
from jaxshape.montecarlo._scenario import DensityScenario, Scenario
from jaxshape.montecarlo._simulate import simulate
from jaxshape.montecarlo._study import Study
from jaxshape.selection._mean import Mean
from jaxshape.shapes._by import By
from jaxshape.shapes._categorical import Categorical
from jaxshape.shapes._monotone import Monotone
from jaxshape.shapes.additive._additive import Additive

# What a file may define, besides its scenarios and `report`: arguments of `simulate`.
_FROM_A_FILE = (
    "estimators",
    "sizes",
    "replications",
    "key",
    "statistics",
    "test_points",
    "chunk",
    "memory",
)
_FOR_NAMES_ONLY = "shape", "select", "loss", "noise", "heteroscedastic"


def add_simulate(commands: Any) -> None:
    parser = commands.add_parser(
        "simulate",
        help="run a Monte Carlo study, of named scenarios or from a Python file",
        description="Run a Monte Carlo study. Parameters follow a name, as in "
        "univariate2:m=5,beta=0, t:df=3, quantile:level=0.9 or constrained:increasing,lower=0. "
        "A shape may also be written as in Python, as in 'Additive([Convex(), Linear()])'.",
    )
    add = parser.add_argument
    add(
        "scenarios",
        type=lambda text: Path(text) if text.endswith(".py") else named(SCENARIOS)(text),
        nargs="+",
        metavar="SCENARIO",
        help=", ".join(SCENARIOS) + "; or one FILE.py that defines scenarios and estimators",
    )
    for option, makers, more in [
        ("--shape", SHAPES, "repeat it to compare several (default: monotone)"),
        ("--noise", NOISES, "repeat it to cross several (default: normal:scale=0.1)"),
    ]:
        add(option, type=named(makers), action="append", help=f"{', '.join(makers)}; {more}")
    add("--select", type=named(SELECTORS), help=", ".join(SELECTORS) + " (default: mean)")
    add("--loss", type=named(LOSSES), help=", ".join(LOSSES) + " (default: the scenario's own)")
    add("--heteroscedastic", action="store_true", help="scale the noise by 0.25 + 1.5 x")
    add("--sizes", type=count, nargs="+", metavar="N", help="rows (default: 1000)")
    add("--replications", type=count, metavar="R", help="(default: 300)")
    add("--csv", type=new_file, metavar="FILE", help="write a row for each replication")
    add("--save", type=new_file, metavar="FILE", help="write the study, for js.load")
    add_run_options(parser)
    parser.set_defaults(run=_simulate, seed=None)


def _simulate(options: argparse.Namespace) -> None:
    is_file = any(isinstance(own, Path) for own in options.scenarios)
    if is_file and (options.scenarios[1:] or any(vars(options)[k] for k in _FOR_NAMES_ONLY)):
        raise ValueError(
            "A file describes the whole study, so it takes no other scenario, and no "
            f"--{', --'.join(_FOR_NAMES_ONLY)}."
        )
    loss = Squared() if is_file else _shared_loss(options)
    # A file or a noise may make arrays, so JAX is set up first.
    mesh = start_jax(options)
    arguments = _from_file(options.scenarios[0]) if is_file else _from_names(options, loss)
    given = {"sizes": options.sizes, "replications": options.replications, "key": options.seed}
    arguments |= {name: value for name, value in given.items() if value is not None}
    report = arguments.pop("report", print)
    study = simulate(
        **arguments, mesh=mesh, checkpoint=options.checkpoint, progress=not options.quiet
    )
    if jax.process_index() == 0:
        if options.csv:
            _write_csv(options.csv, study)
        if options.save:
            save(options.save, study)
        report(study)


def _from_file(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    # It may import its neighbours, as it could if Python ran it.
    sys.path.insert(0, str(path.resolve().parent))
    try:
        defined = runpy.run_path(str(path), run_name="study")
    except Exception as error:
        traceback.print_exception(error, limit=-3)
        raise ValueError(f"{path} raised the exception above.") from error
    own = [defined.get(name) for name in ("scenarios", "scenario")]
    # The first may be jaxshape's module of that name.
    own = [value for value in own if value is not None and value is not scenarios]
    if not own or "estimators" not in defined:
        raise ValueError(
            f"{path} must define `scenarios` and `estimators`, as js.simulate takes them."
        )
    return {"scenario": own[0]} | {k: defined[k] for k in (*_FROM_A_FILE, "report") if k in defined}


def _shared_loss(options: argparse.Namespace) -> Loss:
    each = [scenario for _, scenario in options.scenarios]
    losses = {_loss_for(scenario, options) for scenario in each}
    kinds = {(isinstance(own, DensityScenario), isinstance(own, GroupScenario)) for own in each}
    if len(losses) > 1 or len(kinds) > 1:
        raise ValueError("These scenarios need different estimators or losses. Run them apart.")
    return losses.pop()


def _from_names(options: argparse.Namespace, loss: Loss) -> dict[str, Any]:
    noises, found = options.noise or [(None, None)], {}
    select = options.select[1] if options.select else Mean()
    # The scenarios share the estimators, which must have room for the most groups.
    model = max((own for _, own in options.scenarios), key=lambda own: getattr(own, "count", 0))
    for (name, scenario), (label, noise) in itertools.product(options.scenarios, noises):
        found[f"{name}, {label}" if noises[1:] else name] = _with_noise(
            scenario, noise, loss, options
        )
    if isinstance(model, DensityScenario):
        estimators = {"density": functools.partial(fit_density, select=select)}
    else:
        shapes, estimators = options.shape or [(None, Monotone())], {}
        for label, shape in shapes:
            name = label if shapes[1:] else type(_for_columns(shape, model.dim, model)).__name__
            estimators[name] = functools.partial(_fit, shape, model, select=select, loss=loss)
    return {"scenario": found if len(found) > 1 else found.popitem()[1], "estimators": estimators}


def _fit(shape: Any, scenario: Scenario, x: Any, y: Any, **options: Any) -> Any:
    return fit(x, y, _for_columns(shape, x.ndim - 1, scenario), **options)


def _for_columns(shape: Any, has_columns: Any, scenario: Scenario) -> Any:
    """A shape of one column serves for each, and for groups stands beside their factor."""
    if isinstance(scenario, GroupScenario) and isinstance(shape, By):
        return Additive({0: dataclasses.replace(shape, levels=shape.levels or scenario.count)})
    if isinstance(scenario, GroupScenario) and shape.univariate:
        return Additive([shape, Categorical(levels=scenario.count)])
    return Additive(shape) if has_columns and shape.univariate else shape


def _loss_for(scenario: Scenario, options: argparse.Namespace) -> Loss:
    """A loss that estimates the scenario's `truth`. Options that do not suit it are refused."""
    loss, noisy = options.loss and options.loss[1], options.noise or options.heteroscedastic
    if isinstance(scenario, DensityScenario) and (options.shape or noisy or loss):
        raise ValueError(
            "A density scenario takes no --shape, --noise, --heteroscedastic or --loss."
        )
    if isinstance(scenario, FamilyScenario):
        suited = [*map(type, scenario.losses), Squared]
        if noisy or (loss and type(loss) not in suited):
            raise ValueError(
                "This scenario takes no --noise or --heteroscedastic, and its --loss is "
                f"{_names_of(suited[:-1])} or squared."
            )
        return loss or scenario.losses[0]
    if isinstance(loss, Likelihood):
        raise ValueError(f"--loss {options.loss[0]} needs the scenario binary, counts or costs.")
    return loss or Squared()


def _names_of(losses: Iterable[type]) -> str:
    return ", ".join(name for own in losses for name, loss in LOSSES.items() if loss is own)


def _with_noise(
    scenario: Scenario, noise: Any, loss: Loss, options: argparse.Namespace
) -> Scenario:
    noise = noise or scenario.noise
    # Every noise here is symmetric, so its median is zero already.
    if isinstance(loss, Quantile) and loss.level != 0.5:
        noise = scenarios.centred_at_quantile(float(loss.level), noise)
    noise = scenarios.heteroscedastic(noise) if options.heteroscedastic else noise
    return dataclasses.replace(scenario, noise=noise)


def _write_csv(path: Path, study: Study) -> None:
    each = list(tables(study))
    titles = list(dict.fromkeys(title for table in each for title in table))
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(titles)
        for table in each:
            blank = [""] * len(table["n"])
            writer.writerows(zip(*(table.get(title, blank) for title in titles), strict=True))
