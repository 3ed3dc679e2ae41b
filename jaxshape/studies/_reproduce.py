"""Run experiments on `simulate`, and write their tables and figures."""

import csv
import dataclasses
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
from jax.sharding import Mesh

from jaxshape._compile.tracing import working_dtype
from jaxshape._io.extras import require
from jaxshape.montecarlo._host import OnHost
from jaxshape.montecarlo._simulate import simulate
from jaxshape.montecarlo._study import Study
from jaxshape.studies._catalogue import EXPERIMENTS
from jaxshape.studies._estimators import training_error
from jaxshape.studies._experiment import Case, Experiment, Result
from jaxshape.studies._tables import records

QUICK_REPLICATIONS = 20
BASELINE_REPLICATIONS, QUICK_BASELINE_REPLICATIONS = 10, 2
_LEAST_ROWS = 20
# Thousands of trees are slow to predict with.
_BASELINE_TEST_POINTS = 10_000
_DEFAULT = (
    "The estimator `default` chooses L on one half split, and then fits all the rows. "
    "In Scenarios 3 and 4 its shape is `Convex()`, and elsewhere jaxshape's default."
)


@dataclasses.dataclass(frozen=True)
class Reproduction:
    """How to run experiments. A size or count of None is the experiment's own."""

    folder: Path
    checkpoint: Path | None = None
    quick: bool = False
    sizes: Sequence[int] | None = None
    replications: int | None = None
    baselines: bool = False
    baseline_replications: int | None = None
    seed: int = 0
    mesh: Mesh | None = None
    progress: bool = False

    def run(self, names: Sequence[str]) -> None:
        # Whatever is missing should come to light before the work, not after it.
        if self.sizes and min(self.sizes) < _LEAST_ROWS:
            raise ValueError(
                f"The studies take sizes of at least {_LEAST_ROWS}, not {min(self.sizes)}."
            )
        require("matplotlib", "plot")
        self.folder.mkdir(parents=True, exist_ok=True)
        planned = {name: self._cases(EXPERIMENTS[name]) for name in names}
        for name, cases in planned.items():
            began = time.perf_counter()
            results = self._results(name, cases)
            if jax.process_index() == 0:
                files = self._write(name, results)
                print(f"{name}: {time.perf_counter() - began:.0f} s. Wrote {files}", flush=True)

    def _cases(self, experiment: Experiment) -> list[Case]:
        cases = [*experiment.cases, *(experiment.baselines() if self.baselines else [])]
        panels = [case.panel for case in cases]
        cases.sort(key=lambda case: panels.index(case.panel))
        return [case for case in cases if self._sizes(experiment, case)]

    def _sizes(self, experiment: Experiment, case: Case) -> list[int]:
        sizes = self.sizes or (experiment.quick_sizes if self.quick else experiment.sizes)
        return sorted({n for n in sizes if n in case.rows})

    def _results(self, name: str, cases: Sequence[Case]) -> list[Result]:
        """Scenarios that have the same estimators at the same sizes are one study."""
        experiment = EXPERIMENTS[name]
        rows: dict[tuple[Any, ...], list[Case]] = {}
        for case in cases:
            is_host = isinstance(case.estimator, OnHost)
            rows.setdefault((case.row, is_host, *self._sizes(experiment, case)), []).append(case)
        studies: dict[tuple[Any, ...], list[Case]] = {}
        for (_, *kind), own in rows.items():
            estimators = [(case.column, case.estimator) for case in own]
            studies.setdefault((*kind, *estimators), []).extend(own)
        found: dict[int, Result] = {}
        for own in studies.values():
            study = self._study(name, own)
            found |= {id(case): Result.of(case, study[case.row]) for case in own}
        return [found[id(case)] for case in cases]

    def _study(self, name: str, cases: Sequence[Case]) -> Study:
        experiment, run = EXPERIMENTS[name], f"{working_dtype()}-seed{self.seed}"
        count = self.replications or (QUICK_REPLICATIONS if self.quick else experiment.replications)
        options: dict[str, Any] = {"statistics": {"training": training_error}}
        if isinstance(cases[0].estimator, OnHost):
            usual = QUICK_BASELINE_REPLICATIONS if self.quick else BASELINE_REPLICATIONS
            count, run = self.baseline_replications or min(usual, count), f"{run}-baselines"
            options = {"test_points": _BASELINE_TEST_POINTS}
        return simulate(
            {case.row: case.scenario for case in cases},
            {case.column: case.estimator for case in cases},
            self._sizes(experiment, cases[0]),
            count,
            self.seed,
            mesh=self.mesh,
            checkpoint=(self.checkpoint or self.folder / "checkpoint") / name / run,
            progress=self.progress,
            **options,
        )

    def _write(self, name: str, results: Sequence[Result]) -> str:
        experiment, path = EXPERIMENTS[name], self.folder / name
        rows = list(records(results))
        with open(f"{path}.csv", "w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, rows[0])
            writer.writeheader()
            writer.writerows(rows)
        for suffix, draw in experiment.figures.items():
            draw(results).savefig(f"{path}{suffix}.png", dpi=100)
        counts = {isinstance(r.case.estimator, OnHost): r.risk.shape[1] for r in results}
        rivals = f" ({counts[True]:,} of each baseline)" if True in counts else ""
        parts = [
            f"# {experiment.title}",
            f"{counts[False]:,} replications{rivals}, seed {self.seed}, {working_dtype()}.",
            *[_DEFAULT] * any(result.case.name.startswith("default") for result in results),
            *(table(results) for table in experiment.tables),
            *(f"![{name}{suffix}]({name}{suffix}.png)" for suffix in experiment.figures),
        ]
        Path(f"{path}.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")
        return f"{path}.md, with its figures and {name}.csv"
